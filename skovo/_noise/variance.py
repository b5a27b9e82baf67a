"""Variance functions: the variance of each weighted residual, up to one factor.

See Carroll and Ruppert (1988), *Transformation and Weighting in Regression*. Each is
called with the fitted values and with ``column_of``, which gives a column of X.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._problem.categories import Factor, levels_of
from skovo._problem.problem import Problem
from skovo._utils.numerics import SQUARABLE
from skovo._utils.types import Array

ColumnOf = Callable[[int], Array]

# The power of the fit to which the variance of each named noise is proportional.
NAMED_POWERS = {"proportional": 2, "poisson": 1}


class Constant(NamedTuple):
    """The same variance at every row."""

    def __call__(self, fitted: Array, column_of: ColumnOf) -> Array:
        return np.ones_like(fitted)


class OfFit(NamedTuple):
    """A quadratic in the fitted value (Morris, 1982), whose constant term is a floor.

    That includes Poisson, proportional and binomial noise about any origin of y. Its
    variable is |u|, where u = (fitted − start) / (end − start) is cut to ``limits``.
    """

    start: float
    end: float
    coefficients: tuple[float, float, float]
    limits: tuple[float, float] = (0.0, SQUARABLE)

    def __call__(self, fitted: Array, column_of: ColumnOf) -> Array:
        u = (fitted - self.start) / (self.end - self.start)
        u = np.abs(np.fmax(np.fmin(u, self.limits[1]), self.limits[0]))
        floor, linear, square = self.coefficients
        return floor + u * (linear + u * square)

    @property
    def named_power(self) -> int:
        """The power, if this is a `power_of_size`, and otherwise 0."""
        return (2 if self.coefficients[2] else 1) if self.limits[0] < 0 else 0

    @property
    def is_growing(self) -> bool:
        return self.start < self.end and self.coefficients[2] >= 0


class AlongColumn(NamedTuple):
    """A variance whose logarithm is interpolated between knots in one column of X."""

    column: int
    knots: tuple[float, ...]
    logs: tuple[float, ...]

    def __call__(self, fitted: Array, column_of: ColumnOf) -> Array:
        return np.exp(np.interp(column_of(self.column), self.knots, self.logs))


class ByCategory(NamedTuple):
    """One variance for each level of a `Factor`, which has these fields."""

    factor: tuple[Any, ...]
    variances: tuple[float, ...]

    def __call__(self, fitted: Array, column_of: ColumnOf) -> Array:
        return np.array(self.variances)[levels_of(Factor(*self.factor), column_of)]


VarianceFunction = Constant | OfFit | AlongColumn | ByCategory
# A stored fit names its variance function by one of these keys.
KINDS = {
    "constant": Constant,
    "of fit": OfFit,
    "along column": AlongColumn,
    "by category": ByCategory,
}


def of_proportion(floor: float) -> OfFit:
    """Return the variance of one trial, which is at least floor²."""
    return OfFit(0.0, 1.0, (floor**2, 1.0, -1.0), (0.0, 1.0))


def power_of_size(power: int, floor: float, largest: float) -> OfFit:
    """Return a variance that goes from floor² at a fit of 0 to 1 at ±``largest``."""
    least = floor**2
    rise = (1 - least, 0.0) if power == 1 else (0.0, 1 - least)
    end = largest + np.finfo(float).tiny
    return OfFit(0.0, float(end), (least, *rise), (-SQUARABLE, SQUARABLE))


def in_units(function: VarianceFunction, y_unit: float) -> VarianceFunction:
    """Return the function for fitted values that are ``y_unit`` times as large."""
    if not isinstance(function, OfFit):
        return function
    return function._replace(start=function.start * y_unit, end=function.end * y_unit)


def variances(problem: Problem, theta: Array, function: VarianceFunction) -> Array:
    """Return the variance that a function gives each row at θ."""
    return function(problem.fitted(problem.residuals(theta)), problem.columns.column)


def to_builtins(function: VarianceFunction) -> tuple[Any, ...]:
    """Return the function as a stored fit holds it."""
    return next(key for key in KINDS if isinstance(function, KINDS[key])), *function


def from_builtins(stored: tuple[Any, ...]) -> VarianceFunction:
    """Return the function that a stored fit holds."""
    return KINDS[stored[0]](*stored[1:])
