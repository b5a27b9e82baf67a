"""The fit at each count of outliers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from skovo._fit.path import trace
from skovo._fit.robust_fit import robust_fit, within_bounds
from skovo._fit.stages import UNSETTLED
from skovo._input import settings
from skovo._input.estimator import read_fit
from skovo._input.targets import refuse_targets
from skovo._input.wrappers import fit_wrappers
from skovo._regressor import OVORegressor
from skovo._result.build import squared_units
from skovo._utils.arguments import is_auto, require
from skovo._utils.numerics import quiet
from skovo._utils.warnings import warn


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
        Counts or fractions. The default runs from 0 to nearly half of the rows: every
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
    refuse_targets(y, "`outlier_path`")
    _, listener = fit_wrappers(estimator, X, y, sample_weight)
    estimator, (X, y, sample_weight) = listener.estimator, listener.data_
    require(isinstance(estimator, OVORegressor), "estimator", estimator, remedy)
    return _traced(estimator, X, y, sample_weight, _check_levels(n_outliers))


@quiet
def _traced(
    estimator: Any, X: Any, y: Any, weights: Any, levels: list[Any] | None
) -> Bunch:
    how = settings.estimator_settings(estimator, n_outliers="auto")
    model, data = read_fit(estimator, X, y, weights)
    if how.chooses_alpha:
        # Order values compare only under one penalty.
        model = robust_fit(model, data, how).model
    found = within_bounds(
        model,
        lambda one: trace(one.problem(data), levels, how),
        lambda found: (found.problem, found.thetas + found.raw_thetas),
    )
    if len(found.unfinished):
        warn(
            f"The solver did not converge for n_outliers in {found.unfinished}, and "
            "the best points found are used. Raise `max_iter`.",
            ConvergenceWarning,
        )
    if not found.converged:
        warn(UNSETTLED, ConvergenceWarning)
    return Bunch(
        n_outliers=found.counts,
        order_values=squared_units(found.order_values, found.problem),
        params=np.array(
            [model.reported(found.problem, theta)[0] for theta in found.thetas]
        ),
        outlier_masks=np.array([data.outlier_mask(kept) for kept in found.inliers]),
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
        "a sequence of counts or fractions, such as range(10)",
    )
    for level in levels:
        settings.check_trimming(level)
    return levels
