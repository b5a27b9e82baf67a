"""The ratio or the difference of one parameter between two fits."""

from typing import NamedTuple

import numpy as np

from skovo._report.derivation import Estimate
from skovo._report.record import Record
from skovo._typing import Array


class Side(NamedTuple):
    """A parameter of one fit, with the ends of its own 95% interval."""

    record: Record
    position: int
    value: float
    stderr: float
    lower: float
    upper: float

    @property
    def factor(self) -> Array:
        """Its row of the root of the covariance; NaN if it has no error."""
        lower, upper = (side[self.position] for side in self.record.box)
        row = self.record.covariance_factor[self.position]
        return row * (np.nan if np.isnan(self.stderr) and lower < upper else 1.0)

    @property
    def is_positive(self) -> bool:
        return bool(self.record.box[0][self.position] >= 0 and self.value > 0)


def contrast(
    side: Side,
    reference: Side,
    kind: str,
    confidence: float,
    is_joint: bool,
    is_pooled: bool,
) -> Estimate:
    """Compare two fits, which are independent unless their roots are ``joint``.

    They have their own estimates of the noise unless that is ``pooled``.
    """
    first, second = side.factor, reference.factor
    if not is_joint:
        first, second = np.append(first, 0 * second), np.append(0 * first, second)
    top, bottom = np.float64(side.value), np.float64(reference.value)
    in_logs = kind == "ratio" and side.is_positive and reference.is_positive
    gap, (one, other) = top - bottom, (first, second)
    if in_logs:
        gap, one, other = np.log(top / bottom), first / top, second / bottom
    record = side.record
    if not is_pooled:
        record = record._replace(dof=_welch(side, reference, one, other))
    error, t = np.hypot.reduce(one - other), record.t(confidence)
    ends, pvalue = gap + t * error * np.array([-1, 1]), record.pvalues(gap / error)
    if kind == "ratio":
        gap = top / bottom
        error = np.hypot.reduce(first - gap * second) / abs(bottom)
        ends = np.exp(ends) if in_logs else _fieller(gap, first, second, t / bottom)
    if kind == "difference" or in_logs:
        # No tangent shows that the data leave a parameter open on one side.
        least, most = (0.0 if in_logs else -np.inf), np.inf
        is_open = [
            side.lower == least or reference.upper == most,
            side.upper == most or reference.lower == least,
        ]
        ends = np.where(is_open | np.isnan(ends), [least, most], ends)
    return Estimate(*map(float, (gap, error, *ends, pvalue)))


def _welch(side: Side, reference: Side, one: Array, other: Array) -> int:
    """Return Welch's degrees of freedom for the sum of two variances."""
    sizes = np.array([np.hypot.reduce(one), np.hypot.reduce(other)])
    shares = (sizes / np.hypot(*sizes)) ** 2
    dofs = np.array([side.record.dof, reference.record.dof])
    return int(np.nan_to_num(1 / np.sum(shares**2 / dofs)).round())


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
