"""Floating-point basics that every layer shares."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skovo._utils.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

EPS = float(np.finfo(float).eps)
# A formula and its fit each lose a few bits; this covers both with room to spare.
ROUNDING = 32 * EPS
# What is computed through squares or differences keeps only half of its digits.
HALF_DIGITS = 1e-8
# Values are clipped to this size where they are squared. A sentinel stays as plain.
SQUARABLE = 1e100
# The bound on a loop that should come to rest in a few rounds, but need not.
MOST_ROUNDS = 30
# The rounds of an iteration that need only come near: later ones change little.
FEW_ROUNDS = 3


def zero_non_finite(values: Array) -> Array:
    """Return the values with 0 in place of each NaN or infinity."""
    return np.where(np.isfinite(values), values, 0.0)


def nan_last(costs: Array) -> Array:
    """Return the costs with infinity in place of NaN, which then ranks last."""
    return np.fmin(costs, np.inf)


def magnitudes(residuals: Array) -> Array:
    """Return |r|, with NaN ranked last as infinity."""
    sizes = np.abs(residuals)
    sizes[np.isnan(sizes)] = np.inf
    return sizes


def running_median(values: Array, window: int) -> Array:
    """Return the median of an odd ``window`` of neighbours about each value."""
    # SciPy 1.15's median_filter corrupts memory on fewer rows than its window.
    padded = np.pad(values, window // 2, mode="reflect")
    return np.median(sliding_window_view(padded, window), axis=1)


def quiet(function: Function) -> Function:
    """Silence NumPy's floating-point warnings while an entry point or a worker runs.

    The layers below rely on NaN and infinity for points that are no good.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(Function, wrapper)
