"""The result of least squares on some of the rows."""

from typing import NamedTuple

import numpy as np

from skovo._utils.linalg import blocks, row_squares, take_rows
from skovo._utils.types import Array

# One fit is better than another if its sum of squares is lower by this many variances.
SIGNIFICANT = 4.0
# A row with this leverage is fitted whatever its y: no other row checks it.
LEVERAGE_NEAR_1 = 0.9


class Fit(NamedTuple):
    """A least-squares fit to the rows in ``mask``.

    With J the Jacobian on those rows, L Lᵀ is the pseudo-inverse of JᵀJ for the
    ``cov_factor`` L, and the columns of ``null`` are the directions that those rows
    leave unidentified.
    """

    theta: Array
    mask: Array
    residuals: Array
    jacobian: Array
    cov_factor: Array
    null: Array
    rss: float
    converged: bool = True
    # Whether only values that are not finite kept it from a much lower sum.
    is_blocked: bool = False
    # How many variables a penalty decides. It then counts as rows of J.
    shrunk: int = 0

    @property
    def n_decided(self) -> int:
        return self.cov_factor.shape[1] - self.shrunk

    @property
    def dof(self) -> int:
        return int(np.count_nonzero(self.mask)) - self.n_decided

    def basis(self, rows: Array) -> Array:
        """Return these rows of J L, whose columns are orthonormal on the mask."""
        return np.nan_to_num(take_rows(self.jacobian, rows)) @ self.cov_factor

    def leverages(self, rows: Array | None = None) -> Array:
        """Return the variance of the fitted value at ``rows``, in units of noise."""
        chosen = np.arange(len(self.mask)) if rows is None else rows
        leverages = np.empty(len(chosen))
        for block in blocks(len(chosen), len(self.cov_factor)):
            spread = take_rows(self.jacobian, chosen[block]) @ self.cov_factor
            leverages[block] = row_squares(spread)
        return leverages

    def sample_by_leverage(self, size: int) -> tuple[Array, Array]:
        """Return up to ``size`` of the rows, and how many rows each stands for.

        An even sample would miss the few rows on a narrow peak.
        """
        rows = np.flatnonzero(self.mask)
        if len(rows) <= size:
            return rows, np.ones(len(rows))
        probabilities = np.nan_to_num(self.leverages(rows))
        probabilities += probabilities.mean() or 1.0
        probabilities *= size / probabilities.sum()
        marks = np.searchsorted(np.cumsum(probabilities), np.arange(size) + 0.5)
        picks, counts = np.unique(marks, return_counts=True)
        return rows[picks], counts / probabilities[picks]
