"""What the guesses of the built-in curves share.

Each guess is a grid over the parameters that shape the curve, laid out from the
quantiles of x. Levels and amplitudes get rough values from quantiles of y; the search
solves for them robustly at every grid point and keeps the best.
"""

import numpy as np

from skovo._utils.types import Array

# The range of x or y leaves out this fraction at each end, where sentinels lie.
TAIL = 0.1
# Widths as fractions of the range of x, from a spike of a few rows to a gentle bend.
WIDTHS = np.geomspace(1 / 64, 1 / 2, 6)


def bulk(values: Array) -> tuple[float, float]:
    """Return the least and the greatest value, but for the tails."""
    ordered = np.sort(values)
    skip = int(TAIL * len(ordered))
    return ordered[skip], ordered[-1 - skip]


def span_of(x: Array) -> float:
    """Return the range of x as its bulk suggests it, which is never 0."""
    low, high = bulk(np.unique(x))
    return (high - low) / (1 - 2 * TAIL) or abs(high) or 1.0


def positive(x: Array) -> Array:
    """Return the x above 0, or a 1 if there is none."""
    return x[x > 0] if (x > 0).any() else np.ones(1)


def trend(x: Array, y: Array) -> float:
    """Return +1 if y mostly rises with x, else -1."""
    ordered = y[np.argsort(x, kind="stable")]
    third = max(len(y) // 3, 1)
    return 1.0 if np.median(ordered[-third:]) >= np.median(ordered[:third]) else -1.0


def places_and_widths(x: Array, spacing: float) -> tuple[Array, Array]:
    """Pair each width with places along x that lie ``spacing`` widths apart."""
    levels = np.unique(x)
    counts = np.minimum(
        np.ceil(1 / (spacing * WIDTHS)).astype(int) + 1, 2 * len(levels)
    )
    fractions = np.concatenate([np.linspace(0, 1, count + 2)[1:-1] for count in counts])
    places = np.interp(fractions, np.linspace(0, 1, len(levels)), levels)
    return places, np.repeat(WIDTHS * span_of(x), counts)


def table(*columns: Array | float) -> Array:
    """Return one start a row, from columns that broadcast against each other."""
    return np.column_stack([part.ravel() for part in np.broadcast_arrays(*columns)])
