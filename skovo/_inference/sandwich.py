"""The covariance of least squares under uneven noise.

With Q = J × root, whose columns are orthonormal, it is root Qᵀ V Q rootᵀ for the
variances V of the rows. The functions here find V, and a root of the filling Qᵀ V Q.
"""

import numpy as np
from scipy.special import chdtrc

from skovo._least_squares.algebra import blocks, qr_triangle, row_squares, take_rows
from skovo._least_squares.fit import Fit
from skovo._problem.adequacy import TEST_LEVEL
from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._typing import Array

# An error that is short by less than this factor in its variance still covers 93%.
MATERIAL = 1.15
# A residual says little of the noise at a row with more leverage.
MOST_LEVERAGE = 0.7
# A flagged row may be only noisy if it lies within this many deviations, and its
# leverage within this many times that of the kept rows.
NARROW_FLAG, FARTHEST_IN_X = 6.0, 1.5
# A fan of noise has the variance exp(±rate × z) or floor + z², for a standardised
# column z. It is judged on this many rows, and must gain this much log-likelihood.
FAN_RATE, FAN_FLOOR = 0.9, 0.4
FAN_ROWS, FAN_COST = 200, 1.0


def orthonormal_rows(fit: Fit, rows: Array) -> Array:
    """Return these rows of Q."""
    return np.nan_to_num(take_rows(fit.jacobian, rows)) @ fit.root


def filling(fit: Fit, variances: Array, is_empirical: bool) -> Array:
    """Return F with Fᵀ F = Qᵀ V Q, for the V given or for the one of the residuals.

    The latter is HC3 (MacKinnon and White, 1985), which falls back on the V given as a
    row's leverage nears 1. It also counts the move that each narrow flag has made.
    """
    every = np.arange(len(fit.mask))
    used = _not_far(fit, variances, every) if is_empirical else every[fit.mask]

    def part(rows: Array) -> Array:
        basis, spread = orthonormal_rows(fit, rows), variances[rows]
        if is_empirical:
            leverages, kept = row_squares(basis), fit.mask[rows]
            spare = _spare(leverages, kept)
            unseen = kept * np.maximum(leverages - MOST_LEVERAGE, 0) / spare
            spread = (fit.residuals[rows] / spare) ** 2 + unseen * spread
        return np.sqrt(spread)[:, None] * basis

    parts = (part(used[block]) for block in blocks(len(used), len(fit.root)))
    return qr_triangle(parts)


def _not_far(fit: Fit, variances: Array, rows: Array) -> Array:
    """Return the kept ``rows``, and the flagged ones that are only narrowly out."""
    is_used = fit.mask[rows]
    is_near = fit.residuals[rows] ** 2 < NARROW_FLAG**2 * variances[rows]
    if len(near := np.flatnonzero(is_near & ~is_used)):
        most = fit.leverages(thin(rows[is_used], SHAPE_ROWS)).max()
        is_used[near] = fit.leverages(rows[near]) < FARTHEST_IN_X * most
    return rows[is_used]


def _spare(leverages: Array, kept: Array) -> Array:
    """Return the variance of each residual over that of its noise."""
    return np.where(kept, np.maximum(1 - leverages, 1 - MOST_LEVERAGE), 1 + leverages)


def is_underrated(problem: Problem, fit: Fit, variances: Array) -> bool:
    """Say whether the rows that decide the fit are noisier than these variances.

    Those are the rows of high leverage, or far from the mean of one column.
    """
    rows = _not_far(fit, variances, np.arange(min(len(fit.mask), SHAPE_ROWS)))
    leverages, spread = row_squares(orthonormal_rows(fit, rows)), variances[rows]
    kept = fit.mask[rows]
    squares = fit.residuals[rows] ** 2 / _spare(leverages, kept) / spread
    squares = np.minimum(squares, squares[kept].max())
    x = problem.columns.subset(rows).gathered()
    x = x - x.mean(axis=0)
    x = (x / np.abs(x).max(axis=0)).T
    weights = np.vstack([leverages, x**2]) * spread
    if _rises_with(weights, squares):
        return True
    # With one column, a fan is noise that follows the fit, which was tested already.
    return len(x) > 1 and _fans_out(x[:, :FAN_ROWS], squares[:FAN_ROWS])


def _fans_out(x: Array, squares: Array) -> bool:
    """Say whether the noise plainly grows along a row of ``x``, or to both its ends.

    On few rows the quiet ones are the best evidence, which only a likelihood weighs.
    """
    z = x / np.sqrt(np.mean(x * x, axis=1, keepdims=True))
    logs = np.vstack([FAN_RATE * z, -FAN_RATE * z, np.log(FAN_FLOOR + z * z)])
    levels = np.exp(-logs) @ squares / squares.sum()
    gains = -(len(squares) * np.log(levels) + logs.sum(axis=1)) / 2
    return bool(np.any(gains > FAN_COST + np.log(len(gains))))


def _rises_with(weights: Array, squares: Array) -> bool:
    """Say whether the squares are larger where a row of ``weights`` is.

    The test is Breusch and Pagan's, one-sided, with its skewness allowed for.
    """
    excess = weights / weights.sum(axis=1, keepdims=True) - 1 / len(squares)
    rises = excess @ squares / squares.mean()
    # A χ² with the same three moments as each rise (Pearson, 1959).
    second, third = row_squares(excess), np.sum(excess * excess * excess, axis=1)
    dof = np.fmin(second**3 / np.maximum(third, 0) ** 2, len(squares))
    chances = chdtrc(dof, np.maximum(dof + rises * np.sqrt(dof / second), 0))
    return bool(np.any((chances * len(rises) < TEST_LEVEL) & (1 + rises > MATERIAL)))
