"""How far outliers lie from the curve: scattered about one distance, or shifted."""

import numpy as np
from scipy.special import betaln, ndtri

from skovo._problem.algebra import apply
from skovo._typing import Array

# The typical outlier lies this many times as far out as a test of one row would ask.
LEAST_TYPICAL = 2.5
# The logs of the outliers' distances spread by one of these about a typical value, ...
WIDTHS = np.array([0.03, 0.1, 0.25, 0.6, 1.5])
# ... but for this share of strays, which may lie anywhere.
STRAYS = 0.1
# A row this many ranges of y off the curve is always a stray.
SENTINEL = 10.0
# A shift is judged by this many rows before, and jumps at this share of the rows.
MEMORIES, JUMPS = np.array([1, 4, 2**30]), 0.01


def shift_costs(
    gaps: Array, noise: Array, flags: Array, span: float, level: float
) -> Array:
    """Return minus the log density of outliers that are good rows but for a shift.

    The rows come in order. The shift is clear of the noise everywhere, and it may
    drift: each row is expected at the mean of the last one, few or all before it.
    """
    gaps, noise, flags = _packed(gaps, noise, flags)
    places = np.arange(flags.shape[1])
    memory = np.minimum(places, MEMORIES[:, None])
    sums = np.cumsum(gaps, axis=1) - gaps
    means = (sums[:, None] - sums[:, places - memory]) / memory
    least = _least_typical(level) * noise[:, None]
    means = np.copysign(np.maximum(np.abs(means), least), means)
    variances = noise[:, None] ** 2 * (1 + 1 / memory)
    near = np.exp(-((gaps[:, None] - means) ** 2) / (2 * variances))
    near /= np.sqrt(2 * np.pi * variances)
    sizes = np.maximum(np.abs(gaps[:, None]), least)
    anywhere = 1 / (2 * sizes * _room(span / least))
    densities = np.where(places > 0, (1 - JUMPS) * near + JUMPS * anywhere, anywhere)
    costs = -np.sum(np.log(densities), axis=2, where=flags[:, None])
    costs = np.log(len(MEMORIES)) - np.logaddexp.reduce(-costs, axis=1)
    is_clear = np.sum(np.abs(gaps) / least[:, 0] - 1, axis=1, where=flags) > 0
    return np.where(is_clear, np.fmin(costs, np.inf), np.inf)


def distance_costs(
    gaps: Array, noise: Array, counts: Array, span: Array | float, level: float
) -> Array:
    """Return minus the log density of each hypothesis's outliers.

    Each of the ``gaps`` from the curve stands ``counts`` times, at a row with this
    ``noise``. Outliers may share a sign, and they share a typical distance: in the
    units of the gaps or in those of the noise, and up to about ``span``.
    """
    total = counts.sum(axis=1)
    if not total.any():
        return np.zeros(len(total))
    gaps, noise, counts = _packed(gaps, noise, counts)
    sizes = np.maximum(np.abs(gaps), 2 * noise)
    # A sentinel says nothing of how far off the others lie.
    ordinary = counts * np.where(sizes < SENTINEL * span, 1.0, 1e-9)
    shares = ordinary / np.maximum(ordinary.sum(axis=1, keepdims=True), 1e-9)
    log_noise = np.log(noise)
    usual = np.sum(shares * log_noise, axis=1, keepdims=True)
    least = np.log(_least_typical(level))
    room = _room(span / np.exp(usual + least))

    # The axes are the units, the hypotheses, the widths and the rows.
    logs = np.log(sizes) - np.array([np.broadcast_to(usual, gaps.shape), log_noise])
    typical = np.maximum(_midmean(logs, shares), least)
    # Single precision is ample for a cost, and halves the time of these large arrays.
    offsets, blurs = (logs - typical).astype("f4"), (noise / sizes).astype("f4")
    precisions = 1 / ((WIDTHS[:, None] ** 2).astype("f4") + blurs[:, None] ** 2)
    densities = np.exp(offsets[:, :, None] ** 2 * (precisions / -2))
    densities *= np.sqrt(precisions * ((1 - STRAYS) ** 2 / (2 * np.pi)))
    strays = STRAYS / (2 * room) * np.exp(np.minimum(logs[1] - least, 0.0))
    densities += strays.astype("f4")[:, None]
    costs = -apply(np.log(densities, out=densities), 1.0 * counts)
    precision = apply(precisions, ordinary)
    costs += np.maximum(np.log(room * np.sqrt(precision / (2 * np.pi))), 0.0)
    mixed = np.log(2 * len(WIDTHS)) - np.logaddexp.reduce(-costs, axis=(0, 2))
    signs = beta_costs(np.sum(counts * (gaps > 0), axis=1), total, 0.5, 0.5)
    return np.where(total, mixed + signs + np.sum(counts * np.log(sizes), axis=1), 0.0)


def _packed(gaps: Array, noise: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Move each hypothesis's outliers to the front, in order, and drop the rest."""
    width = np.count_nonzero(counts, axis=1).max()
    first = np.argsort(counts == 0, axis=1, kind="stable")[:, :width]
    picked = np.arange(len(first))[:, None], first
    return gaps[picked], noise[picked], counts[picked]


def _least_typical(level: float) -> float:
    return -LEAST_TYPICAL * ndtri(level / 2)


def _room(ratio: Array) -> Array:
    """Return the range of the log of a distance, given the span over the least."""
    return np.maximum(np.log(ratio), 0.0) + 2


def beta_costs(heads: Array, total: Array | int, a: float, b: float) -> Array:
    """Return the cost of a sequence of tosses of a coin whose bias is Beta(a, b)."""
    return betaln(a, b) - betaln(heads + a, total - heads + b)


def _midmean(values: Array, shares: Array) -> Array:
    """Return the weighted mean of the middle half, along the last axis."""
    order = np.argsort(values, axis=-1)
    through = np.take_along_axis(shares[None], order, axis=-1).cumsum(axis=-1)
    weights = np.diff(np.clip(2 * through - 0.5, 0.0, 1.0), axis=-1, prepend=0.0)
    return np.sum(weights * np.take_along_axis(values, order, -1), -1, keepdims=True)
