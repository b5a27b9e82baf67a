"""A single peak or dip on a level baseline."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import find_peaks
from scipy.special import wofz

from skovo._utils.numerics import running_median
from skovo._utils.types import Array
from skovo.models._guesses import (
    bulk,
    places_and_widths,
    span_of,
    table,
)
from skovo.models._limits import PLATEAU_RANGES, Pair, around, steepest_rate
from skovo.models._model import JacobianColumns, Model, built_in
from skovo.models._traits import (
    HEIGHT,
    LENGTH,
    LEVEL,
    PEAK_WIDTH,
    PLACE,
    CurveParts,
    InSum,
    Traits,
)

# Rows in the running medians that find a spike, and its width in such windows.
SPIKE_WINDOWS = (5, 11, 25)
SPIKE_WIDTHS = np.array([0.3, 0.8, 2.0])
# A sum tries this many, since a weak peak may be lower than bad rows side by side.
SPIKES_IN_SUM = 4
# Two peaks that pass for one are this fraction of its width wide, and off its centre.
HALF = 0.65
# From this size of its argument, Faddeeva's derivatives come from a series.
FAR = 30.0
# A Voigt profile is a Lorentzian to rounding error if sigma is this fraction of gamma.
LEAST_SIGMA = 1e-8


def gaussian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude * np.exp(-0.5 * ((x - center) / width) ** 2) + offset


def _gaussian_jacobian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> JacobianColumns:
    z = (x - center) / width
    bell = np.exp(-0.5 * z**2)
    by_center = amplitude * bell * z / width
    return [bell, by_center, by_center * z, 1.0]


def lorentzian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude / (1 + ((x - center) / width) ** 2) + offset


def _lorentzian_jacobian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> JacobianColumns:
    z = (x - center) / width
    bell = 1 / (1 + z**2)
    by_center = 2 * amplitude * bell**2 * z / width
    return [bell, by_center, by_center * z, 1.0]


def _faddeeva_arguments(
    x: Array, center: float, sigma: float, gamma: float
) -> tuple[Array, Array, Array]:
    """Return the argument at x, that at the center, and the unit of x in them."""
    unit = np.sqrt(2) * np.maximum(sigma, LEAST_SIGMA * gamma)
    return (x - center + 1j * gamma) / unit, 1j * gamma / unit, unit


def voigt(
    x: Array, amplitude: float, center: float, sigma: float, gamma: float, offset: float
) -> Array:
    z, top, _ = _faddeeva_arguments(x, center, sigma, gamma)
    return amplitude * (wofz(z).real / wofz(top).real) + offset


def _faddeeva(z: Array) -> tuple[Array, Array, Array]:
    """Return Re w, w′ and Re (z w)′. Far out, their closed forms cancel to nothing."""
    w, is_far, lead = wofz(z), np.abs(z) > FAR, 1j / np.sqrt(np.pi)
    u = 1 / np.where(is_far, z, 1) ** 2
    slope = np.where(is_far, -lead * u * (1 + u * (1.5 + 3.75 * u)), 2 * (lead - z * w))
    series = -lead * z * u * u * (1 + u * (3 + 11.25 * u))
    return w.real, slope, np.where(is_far, series, w + z * slope).real


def _voigt_jacobian(
    x: Array, amplitude: float, center: float, sigma: float, gamma: float, offset: float
) -> JacobianColumns:
    z, top, unit = _faddeeva_arguments(x, center, sigma, gamma)
    w, slope, stretch = _faddeeva(z)
    height, top_slope, top_stretch = _faddeeva(top)
    bell, factor = w / height, amplitude / (height * unit)
    by_sigma = np.sqrt(2) * factor * (bell * top_stretch - stretch)
    by_gamma = factor * (bell * top_slope.imag - slope.imag)
    return [bell, -factor * slope.real, by_sigma, by_gamma, 1.0]


def _voigt_guess(x: Array, y: Array, spikes: int = 1) -> Array:
    return _guess(x, y, spikes)[:, [0, 1, 2, 2, 3]] * [1, 1, 0.7, 0.5, 1]


def _voigt_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    amplitude, center, width, offset = _limits(x, y, reach)
    return [amplitude, center, width, (0.0, width[1]), offset]


def _guess(x: Array, y: Array, spikes: int = 1) -> Array:
    low, high = bulk(y)
    grid = table(high - low, *places_and_widths(x, spacing=1.0), np.median(y))
    return np.vstack([grid, _spikes(x, y, spikes)])


def _spikes(x: Array, y: Array, count: int) -> Array:
    """Return peaks too narrow for the grid, where a running median of y is extreme."""
    order, level = np.argsort(x, kind="stable"), np.median(y)
    rows = []
    for window in SPIKE_WINDOWS:
        heights = running_median(y[order], window) - level
        sizes = np.pad(np.abs(heights), 1, constant_values=-1)
        tops = find_peaks(sizes, distance=window, plateau_size=1)[1]["left_edges"] - 1
        tops = tops[np.argsort(-np.abs(heights[tops]), kind="stable")[:count], None]
        spans = np.diff(x[order.take(tops + [-window, window], mode="clip")]) / 2
        widths = np.where(spans > 0, spans, span_of(x) / len(x)) * SPIKE_WIDTHS
        rows.append(table(heights[tops], x[order[tops]], widths, level))
    return np.vstack(rows)


def _limits(x: Array, y: Array, reach: float) -> list[Pair]:
    low, high = around(y, reach * PLATEAU_RANGES)
    # A peak has two flanks to fit between neighbouring x.
    # At a single x any width will do but 0, at which the curve is undefined.
    levels = x if np.ptp(x) else x[0] + np.arange(2)
    widths = (2 / steepest_rate(levels, reach), 2 * reach * np.ptp(levels))
    return [(low - high, high - low), around(x, reach / 2), widths, (low, high)]


def _halves(params: Array) -> Array:
    pair = np.tile(params, (2, 1))
    pair[:, 2:-1] *= HALF
    pair[:, 1] += pair[0, 2:-1].sum() * np.array([-1, 1])
    return pair


def _peak(
    formula: Callable[..., Array], derivatives: Callable[..., JacobianColumns]
) -> Model:
    parts = CurveParts(
        lambda x, p: formula(x, 1, *p[1:3], 0),
        plateaus=(3, None),
        place=1,
        steepness=2,
        points_needed=3,
        comparisons_per_x=1,
        has_width=True,
    )
    roles = (HEIGHT, PLACE, PEAK_WIDTH, LEVEL)
    in_sum = InSum(partial(_guess, spikes=SPIKES_IN_SUM), _halves)
    traits = Traits(roles=roles, limits=_limits, parts=parts, in_sum=in_sum)
    return built_in(formula, derivatives, _guess, traits, not_negative=("width",))


_peak(gaussian, _gaussian_jacobian)
_peak(lorentzian, _lorentzian_jacobian)
built_in(
    voigt,
    _voigt_jacobian,
    _voigt_guess,
    Traits(
        roles=(HEIGHT, PLACE, PEAK_WIDTH, LENGTH, LEVEL),
        limits=_voigt_limits,
        parts=CurveParts(
            lambda x, p: voigt(x, 1, p[1], p[2], p[3], 0),
            plateaus=(4, None),
            place=1,
            comparisons_per_x=1,
        ),
        in_sum=InSum(partial(_voigt_guess, spikes=SPIKES_IN_SUM), _halves),
    ),
    not_negative=("sigma", "gamma"),
)
