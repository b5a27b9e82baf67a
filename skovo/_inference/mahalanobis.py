"""How far rows lie from the bulk of X, by a spread that far rows can't inflate.

This is Mahalanobis's distance from the rows that are not set apart. Those start as the
most central half, as for the minimum covariance determinant (Rousseeuw, 1984), and grow
by the rows in their own tail.
"""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtri, fdtri, ndtri

from skovo._noise.tails import tails_of
from skovo._problem.leverage import central_rows, high_leverage_rows
from skovo._problem.sampling import DETAIL_ROWS, PATTERN_ROWS, lexical_order
from skovo._utils.linalg import blocks, row_squares
from skovo._utils.numerics import HALF_DIGITS, SQUARABLE
from skovo._utils.types import Array

# A Gaussian cloud has this fraction of its rows beyond the cut-off, as is the custom.
BEYOND = 0.025
# With fewer rows for each column than this, the columns are taken as uncorrelated.
ROWS_PER_COLUMN = 2
# While the bulk grows, no direction has less variance, in squared MADs. Otherwise
# columns that often coincide would set all other rows apart.
RIDGE = 0.1
ROUNDS = 6
# A row further out would leave the others too few digits in a covariance.
FARTHEST = HALF_DIGITS**-0.5


def new_row_cutoff(dimensions: float, count: int) -> float:
    """Return Hotelling's cut-off for the distance of a new row from ``count`` rows."""
    size, dof = max(dimensions, 1), max(count - dimensions, 1)
    return float(np.sqrt((count + 1) * size / dof * fdtri(size, dof, 1 - BEYOND)))


def robust_distances(reference: Any, X: Any) -> tuple[Array, float]:
    """Return how far each row of X is from the ``reference`` rows, and the cut-off.

    A column with two values, or with one on half of the rows, has no robust spread.
    Such dummies and constants are left out.
    """
    sample = _sample(reference)
    center = np.median(sample, axis=0)
    scales = np.median(np.abs(sample - center), axis=0)
    steps = np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    (used,) = np.nonzero((scales > 0) & (steps > 1))
    if not len(used):
        return np.zeros(X.shape[0]), float(np.sqrt(chdtri(1, BEYOND)))

    def scaled(rows: Array) -> Array:
        moves = (rows[:, used] - center[used]) / scales[used]
        return moves.clip(-SQUARABLE, SQUARABLE)

    sample = _shuffled(scaled(sample))[:PATTERN_ROWS].clip(-FARTHEST, FARTHEST)
    bulk, size = sample[_bulk(sample)], len(used)
    location, cov_factor = _moments(bulk, HALF_DIGITS, len(sample))
    squares = np.empty(X.shape[0])
    for block in blocks(*X.shape):
        squares[block] = row_squares((scaled(_dense(X[block])) - location) @ cov_factor)
    limit = chdtri(size, BEYOND)
    if len(sample) < ROWS_PER_COLUMN * size:
        # Correlations widen the χ², but its cube root stays about Gaussian.
        roots = np.cbrt(row_squares((bulk - location) @ cov_factor))
        limit = (roots.mean() - ndtri(BEYOND) * roots.std()) ** 3
    return np.sqrt(squares), float(np.sqrt(limit))


def _sample(X: Any) -> Array:
    rows, most = np.arange(X.shape[0]), DETAIL_ROWS
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return _dense(X[rows])


def _shuffled(rows: Array) -> Array:
    """Return the rows in a random order that doesn't depend on the one given."""
    order = lexical_order(rows.T, len(rows))
    return rows[np.random.default_rng(0).permutation(order)]


def _bulk(sample: Array) -> Array:
    """Mark the rows that no gap sets apart from the central ones."""
    total, size = sample.shape
    if total < ROWS_PER_COLUMN * size:
        squares = row_squares(sample)
        near = squares <= np.median(squares)
    else:
        matrix = np.c_[np.ones(total), sample]
        near = ~high_leverage_rows(
            matrix, central_rows(matrix, sample, (total + size + 1) // 2)
        )
    for _ in range(ROUNDS):
        location, cov_factor = _moments(sample[near], RIDGE, total)
        z = np.sqrt(row_squares((sample - location) @ cov_factor))
        near |= z <= tails_of(z, np.median(z), RIDGE).high
    return near


def _moments(rows: Array, ridge: float, total: int) -> tuple[Array, Array]:
    """Return the mean of some of ``total`` rows, and a factor of their precision."""
    covariance = np.atleast_2d(np.cov(rows.T))
    if total < ROWS_PER_COLUMN * len(covariance):
        covariance = np.diag(covariance.diagonal())
    variances, directions = np.linalg.eigh(covariance)
    return rows.mean(axis=0), directions / np.sqrt(np.abs(variances) + ridge)


def _dense(rows: Any) -> Array:
    return rows.toarray() if issparse(rows) else rows
