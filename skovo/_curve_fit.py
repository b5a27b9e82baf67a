"""SciPy's ``curve_fit``, made robust."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from skovo._fitting import stages
from skovo._inputs import scipy_call, settings
from skovo._inputs.problems import Task
from skovo._problem.curve import CurveProblem
from skovo._report import notes, outcome
from skovo._typing import Array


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
    noise: str = "auto",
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
    n_outliers, false_discovery_rate, noise, n_starts, n_jobs, random_state, verbose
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
        this process. ``notes`` is as `OVORegressor`'s ``notes_``.
    mesg : str
        How the fit ended.
    ier : int
        1, for success.

    Raises
    ------
    RuntimeError
        If the final least-squares solve does not converge.

    Warns
    -----
    UserWarning
        Under ``n_outliers="auto"``, if more than a fifth of the points are flagged, or
        if the flags are in doubt.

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
        noise=noise,
        n_starts=n_starts,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    jac, max_nfev = scipy_call.check_options(method, jac, maxfev, kwargs)
    data = scipy_call.check_data(xdata, ydata, sigma, check_finite, nan_policy)
    task, counted = scipy_call.build_task(f, data, p0, bounds, jac)
    problem = task.problem
    assert isinstance(problem, CurveProblem)
    if maxfev or max_nfev:
        problem.refit_iterations = max_nfev or int(maxfev or 0) // (problem.n_free + 1)

    count = settings.outlier_count(n_outliers, problem)
    solution = stages.fit(
        problem, count, replace(how, trusts_weights=bool(absolute_sigma))
    )
    if not solution.refit_converged:
        raise RuntimeError(
            "Optimal parameters not found: least squares on the inliers did not "
            f"converge in {problem.refit_iterations} iterations. Raise `maxfev`, give "
            "a better `p0`, or bound the parameters."
        )
    popt = problem.coordinates.to_params(solution.theta)
    errors = outcome.errors_of(task, solution, bool(absolute_sigma))
    labels = None if data.present.all() else np.flatnonzero(data.present)
    doubts = notes.collect(task, solution, errors, count is None, labels)
    notes.warn(doubts, solution, notes.ALWAYS_WARNED + notes.DOUBTFUL_FLAGS)
    pcov = _scipy_covariance(errors)
    if not full_output:
        return popt, pcov
    infodict = _details(task, solution, data.present) | {
        "nfev": counted.calls,
        "notes": doubts,
    }
    flagged = np.count_nonzero(~solution.inliers)
    return popt, pcov, infodict, f"Converged, with {flagged} outliers.", 1


def _details(task: Task, solution: stages.Solution, present: Array) -> dict[str, Any]:
    problem, response = task.problem, task.response
    outliers, fvec = np.zeros(len(present), dtype=bool), np.zeros(response.n_given)
    outliers[present] = response.outlier_mask(solution.inliers)
    with np.errstate(all="ignore"):
        residuals = problem.residuals(solution.theta)
    fvec[response.positions(np.arange(problem.n_rows))] = residuals
    return {"outlier_mask": outliers, "fvec": fvec}


def _scipy_covariance(errors: outcome.Errors) -> Array:
    """Return the covariance with SciPy's infinities for what can't be estimated."""
    pcov, free = errors.covariance, ~errors.is_fixed
    unknown = np.isnan(pcov) & free & free[:, None]
    if unknown.any():
        pcov[unknown] = np.inf
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return pcov
