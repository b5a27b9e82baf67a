"""The groups of a fit with shared parameters: each alone, and at shared values."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skovo._arguments import require
from skovo._inputs import parameters, wrappers
from skovo._inputs.containers import as_columns
from skovo._inputs.curves import bind_to_columns
from skovo._inputs.groups import LongTable, Part
from skovo._inputs.problems import Task, estimator_task
from skovo._problem.curve import CurveProblem
from skovo._problem.function import BoundFunction
from skovo._problem.problem import Problem
from skovo._problem.shared import Series
from skovo._typing import Array
from skovo.models._signature import by_position

# The joint Jacobian is dense. These bound its columns and its entries.
MOST_PARAMS, MOST_ENTRIES = 500, 10_000_000


def shared_names(shared: Any) -> tuple[str, ...]:
    """Return the names that the argument ``shared`` gives, of which one may be bare."""
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    holds = hasattr(names, "__iter__")
    names = tuple(names) if holds else ()
    holds = holds and all(isinstance(name, str) for name in names)
    require(holds, "shared", shared, "names of parameters, such as ['bottom', 'top']")
    return tuple(dict.fromkeys(map(str, names)))


def without_steps(
    estimator: Any, table: LongTable
) -> tuple[Any, LongTable, Callable[[Any], Any]]:
    """Return the regressor, the table that reaches it, and what wraps a fit like it.

    A parameter means the same in each group only if X is transformed in the same way.
    """
    regressor, _ = wrappers.innermost(estimator)
    is_piped = isinstance(estimator, Pipeline) and estimator[-1] is regressor
    remedy = "an OVORegressor, alone or at the end of a Pipeline, with `shared`"
    require(is_piped or estimator is regressor, "estimator", estimator, remedy)
    require(regressor.refit, "refit", regressor.refit, "True with `shared`")
    require(regressor.alpha == 0, "alpha", regressor.alpha, "0 with `shared`")
    holds = regressor.n_starts != "exhaustive"
    require(holds, "n_starts", regressor.n_starts, "'auto' or a number with `shared`")
    if not is_piped:
        return regressor, table, lambda fitted: fitted
    pipeline, listener = wrappers.fit_wrappers(estimator, *table.whole)
    *head, (name, _) = pipeline.steps
    X, y, weights = listener.data_
    inner = copy(table)
    inner.whole = Part(as_columns(X), y, weights)
    return regressor, inner, lambda fitted: Pipeline([*head, (name, fitted)])


def shared_mask(estimator: Any, table: LongTable, shared: tuple[str, ...]) -> Array:
    """Mark the shared parameters, and refuse a table that is too large."""
    for label in table.rows:
        # Only data can tell the names, and a group's faults are recorded later.
        try:
            task = bounded_task(clone(estimator), table.part(label))
        except Exception:
            continue
        is_shared = _named(shared, task)
        _refuse_too_large(task, is_shared, len(table.rows), table.n_rows)
        return is_shared
    return np.zeros(0, dtype=bool)


def _named(shared: tuple[str, ...], task: Task) -> Array:
    """Mark the named parameters, but for fixed ones, which have one value anyway."""
    for name in shared:
        if name not in task.names:
            raise ValueError(
                f"`shared` names the unknown parameter {name!r}. Use some of "
                f"{task.names}."
            )
    is_free, is_named = task.bounds[0] < task.bounds[1], np.isin(task.names, shared)
    if not (is_free & ~is_named).any():
        raise ValueError(
            "`shared` leaves the groups no parameter of their own. Leave one out, or "
            "fit all the rows as one curve."
        )
    return is_free & is_named


def _refuse_too_large(task: Task, is_shared: Array, n_groups: int, n_rows: int) -> None:
    own = np.count_nonzero((task.bounds[0] < task.bounds[1]) & ~is_shared)
    size = own * n_groups + np.count_nonzero(is_shared)
    if size > MOST_PARAMS or size * n_rows > MOST_ENTRIES:
        raise ValueError(
            f"{n_groups:,} groups with `shared` make one fit of {size:,} parameters to "
            f"{n_rows:,} rows. The limits are {MOST_PARAMS} parameters, and "
            f"{MOST_ENTRIES:,} for rows times parameters. Share within each plate, or "
            "estimate the shared values from some groups and fix them by `bounds`."
        )


def bounded_task(estimator: Any, part: Part) -> Task:
    """Return the task of some rows within the user's bounds."""
    task = estimator_task(estimator, *part)
    return task if task.bounded is None else task.bounded()


def task_at(
    estimator: Any, part: Part, alone: Task, params: Array, is_shared: Array
) -> Task:
    """Return the task with the shared parameters fixed at those in ``params``."""
    bounds = tuple(np.where(is_shared, params, side) for side in alone.bounds)
    # A single built-in curve has a better grid than one start, which may be far off.
    has_grid = alone.traits.is_built_in and not alone.traits.terms
    is_linear = parameters.is_linear(estimator.model)
    p0 = None if is_linear or (has_grid and estimator.p0 is None) else params
    return bounded_task(clone(estimator).set_params(bounds=bounds, p0=p0), part)


def series_of(estimator: Any, task: Task) -> Series:
    """Return a group's curve on its rows, in the order of its problem."""
    problem, response = task.problem, task.response
    jac: Any = _design
    if isinstance(problem, CurveProblem):
        model, function = parameters.as_model(estimator.model), problem.formula.function
        jac = model.jac if task.traits.is_built_in else estimator.jac or model.jac
        if task.traits.is_built_in:
            function = bind_to_columns(model, problem.inputs)
    else:
        ones = np.ones((problem.n_rows, int(estimator.fit_intercept)))
        design = np.hstack([ones, problem.inputs])
        function = BoundFunction(_plane, design, len(design), is_trusted=True)
    roots = response.root_weights
    return Series(
        function,
        jac and by_position(jac),
        response.y,
        np.ones(problem.n_rows) if roots is None else roots,
        response.resolution,
    )


def _plane(design: Array, *coefficients: float) -> Array:
    return design @ coefficients


def _design(design: Array, *coefficients: float) -> Array:
    return design


def limits_of(task: Task, limited: Problem) -> Array:
    """Return the box of a problem inside a curve's limits, in the user's parameters."""
    box, coordinates = np.array(task.bounds), limited.coordinates
    if isinstance(limited, CurveProblem):
        box[:, limited.formula.free] = limited.free_params(limited.box)
        for anchor in coordinates.anchors:
            box[:, anchor.position] = -np.inf, np.inf
    return box.clip(*task.bounds)
