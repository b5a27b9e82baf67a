"""Read the model of an OVORegressor, and the rows that it is given."""

from typing import Any

import numpy as np

from skovo._fit.reweighting import NAMED
from skovo._input import parameters
from skovo._input.containers import as_floats, column_labels, row_labels
from skovo._input.family import check_link, check_range, check_trials
from skovo._input.learner import check_learner
from skovo._input.table import check_table, data_of, omits, refuse_too_many_params
from skovo._input.targets import check_targets, target_names
from skovo._input.text import refuse_text_and_dates
from skovo._input.x_errors import (
    read_cells,
    refuse_with_x_errors,
    rows_with_x,
    with_x_errors,
)
from skovo._problem.data import Data, Inputs
from skovo._problem.link import linked
from skovo._problem.predictors import (
    Curve,
    Predictor,
    curve_of,
    line_of,
    with_plateaus_inside,
)
from skovo._utils.arguments import is_bool, require
from skovo.models import Model
from skovo.models._model import as_model, is_learner, is_linear


def check_model(estimator: Any, X: Any, y: Any) -> None:
    """Check all that doesn't depend on the values in X and y. X may be None."""
    omits(estimator)
    refuse_text_and_dates("y", y)
    if is_learner(estimator.model):
        check_learner(estimator)
        return
    model = _curve_of(estimator)
    holds = model is None or estimator.n_starts != "exhaustive"
    require(holds, "n_starts", estimator.n_starts, "'auto' or a number, for a curve")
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
    linear = is_linear(estimator.model)
    model = None if linear else as_model(estimator.model)
    jac, intercept = estimator.jac, estimator.fit_intercept
    require(
        jac is None or callable(jac), "jac", jac, "None or a function jac(x, *params)"
    )
    require(jac is None or not linear, "jac", jac, "None with the linear model")
    require(is_bool(intercept), "fit_intercept", intercept, "True or False")
    alpha = estimator.alpha
    parameters.check_alpha(alpha)
    remedy = "0 with a curve: the penalty is for the linear model. Use `bounds` instead"
    require(linear or alpha == 0, "alpha", alpha, remedy)
    check_link(estimator.link, model)
    is_plain = estimator.link == "identity" and estimator.noise not in NAMED
    remedy = "'auto' or a number, with a link or a named noise: there is no proof then"
    holds = is_plain or estimator.n_starts != "exhaustive"
    require(holds, "n_starts", estimator.n_starts, remedy)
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


def read_fit(
    estimator: Any, X: Any, y: Any, sample_weight: Any, x_weight: Any = None
) -> tuple[Predictor, Data]:
    """Return an OVORegressor's model and rows, and record on it the features seen."""
    curve, intercept = _curve_of(estimator), bool(estimator.fit_intercept)
    if curve is None and len(getattr(X, "shape", ())) == 2:
        refuse_too_many_params(X.shape[1] + intercept)
    table = check_table(estimator, X, y, sample_weight, reset=True, dense=True)
    roots, n_columns = (
        None if table.weights is None else np.sqrt(table.weights),
        table.X.shape[1],
    )
    p0, bounds, link = estimator.p0, estimator.bounds, estimator.link
    targets: tuple[str, ...] = ()
    if table.y.ndim == 2:
        check_targets(estimator, curve, table.y, x_weight)
        targets = tuple(target_names(y, table.y.shape[1]))
    if x_weight is not None:
        how = {"noise": estimator.noise, "link": link, "alpha": estimator.alpha}
        refuse_with_x_errors(curve is not None, n_columns, **how)
        shape = len(table.y), n_columns
        sds = read_cells("x_weight", x_weight, shape, omits(estimator)) ** -0.5
        table = table._replace(counted=rows_with_x(sds, table.counted))
    data = data_of(table, Inputs.of_table(table.X), roots, (X, y))
    data = data._replace(labels=row_labels(X, y), targets=targets)
    data = data if x_weight is None else with_x_errors(data, sds)
    check_range(data, estimator.noise, link)
    if estimator.noise == "binomial" and sample_weight is not None:
        check_trials(as_floats(sample_weight))
    if curve is not None:
        _require_one_column(curve, n_columns)
        curve, jac = linked(curve, estimator.jac, link)
        fields = {"link": link, "is_proportion": estimator.noise == "binomial"}
        return read_curve(curve, data, p0, bounds, jac, **fields), data
    columns = getattr(estimator, "feature_names_in_", None)
    names = _linear_names(columns, n_columns, intercept)
    if targets:
        names = parameters.distinct(
            [f"{one}_{name}" for one in targets for name in names]
        )
    refuse_too_many_params(len(names))
    box, start = parameters.box_and_start(p0, bounds, names)
    alpha = parameters.check_alpha(estimator.alpha)
    line = line_of(
        link, names=names, bounds=box, start=start, alpha=alpha, has_intercept=intercept
    )
    return line, data


def read_curve(
    model: Model, data: Data, p0: Any, bounds: Any, jac: Any, **fields: Any
) -> Curve:
    """Return a curve with its names, bounds and start. It may take other ``fields``."""
    guess = None
    if not (model._traits.is_built_in or parameters.is_listed(p0)):
        guess = _own_guess(model, data)
    names = parameters.parameter_names(model.function, p0, guess)
    refuse_too_many_params(len(names))
    box, start = parameters.box_and_start(p0, bounds, names, model.bounds)
    if fields.get("is_proportion"):
        box = with_plateaus_inside(model._traits, box)
    return curve_of(model, jac, guess, names=names, bounds=box, start=start, **fields)


def _own_guess(model: Model, data: Data) -> Any:
    """Return the guess of a user's Model, which sees the rows in the user's order."""
    if model.guess is None:
        return None
    (x, numbers, axis, _), as_given = data.inputs, np.argsort(data.rows)
    if axis is not None:
        x = np.take(numbers, data.places[as_given], axis=axis)
    return model.guess(x, data.y[as_given])
