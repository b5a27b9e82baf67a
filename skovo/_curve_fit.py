"""SciPy's ``curve_fit``, made robust."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from skovo import _bounded
from skovo._fitting import stages
from skovo._fitting.weighting import WEIGHING
from skovo._inputs import scipy_call, scipy_data, settings
from skovo._inputs.parameters import as_model
from skovo._inputs.problems import Task
from skovo._report import notes, outcome
from skovo._typing import Array
from skovo._warnings import warn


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
        A list, tuple or array reaches ``f`` as a float array of the shape given,
        usually (M,) or (k, M). Anything else, such as a Series, is passed as it is.
    ydata : array-like of shape (M,)
        The observations, or one value for all. Masked points are left out.
    p0 : sequence, dict or Series, optional
        Starting values. The default is ones, moved inside the bounds.
    sigma : float or array-like, optional
        The standard deviation of each observation, or their covariance matrix. One
        that is not diagonal needs ``n_outliers=0``.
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
        ``"omit"`` leaves out the points with NaN in ``ydata``, ``sigma`` or ``xdata``;
        of a table, only the columns that ``f`` reads count.
    maxfev : int, optional
        Most evaluations in the final least-squares solve, at one more than the number
        of parameters an iteration. ``max_nfev`` limits its iterations instead.
    n_outliers, false_discovery_rate, noise, n_starts, n_jobs, random_state, verbose
        As for `OVORegressor`. With ``n_outliers=0`` the result is SciPy's.
    **kwargs
        ``col_deriv``, ``epsfcn`` and ``diff_step`` are honoured, and ``callback`` sees
        the final least-squares solves. SciPy's other tuning options, such as ``ftol``
        and ``x_scale``, are accepted and not needed. A robust ``loss`` is refused.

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
        this process. ``notes`` is as `OVORegressor`'s ``notes_``. ``fjac``, ``ipvt``
        and ``qtf`` are as in SciPy, for the inliers.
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
        Under ``n_outliers="auto"``, if more than a fifth of the points are flagged, if
        neighbours are flagged together, or if the flags are in doubt. For any count, if
        the fit does no better than a flat line.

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
        absolute_sigma=bool(absolute_sigma),
        n_starts=n_starts,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    options = scipy_call.check_options(method, jac, maxfev, kwargs)
    model, inputs = as_model(f), scipy_data.read_inputs(xdata)
    p0 = scipy_call.flat_start(p0)
    ydata = scipy_call.spread_ydata(model, inputs.x, ydata, p0, bounds)
    at_start = partial(scipy_call.values_at_start, model, inputs.x, p0, bounds)
    data = scipy_data.check_data(
        xdata, inputs, ydata, sigma, check_finite, nan_policy, at_start
    )
    is_correlated = data.covariance is not None
    if is_correlated and (n_outliers != 0 or noise in WEIGHING):
        raise ValueError(
            "`sigma` is a full covariance matrix: correlated errors mix the points, so "
            "no single one can be trimmed or reweighted. Set n_outliers=0 and leave "
            "`noise` alone, or give np.sqrt(np.diag(sigma)) if the correlations are "
            "weak."
        )
    task, counted = scipy_call.build_task(model, data, p0, bounds, options)
    count = settings.outlier_count(n_outliers, task.problem)
    task, solution = _bounded.solve(task, count, how)
    if not solution.refit_converged:
        limit = options.curve.most_iterations(task.problem.n_free)
        raise RuntimeError(
            "Optimal parameters not found: least squares on the inliers did not "
            f"converge in {limit} iterations. Raise `maxfev`, give "
            "a better `p0`, or bound the parameters."
        )
    estimate = outcome.estimate_of(task, solution)
    labels = None if data.present.all() else np.flatnonzero(data.present)
    doubts = notes.collect(task, solution, estimate, count is None, labels)
    if is_correlated:
        # The rows of the problem are mixtures of the points.
        doubts = {code: doubts[code] for code in doubts if code not in notes.ON_ROWS}
    notes.warn(doubts, solution, notes.ALWAYS_WARNED + notes.DOUBTFUL_FLAGS)
    popt, pcov = estimate.params, _scipy_covariance(estimate)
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
    fvec[response.positions(np.arange(problem.n_rows))] = residuals * problem.unit
    return {"outlier_mask": outliers, "fvec": fvec} | _minpack_factors(task, solution)


def _minpack_factors(task: Task, solution: stages.Solution) -> dict[str, Any]:
    """Return the pivoted QR factorisation of the Jacobian, as MINPACK lays it out."""
    problem, rows = task.problem, np.flatnonzero(solution.inliers)
    rows = rows[np.argsort(task.response.positions(rows))]
    with np.errstate(all="ignore"):
        residuals = problem.residuals(solution.theta)[rows] * problem.unit
        slopes = np.nan_to_num(problem.jacobian(solution.theta, rows)[rows])
    _, form = outcome.reported(task, solution.theta)
    q, r, pivots = qr(
        slopes
        @ (problem.coordinates.inverse_at(solution.theta) * problem.unit)
        @ form.matrix.T,
        mode="economic",
        pivoting=True,
    )
    fjac = np.zeros((len(pivots), len(rows)))
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": pivots, "qtf": residuals @ q}


def _scipy_covariance(estimate: outcome.Parameters) -> Array:
    """Return the covariance with SciPy's infinities for what can't be estimated."""
    pcov, free = estimate.covariance, ~estimate.is_fixed
    unknown = np.isnan(pcov) & free & free[:, None]
    if unknown.any():
        pcov[unknown] = np.inf
        message = "Covariance of the parameters could not be estimated"
        warn(message, OptimizeWarning)
    return pcov
