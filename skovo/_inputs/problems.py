"""Join a model and checked data into a `Problem`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skovo._arguments import is_auto, is_bool, is_number, require
from skovo._inputs import parameters
from skovo._inputs.containers import column_labels
from skovo._inputs.curves import bind_to_columns, columns_of, curve_problem
from skovo._inputs.data import Response, check_table, omits, response_of
from skovo._inputs.fingerprint import column_sums
from skovo._inputs.sizes import refuse_too_many_params
from skovo._inputs.text import refuse_text_and_dates
from skovo._problem.curve import DEFAULT_OPTIONS, CurveOptions
from skovo._problem.design import build_design, narrowed, usual_alpha
from skovo._problem.function import BoundFunction
from skovo._problem.linear import LinearProblem
from skovo._problem.observations import Columns, Observations
from skovo._problem.problem import Problem
from skovo._typing import Array, Box
from skovo.models import Model
from skovo.models._traits import Traits

# What NumPy says when scalar code is handed an array.
SCALAR_ONLY = ("converted to Python scalar", "truth value of an array")


class Sharing(NamedTuple):
    """The parameters that a task fixes because they were fitted with other groups."""

    mask: Array
    # The bounds as the user gave them.
    bounds: Box
    # Those that stopped at a limit, and whether this group's rows reject their values.
    at_limit: Array
    differs: bool


class Task(NamedTuple):
    """A problem, with what is needed to report on it in the user's terms."""

    problem: Problem
    response: Response
    names: list[str]
    bounds: Box
    # The parameters that X leaves open, whatever y is.
    open_params: Array
    traits: Traits = Traits()
    # If the problem leaves out the user's bounds, this builds the task that has them.
    bounded: "Callable[[], Task] | None" = None
    # Whether the user has fixed a parameter, or the problem has the user's bounds.
    is_constrained: bool = False
    # The most by which the other columns inflate the variance of a coefficient.
    inflation: float = 1.0
    # The ridge penalty. If that is still to be chosen, this builds the task at another.
    alpha: float = 0.0
    at_alpha: "Callable[[float], Task] | None" = None
    sharing: Sharing | None = None

    @property
    def given_bounds(self) -> Box:
        """The bounds as the user gave them."""
        return self.bounds if self.sharing is None else self.sharing.bounds

    def chances(self, kept: Array) -> int:
        """Return how many ways the curve has to fit a chance pattern in these rows."""
        if not (per_x := self.traits.parts.chances_per_x):
            return 1
        return per_x * len(np.unique(self.problem.columns.column(0)[kept]))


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
        names = _linear_names(column_labels(X), X.shape[1], estimator.fit_intercept)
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
    alpha = estimator.alpha
    holds = is_auto(alpha) or (is_number(alpha) and 0 <= alpha < np.inf)
    require(holds, "alpha", alpha, "'auto' or a finite number, 0 or more")
    remedy = "0 with a curve: the penalty is for the linear model. Use `bounds` instead"
    require(linear or alpha == 0, "alpha", alpha, remedy)
    remedy = "0 with n_starts='exhaustive', which can't prove a penalised optimum"
    require(alpha == 0 or estimator.n_starts != "exhaustive", "alpha", alpha, remedy)
    return model


def _require_one_column(model: Model | None, n_columns: int) -> None:
    if model and model._traits.needs_one_column and n_columns != 1:
        raise ValueError(
            f"model={model.name!r} is a curve in one variable, but X has "
            f"{n_columns} columns. Select one, or give your own function."
        )


def _linear_names(columns: Any, n_columns: int, intercept: bool) -> list[str]:
    is_named = columns is not None and all(isinstance(name, str) for name in columns)
    names = list(columns) if is_named else [f"x{j}" for j in range(n_columns)]
    return parameters.distinct(["intercept", *names] if intercept else names)


def estimator_task(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Task:
    """Return the task of an OVORegressor, and record on it the features seen."""
    model, jac, intercept = _curve_of(estimator), estimator.jac, estimator.fit_intercept
    if model is None and len(getattr(X, "shape", ())) == 2:
        refuse_too_many_params(X.shape[1] + intercept)
    table = check_table(estimator, X, y, sample_weight, reset=True, dense=True)
    counted = table.counted[table.has_x]
    given, X = X, table.X
    used = X if counted.all() else X[counted]
    roots = None if table.weights is None else np.sqrt(table.weights)
    response = response_of(given, y, table.y, roots, table.counted, used)
    response = response._replace(x_sums=column_sums(X))
    if model is None:
        names = _linear_names(
            getattr(estimator, "feature_names_in_", None), X.shape[1], intercept
        )
        columns = Columns(used, _places(response.rows, table.counted))
        return _linear_task(columns, response, names, estimator)
    _require_one_column(model, X.shape[1])
    function = bind_to_columns(model, X).subset(_places(response.rows, table.has_x))
    return curve_task(model, function, response, estimator.p0, estimator.bounds, jac)


def _places(rows: Array, mask: Array) -> Array:
    """Return where these rows stand among those in the mask."""
    return rows if mask.all() else (np.cumsum(mask) - 1)[rows]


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
    traits, guess = model._traits, None
    if not (traits.is_built_in or parameters.is_listed(p0)):
        guess = _own_guess(model, function, response)
    names = parameters.parameter_names(model.function, p0, guess)
    refuse_too_many_params(len(names))
    box, given = parameters.box_and_start(p0, bounds, names, model.bounds)
    data = Observations(
        response.y, response.root_weights, response.resolution, columns_of(function)
    )

    def task_within(inner: Box) -> Task:
        starts = given
        if not traits.is_built_in:
            starts = parameters.curve_starts(given, guess, names, inner)
        problem = curve_problem(
            model, function, jac, data, inner, starts, ~np.isnan(given), options
        )
        _try_out(problem.formula.function)
        return Task(problem, response, names, box, np.empty(0, dtype=int), traits)

    # A user's function may be undefined beyond its bounds.
    wider = parameters.without_bounds(box, names, model.bounds)
    return _unbounded_first(task_within, box, wider if traits.is_built_in else None)


def _unbounded_first(
    task_within: Callable[[Box], Task], box: Box, wider: Box | None
) -> Task:
    """Return the task in the ``wider`` box, so that an idle bound changes nothing."""
    has_fixed = bool(np.any(box[0] == box[1]))
    if wider is None:
        return task_within(box)._replace(is_constrained=has_fixed)
    return task_within(wider)._replace(
        bounded=lambda: task_within(box)._replace(is_constrained=True),
        is_constrained=has_fixed,
    )


def _linear_task(
    columns: Columns, response: Response, names: list[str], estimator: Any
) -> Task:
    refuse_too_many_params(len(names))
    p0, intercept = estimator.p0, bool(estimator.fit_intercept)
    box, given = parameters.box_and_start(p0, estimator.bounds, names)
    data = Observations(response.y, response.root_weights, response.resolution, columns)

    def task_within(alpha: float, inner: Box) -> Task:
        starts = np.empty((0, len(names)))
        if p0 is not None:
            starts = np.clip(np.nan_to_num(given), *inner)[None]
        with np.errstate(all="ignore"):
            design = narrowed(build_design(data, intercept, *inner, alpha))
            problem = LinearProblem(data, design, starts)
        return Task(
            problem,
            response,
            names,
            box,
            design.open_params,
            inflation=design.inflation,
            alpha=alpha,
        )

    def at_alpha(alpha: float) -> Task:
        wider = parameters.without_bounds(box, names)
        return _unbounded_first(partial(task_within, alpha), box, wider)

    if is_auto(estimator.alpha):
        return at_alpha(usual_alpha(data))._replace(at_alpha=at_alpha)
    return at_alpha(float(estimator.alpha))


def _own_guess(model: Model, function: BoundFunction, response: Response) -> Any:
    """Return the guess of a user's Model, which sees the rows in the user's order."""
    if model.guess is None:
        return None
    x, as_given = function.x, np.argsort(response.rows)
    if function.axis is not None and function.rows is not None:
        x = np.take(function.numbers, function.rows[as_given], axis=function.axis)
    with np.errstate(all="ignore"):
        return model.guess(x, response.y[as_given])


def _try_out(function: BoundFunction) -> None:
    """Call the curve once, so that its faults show before any long work."""
    try:
        with np.errstate(all="ignore"):
            function.try_out()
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
