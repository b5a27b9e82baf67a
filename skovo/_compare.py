"""The choice between models, judged on the same rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skovo._arguments import require
from skovo._fitting import weighting
from skovo._inputs import wrappers
from skovo._inputs.containers import as_columns
from skovo._inputs.groups import Part
from skovo._inputs.members import bounded_task
from skovo._least_squares.fit import UNCHECKED, Fit
from skovo._noise.variance import Constant, variances
from skovo._numerics import nan_last
from skovo._regressor import require_regressor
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
    the others by least squares, so none wins by flagging what it can't fit. Nor does
    one win by spending a part on a spike: a row that it would fit whatever its y counts
    as flagged, if another model flags it.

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
    rivals = [_Rival(fit, X, y, sample_weight) for fit in fits.values()]
    flagged = np.array([rival.robust.outlier_mask_ for rival in rivals])
    with np.errstate(all="ignore"):
        # A part to spare can settle on a spike, which says nothing for that model.
        doubted = flagged | [rival.unchecked_rows() for rival in rivals]
        left_out = flagged.any(axis=0) & doubted.all(axis=0)
        kept = ~left_out & np.all([rival.counted for rival in rivals], axis=0)
        counts, sums = zip(*(rival.score(kept) for rival in rivals), strict=True)
    scores = np.array(counts), np.array(sums), flagged.sum(axis=1)
    return ModelComparison(fits, left_out, int(kept.sum()), *scores)


class _Rival:
    """A robust fit, which least squares continues on any rows."""

    def __init__(self, fitted: Any, X: Any, y: Any, weights: Any) -> None:
        self.inner = inner = wrappers.unwrap(fitted, X)
        self.robust = robust = inner.estimator
        again = clone(robust).set_params(p0=robust.params_, alpha=robust.alpha_)
        task = bounded_task(again, Part(inner.X, inner.forward(y), weights))
        self.problem, self.response = task.problem.within_limits(1.0), task.response
        self.start = self.problem.coordinates.from_params(robust.params_)
        self.counted = self._marked(np.ones(self.problem.n_rows, dtype=bool))

    def unchecked_rows(self) -> Array:
        """Return the rows that it would fit whatever their y."""
        fit = self._fit(self.robust.inlier_mask_)
        return self._marked(fit.mask & (fit.leverages() > UNCHECKED))

    def score(self, kept: Array) -> tuple[int, float]:
        """Return the count of parameters, and the least sum of squares on these rows.

        Under a named noise or a transformed y, the residuals are scaled so that the
        logarithm of the sum remains the likelihood of the user's y (Box and Cox, 1964).
        """
        problem, fit = self.problem, self._fit(kept)
        # Redundant or penalised columns of a table cost less than a parameter each.
        count = problem.n_free if problem.has_local_minima else fit.n_decided
        if fit.mask.sum() < kept.sum():
            return count, np.inf
        variance = weighting.named_variance(problem, fit, self.robust.noise)
        y, back = self.response.y[fit.mask], self.inner.backward
        step = STEP * (np.abs(y) + (np.abs(y).mean() or 1.0))
        stretch = np.abs(back(y + step) - back(y - step)) / (2 * step)
        sizes = stretch**2 * variances(problem, fit.theta, variance)[fit.mask]
        # Exact fits differ only by rounding, and must tie.
        least = np.sum((EXACT * problem.target[fit.mask]) ** 2)
        unit = problem.unit**2 * np.exp(np.log(sizes).mean())
        return count, float(nan_last(max(fit.rss, least) * unit))

    def _fit(self, kept: Array) -> Fit:
        problem, noise = self.problem, self.robust.noise
        fit = problem.least_squares(problem.clip(self.start), kept[self.response.rows])
        if noise in weighting.NAMED:
            return weighting.reweighted_fit(problem, fit, Constant(), noise)
        return fit

    def _marked(self, mask: Array) -> Array:
        """Return a mask of the problem's rows as one of the rows given."""
        return self.response.outlier_mask(~mask)
