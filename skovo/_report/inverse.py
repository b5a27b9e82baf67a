"""Read x off a monotone curve, with the x at which its band has that y."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from skovo._least_squares.algebra import blocks
from skovo._numerics import nan_last
from skovo._typing import Array

Curve = Callable[[Array], Array]
Reach = Callable[[Array, Array], Array]

# Points over the fitted range, and on each side of it out to this many ranges.
INNER_POINTS, OUTER_POINTS, OUTER_RANGES = 300, 200, 1e9
# A step back by this share of the curve's range is rounding error.
WOBBLE = 1e-9


def invert(
    curve: Curve, reach: Reach, x_range: tuple[float, float], y: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return where ``curve`` is y, and the ends of where y is within its band.

    ``reach(x, weights)`` gives how far that goes below and above the curve, along a
    first axis. Its arguments broadcast.
    """
    grid, sign, edges = _monotone_stretch(curve, *x_range)
    y, heights = sign * y, sign * curve(grid)

    def crossing(side: int, places: Array, beyond: float) -> Array:
        """Solve curve + side × reach = y, just below these places in the grid."""

        def gap(x: Array, level: Array, weight: Array) -> Array:
            band = side * reach(x, weight)[int(side * sign > 0)] if side else 0.0
            return sign * curve(x) + band - level

        is_inside = (places > 0) & (places < len(grid))
        x, places = np.full(len(y), beyond), places[is_inside]
        if len(places):
            bracket, args = (grid[places - 1], grid[places]), (y, weights)
            x[is_inside] = find_root(gap, bracket, args=[a[is_inside] for a in args]).x
        return x

    # Each end is found on the rising envelope of its side of the band.
    lows, highs = np.zeros((2, len(y)), dtype=int)
    for block in blocks(len(y), len(grid)):
        kinds, own = np.unique(weights[block], return_inverse=True)
        below, above = reach(grid, kinds[:, None])[:: int(sign)]
        upper = np.minimum.accumulate(nan_last(heights + above)[:, ::-1], axis=1)
        lower = np.maximum.accumulate(np.fmax(heights - below, -np.inf), axis=1)
        lows[block] = np.count_nonzero(upper[own] < y[block, None], axis=1)
        highs[block] = np.count_nonzero(lower[own] < y[block, None], axis=1)
    x = crossing(0, np.searchsorted(np.maximum.accumulate(heights), y), np.nan)
    lower, upper = crossing(1, lows, edges[0]), crossing(-1, highs, edges[1])
    lower[np.isnan(x)] = upper[np.isnan(x)] = np.nan
    return x, lower, upper


def _monotone_stretch(
    curve: Curve, low: float, high: float
) -> tuple[Array, float, Array]:
    """Return a grid as far as the curve keeps its direction, the sign and the ends."""
    span = high - low or abs(high) or 1.0
    outer = span * np.geomspace(1 / INNER_POINTS, OUTER_RANGES, OUTER_POINTS)
    parts = [np.linspace(low, high, INNER_POINTS), high + outer, low - outer]
    if low >= 0:
        # Doses are spread over decades, and many curves end at 0.
        least = min(low or span, span) / OUTER_RANGES**2
        parts += [np.zeros(1), np.geomspace(least, high or span, 2 * INNER_POINTS)]
    grid = np.unique(np.concatenate(parts))
    first, last = np.searchsorted(grid, [low, high])
    heights = curve(grid)
    sign = 1.0 if heights[last] >= heights[first] else -1.0
    rise = sign * (heights[last] - heights[first])
    is_break = ~(sign * np.diff(heights) >= -WOBBLE * rise) | np.isinf(np.diff(heights))
    if is_break[first:last].any():
        raise ValueError(
            f"The curve is not monotone from x = {low:g} to {high:g}, so a y can "
            "belong to several x. Fit the rising or the falling part alone."
        )
    breaks = np.flatnonzero(is_break)
    start = breaks[breaks < first].max(initial=-1) + 1
    stop = breaks[breaks >= last].min(initial=len(grid) - 1)
    edges = np.concatenate([[-np.inf], grid[1:-1], [np.inf]])[[start, stop]]
    return grid[start : stop + 1], sign, edges
