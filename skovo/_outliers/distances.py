"""How far outliers lie from the curve: scattered about one distance, or shifted."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import betaln, ndtri

from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# The typical outlier lies this many times as far out as a test of one row would ask.
LEAST_TYPICAL = 2.5
# Below that, the prior of its log falls off as a Gaussian of this standard deviation.
NEARER = 0.12
# The logs of the outliers' distances spread by one of these about a typical value, ...
WIDTHS = np.array([0.03, 0.1, 0.25, 0.6, 1.5])
# ... but for this fraction, which may lie anywhere.
DIFFUSE_FRACTION = 0.1
# A row this many ranges of y off the curve has no say in the typical distance.
SENTINEL = 10.0
# The shift of a row is forecast from this many rows before it, and the forecast fails
# at this fraction of the rows.
SHIFT_WINDOWS, JUMP_FRACTION = np.array([1, 5, 2**30, 2**30]), 0.01
# For each window, the scatter about that forecast over the noise. The last suits rows
# that are nearly copies of each other.
SHIFT_NOISES = np.array([1.0, 1.0, 1.0, 0.15])
# No ratio of two floats has a larger log.
LARGEST_LOG = 1500.0


def shift_nlls(
    gaps: Array,
    noise: Array,
    flags: Array,
    span: float,
    level: float,
    rounding_error: float,
) -> Array:
    """Return minus the log density of outliers that are good rows but for a shift.

    The rows come in order. The shift is clear of the noise everywhere, and it may
    drift: each row is expected where the last one, few or all before it lie.
    Rows that agree to the ``rounding_error`` are no closer than that.
    """
    gaps, noise, flags = _packed(gaps, noise, flags)
    places = np.arange(flags.shape[1])
    window = np.minimum(places, SHIFT_WINDOWS[:, None])
    before, few = np.roll(gaps, 1, axis=1), SHIFT_WINDOWS[1]
    before[:, 0] = gaps[:, 0]
    # A median, so that an outlier within the run spoils no forecast.
    recent = median_filter(before, few, mode="nearest", origin=few // 2, axes=1)
    overall = (np.cumsum(gaps, axis=1) - gaps) / places
    means = np.stack([before, recent, overall, overall], axis=1)
    least = _least_typical(level) * noise[:, None]
    means = np.copysign(np.maximum(np.abs(means), least), means)
    spreads = np.maximum(noise[:, None] * SHIFT_NOISES[:, None], rounding_error)
    variances = spreads**2 * (1 + 1 / window)
    near = np.exp(-((gaps[:, None] - means) ** 2) / (2 * variances))
    near /= np.sqrt(2 * np.pi * variances)
    sizes = np.maximum(np.abs(gaps[:, None]), least)
    anywhere = 1 / (2 * sizes * _log_range(span / least))
    densities = (1 - JUMP_FRACTION) * near + JUMP_FRACTION * anywhere
    densities = np.where(places > 0, densities, anywhere)
    nlls = -np.sum(np.log(densities), axis=2, where=flags[:, None])
    nlls = np.log(len(SHIFT_WINDOWS)) - np.logaddexp.reduce(-nlls, axis=1)
    is_clear = np.sum(np.abs(gaps) / least[:, 0] - 1, axis=1, where=flags) > 0
    return np.where(is_clear, nan_last(nlls), np.inf)


def distance_nlls(
    gaps: Array, noise: Array, counts: Array, span: Array | float, level: float
) -> Array:
    """Return minus the log density of each candidate set's outliers.

    Each of the ``gaps`` from the curve stands ``counts`` times, at a row with this
    ``noise``. Outliers may share a sign, and they share a typical distance: in the
    units of the gaps or in those of the noise, and up to about ``span``.
    """
    nlls = np.zeros(len(counts))
    if not (picked := counts.nonzero())[0].size:
        return nlls
    # The sets' outliers are laid end to end, since their numbers differ.
    sets = _Segments(picked[0])
    gaps, noise, counts = gaps[picked], noise[picked], 1.0 * counts[picked]
    sizes = np.maximum(np.abs(gaps), 2 * noise)
    # A sentinel says nothing of how far off the others lie.
    ordinary = counts * np.where(sizes < SENTINEL * span, 1.0, 1e-9)
    fractions = ordinary / sets.spread(sets.sums(ordinary))
    log_noise, log_sizes = np.log(noise), np.log(sizes)
    usual = sets.sums(fractions * log_noise)
    least = np.log(_least_typical(level))
    log_range = _log_range(span / np.exp(usual + least))

    # The axes are the units, the widths and the outliers.
    logs = log_sizes - np.array([sets.spread(usual), log_noise])
    typical = sets.midmeans(logs, fractions)
    shortfall = np.maximum(least - typical, 0.0)
    offsets = logs - sets.spread(typical)
    # Single precision is ample for an nll, and halves the time of these large arrays.
    offsets, relative_noise = offsets.astype("f4"), (noise / sizes).astype("f4")
    precisions = 1 / ((WIDTHS[:, None] ** 2).astype("f4") + relative_noise**2)
    densities = np.exp(offsets[:, None] ** 2 * (precisions / -2))
    densities *= np.sqrt(precisions * ((1 - DIFFUSE_FRACTION) ** 2 / (2 * np.pi)))
    diffuse = sets.spread(DIFFUSE_FRACTION / (2 * log_range))
    diffuse *= np.exp(np.minimum(logs[1] - least, 0.0))
    densities += diffuse.astype("f4")
    by_width = -sets.sums(np.log(densities, out=densities) * counts)
    precision = sets.sums(precisions * ordinary)
    by_width += np.maximum(np.log(log_range * np.sqrt(precision / (2 * np.pi))), 0.0)
    by_width += shortfall[:, None] ** 2 / (2 * (NEARER**2 + 1 / precision))
    mixed = np.log(2 * len(WIDTHS)) - np.logaddexp.reduce(-by_width, axis=(0, 1))
    signs = beta_nlls(sets.sums(counts * (gaps > 0)), sets.sums(counts), 0.5, 0.5)
    nlls[sets.labels] = mixed + signs + sets.sums(counts * log_sizes)
    return nlls


def _packed(gaps: Array, noise: Array, flags: Array) -> tuple[Array, Array, Array]:
    """Move each candidate set's outliers to the front, in order, and drop the rest."""
    width = flags.sum(axis=1).max()
    first = np.argsort(~flags, axis=1, kind="stable")[:, :width]
    picked = np.arange(len(first))[:, None], first
    return gaps[picked], noise[picked], flags[picked]


def _least_typical(level: float) -> float:
    return -LEAST_TYPICAL * ndtri(level / 2)


def _log_range(ratio: Array) -> Array:
    """Return the range of the log of a distance, given the span over the least."""
    return np.maximum(np.log(ratio), 0.0) + 2


def beta_nlls(heads: Array, total: Array | int, a: float, b: float) -> Array:
    """Return the nll of a sequence of tosses of a coin whose bias is Beta(a, b)."""
    return betaln(a, b) - betaln(heads + a, total - heads + b)


class _Segments:
    """Statistics of the runs of equal ``labels``, along the last axis of an array."""

    def __init__(self, labels: Array) -> None:
        lengths = np.bincount(labels)
        (self.labels,) = lengths.nonzero()
        self.lengths = lengths[self.labels]
        self.starts = self.lengths.cumsum() - self.lengths

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """Repeat each segment's value for all of its members."""
        return values.repeat(self.lengths, axis=-1)

    def midmeans(self, logs: Array, fractions: Array) -> Array:
        """Return each segment's midmean, by fractions that sum to 1 in it."""
        places = self.spread(np.arange(len(self.starts)))
        keys = np.fmax(np.fmin(logs, LARGEST_LOG), -LARGEST_LOG)
        order = (keys + 3 * LARGEST_LOG * places).argsort()
        fractions = 2 * fractions[order]
        after = fractions.cumsum(axis=1) - (2 * places + 0.5)
        weights = np.maximum(np.minimum(after, 1) - np.maximum(after - fractions, 0), 0)
        return self.sums(weights * keys[np.arange(len(keys))[:, None], order])
