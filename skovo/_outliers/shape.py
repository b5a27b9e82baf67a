"""How the size of the noise varies over the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._numerics import SQUARABLE
from skovo._problem.categories import Factor, levels_of
from skovo._problem.problem import Problem
from skovo._typing import Array

# A trend is a function of the size m = |fit| / max |fit| and the height u, which runs
# from 0 at the lowest fit to 1 at the highest. The variance goes from floor² where the
# trend is 0 to 1 where it is 1: in a straight line, or for `LINEAR` ones its root does.
TRENDS = {
    "constant": lambda m, u: np.ones_like(m),
    "proportional": lambda m, u: m * m,
    "poisson": lambda m, u: m,
    "growing": lambda m, u: np.fmax(u, 0.0),
    "shrinking": lambda m, u: np.fmax(1 - u, 0.0),
    "growing variance": lambda m, u: np.fmax(u, 0.0),
    "binomial": lambda m, u: np.fmax(4 * u * (1 - u), 0.0),
    # Only stored fits have these two.
    "rising": lambda m, u: u.clip(0, 1) ** 2,
    "falling": lambda m, u: (1 - u.clip(0, 1)) ** 2,
}
LINEAR = ("growing", "shrinking")


class Shape(NamedTuple):
    """How the variance of the weighted residuals varies, up to a factor.

    ``low`` and ``high`` are the range of the fit. Two trends are different. For "step"
    the deviation is 1 up to ``low`` in a ``column`` of X, and ``floor`` beyond. For
    "levels", ``levels`` has the fields of a `Factor` and then each level's variance.
    """

    trend: str = "constant"
    floor: float = 1.0
    low: float = 0.0
    high: float = 0.0
    column: int = 0
    levels: tuple[Any, ...] = ()

    def variance(self, fitted: Array, column_of: Callable[[int], Array]) -> Array:
        """Return each row's variance. ``column_of(j)`` gives column j of X."""
        if self.trend == "levels":
            *factor, variances = self.levels
            return np.array(variances)[levels_of(Factor(*factor), column_of)]
        if self.trend == "step":
            return np.where(column_of(self.column) > self.low, self.floor**2, 1.0)
        trend = TRENDS[self.trend](*size_and_height(fitted, self.low, self.high))
        if self.trend in LINEAR:
            return (self.floor + (1 - self.floor) * trend) ** 2
        return self.floor**2 + (1 - self.floor**2) * trend

    def in_units(self, y_unit: float) -> "Shape":
        """Return the shape for fitted values that are ``y_unit`` times as large."""
        if self.trend == "step":
            return self
        return self._replace(low=self.low * y_unit, high=self.high * y_unit)


def variances(problem: Problem, theta: Array, shape: Shape) -> Array:
    """Return the variance that a shape gives each row at θ."""
    return shape.variance(
        problem.fitted(problem.residuals(theta)), problem.columns.column
    )


def size_and_height(
    fitted: Array, low: Array | float, high: Array | float
) -> tuple[Array, Array]:
    """Return the m and the u of the `TRENDS`, given the range of the fit."""
    largest = np.maximum(np.abs(low), np.abs(high)) + np.finfo(float).tiny
    size, height = np.abs(fitted) / largest, (fitted - low) / (high - low)
    return np.fmin(size, SQUARABLE), np.fmax(np.fmin(height, SQUARABLE), -SQUARABLE)
