"""The estimate of a user's function of the parameters."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._inference import derived
from skovo._result.intervals import parameter_intervals, region_of
from skovo._result.result import Result
from skovo._utils.arguments import require
from skovo._utils.types import Array

# Parameters that an error lists.
MOST_NAMED = 50


class Estimate(NamedTuple):
    """A quantity with its uncertainty, as `derive` and `compare` return it.

    Attributes
    ----------
    value : float
        The quantity at the fitted parameters.
    stderr : float
        Its standard error, from the delta method.
    lower, upper : float
        The ends of its confidence interval, which need not be symmetric.
    pvalue : float
        Two-sided: against 0, from ``value / stderr``, or against equal groups.
    """

    value: float
    stderr: float
    lower: float
    upper: float
    pvalue: float


def derive(result: Result, function: Callable[..., Any], confidence: float) -> Estimate:
    """Return the estimate of a function that names its parameters."""
    names, params, stderr = result.names, result.params, result.stderr
    used, strict = bind(function, names)

    def lenient(point: Array) -> float:
        try:
            return strict(point)
        except (ArithmeticError, ValueError):
            return np.nan

    value = strict(params)
    if not np.isfinite(value):
        shown = ", ".join(f"{names[j]}={params[j]:g}" for j in used[:MOST_NAMED])
        raise ValueError(
            f"`function` is {value} at the fit ({shown}). Check its domain."
        )
    box = np.array(result.box)
    used = used[(box[0, used] < box[1, used]) & _has_effect(lenient, params, used)]
    if not len(used):
        return Estimate(value, 0.0, value, value, np.nan)
    factor = np.zeros_like(result.covariance_factor)
    factor[used] = result.covariance_factor[used]
    error = np.nan
    if not np.isnan(stderr[used]).any():
        slopes = derived.derivatives(lenient, params, factor, box)
        error = np.hypot.reduce(slopes, initial=0.0)
    if len(used) == 1:
        is_used = np.arange(len(params)) == used[0]
        limits = parameter_intervals(result, confidence, is_used)
        ends = derived.image(
            lambda one: lenient(np.where(is_used, one, params)),
            params[used[0]],
            limits[used[0]],
        )
    else:
        region, t = region_of(result), result.t(confidence)
        ends = np.array([-np.inf, np.inf])
        if region is not None or not np.isnan(error):
            ends = derived.range_of(lenient, params, factor, box, region, t)
    pvalue = result.pvalues(np.divide(value, error))
    return Estimate(value, *map(float, (error, *ends, pvalue)))


def _has_effect(function: derived.Function, params: Array, used: Array) -> Array:
    """Say which of the parameters that a function gets it responds to.

    With ``**params`` it gets them all. It is tried away from the fit too, where no
    value of 0 can hide an effect.
    """
    moves = (np.abs(params) + (params == 0)) / np.pi
    is_moved = np.equal.outer(used, np.arange(len(params)))
    changes = [
        [function(point) != function(base) for point in base + moves * is_moved]
        for base in (params, params - 2 * moves)
    ]
    return np.any(changes, axis=0)


def bind(function: Any, names: list[str]) -> tuple[Array, derived.Function]:
    """Return the parameters that a function names, and it as one of all parameters."""
    remedy = f"a function that names parameters, such as lambda {names[-1]}: ..."
    holds = callable(function) and not isinstance(function, np.ufunc)
    require(holds, "function", function, remedy)
    arguments = inspect.signature(function).parameters.values()
    kinds = {argument.kind for argument in arguments}
    named = [
        one
        for one in arguments
        if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]
    for argument in named:
        if argument.name not in names and argument.default is argument.empty:
            listed = ", ".join(names[:MOST_NAMED] + ["..."] * (len(names) > MOST_NAMED))
            raise ValueError(
                f"`function` asks for {argument.name!r}, which is not a parameter. "
                f"Name its arguments after these: {listed}."
            )
    by_position = [one.name for one in named if one.kind is one.POSITIONAL_ONLY]
    takes_all = inspect.Parameter.VAR_KEYWORD in kinds
    wanted = {argument.name for argument in named}
    used = {name: j for j, name in enumerate(names) if takes_all or name in wanted}
    require(bool(used), "function", function, remedy)

    def bound(params: Array) -> float:
        given = {name: params[j] for name, j in used.items()}
        first = [given.pop(name) for name in by_position if name in given]
        returned = function(*first, **given)
        if np.size(returned) != 1 or returned is None or np.iscomplexobj(returned):
            raise TypeError(
                f"`function` returned {returned!r}. Return one real number, and call "
                "`derive` once for each quantity."
            )
        return float(np.ravel(returned)[0])

    return np.array(list(used.values())), bound
