"""Curves that pass from one level to another."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from skovo._utils.types import Array
from skovo.models._guesses import bulk, places_and_widths, positive, table, trend
from skovo.models._limits import (
    PLATEAU_RANGES,
    UNLIMITED,
    Pair,
    Size,
    around,
    half_way,
    log_doses,
    sharpness,
    steepest_rate,
)
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import (
    HEIGHT,
    LENGTH,
    LEVEL,
    NUMBER,
    PLACE,
    RATE,
    CanonicalForm,
    CurveParts,
    InSum,
    Traits,
    as_given,
)

# Beyond this a Gompertz curve is 0, and its lag would soon overflow.
LARGEST_LOG_LAG = 10.0
# Beyond this factor from 1, the asymmetry of a five-parameter curve hardly changes it.
MOST_ASYMMETRY = 20.0
# Two steps that pass for one lie this many of its widths to each side, and are steeper.
APART, STEEPER = np.array([-1.0, 1.0]), 1.3


def _between(bottom: float, top: float, z: Array, scale: float) -> Array:
    """Return bottom + (top − bottom) expit(z × scale), even if one is far larger."""
    is_turned = abs(bottom) > abs(top)
    near, sign = np.where(is_turned, top, bottom), 1 - 2.0 * is_turned
    return near + sign * (top - bottom) * expit(z * (sign * scale))


def logistic(
    x: Array, bottom: float, top: float, midpoint: float, width: float
) -> Array:
    return _between(bottom, top, (x - midpoint) / width, 1.0)


def _logistic_jacobian(
    x: Array, bottom: float, top: float, midpoint: float, width: float
) -> JacobianColumns:
    z = (x - midpoint) / width
    fraction, rest = expit(z), expit(-z)
    by_midpoint = (bottom - top) * fraction * rest / width
    return [rest, fraction, by_midpoint, by_midpoint * z]


def _logistic_guess(x: Array, y: Array) -> Array:
    places, widths = places_and_widths(x, spacing=3.0)
    return table(*bulk(y), places, trend(x, y) * widths)


def _logistic_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    plateau, widest = around(y, reach * PLATEAU_RANGES), 2 * reach * np.ptp(x)
    width = Size(1 / steepest_rate(x, reach * sharpness(x, y)), widest)
    return [plateau, plateau, around(x, reach / 2), width]


def _log_ratio(x: Array, ec50: float) -> Array:
    """Return log(x / ec50), with a huge finite value in place of log 0."""
    if np.count_nonzero(x) == x.size:
        return np.log(x) - np.log(ec50 + 1e-308)
    return _log_ratio(x + (x == 0), ec50) - 1e100 * (x == 0)


def hill(x: Array, bottom: float, top: float, ec50: float, slope: float) -> Array:
    return _between(bottom, top, _log_ratio(x, ec50), slope)


def _hill_jacobian(
    x: Array, bottom: float, top: float, ec50: float, slope: float
) -> JacobianColumns:
    log_ratio = _log_ratio(x, ec50)
    fraction, rest = expit(slope * log_ratio), expit(-slope * log_ratio)
    steepness = (top - bottom) * fraction * rest
    by_ec50 = -steepness * slope / ec50
    return [rest, fraction, by_ec50, steepness * log_ratio]


def _hill_guess(x: Array, y: Array) -> Array:
    places, widths = places_and_widths(np.log(positive(x)), spacing=3.0)
    return table(*bulk(y), np.exp(places), trend(x, y) / widths)


def _hill_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    plateau = around(y, reach * PLATEAU_RANGES)
    steepest = steepest_rate(log_doses(x), reach * sharpness(x, y))
    return [plateau, plateau, half_way(x, reach), (-steepest, steepest)]


def _hill5_exponent(x: Array, ec50: float, slope: float, asymmetry: float) -> Array:
    """Return u, for a curve that has risen by (1 + exp(u))^−asymmetry."""
    root = np.log(2) / asymmetry
    return root + np.log(-np.expm1(-root)) - slope * _log_ratio(x, ec50)


def hill5(
    x: Array, bottom: float, top: float, ec50: float, slope: float, asymmetry: float
) -> Array:
    logs = -asymmetry * np.logaddexp(0, _hill5_exponent(x, ec50, slope, asymmetry))
    return top * np.exp(logs) - bottom * np.expm1(logs)


def _hill5_jacobian(
    x: Array, bottom: float, top: float, ec50: float, slope: float, asymmetry: float
) -> JacobianColumns:
    u, root = _hill5_exponent(x, ec50, slope, asymmetry), np.log(2) / asymmetry
    logs = -asymmetry * np.logaddexp(0, u)
    fraction = np.exp(logs)
    height = (top - bottom) * fraction
    steepness = height * asymmetry * expit(u)
    by_asymmetry = (height * logs - steepness * root / np.expm1(-root)) / asymmetry
    by_ec50, by_slope = -steepness * slope / ec50, steepness * _log_ratio(x, ec50)
    return [-np.expm1(logs), fraction, by_ec50, by_slope, by_asymmetry]


def _hill5_guess(x: Array, y: Array) -> Array:
    starts = table(*_hill_guess(x, y).T, 1.0)
    return np.vstack([starts, _hill5_mirrored(starts)])


def _hill5_mirrored(params: Array) -> Array:
    """Return a curve that runs and leans the same way, with its plateaus swapped."""
    mirrored = params[..., [1, 0, 2, 3, 4]]
    mirrored[..., 3:] = np.stack([-params[..., 3], 1 / params[..., 4]], axis=-1)
    return mirrored


def _hill5_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    most = reach * MOST_ASYMMETRY
    return [*_hill_limits(x, y, reach), (1 / most, most)]


def _gompertz_lag(x: Array, midpoint: float, rate: float) -> Array:
    return np.exp(np.minimum(-rate * (x - midpoint), LARGEST_LOG_LAG))


def gompertz(x: Array, top: float, midpoint: float, rate: float) -> Array:
    return top * np.exp(-_gompertz_lag(x, midpoint, rate))


def _gompertz_jacobian(
    x: Array, top: float, midpoint: float, rate: float
) -> JacobianColumns:
    lag = _gompertz_lag(x, midpoint, rate)
    fraction = np.exp(-lag)
    steepness = top * fraction * lag
    return [fraction, -steepness * rate, steepness * (x - midpoint)]


def _gompertz_guess(x: Array, y: Array) -> Array:
    places, widths = places_and_widths(x, spacing=3.0)
    return table(max(bulk(y), key=abs), places, trend(x, np.abs(y)) / widths)


def _gompertz_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    top = around(np.append(y, 0), reach * PLATEAU_RANGES)
    steepest = steepest_rate(x, reach)
    return [top, around(x, reach / 2), (-steepest, steepest)]


def michaelis_menten(x: Array, vmax: float, km: float) -> Array:
    return vmax * (x / (km + x))


def _michaelis_menten_jacobian(x: Array, vmax: float, km: float) -> JacobianColumns:
    fraction = x / (km + x)
    return [fraction, -vmax * fraction / (km + x)]


def _michaelis_menten_guess(x: Array, y: Array) -> Array:
    low, high = bulk(positive(x))
    return table(np.median(y), np.geomspace(low / 10, high * 10, 24))


def _michaelis_menten_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    return [UNLIMITED, half_way(x, reach)]


def _logistic_halves(params: Array) -> Array:
    bottom, top, midpoint, width = params
    return table(bottom, top / 2, midpoint + width * APART, width / STEEPER)


def _hill_halves(params: Array) -> Array:
    bottom, top, ec50, slope = params
    return table(bottom, top / 2, ec50 * np.exp(APART / slope), slope * STEEPER)


def _top_above_bottom(params: Array) -> CanonicalForm:
    if params[0] <= params[1]:
        return as_given(params)
    return CanonicalForm(np.diag([1.0, 1.0, 1.0, -1.0])[[1, 0, 2, 3]])


def _two_plateaus(formula: Callable[..., Array], has_width: bool) -> CurveParts:
    return CurveParts(
        lambda x, p: formula(x, 0, 1, *p[2:]),
        plateaus=(0, 1),
        place=2,
        steepness=3,
        has_width=has_width,
        is_mirrored=True,
    )


built_in(
    logistic,
    _logistic_jacobian,
    _logistic_guess,
    Traits(
        roles=(LEVEL, LEVEL, PLACE, LENGTH),
        limits=_logistic_limits,
        parts=_two_plateaus(logistic, has_width=True),
        form=_top_above_bottom,
        in_sum=InSum(halves=_logistic_halves),
    ),
)
built_in(
    hill,
    _hill_jacobian,
    _hill_guess,
    Traits(
        roles=(LEVEL, LEVEL, LENGTH, NUMBER),
        limits=_hill_limits,
        parts=_two_plateaus(hill, has_width=False),
        form=_top_above_bottom,
        in_sum=InSum(halves=_hill_halves),
    ),
    not_negative=("ec50",),
)
built_in(
    hill5,
    _hill5_jacobian,
    _hill5_guess,
    Traits(
        roles=(LEVEL, LEVEL, LENGTH, NUMBER, NUMBER),
        limits=_hill5_limits,
        parts=_two_plateaus(hill5, has_width=False)._replace(is_mirrored=False),
        usual_start=lambda p: _hill5_mirrored(p) if p[0] > p[1] else None,
    ),
    not_negative=("ec50", "asymmetry"),
)
built_in(
    gompertz,
    _gompertz_jacobian,
    _gompertz_guess,
    Traits(
        roles=(HEIGHT, PLACE, RATE),
        limits=_gompertz_limits,
        parts=CurveParts(
            lambda x, p: gompertz(x, 1, *p[1:]), (None, 0), place=1, steepness=2
        ),
    ),
)
built_in(
    michaelis_menten,
    _michaelis_menten_jacobian,
    _michaelis_menten_guess,
    Traits(
        roles=(HEIGHT, LENGTH),
        limits=_michaelis_menten_limits,
        parts=CurveParts(lambda x, p: x / (p[1] + x), (None, 0), place=1),
    ),
    not_negative=("km",),
)
