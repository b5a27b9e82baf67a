"""A single peak or dip on a level baseline."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skovo._typing import Array
from skovo.models._guesses import (
    bulk,
    places_and_widths,
    span_of,
    table,
)
from skovo.models._limits import PLATEAU_RANGES, Pair, around, steepest_rate
from skovo.models._model import Model, Slopes, built_in
from skovo.models._traits import HEIGHT, LENGTH, LEVEL, PLACE, CurveParts, Traits

# Rows in the running medians that find a spike, and its width in such windows.
SPIKE_WINDOWS = (5, 11, 25)
SPIKE_WIDTHS = np.array([0.3, 0.8, 2.0])


def gaussian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude * np.exp(-0.5 * ((x - center) / width) ** 2) + offset


def _gaussian_slopes(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Slopes:
    z = (x - center) / width
    bell = np.exp(-0.5 * z**2)
    by_center = amplitude * bell * z / width
    return [bell, by_center, by_center * z, 1.0]


def lorentzian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude / (1 + ((x - center) / width) ** 2) + offset


def _lorentzian_slopes(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Slopes:
    z = (x - center) / width
    bell = 1 / (1 + z**2)
    by_center = 2 * amplitude * bell**2 * z / width
    return [bell, by_center, by_center * z, 1.0]


def _guess(x: Array, y: Array) -> Array:
    low, high = bulk(y)
    grid = table(high - low, *places_and_widths(x, spacing=1.0), np.median(y))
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
        widths = span_of(x) * window / len(x) * SPIKE_WIDTHS
        rows.append(table(heights[top], x[order[top]], widths, level))
    return np.vstack(rows)


def _limits(x: Array, y: Array, reach: float) -> list[Pair]:
    low, high = around(y, reach * PLATEAU_RANGES)
    # A peak has two flanks to fit between neighbouring x.
    widths = (2 / steepest_rate(x, reach), 2 * reach * np.ptp(x))
    return [(low - high, high - low), around(x, reach / 2), widths, (low, high)]


def _peak(formula: Callable[..., Array], slopes: Callable[..., Slopes]) -> Model:
    parts = CurveParts(
        lambda x, p: formula(x, 1, *p[1:3], 0),
        plateaus=(3, None),
        place=1,
        steepness=2,
        points_needed=3,
        chances_per_x=1,
        has_width=True,
    )
    traits = Traits(roles=(HEIGHT, PLACE, LENGTH, LEVEL), limits=_limits, parts=parts)
    return built_in(formula, slopes, _guess, traits, not_negative=("width",))


CURVES = [_peak(gaussian, _gaussian_slopes), _peak(lorentzian, _lorentzian_slopes)]
