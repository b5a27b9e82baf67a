"""SciPy's ``curve_fit``, made robust."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from skovo import _outcome
from skovo._arguments import require
from skovo._fitting import stages
from skovo._fitting.curve import CurveProblem
from skovo._fitting.function import BoundFunction
from skovo._inputs import settings
from skovo._inputs.data import (
    Response,
    refuse_text_and_dates,
    require_finite,
    resolution_of,
    weigh,
)
from skovo._inputs.parameters import as_model
from skovo._inputs.problems import curve_task
from skovo._typing import Array

# These only steer how SciPy's optimisers reach the optimum, which we reach regardless.
SCIPY_TUNING = frozenset(
    {"ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step"}
    | {"tr_solver", "tr_options", "jac_sparsity", "workers"}
)


def curve_fit(
    f: Any,
    xdata: Any,
    ydata: ArrayLike,
    p0: Any = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    maxfev: int | None = None,
    n_outliers: int | float | str = "auto",
    false_discovery_rate: float = 0.01,
    n_starts: int | str = "auto",
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a curve as `scipy.optimize.curve_fit` does, ignoring outliers.

    Parameters
    ----------
    f : callable, str or skovo.models.Model
        ``f(xdata, *params)``, or a built-in curve by name.
    xdata : array-like or object
        Passed to ``f`` in the shape given, usually (M,) or (k, M).
    ydata : array-like of shape (M,)
        The observations.
    p0 : sequence or dict, optional
        Starting values. The default is ones, moved inside the bounds.
    sigma : float or array-like, optional
        The standard deviation of each observation, or a diagonal covariance matrix.
    absolute_sigma : bool, default=False
        Whether ``pcov`` takes ``sigma`` at face value rather than rescaling it to the
        residuals. The outlier test always rescales.
    check_finite : bool, optional
        False skips the check of ``xdata``; ``ydata`` is always checked.
    bounds : pair, dict or scipy.optimize.Bounds, optional
        As for `OVORegressor`. Equal bounds fix a parameter.
    method : {None, "lm", "trf", "dogbox"}, optional
        Accepted so that SciPy's calls run; all lead to the same optimum here.
    jac : callable, str or None, optional
        ``jac(xdata, *params)``, of shape (M, parameters). A string or None means
        finite differences.
    full_output : bool, default=False
        Also return ``infodict``, ``mesg`` and ``ier``.
    nan_policy : {None, "raise", "omit"}, optional
        ``"omit"`` leaves out the points with NaN in ``xdata`` or ``ydata``.
    maxfev : int, optional
        Most evaluations in the final least-squares solve, at one more than the number
        of parameters an iteration. ``max_nfev`` limits its iterations instead.
    n_outliers, false_discovery_rate, n_starts, n_jobs, random_state, verbose
        As for `OVORegressor`. With ``n_outliers=0`` the result is SciPy's.
    **kwargs
        ``col_deriv`` is honoured. SciPy's tuning options, such as ``ftol`` and
        ``x_scale``, are accepted and not needed. A robust ``loss`` is refused.

    Returns
    -------
    popt : ndarray of shape (n_params,)
        The parameters.
    pcov : ndarray of shape (n_params, n_params)
        Their covariance, corrected for trimming: NaN for a fixed parameter, and
        infinite, with a warning, for one that the data can't determine.
    infodict : dict
        ``outlier_mask`` has a flag for every point given. ``fvec`` holds the weighted
        residuals of the points not omitted, and ``nfev`` the calls of ``f`` made in
        this process.
    mesg : str
        How the fit ended.
    ier : int
        1, for success.

    Raises
    ------
    RuntimeError
        If the final least-squares solve does not converge.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import curve_fit
    >>> def decay(x, height, rate):
    ...     return height * np.exp(-rate * x)
    >>> x = np.linspace(0, 4, 30)
    >>> y = decay(x, 5, 1.3) + np.random.default_rng(0).normal(0, 0.02, 30)
    >>> y[10] = 40
    >>> popt, pcov = curve_fit(decay, x, y)
    >>> popt.round(1)
    array([5. , 1.3])
    """
    settings.check_trimming(n_outliers)
    how = settings.check_settings(
        false_discovery_rate=false_discovery_rate,
        n_starts=n_starts,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    max_nfev = kwargs.pop("max_nfev", None)
    jac = _check_jac(jac, kwargs.pop("col_deriv", False))
    _check_scipy_options(method, {"maxfev": maxfev, "max_nfev": max_nfev}, kwargs)
    x, response, present = _check_data(xdata, ydata, sigma, check_finite, nan_policy)
    model = as_model(f)
    counted = _Counted(model.function, response.n_given)
    function = BoundFunction(
        counted, x, response.n_given, _row_axis(x, response.n_given)
    )
    task = curve_task(model, function, response, p0, bounds, jac)
    problem = task.problem
    assert isinstance(problem, CurveProblem)
    if maxfev or max_nfev:
        problem.refit_iterations = max_nfev or int(maxfev or 0) // (problem.n_free + 1)

    count = settings.outlier_count(n_outliers, problem)
    solution = stages.fit(problem, count, how)
    if not solution.refit_converged:
        raise RuntimeError(
            "Optimal parameters not found: least squares on the inliers did not "
            f"converge in {problem.refit_iterations} iterations. Raise `maxfev`, give "
            "a better `p0`, or bound the parameters."
        )
    _outcome.warn(task, solution, count is None)
    popt = problem.coordinates.to_params(solution.theta)
    pcov = _scipy_covariance(
        _outcome.errors_of(task, solution, 1.0 if absolute_sigma else None)
    )
    if not full_output:
        return popt, pcov
    outliers, fvec = np.zeros(len(present), dtype=bool), np.zeros(response.n_given)
    outliers[present] = response.outlier_mask(solution.inliers)
    with np.errstate(all="ignore"):
        fvec[response.positions(np.arange(problem.n_rows))] = problem.residuals(
            solution.theta
        )
    infodict = {"outlier_mask": outliers, "fvec": fvec, "nfev": counted.calls}
    return popt, pcov, infodict, f"Converged, with {outliers.sum()} outliers.", 1


class _Counted:
    """Counts the calls of f, and spreads a constant over the points as SciPy does."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        self.function, self.size, self.calls = function, size, 0

    def __call__(self, x: Any, *params: Any) -> Any:
        self.calls += 1
        values = self.function(x, *params)
        constant = np.isscalar(values) or np.shape(values) == (1,)
        return np.broadcast_to(values, self.size) if constant else values


def _check_jac(jac: Any, transposed: bool) -> Callable[..., Any] | None:
    if not callable(jac):
        holds = jac in (None, "2-point", "3-point", "cs")
        require(holds, "jac", jac, "a function jac(xdata, *params), or None")
        return None
    if not transposed:
        return jac
    return wraps(jac)(lambda *args: np.transpose(jac(*args)))


def _check_scipy_options(
    method: Any, limits: dict[str, Any], options: dict[str, Any]
) -> None:
    holds = method in (None, "lm", "trf", "dogbox")
    require(holds, "method", method, "None, 'lm', 'trf' or 'dogbox'")
    for name, limit in limits.items():
        holds = limit is None or (
            np.isscalar(limit) and float(limit).is_integer() and limit >= 0
        )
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


def _check_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, Response, Array]:
    """Return x and the response without omitted points, and the mask of those kept."""
    holds = nan_policy in (None, "raise", "omit")
    require(holds, "nan_policy", nan_policy, "None, 'raise' or 'omit'")
    x, y = xdata, _as_floats("ydata", ydata)
    if (
        isinstance(x, list | tuple | range | np.ndarray)
        or len(getattr(x, "shape", ())) == 1
    ):
        x = _as_floats("xdata", x)
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"`ydata` has shape {y.shape}. Give a vector that is not empty."
        )
    weights = _weights(sigma, len(y))
    present = np.ones(len(y), dtype=bool)
    axis = _row_axis(x, len(y))
    if nan_policy == "omit" and not check_finite:
        present = ~np.isnan(y)
        if axis is not None:
            present &= ~np.isnan(np.moveaxis(x, axis, 0).reshape(len(y), -1)).any(
                axis=1
            )
            x = np.compress(present, x, axis=axis)
        elif not present.all():
            raise ValueError(
                "nan_policy='omit' needs `xdata` to be an array with an entry for each "
                "point. Drop the points with NaN yourself."
            )
        require(
            present.any(), "nan_policy", nan_policy, "data with a point that is not NaN"
        )
        y, weights = y[present], None if weights is None else weights[present]
    remedy = "Drop those points; nan_policy='omit' does so for NaN."
    require_finite("ydata", y, remedy)
    if isinstance(x, np.ndarray) and (check_finite is not False or nan_policy):
        require_finite("xdata", x, remedy)
    if weights is not None and not (np.isfinite(weights).all() and weights.any()):
        raise ValueError(
            "`sigma` holds 0 or NaN, or only infinities. Give values above 0."
        )
    return x, weigh(y, weights, resolution_of(ydata)), present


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


def _scipy_covariance(errors: _outcome.Errors) -> Array:
    """Return the covariance with SciPy's infinities for what can't be estimated."""
    pcov, free = errors.covariance, ~errors.is_fixed
    unknown = np.isnan(pcov) & free & free[:, None]
    if unknown.any():
        pcov[unknown] = np.inf
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return pcov
