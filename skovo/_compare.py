"""The choice between models, judged on the same rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skovo._arguments import require
from skovo._inputs import parameters, wrappers
from skovo._inputs.data import check_table
from skovo._inputs.groups import as_columns, rows_of
from skovo._regressor import OVORegressor, require_regressor
from skovo._report import prediction
from skovo._report.comparison import ModelComparison
from skovo._report.intervals import EXACT
from skovo._typing import Array

# The step, as a share of y, that gives the slope of a transformation of y.
STEP = 1e-6


def compare_models(
    estimators: Mapping[Hashable, Any],
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
) -> ModelComparison:
    """Fit several models, and say which the data support.

    Only the rows that every model flags are left out. Each model is then fitted to all
    the others by least squares, so none wins by flagging what it can't fit.

    Parameters
    ----------
    estimators : dict
        An OVORegressor for each name, alone or in a Pipeline, a search or a
        TransformedTargetRegressor. They are not changed.
    X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
        The inputs. A vector counts as one column.
    y : array-like of shape (n_samples,)
        The observations.
    sample_weight : array-like of shape (n_samples,), optional
        Precisions, as in `OVORegressor.fit`.

    Returns
    -------
    ModelComparison
        The name of the ``best`` model, the fits, and a table of the criteria.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor, compare_models
    >>> t = np.linspace(0, 10, 60)
    >>> y = np.random.default_rng(0).normal(3 * np.exp(-2 * t) + np.exp(-t / 4), 0.02)
    >>> y[30] += 2
    >>> models = {"one": "exponential", "two": "exponential + exponential"}
    >>> found = compare_models({k: OVORegressor(m) for k, m in models.items()}, t, y)
    >>> found.best, np.flatnonzero(found.outlier_mask)
    ('two', array([30]))
    """
    holds = isinstance(estimators, Mapping) and len(estimators) > 0
    remedy = "a dict such as {'one peak': OVORegressor('gaussian'), ...}"
    require(holds, "estimators", estimators, remedy)
    for name, estimator in estimators.items():
        require_regressor(f"estimators[{name!r}]", estimator)
    X = as_columns(X)
    fits = {
        name: wrappers.fit_copy(estimator, X, y, sample_weight)
        for name, estimator in estimators.items()
    }
    inners = [wrappers.unwrap(fit, X) for fit in fits.values()]
    flags = np.all([inner.estimator.outlier_mask_ for inner in inners], axis=0)
    tables = [
        check_table(
            one.estimator,
            one.X,
            one.forward(y),
            sample_weight,
            reset=False,
            dense=False,
        )
        for one in inners
    ]
    kept = ~flags & np.all([table.counted for table in tables], axis=0)
    weights = kept * (1.0 if tables[0].weights is None else tables[0].weights)
    scores = [
        _least_squares(inner, table.y, weights)
        for inner, table in zip(inners, tables, strict=True)
    ]
    counts, sums = map(np.array, zip(*scores, strict=True))
    return ModelComparison(fits, flags, int(kept.sum()), counts, sums)


def _least_squares(
    inner: wrappers.Inner, y: Array, weights: Array
) -> tuple[int, float]:
    """Return a model's count of parameters, and its least sum of squares on these rows.

    Under a named noise or a transformed y, the residuals are scaled so that the
    logarithm of the sum remains the likelihood of the user's y (Box and Cox, 1964).
    """
    robust: OVORegressor = inner.estimator
    rows = np.flatnonzero(weights)
    plain = clone(robust).set_params(n_outliers=0, refit=True)
    record = plain.fit(inner.X, y, sample_weight=weights)._fitted()
    X, y, roots = rows_of(as_columns(inner.X), rows), y[rows], np.sqrt(weights[rows])
    numbers = check_table(plain, X, y, None, reset=False, dense=True).X
    step = STEP * (np.abs(y) + np.abs(y).mean())
    stretch = (inner.backward(y + step) - inner.backward(y - step)) / (2 * step)
    sums = []
    with np.errstate(all="ignore"):
        # A new search may miss the basin that the robust fit has found.
        for fitted in (plain.predict(X), robust.predict(X)):
            noise = prediction.relative_noise(record, numbers, fitted)
            unit = np.exp(np.log(np.abs(stretch) * noise).mean())
            # Exact fits differ only by rounding, and must tie.
            errors = np.maximum(np.abs(fitted - y), EXACT * np.abs(y).max())
            sums.append(np.sum((errors * roots / noise * unit) ** 2))
    count = np.count_nonzero(record.box[0] < record.box[1])
    if parameters.is_linear(record.model) and record.chi2 is not None:
        # Redundant or penalised columns cost less than a parameter each.
        count = len(rows) - record.chi2[1]
    return int(count), float(np.fmin.reduce(sums, initial=np.inf))
