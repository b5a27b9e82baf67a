"""The ratio or the difference of one parameter between two fits."""

from typing import NamedTuple

import numpy as np

from skovo._result.derivation import Estimate
from skovo._result.result import Result
from skovo._result.summary import CONFIDENCE
from skovo._utils.linalg import unit_rows
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array


class Side(NamedTuple):
    """A parameter of one fit, with the ends of its own 95% interval."""

    result: Result
    position: int
    value: float
    stderr: float
    lower: float
    upper: float

    @property
    def factor(self) -> Array:
        """Its row of the factor of the covariance; NaN if it has no error."""
        lower, upper = (side[self.position] for side in self.result.box)
        row = self.result.covariance_factor[self.position]
        return row * (np.nan if np.isnan(self.stderr) and lower < upper else 1.0)

    @property
    def is_positive(self) -> bool:
        return bool(self.result.box[0][self.position] >= 0 and self.value > 0)

    def of_flat_curve(self) -> "Side":
        """Open the interval of a place or a rate, of which flat data say nothing."""
        roles = self.result.predictor.traits.roles
        if not roles or roles[self.position].y_power:
            return self
        lower, upper = (side[self.position] for side in self.result.box)
        return self._replace(lower=lower, upper=upper)

    def errors(self, in_logs: bool) -> Array:
        """Return its errors below and above, which follow the skew of its interval."""
        points = np.array([self.lower, self.value, self.upper])
        gaps = np.diff(np.log(points) if in_logs else points)
        return gaps / self.result.t(CONFIDENCE)


def contrast(
    side: Side,
    reference: Side,
    kind: str,
    confidence: float,
    is_joint: bool,
    is_pooled: bool,
) -> Estimate:
    """Compare two fits, which are independent unless they are ``joint``.

    They have their own estimates of the noise unless that is ``pooled``.
    """
    first, second = side.factor, reference.factor
    if not is_joint:
        first, second = np.append(first, 0 * second), np.append(0 * first, second)
    top, bottom = np.float64(side.value), np.float64(reference.value)
    in_logs = kind == "ratio" and side.is_positive and reference.is_positive
    gap = np.log(top / bottom) if in_logs else top - bottom
    # Each end combines the errors that lead towards it (Zou and Donner, 2008).
    ones, others = side.errors(in_logs), reference.errors(in_logs)[::-1]
    ways = unit_rows(np.array([first, second]))
    apart = np.sqrt(2 * max(1 - ways[0] @ ways[1], 0.0) * ones) * np.sqrt(others)
    errors = nan_last(np.hypot(ones - others, apart))
    facing, result = int(gap < 0), side.result
    if not is_pooled:
        result = result._replace(
            dof=_welch(side, reference, ones[facing], others[facing])
        )
    t, pvalue = result.t(confidence), result.pvalues(gap / errors[facing])
    ends = gap + t * errors * [-1, 1]
    if kind == "difference":
        return Estimate(
            *map(float, (gap, np.hypot.reduce(first - second), *ends, pvalue))
        )
    ratio = top / bottom
    stderr = np.hypot.reduce(first - ratio * second) / abs(bottom)
    ends = np.exp(ends) if in_logs else _fieller(ratio, first, second, t / bottom)
    return Estimate(*map(float, (ratio, stderr, *ends, pvalue)))


def _welch(side: Side, reference: Side, *errors: float) -> int:
    """Return Welch's degrees of freedom for the sum of two variances."""
    fractions = np.nan_to_num(
        (np.array(errors) / np.hypot.reduce(errors)) ** 2, nan=1.0
    )
    dofs = np.array([side.result.dof, reference.result.dof])
    return int(np.nan_to_num(1 / np.sum(fractions**2 / dofs)).round())


def _fieller(ratio: float, first: Array, second: Array, reach: float) -> Array:
    """Return the ratios r at which top − r × bottom is within t errors of 0.

    ``reach`` is t over the bottom. If that may be 0, r is unbounded (Fieller, 1954).
    """
    first, second = first * reach, second * reach
    square, middle = 1 - second @ second, ratio - first @ second
    if not square > 0:
        return np.array([-np.inf, np.inf])
    own = first - ratio * second
    spread = np.sqrt((own @ second) ** 2 + square * (own @ own))
    return (middle + spread * np.array([-1, 1])) / square
