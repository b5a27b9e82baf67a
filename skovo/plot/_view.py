"""Choose the scale and range of an axis so that stray values can't flatten it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from skovo._utils.types import Array

# The fraction of distinct values at each end that may be sentinels such as 1e30.
TAIL = 0.05
# Real tails seldom lie this many times the width of the bulk away from it.
SENTINEL_DISTANCE = 1000
# Far rows stay in view up to this many widths of the others, which keep 1/9 of it.
LINEAR_REACH = 4
# A band that flares between two doses must not take the axis with it.
BAND_REACH = 0.3
# On a log axis, one more width already holds anything that is not a sentinel.
LOG_REACH = 1
# A log axis needs this ratio to be worth reading, as seven twofold dilutions have...
LOG_RATIO = 50
# ...and pays when a linear one would crowd half of the values into this fraction of it.
LOG_CROWDING = 0.15
# Matplotlib's transforms overflow near the largest float.
LARGEST = 1e300


class View(NamedTuple):
    """The range of values that an axis shows, and its scale."""

    low: float
    high: float
    scale: str = "linear"
    # Where a symlog axis turns from linear to logarithmic.
    threshold: float = 1.0

    def grid(self, size: int) -> Array:
        """Return rising values across the view, close together on its scale."""
        if self.scale == "linear":
            return np.linspace(self.low, self.high, size)
        if self.scale == "log":
            return np.geomspace(self.low, self.high, size)
        near_zero = np.linspace(self.low, self.threshold, size // 4, endpoint=False)
        return np.append(near_zero, np.geomspace(self.threshold, self.high, size))


def linear_view(
    values: Array,
    flagged: Array,
    nearby: Any = (),
    reach: float = LINEAR_REACH,
    nearby_reach: float = BAND_REACH,
) -> View:
    """Show the unflagged values, and the others and ``nearby`` where they are near."""
    ends = _extend(_bulk(values, flagged), _drawable(values), reach)
    return View(*_extend(np.array(ends), _drawable(np.ravel(nearby)), nearby_reach))


def log_view(values: Array, flagged: Array, nearby: Any = ()) -> View:
    """Do as `linear_view` does, for the positive values on a log axis."""
    is_shown, nearby = values > 0, np.ravel(nearby)
    logs, near = np.log10(values[is_shown]), np.log10(nearby[nearby > 0])
    low, high = linear_view(logs, flagged[is_shown], near, LOG_REACH)[:2]
    return View(10**low, 10**high, "log")


def input_view(values: Array, flagged: Array) -> View:
    """Return a linear view, or a logarithmic one for values spread over decades."""
    core = _bulk(values, flagged)
    positive = core[core > 0]
    if core[0] < 0 or not _spans_decades(positive):
        return View(*_extend(core, _drawable(values), LINEAR_REACH))
    shown = _drawable(values[values > 0])
    ends = _extend(np.log10(positive), np.log10(shown), LOG_REACH)
    low, high = 10 ** np.array(ends)
    if (values == 0).any():
        return View(0.0, high, "symlog", 10 ** np.floor(ends[0]))
    return View(low, high, "log")


def x_view_on(ax: Any, values: Array, flagged: Array) -> View:
    """Return the `input_view`, or a view of the positive values if x is logarithmic."""
    return (log_view if ax.get_xscale() == "log" else input_view)(values, flagged)


def is_untouched(ax: Any, name: str) -> bool:
    """Say whether the axis "x" or "y" is still linear, empty and without set limits."""
    sharing = getattr(ax, f"get_shared_{name}_axes")().get_siblings(ax)
    # A guide line across the whole width, as from `axhline`, is no data along x.
    extents = [getattr(other.dataLim, f"interval{name}") for other in sharing]
    return (
        getattr(ax, f"get_{name}scale")() == "linear"
        and getattr(ax, f"get_autoscale{name}_on")()
        and not np.isfinite(extents).any()
    )


@contextmanager
def showing(ax: Any, x_view: View, y_view: View) -> Iterator[None]:
    """Bring the views in sight, and hold the limits still while rows are drawn.

    The views count as the extent of the data, whatever is drawn beyond them. So
    matplotlib finds the limits, and heeds the user's own limits, margins and direction.
    """
    for name, view in (("x", x_view), ("y", y_view)):
        if view.scale != "linear" and is_untouched(ax, name):
            options = {"linthresh": view.threshold} if view.scale == "symlog" else {}
            getattr(ax, f"set_{name}scale")(view.scale, **options)
    ax.update_datalim([(x_view.low, y_view.low), (x_view.high, y_view.high)])
    ax.autoscale_view()
    extent = ax.dataLim.get_points().copy()
    follows_x, follows_y = ax.get_autoscalex_on(), ax.get_autoscaley_on()
    ax.set_autoscale_on(False)
    try:
        yield
    finally:
        ax.dataLim.set_points(extent)
        ax.set_autoscalex_on(follows_x)
        ax.set_autoscaley_on(follows_y)


def _drawable(values: Array) -> Array:
    return values[np.abs(values) < LARGEST]


def _bulk(values: Array, flagged: Array) -> Array:
    """Return the distinct unflagged values, rising, without any sentinels."""
    distinct = np.unique(_drawable(values if flagged.all() else values[~flagged]))
    if len(distinct) < 3:
        return distinct if len(distinct) else np.zeros(1)
    tail = int(np.ceil(TAIL * len(distinct)))
    low, high = distinct[tail], distinct[-1 - tail]
    distance = SENTINEL_DISTANCE * (high - low or abs(high) or np.inf)
    return distinct[(distinct >= low - distance) & (distinct <= high + distance)]


def _spans_decades(rising: Array) -> bool:
    if len(rising) < 3:
        return False
    top = rising[-1 - int(TAIL * len(rising))]
    return top >= LOG_RATIO * rising[0] and np.median(rising) <= LOG_CROWDING * top


def _extend(core: Array, values: Array, reach: float) -> tuple[float, float]:
    """Return the range of ``core`` and of the values within ``reach`` widths of it."""
    low, high = core.min(), core.max()
    distance = reach * (high - low or abs(high) or 1.0)
    near = values[(values >= low - distance) & (values <= high + distance)]
    return float(near.min(initial=low)), float(near.max(initial=high))
