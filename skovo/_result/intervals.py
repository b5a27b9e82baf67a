"""Confidence intervals of the parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skovo._inference.profile import Request, profiles
from skovo._inference.region import Region
from skovo._problem.data import Data, Inputs
from skovo._problem.predictors import Curve
from skovo._result.result import SPARE, Result
from skovo._utils.types import Array

# A fit is exact if its noise is below this fraction of the curve.
EXACT = 1e-11


def parameter_intervals(
    result: Result, confidence: float, is_wanted: Array | bool = True
) -> Array:
    """Return the ends, of shape (parameters, 2): for a curve, profiled where wanted."""
    return intervals_of([result], confidence, is_wanted)[0]


def intervals_of(
    results: list[Result], confidence: float, is_wanted: Array | bool = True
) -> list[Array]:
    """Do the same for many fits, which share the work of their profiles."""
    tables, requests = [], list[tuple[Request, Array]]()
    for result in results:
        t, params = result.t(confidence), result.params
        reach = np.where(np.isnan(result.stderr), np.inf, t * result.stderr)
        tables.append(np.clip([params - reach, params + reach], *result.box))
        wanted = np.broadcast_to(is_wanted, len(params))
        requests += [(one, tables[-1]) for one in _requests(result, t, wanted)]
    found = profiles([request for request, _ in requests])
    for (request, table), profile in zip(requests, found, strict=True):
        _enter(request, profile.ends, table)
    for result, table in zip(results, tables, strict=True):
        _within_one_turn(result, table)
        for j, ends in result.edge_intervals(confidence).items():
            table[:, j] = ends.clip(result.box[0][j], result.box[1][j])
        for j in (j for j, remark in enumerate(result.remarks) if remark == SPARE):
            # The curve without this part fits too, but no profile leads there.
            table[:, j] = min(table[0, j], 0.0), max(table[1, j], 0.0)
    return [table.T for table in tables]


def _within_one_turn(result: Result, table: Array) -> None:
    """Cut the interval of a phase that may be anything down to one whole turn."""
    for kind, j, _ in result.predictor.traits.anchors:
        if kind == "phase" and table[1, j] - table[0, j] > 2 * np.pi:
            middle = 0.0 if abs(result.params[j]) <= np.pi else result.params[j]
            ends = middle + np.array([-np.pi, np.pi])
            table[:, j] = ends.clip(result.box[0][j], result.box[1][j])


def _requests(result: Result, t: float, is_wanted: Array) -> Iterator[Request]:
    region = _profiled(result)
    if region is None:
        return
    anchors, free = region.problem.coordinates.anchors, region.problem.free
    is_anchored = np.isin(free, [one.position for one in anchors])
    yield Request(region, t, is_wanted[free] & ~is_anchored)
    # An amplitude is wanted where the user has it, not at the data. A phase there keeps
    # its ± t errors, since a profile would find it again at every turn, and so does the
    # offset of a line, which has no bend to follow.
    heights = [one.position for one in anchors if one.is_factor]
    if heights and (unmoved := _profiled(result, may_move=False)):
        yield Request(unmoved, t, is_wanted[free] & np.isin(free, heights))


def _enter(request: Request, ends: Array, table: Array) -> None:
    """Put the wanted ends in the table, in the user's parameters."""
    problem, is_wanted = request.region.problem, request.is_wanted
    coordinates, free = problem.coordinates, problem.free
    box = coordinates.lower[free], coordinates.upper[free]
    found = problem.free_params(ends).clip(*box)
    table[:, free[is_wanted]] = found[:, is_wanted]


def region_of(result: Result) -> Region | None:
    """Return the curves that fit, or None if the covariance must stand in for them."""
    return None if result.holds_shared else _profiled(result)


def _profiled(result: Result, may_move: bool = True) -> Region | None:
    """Return the region of a profile. That holds any shared parameters as they are.

    The noise that it gives each of the others makes up for their errors.
    """
    if result.profile is None or not result.has_errors:
        return None
    (x, roots, noise, box, errors), curve = result.profile, result.predictor
    assert isinstance(curve, Curve)
    x, errors, roots = curve.condensed(x, errors, roots)
    X = x.reshape(len(x), -1)
    y, curve = curve.predict(X, result.params) + errors, replace(curve, bounds=(*box,))
    data = Data.in_order(Inputs.of_table(X), y, roots)
    problem = curve.problem_at(data, result.params, may_move)
    noise = noise[problem.free] / problem.unit
    # Differences can't resolve a distance near the rounding error of the curve.
    if not noise.min() > EXACT * np.abs(problem.target).max():
        return None
    to_theta = problem.coordinates.inverse_at(problem.starts[0])
    return Region(problem, to_theta @ result.covariance_factor, noise)
