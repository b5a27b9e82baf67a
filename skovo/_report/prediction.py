"""Evaluate a fitted model, and its uncertainty, on new rows."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import stdtrit

from skovo._inputs.parameters import as_model, is_linear
from skovo._inputs.problems import bind_to_columns
from skovo._least_squares.algebra import blocks
from skovo._outliers.noise import Shape
from skovo._problem.curve import CurveProblem
from skovo._problem.function import REFUSALS, BoundFunction
from skovo._report.record import Record
from skovo._typing import Array


def values(record: Record, X: Any, params: Array) -> Array:
    """Return the predictions."""
    if is_linear(record.model):
        return _times(X, params)
    if not len(X):
        return np.empty(0)
    with np.errstate(all="ignore"):
        return bound_function(record, X).strict(params)


def lenient_values(record: Record, X: Any, params: Array) -> Array:
    """Return the predictions, with NaN at each row that the function refuses."""
    try:
        return values(record, X, params)
    except REFUSALS:
        if len(X) == 1:
            return np.full(1, np.nan)
        halves = np.array_split(X, 2)
        return np.concatenate([lenient_values(record, half, params) for half in halves])


def stderr(record: Record, X: Any, params: Array) -> Array:
    """Return the standard errors of the predictions."""
    factor = record.covariance_factor
    if is_linear(record.model):
        errors = np.empty(X.shape[0])
        for block in blocks(X.shape[0], len(factor)):
            errors[block] = np.linalg.norm(_times(X[block], factor), axis=1)
        return errors
    if not len(X):
        return np.empty(0)
    jac = record.jac or as_model(record.model).jac
    curve = CurveProblem(
        bound_function(record, X),
        jac,
        np.zeros(len(X)),
        None,
        0.0,
        params[None],
        record.box,
    )
    theta = params[curve.free]
    with np.errstate(all="ignore"):
        defined = np.flatnonzero(np.isfinite(curve.predictions(theta)))
        if not len(defined):
            return np.full(len(X), np.nan)
        slopes = curve.jacobian(theta, defined)
        return np.linalg.norm(slopes @ factor[curve.free], axis=1)


def relative_noise(record: Record, X: Any, fitted: Array) -> Array:
    """Return the noise at each row over that of a typical one, weights apart."""
    shape = Shape(*record.noise)
    if shape.trend == "step" and issparse(X):
        X, shape = X[:, [shape.column]].toarray(), shape._replace(column=0)
    with np.errstate(all="ignore"):
        return np.sqrt(shape.variance(fitted, X) / record.typical_variance)


def spread(
    record: Record,
    X: Any,
    params: Array,
    fitted: Array,
    scale: float,
    weights: Array | None,
) -> Array:
    """Return the standard deviation of a new row about its ``fitted`` value.

    ``weights`` of None stand for the median one, and infinite ones leave out the noise.
    """
    noise = scale * relative_noise(record, X, fitted)
    with np.errstate(divide="ignore", invalid="ignore"):
        if weights is not None:
            noise *= record.root_weight / np.sqrt(weights)
    return np.hypot(stderr(record, X, params), noise)


def half_width(record: Record, spread: Array, confidence: float) -> Array:
    """Return half the width of the intervals of values with this standard deviation."""
    return stdtrit(record.dof, (1 + confidence) / 2) * spread


def _times(X: Any, coefficients: Array) -> Array:
    """Multiply by coefficients whose first row, if it is extra, is the intercept."""
    if len(coefficients) == X.shape[1]:
        return X @ coefficients
    return X @ coefficients[1:] + coefficients[0]


def bound_function(record: Record, X: Array) -> BoundFunction:
    """Return the fitted model's curve on these rows."""
    return bind_to_columns(as_model(record.model), X)
