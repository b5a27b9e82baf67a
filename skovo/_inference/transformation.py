"""A transformation that straightens a fit's valleys, and least squares under it."""

from typing import NamedTuple

import numpy as np

from skovo._optimize.least_squares.batched import Curves, Descents
from skovo._problem.stack import Stack
from skovo._utils.linalg import row_squares
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# The steps of a descent, and the gain in log-likelihood at which it ends.
PROFILE_STEPS, PROFILE_TOLERANCE = 10, 0.01
# After this many steps, only the best of the starts that compete goes on.
CONTEST_STEPS = 4


class Transformation(NamedTuple):
    """The coordinates u about a fit θ, or a row of each field for each of several fits.

    A variable with a bound, such as an EC50, moves by factors from that bound. Any
    other moves in its ``unit`` at first, and by factors further out.
    """

    theta: Array
    unit: Array
    has_bound: Array
    origins: Array
    # +1 for a variable that lies above its bound, and −1 below.
    sides: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, transformations: list["Transformation"]) -> "Transformation":
        return cls(*map(np.array, zip(*transformations, strict=True)))

    def take(self, rows: Array | slice) -> "Transformation":
        return (
            self
            if len(self.theta) == 1
            else Transformation(*(one[rows] for one in self))
        )

    def clip(self, theta: Array) -> Array:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def to_theta(self, u: Array) -> Array:
        others = self.theta + self.unit * np.sinh(u)
        return self.clip(np.where(self.has_bound, self.off_bound(u), others))

    def from_theta(self, theta: Array) -> Array:
        errors = np.arcsinh((theta - self.theta) / self.unit)
        return np.where(self.has_bound, self.in_factors(theta), errors)

    def off_bound(self, u: Array) -> Array:
        return self.origins + self.sides * self.unit * np.exp(self.sides * u)

    def in_factors(self, theta: Array) -> Array:
        ratios = np.fmax(self.sides * (theta - self.origins) / self.unit, 1e-300)
        return self.sides * np.log(ratios)


def nearest(
    stack: Stack,
    transformation: Transformation,
    starts: Array,
    held: Array,
    contests: Array,
    iterations: int = PROFILE_STEPS,
) -> tuple[Array, Array]:
    """Descend towards each fitted curve; return the best θ and their distances.

    Each start enters one of the ``contests``, which are numbered from 0 and give one
    result each. The stack, the transformation and the mask of the ``held`` variables
    have a row for each contest; the first two may have one for all.
    """
    is_curved = np.ones(starts.shape[1], dtype=bool)
    is_curved[stack.first.linear] = False
    count, held, stack = len(held), held[contests], stack.take(contests)
    # The linear variables are solved for, so only the others descend by factors.
    transformation = transformation._replace(
        has_bound=transformation.has_bound & is_curved
    ).take(contests)
    points, lower, upper = (
        np.where(transformation.has_bound, transformation.in_factors(values), values)
        for values in (starts, transformation.lower, transformation.upper)
    )
    target, floors = (
        np.broadcast_to(field, (len(starts), field.shape[1]))
        for field in (stack.target, stack.floors)
    )
    fits = Descents(
        _curves(stack, transformation),
        points,
        target,
        np.ones(target.shape[1]),
        (np.where(held, points, lower), np.where(held, points, upper)),
        tol=PROFILE_TOLERANCE,
        floor=floors,
    )

    def leaders() -> tuple[Array, Array]:
        lengths = nan_last(
            np.sqrt(np.maximum(row_squares(fits.values - target) - stack.least, 0))
        )
        ranking = np.lexsort([lengths, contests])
        best = ranking[np.searchsorted(contests[ranking], np.arange(count))]
        return best, lengths[best]

    if iterations:
        fits.run(CONTEST_STEPS)
        fits.going &= np.isin(np.arange(len(starts)), leaders()[0])
        fits.run(iterations - CONTEST_STEPS)
    best, lengths = leaders()
    thetas = transformation.take(best).clip(
        _outwards(transformation.take(best), fits.thetas[best])
    )
    return np.where(held[best], starts[best], thetas), lengths


def _outwards(transformation: Transformation, points: Array) -> Array:
    return np.where(transformation.has_bound, transformation.off_bound(points), points)


def _curves(stack: Stack, transformation: Transformation) -> Curves:
    """Return the curves as functions of the points of a descent."""

    def values(points: Array) -> Array:
        layers = points.reshape(
            len(transformation.theta), -1, points.shape[1]
        ).swapaxes(0, 1)
        found = stack.predictions(_outwards(transformation, layers))
        return found.swapaxes(0, 1).reshape(len(points), -1)

    def derivatives(points: Array, found: Array, variables: Array) -> Array:
        thetas = _outwards(transformation, points)
        rates = np.where(
            transformation.has_bound, np.abs(thetas - transformation.origins), 1.0
        )
        return stack.derivatives(thetas, found, variables) * rates[:, variables, None]

    def only(live: Array) -> Curves:
        return _curves(stack.take(live), transformation.take(live))

    is_one = len(transformation.theta) == 1
    return Curves(
        values, derivatives, stack.first.linear, only=None if is_one else only
    )
