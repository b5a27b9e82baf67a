"""Exponential decays and growth."""

import numpy as np

from skovo._utils.types import Array
from skovo.models._guesses import bulk, span_of, table
from skovo.models._limits import (
    PLATEAU_RANGES,
    UNLIMITED,
    WIDTHS_PER_GAP,
    Pair,
    around,
    steepest_rate,
)
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import (
    HEIGHT,
    LARGEST_EXPONENT,
    LEVEL,
    RATE,
    Anchor,
    CanonicalForm,
    CurveParts,
    Traits,
    as_given,
)


def exponential(x: Array, amplitude: float, rate: float, offset: float) -> Array:
    return amplitude * np.exp(-rate * x) + offset


def _exponential_jacobian(
    x: Array, amplitude: float, rate: float, offset: float
) -> JacobianColumns:
    decay = np.exp(-rate * x)
    return [decay, -amplitude * decay * x, 1.0]


def _exponential_guess(x: Array, y: Array) -> Array:
    low, high = bulk(y)
    decays = np.concatenate([np.geomspace(0.2, 100, 20), -np.geomspace(0.2, 30, 12)])
    center = np.median(x)
    limit = LARGEST_EXPONENT / (abs(center) + span_of(x))
    rates = np.clip(decays / span_of(x), -limit, limit)
    return table(((high - low) or 1.0) * np.exp(rates * center), rates, low)


def _exponential_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    fastest = steepest_rate(np.unique(x)[:2], reach)
    fastest = max(fastest, steepest_rate(x, reach))
    return [UNLIMITED, (-fastest, fastest), around(y, reach * PLATEAU_RANGES)]


def _decayed(x: Array, params: Array) -> Array:
    exponents = -params[1] * x
    return -np.expm1(exponents - exponents.max())


def biexponential(
    x: Array, amplitude1: float, rate1: float, amplitude2: float, rate2: float
) -> Array:
    return amplitude1 * np.exp(-rate1 * x) + amplitude2 * np.exp(-rate2 * x)


def _biexponential_jacobian(
    x: Array, amplitude1: float, rate1: float, amplitude2: float, rate2: float
) -> JacobianColumns:
    first, second = np.exp(-rate1 * x), np.exp(-rate2 * x)
    return [first, -amplitude1 * first * x, second, -amplitude2 * second * x]


def _biexponential_guess(x: Array, y: Array) -> Array:
    levels = np.unique(x)
    first_gap = levels[min(2, len(levels) - 1)] - levels[0] or span_of(x)
    fastest = min(3 / first_gap, LARGEST_EXPONENT / (abs(levels[0]) + first_gap))
    rates = np.geomspace(0.2 / span_of(x), fastest, 14)
    slow, fast = np.triu_indices(len(rates), 1)
    height = max(bulk(y), key=abs) / 2 or 1.0
    first, second = (height * np.exp(rates[part] * levels[0]) for part in (fast, slow))
    return table(first, rates[fast], second, rates[slow])


def _biexponential_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    rates = (0.0, _exponential_limits(x, y, reach)[1][1])
    # Decays of nearly one rate cancel with ever larger amplitudes of opposite sign.
    largest = reach * PLATEAU_RANGES * np.abs(y).max()
    starts_at_zero = abs(x.min()) * rates[1] <= reach * WIDTHS_PER_GAP
    amplitudes = (-largest, largest) if starts_at_zero else UNLIMITED
    return [amplitudes, rates, amplitudes, rates]


def _fast_part_decayed(x: Array, params: Array) -> Array:
    return -np.expm1(-params[1] * (x - x.min()))


def _faster_first(params: Array) -> CanonicalForm:
    return (
        CanonicalForm(np.eye(4)[[2, 3, 0, 1]])
        if params[1] < params[3]
        else as_given(params)
    )


built_in(
    exponential,
    _exponential_jacobian,
    _exponential_guess,
    Traits(
        roles=(HEIGHT, RATE, LEVEL),
        anchors=(Anchor("decay", 0, 1),),
        limits=_exponential_limits,
        parts=CurveParts(_decayed, (None, 2), steepness=1, points_needed=1),
    ),
)
built_in(
    biexponential,
    _biexponential_jacobian,
    _biexponential_guess,
    Traits(
        roles=(HEIGHT, RATE, HEIGHT, RATE),
        anchors=(Anchor("decay", 0, 1), Anchor("decay", 2, 3)),
        limits=_biexponential_limits,
        parts=CurveParts(_fast_part_decayed, steepness=1, points_needed=1),
        form=_faster_first,
    ),
    not_negative=("rate1", "rate2"),
)
