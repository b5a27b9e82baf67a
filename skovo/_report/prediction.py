"""Evaluate a fitted model, and its uncertainty, on new rows."""

from typing import Any

import numpy as np

from skovo._inputs.curves import bind_to_columns
from skovo._inputs.parameters import as_model, is_linear
from skovo._least_squares.algebra import blocks
from skovo._least_squares.differences import Differences
from skovo._numerics import zero_non_finite
from skovo._problem.frame import unit_of
from skovo._problem.function import BoundFunction
from skovo._report.record import Record
from skovo._typing import Array
from skovo.models._signature import by_position
from skovo.models._traits import Traits


def values(record: Record, X: Any, params: Array) -> Array:
    """Return the predictions."""
    if is_linear(record.model):
        return _times(X, params)
    if not len(X):
        return np.empty(0)
    with np.errstate(all="ignore"):
        return bound_function(record, X).strict(params)


def traits_of(record: Record) -> Traits:
    """Return what is known of the fitted curve; of the linear model, nothing."""
    return Traits() if is_linear(record.model) else as_model(record.model)._traits


def components(record: Record, X: Array, params: Array) -> dict[str, Array]:
    """Return the values of each part of a sum."""
    if not traits_of(record).terms:
        raise ValueError(
            f"model={record.model!r} is not a sum, so it has no components. Use "
            "`predict`, or a model such as 'gaussian + linear'."
        )
    total: Any = as_model(record.model).function
    with np.errstate(all="ignore"):
        return total.components(bound_function(record, X).x, params)


def lenient_values(record: Record, X: Any, params: Array) -> Array:
    """Return the predictions, with NaN at each row that the function refuses."""
    try:
        return values(record, X, params)
    except Exception:
        if len(X) == 1:
            return np.full(1, np.nan)
        halves = np.array_split(X, 2)
        return np.concatenate([lenient_values(record, half, params) for half in halves])


def linear_stderr(X: Any, factor: Array) -> Array:
    """Return the errors of a linear model's predictions, given a covariance factor."""
    errors = np.empty(X.shape[0])
    for block in blocks(X.shape[0], len(factor)):
        errors[block] = _lengths(_times(X[block], factor))
    return errors


def stderr(record: Record, X: Any, params: Array) -> Array:
    """Return the standard errors of the predictions."""
    factor = record.covariance_factor
    if is_linear(record.model):
        return linear_stderr(X, factor)
    if not len(X):
        return np.empty(0)
    model, function = as_model(record.model), bound_function(record, X)
    jac = model.jac if model._traits.is_built_in else record.jac or model.jac
    with np.errstate(all="ignore"):
        fitted = function.strict(params)
        if jac is not None:
            slopes = function.derivatives(by_position(jac), params)
        elif np.isfinite(fitted).any():
            slopes = Differences(function.many, record.box).jacobian(
                params, fitted, np.isfinite(fitted)
            )
        else:
            return np.full(len(X), np.nan)
        is_free = record.box[0] < record.box[1]
        errors = _lengths(slopes[:, is_free] @ factor[is_free])
        return np.where(np.isnan(fitted), np.nan, errors)


def _lengths(rows: Array) -> Array:
    """Return the length of each row, even if its square would overflow."""
    unit = unit_of(zero_non_finite(rows.ravel())) if rows.size else 1.0
    return np.linalg.norm(rows / unit, axis=1) * unit


def _times(X: Any, coefficients: Array) -> Array:
    """Multiply by coefficients whose first row, if it is extra, is the intercept."""
    if len(coefficients) == X.shape[1]:
        return X @ coefficients
    return X @ coefficients[1:] + coefficients[0]


def bound_function(record: Record, X: Array) -> BoundFunction:
    """Return the fitted model's curve on these rows."""
    return bind_to_columns(as_model(record.model), X)
