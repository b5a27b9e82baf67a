"""The fit at each count of outliers."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from skovo import _tuned
from skovo._arguments import is_auto, require
from skovo._bounded import within_bounds
from skovo._fitting import path
from skovo._inputs import settings
from skovo._inputs.problems import estimator_task
from skovo._inputs.wrappers import fit_wrappers
from skovo._regressor import OVORegressor
from skovo._report.notes import UNSETTLED
from skovo._report.outcome import reported, squared_units
from skovo._warnings import warn


def outlier_path(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    n_outliers: Any = None,
    *,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """Fit each count of outliers, sharing the search between them.

    The order value falls sharply once the count covers the bad rows.

    Parameters
    ----------
    estimator : OVORegressor, or a Pipeline or TransformedTargetRegressor round one
        The model and its settings; its ``n_outliers`` is ignored. It is not changed.
        With ``alpha="auto"``, every count gets the penalty that ``"auto"`` would.
    X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
        The inputs.
    y : array-like of shape (n_samples,)
        The observations.
    n_outliers : sequence of int or float, optional
        Counts or shares. The default runs from 0 to nearly half of the rows: every
        count, or about 25 of them on many rows, closest where the outlier test points.
    sample_weight : array-like of shape (n_samples,), optional
        Precisions, as in `OVORegressor.fit`. Under metadata routing they go to the
        steps that requested them.

    Returns
    -------
    sklearn.utils.Bunch
        n_outliers : ndarray of shape (n_counts,)
            The counts, rising.
        order_values : ndarray of shape (n_counts,)
            The order value at each count. It never rises.
        params : ndarray of shape (n_counts, n_params)
            The ``params_`` at each count.
        outlier_masks : ndarray of bool, shape (n_counts, n_samples)
            The rows flagged at each count.
        largest_drop : int
            The count at which the order value falls by the largest factor. Where the
            default counts skip some, that is the factor for each row trimmed.

    Examples
    --------
    >>> from skovo import OVORegressor, outlier_path
    >>> from skovo.datasets import load_serology
    >>> X, y = load_serology(contaminated=True, return_X_y=True)
    >>> outlier_path(OVORegressor("farrington"), X, y).largest_drop
    4
    """
    remedy = "an OVORegressor, alone or in a Pipeline or TransformedTargetRegressor"
    _, listener = fit_wrappers(estimator, X, y, sample_weight)
    estimator, (X, y, sample_weight) = listener.estimator, listener.data_
    require(isinstance(estimator, OVORegressor), "estimator", estimator, remedy)
    levels = _check_levels(n_outliers)
    how = settings.estimator_settings(estimator)
    task = estimator_task(estimator, X, y, sample_weight)
    if task.at_alpha is not None:
        # Order values compare only under one penalty.
        task = task.at_alpha(_tuned.solve(task, "auto", deepcopy(how))[0].alpha)
    counts = None
    if levels is not None:
        counts = np.unique(
            [settings.outlier_count(level, task.problem) for level in levels]
        )
    task, found = within_bounds(
        task,
        lambda problem: path.trace(problem, counts, how),
        lambda found: [*found.thetas, *found.raw_thetas],
    )
    if len(found.unfinished):
        warn(
            f"The solver did not converge for n_outliers in {found.unfinished}, and "
            "the best points found are used. Raise `max_iter`.",
            ConvergenceWarning,
        )
    if not found.is_settled:
        warn(UNSETTLED, ConvergenceWarning)
    return Bunch(
        n_outliers=found.counts,
        order_values=squared_units(found.order_values, task.problem),
        params=np.array([reported(task, theta)[0] for theta in found.thetas]),
        outlier_masks=np.array(
            [task.response.outlier_mask(kept) for kept in found.inliers]
        ),
        largest_drop=found.largest_drop,
    )


def _check_levels(n_outliers: Any) -> list[Any] | None:
    if n_outliers is None:
        return None
    levels = list(n_outliers) if np.iterable(n_outliers) else []
    holds = levels and not isinstance(n_outliers, str) and not any(map(is_auto, levels))
    require(
        holds,
        "n_outliers",
        n_outliers,
        "a sequence of counts or shares, such as range(10)",
    )
    for level in levels:
        settings.check_trimming(level)
    return levels
