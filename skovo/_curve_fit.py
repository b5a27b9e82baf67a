"""SciPy's ``curve_fit``, made robust."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from skovo._fit.reweighting import WEIGHING
from skovo._fit.robust_fit import robust_fit
from skovo._fit.stages import Solution
from skovo._input import scipy_call, scipy_data, settings
from skovo._input.family import check_link, check_range
from skovo._input.x_errors import refuse_with_x_errors
from skovo._problem.link import linked
from skovo._result.build import result_of
from skovo._result.notes import ALWAYS_WARNED, DOUBTFUL_FLAGS, ON_ROWS, warn_of
from skovo._result.result import Result
from skovo._utils.numerics import quiet
from skovo._utils.types import Array
from skovo._utils.warnings import warn
from skovo.models._model import as_model


@quiet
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
    sigma_x: ArrayLike | None = None,
    full_output: bool = False,
    nan_policy: str | None = None,
    maxfev: int | None = None,
    n_outliers: int | float | str = "auto",
    false_discovery_rate: float = 0.01,
    noise: str = "auto",
    link: str = "identity",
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
    sigma_x : float or array-like of shape (M,), optional
        The standard deviation of each x, for an ``f`` of one variable; 0 means exact.
        The fit is then orthogonal distance regression. Without ``absolute_sigma`` only
        its ratio to ``sigma`` matters, and the default ``sigma`` is 1.
    full_output : bool, default=False
        Also return ``infodict``, ``mesg`` and ``ier``.
    nan_policy : {None, "raise", "omit"}, optional
        ``"omit"`` leaves out the points with NaN in ``ydata``, ``sigma`` or ``xdata``;
        of a table, only the columns that ``f`` reads count. ``f`` still gets every
        point that has an x.
    maxfev : int, optional
        Most evaluations in the final least-squares solve, at one more than the number
        of parameters an iteration. ``max_nfev`` limits its iterations instead.
    noise, link
        As for `OVORegressor`. Under ``"binomial"``, ``sigma`` is 1/√trials.
    n_outliers, false_discovery_rate, n_starts, n_jobs, random_state, verbose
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
    how = settings.check_settings(
        n_outliers=n_outliers,
        false_discovery_rate=false_discovery_rate,
        noise=noise,
        absolute_sigma=bool(absolute_sigma),
        n_starts=n_starts,
        n_jobs=n_jobs,
        random_state=random_state,
        verbose=verbose,
    )
    options = scipy_call.check_options(method, jac, maxfev, kwargs)
    curve, read = as_model(f), scipy_data.read_x(xdata)
    check_link(link, curve)
    if sigma_x is not None:
        refuse_with_x_errors(True, 1, noise=noise, link=link)
    curve, jac = linked(curve, options.jac, link)
    p0, options = scipy_call.flat_start(p0), options._replace(jac=jac)
    ydata = scipy_call.spread_ydata(curve, read[0], ydata, p0, bounds)
    at_start = partial(scipy_call.values_at_start, curve, read[0], p0, bounds)
    points = scipy_data.check_points(
        xdata, read, ydata, sigma, sigma_x, check_finite, nan_policy, at_start
    )
    is_correlated = points.covariance is not None
    if is_correlated and (n_outliers != 0 or noise in WEIGHING):
        raise ValueError(
            "`sigma` is a full covariance matrix: correlated errors mix the points, so "
            "no single one can be trimmed or reweighted. Set n_outliers=0 and leave "
            "`noise` alone, or give np.sqrt(np.diag(sigma)) if the correlations are "
            "weak."
        )
    check_range(points.data, noise, link)
    model, data, counted = scipy_call.read_call(
        curve, points, p0, bounds, options, link=link, is_proportion=noise == "binomial"
    )
    solution = robust_fit(model, data, how)
    if not solution.fit.converged:
        limit = options.curve.most_iterations(solution.problem.n_free)
        raise RuntimeError(
            "Optimal parameters not found: least squares on the inliers did not "
            f"converge in {limit} iterations. Raise `maxfev`, give "
            "a better `p0`, or bound the parameters."
        )

    result = result_of(solution, f)
    # With correlated errors, the rows of the problem are mixtures of the points.
    hidden = ON_ROWS if is_correlated else ()
    doubts = {code: text for code, text in result.notes.items() if code not in hidden}
    warn_of(doubts, solution, ALWAYS_WARNED + DOUBTFUL_FLAGS)
    popt, pcov = result.params, _scipy_covariance(result)
    if not full_output:
        return popt, pcov
    fvec, problem = np.zeros(data.n_given), solution.problem
    fvec[data.rows] = problem.residuals(solution.theta) * problem.unit
    infodict: dict[str, Any] = {
        "outlier_mask": result.outlier_mask,
        "fvec": fvec[points.present],
    }
    infodict |= _minpack_factors(solution) | {"nfev": counted.calls, "notes": doubts}
    flagged = np.count_nonzero(result.outlier_mask)
    return popt, pcov, infodict, f"Converged, with {flagged} outliers.", 1


def _minpack_factors(solution: Solution) -> dict[str, Any]:
    """Return the pivoted QR factorisation of the Jacobian, as MINPACK lays it out."""
    problem, rows = solution.problem, np.flatnonzero(solution.inliers)
    rows = rows[np.argsort(solution.data.rows[rows])]
    residuals = problem.residuals(solution.theta)[rows] * problem.unit
    derivatives = np.nan_to_num(problem.jacobian(solution.theta, rows)[rows])
    _, form = solution.model.reported(problem, solution.theta)
    q, r, pivots = qr(
        derivatives
        @ (problem.coordinates.inverse_at(solution.theta) * problem.unit)
        @ form.matrix.T,
        mode="economic",
        pivoting=True,
    )
    fjac = np.zeros((len(pivots), len(rows)))
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": pivots, "qtf": residuals @ q}


def _scipy_covariance(result: Result) -> Array:
    """Return the covariance with SciPy's infinities for what can't be estimated."""
    pcov, free = result.covariance, np.less(*result.box)
    unknown = np.isnan(pcov) & free & free[:, None]
    if unknown.any():
        pcov[unknown] = np.inf
        message = "Covariance of the parameters could not be estimated"
        warn(message, OptimizeWarning)
    return pcov
