"""Read x off a monotone curve, with the x at which its band has that y."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize.elementwise import find_root

from skovo._result.bands import Band
from skovo._utils.linalg import blocks
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array, VectorFunction

# Points over the fitted range, and on each side of it out to this many ranges.
INNER_POINTS, OUTER_POINTS, OUTER_RANGES = 300, 200, 1e9
# A step back by this fraction of the curve's range is rounding error.
WOBBLE = 1e-9


def invert(
    band: Band, x_range: tuple[float, float], y: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return where the curve is y, and the ends of where y is within its band."""

    def curve(x: Array) -> Array:
        return _lenient(partial(band.model.predict, params=band.params), x[:, None])

    def reach(x: Array, weights: Array) -> Array:
        return band.reach_of_rows(x[:, None], curve(x), weights)

    grid, sign, edges = _monotone_stretch(curve, *x_range)
    y, heights = sign * y, sign * curve(grid)

    def crossing(side: int, places: Array, beyond: float) -> Array:
        """Solve curve + side × reach = y, just below these places in the grid."""

        def gap(x: Array, level: Array, weight: Array) -> Array:
            move = side * reach(x, weight)[int(side * sign > 0)] if side else 0.0
            return sign * curve(x) + move - level

        is_inside = (places > 0) & (places < len(grid))
        x, places = np.full(len(y), beyond), places[is_inside]
        if len(places):
            bracket, args = (grid[places - 1], grid[places]), (y, weights)
            x[is_inside] = find_root(gap, bracket, args=[a[is_inside] for a in args]).x
        return x

    # Finite differences suit their step to the largest change among the x in one call.
    # So x whose distances from the data differ by decades get calls of their own.
    distances = np.abs(grid - np.mean(x_range)) / (np.ptp(x_range) or 1.0)
    (cuts,) = np.nonzero(np.diff(np.log10(1 + distances) // 2))
    # Each end is found on the rising envelope of its side of the band.
    lows, highs = np.zeros((2, len(y)), dtype=int)
    for block in blocks(len(y), len(grid)):
        kinds, own = np.unique(weights[block], return_inverse=True)
        parts = [reach(x, kinds[:, None]) for x in np.split(grid, cuts)]
        below, above = np.concatenate(parts, axis=-1)[:: int(sign)]
        upper = np.minimum.accumulate(nan_last(heights + above)[:, ::-1], axis=1)
        lower = np.maximum.accumulate(np.fmax(heights - below, -np.inf), axis=1)
        lows[block] = np.count_nonzero(upper[own] < y[block, None], axis=1)
        highs[block] = np.count_nonzero(lower[own] < y[block, None], axis=1)
    x = crossing(0, np.searchsorted(np.maximum.accumulate(heights), y), np.nan)
    lower, upper = crossing(1, lows, edges[0]), crossing(-1, highs, edges[1])
    lower[np.isnan(x)] = upper[np.isnan(x)] = np.nan
    return x, lower, upper


def _monotone_stretch(
    curve: VectorFunction, low: float, high: float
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


def _lenient(predict: Callable[[Array], Array], x: Array) -> Array:
    """Return the predictions, with NaN at each x that the function refuses."""
    try:
        return predict(x)
    except Exception:
        if len(x) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_lenient(predict, one) for one in np.array_split(x, 2)])
