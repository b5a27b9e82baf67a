"""Pick rows and candidates by rank."""

import numpy as np

from skovo._utils.numerics import magnitudes
from skovo._utils.types import Array


def order_statistic(sizes: Array, order: int) -> Array:
    """Return the ``order``-th smallest along the last axis, counting from 1."""
    sizes = sizes.copy()
    sizes.partition(order - 1)
    return sizes[..., order - 1]


def distinct_best(scores: Array, count: int, margin: float) -> Array:
    """Return where the lowest scores are, but for repeats within ``margin``."""
    ranking = np.argsort(scores, kind="stable")
    ordered, is_new = scores[ranking], np.ones(len(scores), dtype=bool)
    is_new[1:] = ordered[1:] - ordered[:-1] > margin
    return ranking[is_new][:count]


def closest_rows(residuals: Array, order: int) -> Array:
    """Return the mask of exactly ``order`` rows that fit best; early rows win ties."""
    sizes = magnitudes(residuals)
    limit = order_statistic(sizes, order)
    mask = sizes <= limit
    if surplus := np.count_nonzero(mask) - order:
        mask[np.flatnonzero(sizes == limit)[-surplus:]] = False
    return mask


def evenly(total: int, count: int) -> Array:
    """Return up to ``count`` evenly spaced places among ``total``, with both ends."""
    return np.unique(np.linspace(0, total - 1, count).round().astype(int))
