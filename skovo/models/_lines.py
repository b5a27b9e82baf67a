"""Straight lines: the "linear" of a sum, two that meet, and two levels with a step."""

import numpy as np

from skovo._utils.ranks import evenly
from skovo._utils.types import Array
from skovo.models._guesses import bulk, span_of, table
from skovo.models._limits import PLATEAU_RANGES, UNLIMITED, Pair, around
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import (
    EDGE,
    GRADIENT,
    LEVEL,
    PLACE,
    Anchor,
    CurveParts,
    Traits,
)

# The places at which a knot is tried, as fractions of the values of x.
KNOTS = np.linspace(0.04, 0.96, 24)
# The gaps between values of x at which a step is tried.
GAPS = 64


def linear(x: Array, slope: float, offset: float) -> Array:
    return slope * x + offset


def _linear_guess(x: Array, y: Array) -> Array:
    return table((np.ptp(bulk(y)) or 1.0) / span_of(x), np.median(y))


def segmented(
    x: Array, knot: float, level: float, slope1: float, slope2: float
) -> Array:
    return level + np.where(x < knot, slope1, slope2) * (x - knot)


def _segmented_jacobian(
    x: Array, knot: float, level: float, slope1: float, slope2: float
) -> JacobianColumns:
    by_knot = -np.where(x < knot, slope1, slope2)
    return [by_knot, 1.0, np.minimum(x - knot, 0), np.maximum(x - knot, 0)]


def _segmented_guess(x: Array, y: Array) -> Array:
    ((slope, level),) = _linear_guess(x, y)
    return table(np.quantile(np.unique(x), KNOTS), level, slope, -slope)


def _segmented_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    # Each line needs two values of x. Beyond them, every knot fits equally well.
    levels = np.unique(x)
    return [(levels[:2].max(), levels[-2:].min()), UNLIMITED, UNLIMITED, UNLIMITED]


def step(x: Array, before: float, after: float, edge: float) -> Array:
    return np.where(x < edge, before, after)


def _step_guess(x: Array, y: Array) -> Array:
    levels = np.unique(x)
    middles = levels[:-1] / 2 + levels[1:] / 2 if len(levels) > 1 else levels
    return table(*bulk(y), middles[evenly(len(middles), GAPS)])


def _step_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    level = around(y, reach * PLATEAU_RANGES)
    return [level, level, (x.min(), x.max())]


built_in(
    step,
    lambda x, before, after, edge: [x < edge, x >= edge, 0.0],
    _step_guess,
    Traits(
        roles=(LEVEL, LEVEL, EDGE),
        limits=_step_limits,
        parts=CurveParts(comparisons_per_x=1),
    ),
)
built_in(
    linear,
    lambda x, slope, offset: [x, 1.0],
    _linear_guess,
    Traits(
        roles=(GRADIENT, LEVEL),
        anchors=(Anchor("line", 1, 0),),
        limits=lambda x, y, reach: [UNLIMITED, UNLIMITED],
    ),
)
built_in(
    segmented,
    _segmented_jacobian,
    _segmented_guess,
    Traits(roles=(PLACE, LEVEL, GRADIENT, GRADIENT), limits=_segmented_limits),
)
