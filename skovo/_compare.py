"""The choice between models, judged on the same rows."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import joblib
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skovo._fit.reweighting import NAMED, named_variance, under_noise
from skovo._input import wrappers
from skovo._input.containers import as_columns, as_floats
from skovo._input.estimator import read_fit
from skovo._input.groups import Part
from skovo._input.targets import refuse_targets
from skovo._noise.correlation import generalised_rss
from skovo._noise.counts import Counts
from skovo._noise.variance import in_units, variances
from skovo._optimize.least_squares.fit import LEVERAGE_NEAR_1, Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._problem.data import Data
from skovo._problem.problem import Problem
from skovo._problem.transformed import DevianceProblem
from skovo._regressor import require_regressor
from skovo._result.comparison import ModelComparison, Score
from skovo._result.intervals import EXACT
from skovo._utils.arguments import require
from skovo._utils.numerics import nan_last, quiet
from skovo._utils.types import Array
from skovo.models._model import is_linear, refuse_learner

# The step, as a fraction of y, that gives the slope of a transformation of y.
STEP = 1e-6
# A learned variance function counts as this many parameters, and so does a correlation.
NOISE_PARAMS = 2
FOLDS = 10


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

    The likelihood allows for noise that was found to be uneven or correlated. A model
    behind a transformer that learns from y is scored by cross-validation.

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
        refuse_learner(require_regressor(f"estimators[{name!r}]", estimator).model)
    refuse_targets(y, "`compare_models`")
    X = as_columns(X)
    fits = {
        name: wrappers.fit_copy(estimator, X, y, sample_weight)
        for name, estimator in estimators.items()
    }
    rivals = [_Rival(fit, Part(X, y, sample_weight)) for fit in fits.values()]
    return _compared(fits, rivals)


@quiet
def _compared(fits: dict[Hashable, Any], rivals: list["_Rival"]) -> ModelComparison:
    flagged = np.array([rival.robust.outlier_mask_ for rival in rivals])
    # A part to spare can settle on a spike, which says nothing for that model.
    doubted = flagged | [rival.rows_of_full_leverage() for rival in rivals]
    left_out = flagged.any(axis=0) & doubted.all(axis=0)
    kept = ~left_out & np.all([rival.counted for rival in rivals], axis=0)
    scores = _scores(rivals, kept)
    return ModelComparison(fits, left_out, int(kept.sum()), scores, flagged.sum(axis=1))


def _scores(rivals: list["_Rival"], kept: Array) -> list[Score]:
    """Score the rivals. Those that learn the noise of the same y share one estimate.

    Each one's own would excuse its lack of fit, as correlated or uneven noise. So it is
    that of the rival with the least BIC under even, independent noise.
    """
    plain, total = [rival.score(kept) for rival in rivals], np.count_nonzero(kept)
    bic = [total * np.log(one.rss) + one.n_params * np.log(total) for one in plain]
    sources: dict[Any, _Rival] = {}
    for j in np.argsort(bic, kind="stable"):
        sources.setdefault(rivals[j].noise_key, rivals[j])
    return [
        rival.score(kept, source)
        if (source := sources[rival.noise_key]).has_learned
        else score
        for rival, score in zip(rivals, plain, strict=True)
    ]


class _Rival:
    """A robust fit, which least squares continues on any rows."""

    def __init__(self, fitted: Any, data: Part) -> None:
        self.inner = inner = wrappers.unwrap(fitted, data.X)
        self.fitted, self.given = wrappers.best_of(fitted), data
        self.robust = robust = inner.estimator
        self.target = inner.forward(data.y)
        self.problem, self.data = self._problem(inner.X, robust.params_)
        self.start = self.problem.coordinates.from_params(robust.params_)
        self.counted = self._marked(np.ones(self.problem.n_rows, dtype=bool))
        record = robust._fitted()
        self.noise = record.noise_model
        self.has_learned = robust.noise == "auto" and not self.noise.is_plain
        self.noise_key = robust.noise, record.fingerprint

    def rows_of_full_leverage(self) -> Array:
        """Return the rows that it would fit whatever their y."""
        fit = self._fit(self.problem, self.start, self.robust.inlier_mask_[self.rows])
        return self._marked(fit.mask & (fit.leverages() > LEVERAGE_NEAR_1))

    def score(self, kept: Array, source: "_Rival | None" = None) -> Score:
        """Fit these rows, under the noise that any ``source`` has learned.

        The residuals are scaled so that the logarithm of their sum of squares remains
        the likelihood of the user's y (Box and Cox, 1964).
        """
        problem, mask = self.problem, kept[self.rows]
        sds, correlation, columns, parts = np.ones(len(kept)), None, problem.columns, 0
        if source is not None:
            sds, correlation = source._relative_sds(), source.noise.correlation
            places = np.zeros(len(kept), dtype=int)
            places[source.rows] = np.arange(len(source.rows))
            columns = source.problem.columns.of(places[self.rows])
            parts = (not source.noise.is_even) + (correlation is not None)
            problem = problem.reweighted(1 / sds[self.rows])
        fit = self._fit(problem, self.start, mask)
        # Redundant or penalised columns of a table cost less than a parameter each.
        count = fit.n_decided if is_linear(self.robust.model) else problem.n_free
        if (total := fit.mask.sum()) < kept.sum():
            return Score(count, NOISE_PARAMS * parts, np.inf)
        (rows,) = np.nonzero(mask)
        if counts := Counts.of(problem, self.robust.noise):
            means = problem.fitted(problem.residuals(fit.theta))[rows]
            return Score(count, 0, counts.subset(rows).as_sum_of_squares(means))
        errors, basis, columns = fit.residuals[rows], fit.basis(rows), columns.of(rows)
        penalty = max(fit.rss - errors @ errors, 0.0)
        if self._learns_from_y:
            # Held-out errors exceed a fit's own by this factor, which the count pays.
            errors = self._held_out(kept, sds)[rows] * (1 - count / total)
        if self._learns_from_y or problem.penalty is not None:
            basis = basis[:, :0]
        rss = generalised_rss(correlation, columns, errors, basis) + penalty

        variance = named_variance(problem, fit, self.robust.noise)
        y, back = self.data.y[mask], self.inner.backward
        step = STEP * (np.abs(y) + (np.abs(y).mean() or 1.0))
        stretch = np.abs(back(y + step) - back(y - step)) / (2 * step)
        sizes = (stretch * sds[self.rows][mask]) ** 2
        logs = np.log(sizes * variances(problem, fit.theta, variance)[mask]).sum()
        logs += correlation.log_determinant(columns) if correlation else 0.0
        # Exact fits differ only by rounding, and must tie.
        rss = max(rss, np.sum((EXACT * problem.target[mask]) ** 2))
        rss *= problem.unit**2 * np.exp(logs / total)
        return Score(count, NOISE_PARAMS * parts, float(nan_last(rss)))

    @property
    def rows(self) -> Array:
        """The place among the rows given of each of the problem's."""
        return self.data.rows

    def _relative_sds(self) -> Array:
        """Return the noise at each row given, over that of a typical one."""
        problem, sds = self.problem, np.ones(len(self.counted))
        variance = in_units(self.noise.variance, 1 / problem.y_unit)
        noise = self.noise._replace(variance=variance)
        sds[self.rows] = np.nan_to_num(noise.relative_sds(problem, self.start), nan=1.0)
        return sds

    @cached_property
    def _learns_from_y(self) -> bool:
        """Whether X, as it reaches the regressor, changes with the order of y."""
        if self.fitted is self.robust:
            return False
        y = as_floats(self.given.y).ravel()
        shuffled = y.copy()
        shuffled[self.rows] = np.roll(y[self.rows], 1)
        return joblib.hash(self._inputs(y)) != joblib.hash(self._inputs(shuffled))

    def _held_out(self, kept: Array, sds: Array) -> Array:
        """Return each row's residual from wrappers and a fit that never saw its y.

        That y is hidden and its row stays, since an encoder may refuse new categories.
        """
        y, errors = as_floats(self.given.y).ravel(), np.zeros(len(kept))
        folds = np.full(len(kept), -1)
        folds[self.rows] = np.arange(len(self.rows)) % FOLDS
        for fold in range(FOLDS):
            is_held, is_seen = folds == fold, kept & (folds != fold)
            hidden = np.where(is_held, np.quantile(y[is_seen], 0.5, method="lower"), y)
            start = None if is_linear(self.robust.model) else self.robust.params_
            problem, data = self._problem(self._inputs(hidden), start)
            problem, rows = problem.reweighted(1 / sds[data.rows]), data.rows
            theta = np.zeros(problem.n_free) if start is None else problem.starts[0]
            fit = self._fit(problem, theta, is_seen[rows])
            errors[rows[is_held[rows]]] = fit.residuals[is_held[rows]]
        return errors[self.rows]

    def _inputs(self, y: Array) -> Any:
        """Return X as it reaches the regressor, from wrappers fitted to this y."""
        X, _, weights = self.given
        return wrappers.fit_wrappers(self.fitted, X, y, weights)[1].data_[0]

    @quiet
    def _problem(self, X: Any, start: Array | None) -> tuple[Problem, Data]:
        again = clone(self.robust).set_params(p0=start, alpha=self.robust.alpha_)
        model, data = read_fit(again, X, self.target, self.given.weights)
        return model.problem(data).with_edges().within_limits(1.0), data

    def _fit(self, problem: Problem, start: Array, mask: Array) -> Fit:
        start, noise = problem.clip(start), self.robust.noise
        if noise not in NAMED:
            return problem.least_squares(start, mask, TIGHT)
        fit = DevianceProblem(problem, noise).least_squares(start, mask)
        return under_noise(problem, fit, named_variance(problem, fit, noise), noise)

    def _marked(self, mask: Array) -> Array:
        """Return a mask of the problem's rows as one of the rows given."""
        return self.data.outlier_mask(~mask)
