"""The arguments of ``curve_fit``, read as SciPy reads them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from skovo._arguments import is_number, require
from skovo._inputs.data import (
    Response,
    refuse_text_and_dates,
    require_finite,
    resolution_of,
    weigh,
)
from skovo._inputs.parameters import as_model
from skovo._inputs.problems import Task, curve_task
from skovo._problem.function import BoundFunction
from skovo._typing import Array

# These only steer how SciPy's optimisers reach the optimum, which we reach regardless.
SCIPY_TUNING = frozenset(
    {"ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step"}
    | {"tr_solver", "tr_options", "jac_sparsity", "workers"}
)


class Data(NamedTuple):
    """The points that are not omitted, and the mask that picks them."""

    x: Any
    response: Response
    present: Array
    # The pandas Series from which x was made, if any.
    series: Any


class Counted:
    """Counts the calls of f, and spreads a constant over the points as SciPy does."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        self.function, self.size, self.calls = function, size, 0

    def __call__(self, x: Any, *params: Any) -> Any:
        self.calls += 1
        values = self.function(x, *params)
        constant = np.isscalar(values) or np.shape(values) == (1,)
        return np.broadcast_to(values, self.size) if constant else values


def check_options(
    method: Any, jac: Any, maxfev: Any, options: dict[str, Any]
) -> tuple[Callable[..., Any] | None, int]:
    """Return the Jacobian function, if any, and ``max_nfev``, which is 0 if unset."""
    holds = method in (None, "lm", "trf", "dogbox")
    require(holds, "method", method, "None, 'lm', 'trf' or 'dogbox'")
    max_nfev, transposed = (
        options.pop("max_nfev", None),
        options.pop("col_deriv", False),
    )
    for name, limit in (("maxfev", maxfev), ("max_nfev", max_nfev)):
        holds = limit is None or (is_number(limit) and 0 <= limit < np.inf)
        require(holds, name, limit, "None or a whole number")
    if options.pop("loss", "linear") != "linear" or "f_scale" in options:
        raise ValueError(
            "`loss` and `f_scale` can't be honoured: outliers are dropped here, not "
            "down-weighted. Remove them, and set `n_outliers` if need be."
        )
    if unknown := sorted(set(options) - SCIPY_TUNING):
        raise TypeError(
            f"curve_fit() can't honour the arguments {unknown}. Remove them."
        )
    return _check_jac(jac, transposed), int(max_nfev or 0)


def check_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> Data:
    """Return the points to fit."""
    holds = nan_policy in (None, "raise", "omit")
    require(holds, "nan_policy", nan_policy, "None, 'raise' or 'omit'")
    x, y = xdata, _as_floats("ydata", ydata)
    is_vector = len(getattr(x, "shape", ())) == 1
    if is_vector or isinstance(x, list | tuple | range | np.ndarray):
        x = _as_floats("xdata", x)
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"`ydata` has shape {y.shape}. Give a vector that is not empty."
        )
    weights, present = _weights(sigma, len(y)), np.ones(len(y), dtype=bool)
    if nan_policy == "omit" and not check_finite:
        x, present = _omit_nan(x, y)
        y, weights = y[present], None if weights is None else weights[present]
    remedy = "Drop those points; nan_policy='omit' does so for NaN."
    require_finite("ydata", y, remedy)
    if isinstance(x, np.ndarray) and (check_finite is not False or nan_policy):
        require_finite("xdata", x, remedy)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(
            "`sigma` holds 0 or NaN, or only infinities. Give values above 0."
        )
    series = None
    if is_vector and hasattr(xdata, "iloc"):
        series = xdata if present.all() else xdata[present]
    return Data(x, weigh(y, weights, resolution_of(ydata)), present, series)


def build_task(
    f: Any, data: Data, p0: Any, bounds: Any, jac: Callable[..., Any] | None
) -> tuple[Task, Counted]:
    """Return the task, and the counter of the calls of f."""
    model, size = as_model(f), data.response.n_given
    counted = Counted(model.function, size)

    def task_on(x: Any) -> Task:
        function = BoundFunction(counted, x, size, _row_axis(x, size))
        return curve_task(model, function, data.response, p0, bounds, jac)

    try:
        return task_on(data.x), counted
    except (AttributeError, LookupError, TypeError):
        # An array is far faster, but SciPy passes a Series on, and f may rely on that.
        if data.series is None:
            raise
    return task_on(data.series.astype(float)), counted


def _check_jac(jac: Any, transposed: bool) -> Callable[..., Any] | None:
    if not callable(jac):
        holds = jac in (None, "2-point", "3-point", "cs")
        require(holds, "jac", jac, "a function jac(xdata, *params), or None")
        return None
    if not transposed:
        return jac
    return wraps(jac)(lambda *args: np.transpose(jac(*args)))


def _omit_nan(x: Any, y: Array) -> tuple[Any, Array]:
    present, axis = ~np.isnan(y), _row_axis(x, len(y))
    if axis is not None:
        present &= ~np.isnan(np.moveaxis(x, axis, 0).reshape(len(y), -1)).any(axis=1)
        x = np.compress(present, x, axis=axis)
    elif not present.all():
        raise ValueError(
            "nan_policy='omit' needs `xdata` to be an array with an entry for each "
            "point. Drop the points with NaN yourself."
        )
    if not present.any():
        raise ValueError("Every point holds NaN. Check `xdata` and `ydata`.")
    return x, present


def _as_floats(name: str, data: Any) -> Array:
    refuse_text_and_dates(name, data)
    if np.iscomplexobj(data):
        raise ValueError(
            f"`{name}` is complex. Fit its real and imaginary parts, stacked."
        )
    if hasattr(data, "iloc"):
        return data.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(data, dtype=float)


def _weights(sigma: Any, size: int) -> Array | None:
    if sigma is None:
        return None
    sigma = np.asarray(sigma, dtype=float)
    if sigma.size == 1 or sigma.shape == (size,):
        variances = np.broadcast_to(sigma.ravel() ** 2, size)
    elif sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give a number or shape ({size},)."
        )
    elif np.count_nonzero(sigma) > np.count_nonzero(variances := np.diag(sigma)):
        raise ValueError(
            "`sigma` is a full covariance matrix, which can't be honoured: correlated "
            "errors mix the points, so no single one can be trimmed. Give "
            "np.sqrt(np.diag(sigma)) if the correlations are weak."
        )
    with np.errstate(divide="ignore"):
        return 1 / np.maximum(variances, 0.0)


def _row_axis(x: Any, size: int) -> int | None:
    """Return the axis of x that runs over the points, if one does."""
    shape = x.shape if isinstance(x, np.ndarray) else ()
    return next((axis for axis in (-1, 0) if shape and shape[axis] == size), None)
