"""Join a model and checked data into a `Problem`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skovo._arguments import is_bool, require
from skovo._inputs import parameters
from skovo._inputs.data import Response, check_table, omits, response_of
from skovo._inputs.dtypes import refuse_text_and_dates
from skovo._inputs.sizes import refuse_too_many_params
from skovo._problem.curve import DEFAULT_OPTIONS, CurveOptions, CurveProblem
from skovo._problem.design import build_design
from skovo._problem.function import BoundFunction
from skovo._problem.linear import LinearProblem
from skovo._problem.problem import Problem
from skovo._problem.ranks import thin
from skovo._typing import Array
from skovo.models import Model
from skovo.models._traits import Traits

# A guess needs the shape of the data, not every row of it.
GUESS_ROWS = 5000
# What NumPy says when scalar code is handed an array.
SCALAR_ONLY = ("converted to Python scalar", "truth value of an array")


class Task(NamedTuple):
    """A problem, with what is needed to report on it in the user's terms."""

    problem: Problem
    response: Response
    names: list[str]
    # The parameters that X leaves open, whatever y is.
    open_params: Array
    traits: Traits = Traits()


def check_model(estimator: Any, X: Any, y: Any) -> None:
    """Check all that doesn't depend on the values in X and y. X may be None."""
    model = _curve_of(estimator)
    omits(estimator)
    holds = model is None or estimator.n_starts != "exhaustive"
    require(holds, "n_starts", estimator.n_starts, "'auto' or a number, for a curve")
    refuse_text_and_dates("y", y)
    if X is not None:
        refuse_text_and_dates("X", X)
        _require_one_column(model, X.shape[1])
    if model is not None:
        try:
            names = parameters.parameter_names(model.function, estimator.p0, None)
        except ValueError:
            # Only the guess, which needs data, may tell how many parameters there are.
            if model.guess is not None and estimator.p0 is None:
                return
            raise
    elif X is not None:
        names = _linear_names(
            getattr(X, "columns", None), X.shape[1], estimator.fit_intercept
        )
    else:
        return
    parameters.box_and_start(
        estimator.p0, estimator.bounds, names, model and model.bounds
    )


def _curve_of(estimator: Any) -> Model | None:
    """Return an OVORegressor's curve, or None for the linear model."""
    linear = parameters.is_linear(estimator.model)
    model = None if linear else parameters.as_model(estimator.model)
    jac, intercept = estimator.jac, estimator.fit_intercept
    require(
        jac is None or callable(jac), "jac", jac, "None or a function jac(x, *params)"
    )
    require(jac is None or not linear, "jac", jac, "None with the linear model")
    require(is_bool(intercept), "fit_intercept", intercept, "True or False")
    return model


def _require_one_column(model: Model | None, n_columns: int) -> None:
    if model and model._traits.is_built_in and n_columns != 1:
        raise ValueError(
            f"model={model.name!r} is a curve in one variable, but X has "
            f"{n_columns} columns. Select one, or give your own function."
        )


def _linear_names(columns: Any, n_columns: int, intercept: bool) -> list[str]:
    is_named = columns is not None and all(isinstance(name, str) for name in columns)
    names = list(columns) if is_named else [f"x{j}" for j in range(n_columns)]
    return ["intercept", *names] if intercept else names


def estimator_task(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Task:
    """Return the task of an OVORegressor, and record on it the features seen."""
    model, jac, intercept = _curve_of(estimator), estimator.jac, estimator.fit_intercept
    if model is None and len(getattr(X, "shape", ())) == 2:
        refuse_too_many_params(X.shape[1] + intercept)
    table = check_table(estimator, X, y, sample_weight, reset=True, dense=True)
    X, response = table.X, response_of(X, y, table.y, table.weights, table.counted)
    counted = table.counted[table.has_x]
    rows = None if counted.all() else np.flatnonzero(counted)
    if model is None:
        columns = getattr(estimator, "feature_names_in_", None)
        names = _linear_names(columns, X.shape[1], intercept)
        X = X if rows is None else X[rows]
        return _linear_task(
            X, response, names, bool(intercept), estimator.p0, estimator.bounds
        )
    _require_one_column(model, X.shape[1])
    function = bind_to_columns(model, X)
    function.keep(rows)
    return curve_task(model, function, response, estimator.p0, estimator.bounds, jac)


def bind_to_columns(model: Model, X: Array) -> BoundFunction:
    """Return the curve on the rows of X. It gets a single column as a vector."""
    x = X[:, 0] if X.shape[1] == 1 else X
    return BoundFunction(
        model.function, x, len(X), 0, is_built_in=model._traits.is_built_in
    )


def curve_task(
    model: Model,
    function: BoundFunction,
    response: Response,
    p0: Any,
    bounds: Any,
    jac: Callable[..., Any] | None,
    options: CurveOptions = DEFAULT_OPTIONS,
) -> Task:
    """Return the task of fitting ``function``, which is ``model`` bound to x."""
    listed = p0 is not None and not isinstance(p0, Mapping)
    guess = None if listed else _guess(model, function, response)
    names = parameters.parameter_names(model.function, p0, guess)
    refuse_too_many_params(len(names))
    box, given = parameters.box_and_start(p0, bounds, names, model.bounds)
    starts = parameters.curve_starts(given, guess, names, box)
    if not np.isnan(given).any():
        starts = starts[:1]
    _try_out(function, starts[0])
    options = options._replace(is_unguided=p0 is None and guess is None)
    traits = model._traits
    if traits.limits:
        # Swapping the plateaus makes up for a wrong sign, unless bounds forbid it.
        signs = np.sign(starts[0]) * (not np.isfinite(box).any())
        limits = partial(parameters.limited_box, traits.limits, box, given, signs)
        options = options._replace(limits=limits)
    problem = CurveProblem(
        function,
        jac or model.jac,
        response.y,
        response.root_weights,
        response.resolution,
        starts,
        box,
        options,
    )
    return Task(problem, response, names, np.empty(0, dtype=int), traits)


def _linear_task(
    X: Array,
    response: Response,
    names: list[str],
    intercept: bool,
    p0: Any,
    bounds: Any,
) -> Task:
    refuse_too_many_params(len(names))
    box, given = parameters.box_and_start(p0, bounds, names)
    starts = np.clip(np.nan_to_num(given), *box)[None][: p0 is not None]
    design = build_design(X, intercept, *box)
    problem = LinearProblem(
        X, design, response.y, response.root_weights, response.resolution, starts
    )
    return Task(problem, response, names, design.open_params)


def _guess(model: Model, function: BoundFunction, response: Response) -> Any:
    if model.guess is None:
        return None
    x, rows = function.x, np.arange(len(response.y))
    if function.axis is not None:
        rows = thin(rows, GUESS_ROWS) if model._traits.is_built_in else rows
        places = np.arange(function.n_rows)[function.rows][rows]
        x = np.take(function.numbers, places, axis=function.axis)
    with np.errstate(all="ignore"):
        return model.guess(x, response.y[rows])


def _try_out(function: BoundFunction, params: Array) -> None:
    """Call the curve once, so that its faults show before any long work."""
    try:
        with np.errstate(all="ignore"):
            function.try_out(params)
    except IndexError as error:
        raise IndexError(
            f"{error}. `model` was given an x of shape {np.shape(function.x)}. An "
            "estimator passes a plain array, and a single column of X as a vector."
        ) from error
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in SCALAR_ONLY):
            raise
        raise ValueError(
            f"`model` is not vectorised: given all of x at once, it raised {error!r}. "
            "Use NumPy functions such as np.exp and np.where in place of `math` and "
            "`if`, or wrap the call in np.vectorize."
        ) from error
