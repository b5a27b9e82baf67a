"""The covariance of least squares under uneven or correlated noise.

With Q = J × root, whose columns are orthonormal, it is root Qᵀ Σ Q rootᵀ for the
covariance Σ of the rows. The middle, Qᵀ Σ Q, is the meat of this sandwich.
"""

import numpy as np

from skovo._least_squares.algebra import blocks, qr_triangle, row_squares
from skovo._least_squares.fit import Fit
from skovo._noise.estimate import NARROW_FLAG
from skovo._noise.model import NoiseModel
from skovo._noise.variance import AlongColumn
from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._typing import Array

# A residual says little of the noise at a row with more leverage.
MOST_LEVERAGE = 0.7
# A flagged row is only noisy if its leverage is within this many times the kept rows'.
FARTHEST_IN_X = 1.5


def meat_factor(problem: Problem, fit: Fit, noise: NoiseModel) -> Array:
    """Return F with Fᵀ F = Qᵀ Σ Q, in units of the noise's scale."""
    rows, sds = np.flatnonzero(fit.mask), noise.relative_sds(problem, fit.theta)
    if noise.correlation is not None:
        columns = problem.columns.of(rows)
        scaled = fit.basis(rows) * sds[rows, None]
        return qr_triangle([noise.correlation.transformed(columns, scaled, 0.5)])
    # One column only stands in for whatever the noise follows in X.
    if isinstance(noise.variance, AlongColumn):
        return _empirical(fit, (sds * noise.scale) ** 2) / noise.scale
    parts = (rows[block] for block in blocks(len(rows), len(fit.root)))
    return qr_triangle(fit.basis(part) * sds[part, None] for part in parts)


def _empirical(fit: Fit, variances: Array) -> Array:
    """Return the factor of HC3 (MacKinnon and White, 1985).

    It falls back on these ``variances`` as a row's leverage nears 1, and also counts
    the move that each narrow flag has made.
    """
    used = _not_far(fit, variances, np.arange(len(fit.mask)))

    def part(rows: Array) -> Array:
        basis, kept = fit.basis(rows), fit.mask[rows]
        leverages = row_squares(basis)
        spare = _spare(leverages, kept)
        unseen = kept * np.maximum(leverages - MOST_LEVERAGE, 0) / spare
        spread = (fit.residuals[rows] / spare) ** 2 + unseen * variances[rows]
        return np.sqrt(spread)[:, None] * basis

    return qr_triangle(part(used[block]) for block in blocks(len(used), len(fit.root)))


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
