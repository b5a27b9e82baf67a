"""The error and the interval of a function of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skovo._inference.extremes import Extremes
from skovo._inference.profile import profile_ends
from skovo._inference.region import Region
from skovo._optimize.least_squares.differences import Differences
from skovo._utils.linalg import unit_rows
from skovo._utils.numerics import MOST_ROUNDS
from skovo._utils.types import Array

Function = Callable[[Array], float]

# Points at which a function of one parameter is tried, on each side of its value.
POINTS = 40
# Towards an unbounded end, they go out to this multiple of the value.
LAST_POINT = 1e12
# Where the function fails at an end, its limit is judged at points this much nearer.
APPROACH = np.array([1e2, 1e4, 1e6])
# A pole is looked for at these fractions of the way to the end of each parameter.
POLE_FRACTIONS = np.geomspace(1e-3, 1, 12)
# An ascent tries these fractions of the way to the extreme of the linearisation.
FRACTIONS = (1.0, 0.5, 0.1)


def derivatives(function: Function, params: Array, factor: Array, box: Array) -> Array:
    """Return the function's slope along each column of ``factor``."""

    def evaluate(points: Array) -> Array:
        return np.array([[function(point)] for point in points])

    lower, upper = np.where(factor.any(axis=1), box, params)
    value = np.array([function(params)])
    return Differences(evaluate, (lower, upper)).jacobian(params, value)[0] @ factor


def range_of(
    function: Function,
    params: Array,
    factor: Array,
    box: Array,
    region: Region | None,
    t: float,
) -> Array:
    """Return the range of a function over the confidence region.

    Where there is no ``region``, or it is straight, the covariance's ellipsoid is one.
    """
    if region is None or region.is_straight:
        ends = _over_ellipsoid(function, params, t * factor, box)
        moves = t * unit_rows(factor[factor.any(axis=1)]) @ factor.T
        outermost = np.clip(params + np.vstack([moves, -moves]), *box)
    else:
        to_params = region.problem.coordinates.to_params

        def values(thetas: Array) -> Array:
            return np.array([[function(one)] for one in to_params(thetas)])

        seeds = profile_ends(region, t).visited
        ends = Extremes(region, t, values, seeds).ends[:, 0]
        outermost = to_params(seeds[np.union1d(seeds.argmin(0), seeds.argmax(0))])
    # A ratio has no bounds if its denominator may be 0.
    ways = params + POLE_FRACTIONS[:, None] * (outermost[:, None] - params)
    is_unbounded = any(_has_pole(function, params, way) for way in ways)
    return np.array([-np.inf, np.inf]) if is_unbounded else ends


def image(function: Callable[[float], float], value: float, ends: Array) -> Array:
    """Return the range of a function of one parameter, between its ``ends``."""
    fractions = np.linspace(0, 1, POINTS + 1)[1:-1]
    # An unbounded end is approached by factors.
    far = (abs(value) or 1.0) * np.geomspace(0.1, LAST_POINT, POINTS)
    found = [function(value)]
    for side, end in zip((-1, 1), ends, strict=True):
        way = value + (side * far if np.isinf(end) else fractions * (end - value))
        if _has_pole(function, value, way):
            return np.array([-np.inf, np.inf])
        values = np.array([found[0], *map(function, way)])
        last = function(end)
        if np.isnan(last):
            last = _limit(function, value, end, values)
        found += [*values, last]
    return np.array([np.nanmin(found), np.nanmax(found)])


def _limit(
    function: Callable[[float], float], value: float, end: float, before: Array
) -> float:
    """Return the limit at an end where the function fails, given the values before."""
    size = np.sign(end) * (abs(value) or 1.0)
    way = size * APPROACH if np.isinf(end) else end + (value - end) / APPROACH
    first, second, third = map(function, way)
    if abs(third - second) <= abs(second - first) / 2:
        return third
    # It never settles, or fails before the end as a log does below 0.
    return float(np.sign(before[~np.isnan(before)][-1] - before[0]) * np.inf)


def _has_pole(function: Callable[[Any], float], start: Any, way: Array) -> bool:
    """Say whether a function passes through infinity, between the points of a way."""
    level = function(start)
    gaps = np.array([function(point) - level for point in way])
    for j in np.flatnonzero(np.sign(gaps[1:]) * np.sign(gaps[:-1]) < 0):
        near, far, gap = way[j], way[j + 1], 0.0
        for _ in range(MOST_ROUNDS):
            middle = (near + far) / 2
            gap = function(middle) - level
            is_before = np.sign(gap) == np.sign(gaps[j])
            near, far = (middle, far) if is_before else (near, middle)
        if abs(gap) > APPROACH[0] * np.abs(gaps[j : j + 2]).max():
            return True
    return False


def _over_ellipsoid(
    function: Function, params: Array, axes: Array, box: Array
) -> Array:
    """Return the range of a function over params + axes z, for ‖z‖ ≤ 1.

    For a ratio of two parameters that is Fieller's interval.
    """
    ends = np.zeros(2)
    for j, side in enumerate((-1, 1)):
        z, best = np.zeros(axes.shape[1]), side * function(params)
        for _ in range(MOST_ROUNDS):
            here = np.clip(params + axes @ z, *box)
            aim = side * derivatives(function, here, axes, box)
            trials = z + np.outer(FRACTIONS, aim / np.hypot.reduce(aim, initial=0) - z)
            values = [side * function(np.clip(params + axes @ w, *box)) for w in trials]
            if not np.fmax.reduce(values) > best:
                break
            z, best = trials[np.nanargmax(values)], np.nanmax(values)
        ends[j] = side * best
    return ends
