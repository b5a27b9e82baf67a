"""Checks of a fit of groups with shared parameters."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skovo._input import wrappers
from skovo._input.containers import as_columns
from skovo._input.estimator import read_fit
from skovo._input.groups import LongTable, Part
from skovo._problem.predictors import Predictor
from skovo._utils.arguments import require
from skovo._utils.types import Array
from skovo.models._model import refuse_learner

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
    refuse_learner(regressor.model)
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
            model, _ = read_fit(clone(estimator), *table.part(label))
        except Exception:
            continue
        is_shared = _named(shared, model)
        _refuse_too_large(model, is_shared, len(table.rows), table.n_rows)
        return is_shared
    return np.zeros(0, dtype=bool)


def _named(shared: tuple[str, ...], model: Predictor) -> Array:
    """Mark the named parameters, but for fixed ones, which have one value anyway."""
    for name in shared:
        if name not in model.names:
            raise ValueError(
                f"`shared` names the unknown parameter {name!r}. Use some of "
                f"{model.names}."
            )
    is_free, is_named = model.is_free, np.isin(model.names, shared)
    if not (is_free & ~is_named).any():
        raise ValueError(
            "`shared` leaves the groups no parameter of their own. Leave one out, or "
            "fit all the rows as one curve."
        )
    return is_free & is_named


def _refuse_too_large(
    model: Predictor, is_shared: Array, n_groups: int, n_rows: int
) -> None:
    own = np.count_nonzero(model.is_free & ~is_shared)
    size = own * n_groups + np.count_nonzero(is_shared)
    if size > MOST_PARAMS or size * n_rows > MOST_ENTRIES:
        raise ValueError(
            f"{n_groups:,} groups with `shared` make one fit of {size:,} parameters to "
            f"{n_rows:,} rows. The limits are {MOST_PARAMS} parameters, and "
            f"{MOST_ENTRIES:,} for rows times parameters. Share within each plate, or "
            "estimate the shared values from some groups and fix them by `bounds`."
        )
