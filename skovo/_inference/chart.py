"""Coordinates in which a fit's valleys are straight, and descents towards that fit."""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import row_squares
from skovo._least_squares.batched import Curves, Descents
from skovo._numerics import nan_last
from skovo._problem.stack import Stack
from skovo._typing import Array

# The steps of a descent, and the gain in log-likelihood at which it ends.
ITERATIONS, SETTLED = 10, 0.01
# After this many steps, only the best of the starts that compete goes on.
TRIAL_STEPS = 4


class Chart(NamedTuple):
    """The coordinates u about a fit θ, or a row of each field for each of several fits.

    A variable with a bound, such as an EC50, moves by factors from that wall. Any other
    moves in its ``unit`` at first, and by factors further out.
    """

    theta: Array
    unit: Array
    has_wall: Array
    walls: Array
    # +1 for a variable that lies above its wall, and −1 below.
    sides: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, charts: list["Chart"]) -> "Chart":
        return cls(*map(np.array, zip(*charts, strict=True)))

    def take(self, rows: Array | slice) -> "Chart":
        return self if len(self.theta) == 1 else Chart(*(one[rows] for one in self))

    def clip(self, theta: Array) -> Array:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def to_theta(self, u: Array) -> Array:
        others = self.theta + self.unit * np.sinh(u)
        return self.clip(np.where(self.has_wall, self.off_wall(u), others))

    def from_theta(self, theta: Array) -> Array:
        errors = np.arcsinh((theta - self.theta) / self.unit)
        return np.where(self.has_wall, self.in_factors(theta), errors)

    def off_wall(self, u: Array) -> Array:
        return self.walls + self.sides * self.unit * np.exp(self.sides * u)

    def in_factors(self, theta: Array) -> Array:
        ratios = np.fmax(self.sides * (theta - self.walls) / self.unit, 1e-300)
        return self.sides * np.log(ratios)


def nearest(
    stack: Stack,
    chart: Chart,
    starts: Array,
    held: Array,
    contests: Array,
    iterations: int = ITERATIONS,
) -> tuple[Array, Array]:
    """Descend towards each fitted curve; return the best θ and their distances.

    Each start enters one of the ``contests``, which are numbered from 0 and give one
    result each. The stack, the chart and the mask of the ``held`` variables have a row
    for each contest; the first two may have one for all.
    """
    is_curved = np.ones(starts.shape[1], dtype=bool)
    is_curved[stack.first.linear] = False
    count, held, stack = len(held), held[contests], stack.take(contests)
    # The linear variables are solved for, so only the others descend by factors.
    chart = chart._replace(has_wall=chart.has_wall & is_curved).take(contests)
    points, lower, upper = (
        np.where(chart.has_wall, chart.in_factors(values), values)
        for values in (starts, chart.lower, chart.upper)
    )
    target, floors = (
        np.broadcast_to(field, (len(starts), field.shape[1]))
        for field in (stack.target, stack.floors)
    )
    fits = Descents(
        _curves(stack, chart),
        points,
        target,
        np.ones(target.shape[1]),
        (np.where(held, points, lower), np.where(held, points, upper)),
        settled=SETTLED,
        floor=floors,
    )

    def leaders() -> tuple[Array, Array]:
        lengths = nan_last(np.sqrt(row_squares(fits.values - target)))
        ranking = np.lexsort([lengths, contests])
        best = ranking[np.searchsorted(contests[ranking], np.arange(count))]
        return best, lengths[best]

    if iterations:
        fits.run(TRIAL_STEPS)
        fits.going &= np.isin(np.arange(len(starts)), leaders()[0])
        fits.run(iterations - TRIAL_STEPS)
    best, lengths = leaders()
    thetas = chart.take(best).clip(_outwards(chart.take(best), fits.thetas[best]))
    return np.where(held[best], starts[best], thetas), lengths


def _outwards(chart: Chart, points: Array) -> Array:
    return np.where(chart.has_wall, chart.off_wall(points), points)


def _curves(stack: Stack, chart: Chart) -> Curves:
    """Return the curves as functions of the points of a descent."""

    def values(points: Array) -> Array:
        layers = points.reshape(len(chart.theta), -1, points.shape[1]).swapaxes(0, 1)
        found = stack.predictions(_outwards(chart, layers))
        return found.swapaxes(0, 1).reshape(len(points), -1)

    def slopes(points: Array, found: Array, variables: Array) -> Array:
        thetas = _outwards(chart, points)
        rates = np.where(chart.has_wall, np.abs(thetas - chart.walls), 1.0)
        return stack.slopes(thetas, found, variables) * rates[:, variables, None]

    def only(live: Array) -> Curves:
        return _curves(stack.take(live), chart.take(live))

    is_one = len(chart.theta) == 1
    return Curves(values, slopes, stack.first.linear, only=None if is_one else only)
