"""How far rows lie from the bulk of X, by a spread that far rows can't inflate."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtri
from sklearn.covariance import MinCovDet, ledoit_wolf

from skovo._least_squares.algebra import blocks, row_squares
from skovo._numerics import SQUARABLE
from skovo._problem.leverage import central_rows
from skovo._problem.sampling import lexical_order
from skovo._typing import Array

# A Gaussian cloud has this share of its rows beyond the cut-off, as is the custom.
BEYOND = 0.025
# The rows that settle the spread: the time of the MCD grows with them.
SAMPLE_ROWS = 1000
# The MCD needs this many rows for each column, and is slow beyond this many columns.
ROWS_PER_COLUMN, MOST_COLUMNS = 5, 20
# Central rows lie in one plane if a direction has this share of the most variance.
FLAT = 1e-8
# Where the MCD can't serve, this share of the rows gives a shrunk covariance.
SHRUNK_SHARE = 0.75


def cutoff(dimensions: float) -> float:
    """Return the distance beyond which a row is far out in so many dimensions."""
    return float(np.sqrt(chdtri(max(dimensions, 1), BEYOND)))


def robust_distances(reference: Any, X: Any) -> tuple[Array, int]:
    """Return how far each row of X is from the ``reference`` rows, and the dimensions.

    A column with two values, or with one on half of the rows, has no robust spread.
    Such dummies and constants are left out.
    """
    sample = _sample(reference)
    center = np.median(sample, axis=0)
    scales = np.median(np.abs(sample - center), axis=0)
    steps = np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    (used,) = np.nonzero((scales > 0) & (steps > 1))
    if not len(used):
        return np.zeros(X.shape[0]), 0

    def scaled(rows: Array) -> Array:
        with np.errstate(over="ignore"):
            moves = (rows[:, used] - center[used]) / scales[used]
        return moves.clip(-SQUARABLE, SQUARABLE)

    sample = _shuffled(scaled(sample))[:SAMPLE_ROWS]
    location, root, share = _spread(sample)
    squares = np.empty(X.shape[0])
    for block in blocks(*X.shape):
        squares[block] = row_squares((scaled(_dense(X[block])) - location) @ root)
    # The rows that gave the spread then end where those of a Gaussian cloud would.
    edge = np.quantile(row_squares((sample - location) @ root), share) or 1.0
    return np.sqrt(squares * chdtri(len(used), 1 - share) / edge), len(used)


def _sample(X: Any) -> Array:
    rows, most = np.arange(X.shape[0]), 10 * SAMPLE_ROWS
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return _dense(X[rows])


def _shuffled(rows: Array) -> Array:
    """Return the rows in a random order that doesn't depend on the one given."""
    order = lexical_order(rows.T, len(rows))
    return rows[np.random.default_rng(0).permutation(order)]


def _spread(sample: Array) -> tuple[Array, Array, float]:
    """Return a centre, a root of the precision, and the share of rows behind them."""
    (total, size), sample = sample.shape, sample.clip(-(FLAT**-0.5), FLAT**-0.5)

    def central(count: int) -> Array:
        return sample[central_rows(np.c_[np.ones(total), sample], sample, count)]

    def is_flat(rows: Array) -> bool:
        variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(rows.T)))
        return bool(variances[0] <= FLAT * variances[-1])

    is_wide = size > min(MOST_COLUMNS, total / ROWS_PER_COLUMN)
    if is_wide or is_flat(central((total + size + 1) // 2)):
        rows, share = central(int(np.ceil(SHRUNK_SHARE * total))), SHRUNK_SHARE
        location, covariance = rows.mean(axis=0), ledoit_wolf(rows)[0]
    else:
        found, share = MinCovDet(random_state=0).fit(sample), 0.5
        location, covariance = found.location_, found.covariance_
    variances, directions = np.linalg.eigh(covariance)
    return location, directions / np.sqrt(np.maximum(variances, FLAT)), share


def _dense(rows: Any) -> Array:
    return rows.toarray() if issparse(rows) else rows
