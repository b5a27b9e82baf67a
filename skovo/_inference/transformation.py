"""A transformation that straightens a fit's valleys, and least squares under it."""

from typing import NamedTuple

import numpy as np

from skovo._optimize.least_squares.batched import Curve, Descents, Stack
from skovo._utils.linalg import row_squares
from skovo._utils.numerics import nan_last
from skovo._utils.stacking import taken
from skovo._utils.types import Array

# The steps of a descent, and the gain in log-likelihood at which it ends.
PROFILE_STEPS, PROFILE_TOLERANCE = 10, 0.01
# After this many steps, only the best of the starts that compete goes on.
CONTEST_STEPS = 4


class Factors(NamedTuple):
    """A variable with a bound, such as an EC50, moves by factors from that bound."""

    has_bound: Array
    origins: Array
    # +1 for a variable that lies above its bound, and −1 below.
    sides: Array
    unit: Array

    def inwards(self, theta: Array, others: Array | None = None) -> Array:
        """Return the logs of those factors; for the rest, θ or the ``others``."""
        ratios = np.fmax(self.sides * (theta - self.origins) / self.unit, 1e-300)
        rest = theta if others is None else others
        return np.where(self.has_bound, self.sides * np.log(ratios), rest)

    def outwards(self, u: Array, others: Array | None = None) -> Array:
        """Undo `inwards`."""
        moved = self.origins + self.sides * self.unit * np.exp(self.sides * u)
        return np.where(self.has_bound, moved, u if others is None else others)


class Transformation(NamedTuple):
    """The coordinates u about a fit θ, or a row of each field for each of several fits.

    A variable without a bound moves in its unit at first, and by factors further out.
    """

    theta: Array
    factors: Factors
    lower: Array
    upper: Array

    def clip(self, theta: Array) -> Array:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def to_theta(self, u: Array) -> Array:
        others = self.theta + self.factors.unit * np.sinh(u)
        return self.clip(self.factors.outwards(u, others))

    def from_theta(self, theta: Array) -> Array:
        errors = np.arcsinh((theta - self.theta) / self.factors.unit)
        return self.factors.inwards(theta, errors)


def nearest(
    stack: Stack,
    transformation: Transformation,
    starts: Array,
    held: Array,
    contests: Array,
    iterations: int = PROFILE_STEPS,
) -> tuple[Array, Array]:
    """Descend towards each fitted curve; return the best θ and their sums of squares.

    Each start enters one of the ``contests``, which are numbered from 0 and give one
    result each. The stack, the transformation and the mask of the ``held`` variables
    have a row for each contest; the first two may be one for all.
    """
    is_curved = np.ones(starts.shape[1], dtype=bool)
    is_curved[list(stack.curve.linear)] = False
    # The linear variables are solved for, so only the others descend by factors.
    factors = transformation.factors
    factors = factors._replace(has_bound=factors.has_bound & is_curved)
    box = factors.inwards(transformation.lower), factors.inwards(transformation.upper)
    inner = Stack(
        _InFactors(stack.curve), (factors, *stack.data), stack.target, box, stack.floor
    )
    count, points = len(held), taken(factors, contests).inwards(starts)
    inner = taken(inner, contests).holding(points, held[contests])
    fits = Descents(points, inner, tol=PROFILE_TOLERANCE)

    def leaders() -> tuple[Array, Array]:
        sums = nan_last(row_squares(fits.residuals()))
        ranking = np.lexsort([sums, contests])
        best = ranking[np.searchsorted(contests[ranking], np.arange(count))]
        return best, sums[best]

    if iterations:
        fits.run(CONTEST_STEPS)
        fits.going &= np.isin(np.arange(len(starts)), leaders()[0])
        fits.run(iterations - CONTEST_STEPS)
    best, sums = leaders()
    thetas = transformation.clip(factors.outwards(fits.thetas[best]))
    return np.where(held, starts[best], thetas), sums


class _InFactors:
    """A `Curve` of the points of a descent. The `Factors` come first in its data."""

    def __init__(self, inner: Curve) -> None:
        self.inner, self.linear = inner, inner.linear
        self.is_surely_linear = inner.is_surely_linear

    def predictions(self, points: Array, factors: Factors, *data: Array) -> Array:
        size = points.shape[1]
        layers = points.reshape(factors.unit.size // size, -1, size).swapaxes(0, 1)
        thetas = factors.outwards(layers).swapaxes(0, 1).reshape(-1, size)
        return self.inner.predictions(thetas, *data)

    def derivatives(
        self,
        points: Array,
        values: Array,
        variables: Array,
        factors: Factors,
        *data: Array,
    ) -> Array:
        thetas = factors.outwards(points)
        rates = np.where(factors.has_bound, np.abs(thetas - factors.origins), 1.0)
        derivatives = self.inner.derivatives(thetas, values, variables, *data)
        return derivatives * rates[:, variables, None]
