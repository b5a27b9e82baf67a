"""Confidence intervals of the parameters."""

from collections.abc import Iterator

import numpy as np

from skovo._inference.profile import Request, profiles
from skovo._inference.region import Region
from skovo._inputs.curves import columns_of, problem_at
from skovo._inputs.parameters import as_model
from skovo._problem.observations import Observations
from skovo._report import prediction
from skovo._report.record import SPARE, Record
from skovo._typing import Array

# A fit is exact if its noise is below this share of the curve.
EXACT = 1e-11


def parameter_intervals(
    record: Record,
    params: Array,
    stderr: Array,
    confidence: float,
    is_wanted: Array | bool = True,
) -> Array:
    """Return the ends, of shape (parameters, 2): for a curve, profiled where wanted."""
    return intervals_of([(record, params, stderr)], confidence, is_wanted)[0]


def intervals_of(
    fits: list[tuple[Record, Array, Array]],
    confidence: float,
    is_wanted: Array | bool = True,
) -> list[Array]:
    """Do the same for many fits, which share the work of their profiles."""
    tables, requests = [], list[tuple[Request, Array]]()
    with np.errstate(all="ignore"):
        for record, params, stderr in fits:
            t = record.t(confidence)
            reach = np.where(np.isnan(stderr), np.inf, t * stderr)
            tables.append(np.clip([params - reach, params + reach], *record.box))
            wanted = np.broadcast_to(is_wanted, len(params))
            requests += [
                (one, tables[-1]) for one in _requests(record, params, t, wanted)
            ]
        found = profiles([request for request, _ in requests])
        for (request, table), profile in zip(requests, found, strict=True):
            _enter(request, profile.ends, table)
    for (record, params, _), table in zip(fits, tables, strict=True):
        _within_one_turn(record, params, table)
        for j in (j for j, remark in enumerate(record.remarks) if remark == SPARE):
            # The curve without this part fits too, but no profile leads there.
            table[:, j] = min(table[0, j], 0.0), max(table[1, j], 0.0)
    return [table.T for table in tables]


def _within_one_turn(record: Record, params: Array, table: Array) -> None:
    """Cut the interval of a phase that may be anything down to one whole turn."""
    for kind, j, _ in prediction.traits_of(record).anchors:
        if kind == "phase" and table[1, j] - table[0, j] > 2 * np.pi:
            middle = 0.0 if abs(params[j]) <= np.pi else params[j]
            ends = middle + np.array([-np.pi, np.pi])
            table[:, j] = ends.clip(record.box[0][j], record.box[1][j])


def _requests(
    record: Record, params: Array, t: float, is_wanted: Array
) -> Iterator[Request]:
    region = _profiled(record, params)
    if region is None:
        return
    anchors, free = region.problem.coordinates.anchors, region.problem.formula.free
    is_anchored = np.isin(free, [one.position for one in anchors])
    yield Request(region, t, is_wanted[free] & ~is_anchored)
    # An amplitude is wanted where the user has it, not at the data. A phase there keeps
    # its ± t errors, since a profile would find it again at every turn, and so does the
    # offset of a line, which has no bend to follow.
    heights = [one.position for one in anchors if one.is_factor]
    if heights and (unmoved := _profiled(record, params, may_move=False)):
        yield Request(unmoved, t, is_wanted[free] & np.isin(free, heights))


def _enter(request: Request, ends: Array, table: Array) -> None:
    """Put the wanted ends in the table, in the user's parameters."""
    problem, is_wanted = request.region.problem, request.is_wanted
    coordinates, free = problem.coordinates, problem.formula.free
    found = problem.free_params(ends).clip(
        coordinates.lower[free], coordinates.upper[free]
    )
    table[:, free[is_wanted]] = found[:, is_wanted]


def region_of(record: Record, params: Array) -> Region | None:
    """Return the curves that fit, or None if the covariance must stand in for them."""
    return None if record.holds_shared else _profiled(record, params)


def _profiled(record: Record, params: Array, may_move: bool = True) -> Region | None:
    """Return the region of a profile. That holds any shared parameters as they are.

    The noise that it gives each of the others makes up for their errors.
    """
    if record.profile is None or not record.has_errors:
        return None
    x, roots, noise, box = record.profile
    if prediction.traits_of(record).is_built_in:
        # Two curves differ equally at every replicate, so one row stands for them all.
        x, levels = np.unique(x, return_inverse=True)
        roots = np.sqrt(np.bincount(levels, (roots / roots.max()) ** 2)) * roots.max()
    function = prediction.bound_function(record, x.reshape(len(x), -1))
    data = Observations(function.strict(params), roots, 0.0, columns_of(function))
    problem = problem_at(
        as_model(record.model), function, data, tuple(box), params, may_move
    )
    noise = noise[problem.formula.free] / problem.unit
    # Differences can't resolve a distance near the rounding error of the curve.
    if not noise.min() > EXACT * np.abs(problem.target).max():
        return None
    factor = (
        problem.coordinates.inverse_at(problem.starts[0]) @ record.covariance_factor
    )
    return Region(problem, factor, noise)
