"""Evaluate a fitted model, and its standard error, on new rows.

A *form* is the dict that an estimator stores: its ``model``, its ``jac``, the
``box`` of its parameters, the median ``root_weight`` and ``fingerprint`` of its data,
and the fields of the shape of its ``noise``, with that shape's ``typical_variance``.
"""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._inputs.parameters import as_model, is_linear
from skovo._inputs.problems import curve_input
from skovo._outliers.noise import Shape
from skovo._problem.algebra import blocks
from skovo._problem.curve import CurveProblem
from skovo._problem.function import BoundFunction
from skovo._typing import Array


def values(form: dict[str, Any], X: Any, params: Array) -> Array:
    """Return the predictions."""
    if is_linear(form["model"]):
        return _times(X, params)
    if not len(X):
        return np.empty(0)
    with np.errstate(all="ignore"):
        return _bound(form, X).strict(params)


def stderr(form: dict[str, Any], X: Any, params: Array, factor: Array) -> Array:
    """Return the standard errors of the predictions, given a root of the covariance."""
    if is_linear(form["model"]):
        spread = np.empty(X.shape[0])
        for block in blocks(X.shape[0], len(factor)):
            spread[block] = np.linalg.norm(_times(X[block], factor), axis=1)
        return spread
    if not len(X):
        return np.empty(0)
    jac = form["jac"] or as_model(form["model"]).jac
    curve = CurveProblem(
        _bound(form, X), jac, np.zeros(len(X)), None, 0.0, params[None], form["box"]
    )
    theta = params[curve.free]
    with np.errstate(all="ignore"):
        defined = np.flatnonzero(np.isfinite(curve.predictions(theta)))
        if not len(defined):
            return np.full(len(X), np.nan)
        return np.linalg.norm(
            curve.jacobian(theta, defined) @ factor[curve.free], axis=1
        )


def relative_noise(form: dict[str, Any], X: Any, fitted: Array) -> Array:
    """Return the noise at each row over that of a typical one, weights apart."""
    shape = Shape(*form["noise"])
    if shape.trend == "step" and issparse(X):
        X, shape = X[:, [shape.column]].toarray(), shape._replace(column=0)
    with np.errstate(all="ignore"):
        return np.sqrt(shape.variance(fitted, X) / form["typical_variance"])


def _times(X: Any, coefficients: Array) -> Array:
    """Multiply by coefficients whose first row, if it is extra, is the intercept."""
    if len(coefficients) == X.shape[1]:
        return X @ coefficients
    return X @ coefficients[1:] + coefficients[0]


def _bound(form: dict[str, Any], X: Array) -> BoundFunction:
    return BoundFunction(as_model(form["model"]).function, curve_input(X), len(X), 0)
