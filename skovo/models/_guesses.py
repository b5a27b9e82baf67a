"""Starts for the built-in curves.

Each guess is a grid over the parameters that shape the curve, laid out from the
quantiles of x. Levels and amplitudes get rough values from quantiles of y; the search
solves for them robustly at every grid point and keeps the best.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
        raise ValueError(
            f"x lies near {center:g} but spans only {_span(x):g}, so the amplitude at "
            "x = 0 of an exponential would overflow. Subtract the first x from all."
        )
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
