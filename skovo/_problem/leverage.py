"""Which rows X alone sets apart: by Mahalanobis's distance, or as a cluster or a clump.

The central rows approach those of the minimum covariance determinant (Rousseeuw, 1984).
"""

import numpy as np
from scipy.special import chdtri, fdtri, rel_entr

from skovo._utils.numerics import FEW_ROUNDS, HALF_DIGITS
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array

# Keeps the spread invertible when a dummy column is constant on the rows in hand.
RIDGE = 1e-3
# A row has high leverage if a Gaussian cloud has this fraction further out.
TAIL_AREA = 1e-3
# The first cut is stricter: one row of a cluster would let in the rest.
FIRST_TAIL_AREA = 0.025

# With more features, a start from each would cost more than the whole search.
MOST_FEATURES = 100
# Clusters lie at least this many of their own standard deviations apart.
LEAST_DISTANCE = 4.0
# The fractions of the rows tried as a clump; a smaller one can't hold a curve.
CLUMP_FRACTIONS = np.linspace(0.2, 0.56, 19)
# It is this many times denser than an even spread, by this log-likelihood.
DENSER, LEAST_LOG_RATIO = 2.0, 9.0
# Replicates at one x count as a clump of this fraction of the range.
NARROWEST = 0.01


def central_rows(matrix: Array, features: Array, order: int) -> Array:
    """Return the ``order`` rows of least spread, starting where ``features`` are small.

    These are concentration steps towards the minimum covariance determinant. The
    columns of ``matrix`` should span the constant.
    """
    distances = np.einsum("ij,ij->i", features, features)
    for _ in range(FEW_ROUNDS):
        distances = _leverages(matrix, distances <= order_statistic(distances, order))
    return distances <= order_statistic(distances, order)


def high_leverage_rows(matrix: Array, central: Array) -> Array:
    """Return the rows that lie far outside the cloud around the ``central`` ones."""
    size, near = matrix.shape[1] - 1, central
    for attempt in range(FEW_ROUNDS):
        count = np.count_nonzero(near)
        if size < 1 or count <= size + 1:
            return np.zeros(len(matrix), dtype=bool)
        leverages, dof = _leverages(matrix, near), count - size - 1
        # Each row is judged by the others alone.
        leverages[near] /= np.maximum(1 - leverages[near], RIDGE)
        ratios = np.maximum(leverages - 1 / count, 0.0) * dof / size
        if attempt == 0:
            # The central rows alone understate the spread.
            ratios /= max(np.quantile(ratios, 0.25) * size / chdtri(size, 0.75), 1.0)
        limit = fdtri(size, dof, 1 - (TAIL_AREA if attempt else FIRST_TAIL_AREA))
        near = central | (ratios <= limit)
    return ~near


def _leverages(matrix: Array, rows: Array) -> Array:
    part = matrix[rows]
    eigenvalues, directions = np.linalg.eigh(part.T @ part)
    least = RIDGE * eigenvalues[len(eigenvalues) // 2] or RIDGE
    spread = matrix @ (directions / np.sqrt(np.maximum(eigenvalues, abs(least))))
    return np.einsum("ij,ij->i", spread, spread)


def split_rows(features: Array, majority: int) -> Array:
    """Return the smaller cluster as the one row of a mask, or no row if there is none.

    The search starts from each feature and each principal axis.
    """
    total = len(features)
    no_split = np.empty((0, total), dtype=bool)
    if not 0 < features.shape[1] <= MOST_FEATURES:
        return no_split
    centred = np.nan_to_num(features - features.mean(axis=0))
    basis, singular, _ = np.linalg.svd(centred, full_matrices=False)
    basis = basis[:, singular > HALF_DIGITS * singular.max(initial=0.0)]
    sizes = np.arange(1, total)
    allowed = np.minimum(sizes, total - sizes)
    allowed = (allowed > 1) & (allowed <= total - majority)
    if not basis.size or not allowed.any():
        return no_split
    balance = sizes * (total - sizes) / total
    scores = np.vstack([centred.T, basis.T])
    for _ in range(FEW_ROUNDS):
        ordered = np.sort(scores, axis=1)
        between = ordered.cumsum(axis=1)[:, :-1] ** 2 / balance
        cuts = (between * allowed).argmax(axis=1)
        groups = scores <= ordered[np.arange(len(cuts)), cuts, None]
        reach = groups @ basis
        scores = reach @ basis.T
    counts = groups.sum(axis=1)
    balance = counts * (total - counts) / total
    explained = np.einsum("ij,ij->i", reach, reach) / balance
    distances = explained / (1 - explained) * total / balance
    # A split that a linear function of X draws exactly is a category, not a cluster.
    clear = (explained < 1 - HALF_DIGITS) & (distances > LEAST_DISTANCE**2)
    if not clear.any():
        return no_split
    best = groups[np.where(clear, explained, 0.0).argmax()]
    return (best if 2 * best.sum() < total else ~best)[None]


def clump_ends(positions: Array) -> tuple[float, float]:
    """Return the ends of the run that is least like an even spread of the positions.

    They hold no row if chance could explain that run.
    """
    ordered, total = np.sort(positions), len(positions)
    sizes = np.unique((CLUMP_FRACTIONS * total).astype(int))[:, None]
    lasts = np.arange(total) + sizes - 1
    widths = np.where(lasts < total, ordered[lasts % total] - ordered, np.inf)
    fractions = np.maximum(widths.min(axis=1) / np.ptp(ordered), NARROWEST)
    fills = sizes[:, 0] / total
    log_ratios = total * (
        rel_entr(fills, fractions) + rel_entr(1 - fills, 1 - fractions)
    )
    best = np.where(fills > fractions, log_ratios, 0.0).argmax()
    if not (
        fills[best] > DENSER * fractions[best] and log_ratios[best] > LEAST_LOG_RATIO
    ):
        return np.inf, np.inf
    first = widths[best].argmin()
    return ordered[first], ordered[lasts[best, first]]
