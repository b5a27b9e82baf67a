"""Rows that X alone sets apart: the clearest split in two, and a dense clump."""

import numpy as np
from scipy.special import rel_entr

from skovo._typing import Array

# Rounds of turning each direction to Fisher's discriminant of its two clusters.
ROUNDS = 3
# With more features, a start from each would cost more than the whole search.
MOST_FEATURES = 100
# Directions in which X varies less than this, relative to the most, are ignored.
FLAT = 1e-8
# A split that a linear function of X draws exactly is a category, not a cluster.
EXACT = 1 - 1e-8
# Clusters lie at least this many of their own deviations apart.
LEAST_DISTANCE = 4.0
# The shares of the rows tried as a clump; a smaller one can't hold a curve.
CLUMP_SHARES = np.linspace(0.2, 0.56, 19)
# It is this many times denser than an even spread, by this log-likelihood.
DENSER, LEAST_LOG_RATIO = 2.0, 9.0
# Replicates at one x count as a clump of this share of the range.
NARROWEST = 0.01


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
    basis = basis[:, singular > FLAT * singular.max(initial=0.0)]
    sizes = np.arange(1, total)
    allowed = np.minimum(sizes, total - sizes)
    allowed = (allowed > 1) & (allowed <= total - majority)
    if not basis.size or not allowed.any():
        return no_split
    balance = sizes * (total - sizes) / total
    scores = np.vstack([centred.T, basis.T])
    for _ in range(ROUNDS):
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
    clear = (explained < EXACT) & (distances > LEAST_DISTANCE**2)
    if not clear.any():
        return no_split
    best = groups[np.where(clear, explained, 0.0).argmax()]
    return (best if 2 * best.sum() < total else ~best)[None]


def clump_ends(positions: Array) -> tuple[float, float]:
    """Return the ends of the run that is least like an even spread of the positions.

    They hold no row if chance could explain that run.
    """
    ordered, total = np.sort(positions), len(positions)
    sizes = np.unique((CLUMP_SHARES * total).astype(int))[:, None]
    lasts = np.arange(total) + sizes - 1
    widths = np.where(lasts < total, ordered[lasts % total] - ordered, np.inf)
    shares = np.maximum(widths.min(axis=1) / np.ptp(ordered), NARROWEST)
    fills = sizes[:, 0] / total
    log_ratios = total * (rel_entr(fills, shares) + rel_entr(1 - fills, 1 - shares))
    best = np.where(fills > shares, log_ratios, 0.0).argmax()
    if not (fills[best] > DENSER * shares[best] and log_ratios[best] > LEAST_LOG_RATIO):
        return np.inf, np.inf
    first = widths[best].argmin()
    return ordered[first], ordered[lasts[best, first]]
