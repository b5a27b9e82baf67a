"""The noise and the covariance of a trimmed fit.

Trimming good rows shrinks the residuals while it makes the fit noisier, so the plain
least-squares formula fails twice over. We use the *reference* fit instead: least
squares on every row that is kept or that passes the outlier test. Under Gaussian
noise its error is independent of its residuals, and hence of the gap g between it and
the trimmed fit. The mean square error of the trimmed fit is therefore V + g gᵀ, where
V is the covariance of the reference.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skovo._outliers.scan import GROSS_WEIGHT
from skovo._problem.algebra import column_lengths
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array

# A parameter is open if it makes up this share of a direction that no row decides.
OPEN_SHARE = 1e-4


class Uncertainty(NamedTuple):
    """The covariance in the parameters is ``scale**2 * root @ root.T + gap gapᵀ``."""

    scale: float
    dof: int
    root: Array
    gap: Array
    is_open: Array

    def factor(self, scale: float | None = None) -> Array:
        """Return L with L Lᵀ the covariance, for a known ``scale`` if one is given."""
        return np.column_stack(
            [(self.scale if scale is None else scale) * self.root, self.gap]
        )


def assess(problem: Problem, theta: Array, reference: Fit, level: float) -> Uncertainty:
    """Return the uncertainty of θ."""
    kept = _variance_kept(problem.n_rows, int(reference.mask.sum()), level)
    dof = reference.dof
    scale = np.sqrt(reference.rss / dof / kept) if dof > 0 else np.nan
    matrix = problem.coordinates.matrix
    # Truncation also costs the fit efficiency, by the same factor.
    root = matrix @ reference.root / np.sqrt(kept)
    gap = matrix @ (theta - reference.theta)
    return Uncertainty(float(scale), dof, root, gap, _open_params(problem, reference))


def _variance_kept(total: int, inliers: int, level: float) -> float:
    """Return the variance of a standard normal cut where the outlier test cuts it."""
    if inliers == total:
        return 1.0
    rank = 1 + GROSS_WEIGHT * (total - inliers)
    cut = -ndtri(level * rank / (2 * total))
    density = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    return float(1 - 2 * cut * density / (2 * ndtr(cut) - 1))


def _open_params(problem: Problem, fit: Fit) -> Array:
    matrix = problem.coordinates.matrix
    if not fit.null.size:
        return np.zeros(len(matrix), dtype=bool)
    units = np.ones(problem.n_free)
    if not problem.is_linear:
        units = column_lengths(np.nan_to_num(fit.jacobian[fit.mask]))
    # Both in coordinates where every column of the Jacobian has about the same size.
    matrix, null = matrix / units, fit.null * units[:, None]
    overlap = np.linalg.norm(matrix @ (null / np.linalg.norm(null, axis=0)), axis=1)
    return overlap > OPEN_SHARE * np.linalg.norm(matrix, axis=1)
