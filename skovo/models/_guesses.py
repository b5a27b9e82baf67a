"""Starts for the built-in curves.

Each guess is a grid over the parameters that shape the curve, laid out from the
quantiles of x. Levels and amplitudes get rough values from quantiles of y; the search
solves for them robustly at every grid point and keeps the best.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks, lombscargle

from skovo._typing import Array

# The range of x or y leaves out this share at each end, where sentinels lie.
TAIL = 0.1
# Widths as shares of the range of x, from a spike of a few rows to a gentle bend.
WIDTHS = np.geomspace(1 / 64, 1 / 2, 6)
# Rows in the running medians that find a spike, and its width in such windows.
SPIKE_WINDOWS = (5, 11, 25)
SPIKE_WIDTHS = np.array([0.3, 0.8, 2.0])
# exp overflows at 709, and the amplitude has to make up for it.
LARGEST_EXPONENT = 600.0
# A periodogram looks for up to this many cycles for each value of x, and in all.
CYCLES_PER_ROW, MOST_CYCLES = 5, 1000
# Its frequencies for each cycle, the rows that it sees, and the peaks that it offers.
OVERSAMPLING, PERIODOGRAM_ROWS, PEAKS = 4, 400, 16
# The share of y that is clipped at each end, so that outliers raise no peak.
CLIPPED = 0.25


def _ends(values: Array) -> tuple[float, float]:
    ordered = np.sort(values)
    skip = int(TAIL * len(ordered))
    return ordered[skip], ordered[-1 - skip]


def _span(x: Array) -> float:
    low, high = _ends(np.unique(x))
    return (high - low) / (1 - 2 * TAIL) or abs(high) or 1.0


def _positive(x: Array) -> Array:
    return x[x > 0] if (x > 0).any() else np.ones(1)


def _trend(x: Array, y: Array) -> float:
    """Return +1 if y mostly rises with x, else -1."""
    ordered = y[np.argsort(x, kind="stable")]
    third = max(len(y) // 3, 1)
    return 1.0 if np.median(ordered[-third:]) >= np.median(ordered[:third]) else -1.0


def _places_and_widths(x: Array, spacing: float) -> tuple[Array, Array]:
    """Pair each width with places along x that lie ``spacing`` widths apart."""
    levels = np.unique(x)
    counts = np.minimum(
        np.ceil(1 / (spacing * WIDTHS)).astype(int) + 1, 2 * len(levels)
    )
    shares = np.concatenate([np.linspace(0, 1, count + 2)[1:-1] for count in counts])
    places = np.interp(shares, np.linspace(0, 1, len(levels)), levels)
    return places, np.repeat(WIDTHS * _span(x), counts)


def _table(*columns: Array | float) -> Array:
    return np.column_stack([part.ravel() for part in np.broadcast_arrays(*columns)])


def _overflow_error(x: Array) -> ValueError:
    return ValueError(
        f"x lies near {np.median(x):g} but spans only {_span(x):g}, so the amplitude "
        "at x = 0 of an exponential would overflow. Subtract the first x from all."
    )


def farrington(x: Array, y: Array) -> Array:
    age = np.median(_positive(x))
    rate, total, late = np.meshgrid(
        np.geomspace(0.5, 20, 6) / age, np.geomspace(0.25, 8, 6), [0.03, 0.3, 1.5]
    )
    # a / b² is the total force of infection in childhood.
    return _table(total * rate**2, rate, late / age)


def exponential(x: Array, y: Array) -> Array:
    low, high = _ends(y)
    decays = np.concatenate([np.geomspace(0.2, 100, 20), -np.geomspace(0.2, 30, 12)])
    center = np.median(x)
    limit = LARGEST_EXPONENT / (abs(center) + _span(x))
    if limit * _span(x) < 1 < len(np.unique(x)):
        raise _overflow_error(x)
    rates = np.clip(decays / _span(x), -limit, limit)
    return _table(((high - low) or 1.0) * np.exp(rates * center), rates, low)


def logistic(x: Array, y: Array) -> Array:
    places, widths = _places_and_widths(x, spacing=3.0)
    return _table(*_ends(y), places, _trend(x, y) * widths)


def hill(x: Array, y: Array) -> Array:
    places, widths = _places_and_widths(np.log(_positive(x)), spacing=3.0)
    return _table(*_ends(y), np.exp(places), _trend(x, y) / widths)


def michaelis_menten(x: Array, y: Array) -> Array:
    low, high = _ends(_positive(x))
    return _table(np.median(y), np.geomspace(low / 10, high * 10, 24))


def gaussian(x: Array, y: Array) -> Array:
    low, high = _ends(y)
    grid = _table(high - low, *_places_and_widths(x, spacing=1.0), np.median(y))
    return np.vstack([grid, _spikes(x, y)])


lorentzian = gaussian


def _spikes(x: Array, y: Array) -> Array:
    """Return peaks too narrow for the grid, where a running median of y is extreme."""
    order, level = np.argsort(x, kind="stable"), np.median(y)
    rows = []
    for window in SPIKE_WINDOWS:
        # SciPy 1.15's median_filter corrupts memory on fewer rows than its window.
        padded = np.pad(y[order], window // 2, mode="reflect")
        heights = np.median(sliding_window_view(padded, window), axis=1) - level
        top = np.abs(heights).argmax()
        widths = _span(x) * window / len(x) * SPIKE_WIDTHS
        rows.append(_table(heights[top], x[order[top]], widths, level))
    return np.vstack(rows)


def power(x: Array, y: Array) -> Array:
    if np.median(x) < 0:
        raise ValueError(
            "Most of x is negative, where a power has no real value. Shift x, or "
            "change its sign."
        )
    doses = _positive(x)
    changes = np.geomspace(0.2, 40, 20) / _span(np.log(doses))
    center = np.median(doses)
    limit = LARGEST_EXPONENT / (abs(np.log(center)) + _span(np.log(doses)))
    exponents = np.clip(np.append(changes, -changes), -limit, limit)
    return _table((np.median(y) or 1.0) / center**exponents, exponents)


def biexponential(x: Array, y: Array) -> Array:
    levels = np.unique(x)
    first_gap = levels[min(2, len(levels) - 1)] - levels[0] or _span(x)
    fastest = min(3 / first_gap, LARGEST_EXPONENT / (abs(levels[0]) + first_gap))
    if fastest * _span(x) < 1 < len(levels):
        raise _overflow_error(x)
    rates = np.geomspace(0.2 / _span(x), fastest, 14)
    slow, fast = np.triu_indices(len(rates), 1)
    height = max(_ends(y), key=abs) / 2 or 1.0
    first, second = (height * np.exp(rates[part] * levels[0]) for part in (fast, slow))
    return _table(first, rates[fast], second, rates[slow])


def gompertz(x: Array, y: Array) -> Array:
    places, widths = _places_and_widths(x, spacing=3.0)
    return _table(max(_ends(y), key=abs), places, _trend(x, np.abs(y)) / widths)


def sine(x: Array, y: Array) -> Array:
    """Return the strongest peaks of the periodogram of y, with y's tails clipped."""
    low, high = np.quantile(y, [CLIPPED, 1 - CLIPPED])
    span = _span(x)
    if low == high or not np.ptp(x):
        return _table(np.ptp(y) / 2 or 1.0, span * np.geomspace(0.1, 2, 8), 0.0, low)
    levels, center = np.unique(x), np.median(x)
    highest = min(0.5 / np.diff(levels).min(), CYCLES_PER_ROW * len(levels) / span)
    step = 1 / (OVERSAMPLING * span)
    frequencies = np.arange(step, min(highest, MOST_CYCLES / span) + step / 2, step)
    frequencies = frequencies if len(frequencies) else np.array([step])
    # An irregular sample has no aliases of its own.
    rows = np.random.default_rng(0).permutation(len(x))[:PERIODOGRAM_ROWS]
    scan = partial(_periodogram, x[rows] - center, np.clip(y[rows], low, high))
    powers = scan(frequencies, "power")
    peaks = find_peaks(np.pad(powers, 1, constant_values=-1.0))[0] - 1
    peaks = peaks[np.argsort(-powers[peaks], kind="stable")[:PEAKS]]
    chosen = (frequencies[peaks, None] + step * np.array([0, -0.35, 0.35])).ravel()
    chosen = np.minimum(chosen, highest)
    phases = np.pi / 2 - np.angle(scan(chosen, "amplitude"))
    phases = (phases - 2 * np.pi * chosen * center + np.pi) % (2 * np.pi) - np.pi
    return _table((high - low) / 2, 1 / chosen, phases, (low + high) / 2)


def _periodogram(x: Array, y: Array, frequencies: Array, kind: str) -> Array:
    # SciPy holds several arrays of rows × frequencies at once.
    parts = np.array_split(frequencies, 1 + len(x) * len(frequencies) // 2**16)
    options = {"normalize": kind, "floating_mean": True}
    return np.hstack([lombscargle(x, y, 2 * np.pi * part, **options) for part in parts])
