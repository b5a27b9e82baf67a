"""The clearest split of the rows into two clusters, judged by X alone."""

import numpy as np

from skovo._typing import Array

# Rounds of turning each direction to Fisher's discriminant of its two clusters.
ROUNDS = 3
# Directions in which X varies less than this, relative to the most, are ignored.
FLAT = 1e-8
# A split that a linear function of X draws exactly is a category, not a cluster.
EXACT = 1 - 1e-8
# Clusters lie at least this many of their own deviations apart.
LEAST_DISTANCE = 4.0


def split_rows(features: Array, majority: int) -> Array:
    """Return the smaller cluster as the one row of a mask, or no row if there is none.

    The search starts from each feature and each principal axis.
    """
    total = len(features)
    centred = np.nan_to_num(features - features.mean(axis=0))
    basis, singular, _ = np.linalg.svd(centred, full_matrices=False)
    basis = basis[:, singular > FLAT * singular.max(initial=0.0)]
    sizes = np.arange(1, total)
    allowed = np.minimum(sizes, total - sizes)
    allowed = (allowed > 1) & (allowed <= total - majority)
    if not basis.size or not allowed.any():
        return np.empty((0, total), dtype=bool)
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
        return np.empty((0, total), dtype=bool)
    best = groups[np.where(clear, explained, 0.0).argmax()]
    return (best if 2 * best.sum() < total else ~best)[None]
