"""Rank the rows of a table by how badly they fit, and say what kind each is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skovo._inference import mahalanobis
from skovo._input import wrappers
from skovo._input.containers import as_floats, row_labels
from skovo._input.table import Table, check_table, with_gaps
from skovo._input.text import refuse_text_and_dates
from skovo._problem.adequacy import FAMILY_LEVEL
from skovo._problem.fingerprint import checksum, has_sums
from skovo._regressor import OVORegressor
from skovo._result.bands import Band, row_sds, scores_of
from skovo._result.result import Result
from skovo._result.summary import import_pandas
from skovo._utils.arguments import require
from skovo._utils.numerics import magnitudes, quiet
from skovo._utils.types import Array
from skovo.models._model import is_linear

# Rows that the fit never saw are flagged outside this interval: 1 in 1,000 clean ones.
NEW_ROW_CONFIDENCE = 0.999
KINDS = np.array(
    ["regular", "vertical outlier", "good leverage", "bad leverage", "left out"],
    dtype=object,
)
COLUMNS: tuple[str, ...] = (
    "residual",
    "standardized",
    "distance",
    "pvalue",
    "flagged",
    "kind",
)
COLUMNS += ("observed", "predicted")


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` finds, with an entry for each row given.

    A row that is masked, incomplete or of weight 0 has NaN, and the kind "left out".

    Attributes
    ----------
    residual : ndarray
        Observed minus predicted, in the units of y.
    standardized : ndarray
        The residual over its own standard deviation, which allows for the row's weight,
        for uneven noise and for the error of the fit. Under skewed or heavy-tailed
        noise, the Gaussian deviate with the same tail area.
    distance : ndarray
        How far the row is from the bulk of X, as the regressor sees X. Around a
        scikit-learn regressor, how far its prediction is from the others.
    pvalue : ndarray
        The probability that a good row would lie as far from the fit. It is two-sided,
        and not adjusted for the number of rows.
    flagged : ndarray of bool
        ``outlier_mask_`` on the training rows; on others, a p-value under 0.001.
    kind : ndarray of str
        A row is bad if it is flagged or beyond ``residual_cutoff``. A bad row is
        ``"bad leverage"`` beyond ``distance_cutoff``, and else a ``"vertical
        outlier"``. The others are ``"good leverage"`` and ``"regular"``.
    residual_cutoff, distance_cutoff : float
        The limits on ``abs(overall)`` and on ``distance``.
    index : pandas.Index or None
        The labels of the rows, if X or y had any.
    observed, predicted : ndarray
        y, and the fit at each row in the same units. Around a scikit-learn regressor,
        that at a training row was made without the row.
    overall : ndarray
        ``standardized`` for the row as a whole. With several targets, the deviate that
        has the tail area of the row's Mahalanobis distance.
    targets : tuple of str
        The names of several targets. ``residual``, ``standardized``, ``observed`` and
        ``predicted`` then have a column for each.
    """

    residual: Array
    standardized: Array
    distance: Array
    pvalue: Array
    flagged: Array
    kind: Array
    residual_cutoff: float
    distance_cutoff: float
    index: Any
    observed: Array
    predicted: Array
    overall: Array
    targets: tuple[str, ...]

    @property
    def ranking(self) -> Array:
        """The positions of the rows, with the worst fitted first."""
        return np.argsort(-np.abs(self.overall), kind="stable")

    def to_frame(self) -> Any:
        """Return the arrays as a table.

        Returns
        -------
        pandas.DataFrame
            The rows in the order given, with their index. ``.iloc[ranking]`` puts the
            worst first. Several targets have columns such as ``y1_residual``.
        """
        columns = {}
        for name in COLUMNS:
            if (values := getattr(self, name)).ndim == 1:
                columns[name] = values
            else:
                names = (f"{target}_{name}" for target in self.targets)
                columns |= dict(zip(names, values.T, strict=True))
        return import_pandas().DataFrame(columns, index=self.index)


@quiet
def diagnose(
    estimator: Any, X: Any, y: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Diagnosis:
    """Say how far each row lies from the fit and from the bulk of X.

    Parameters
    ----------
    estimator : OVORegressor
        The fitted model, alone or in a Pipeline, a search or a
        TransformedTargetRegressor.
    X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
        The inputs: those given to ``fit``, in the same order, or new ones.
    y : array-like of shape (n_samples,)
        The observations.
    sample_weight : array-like of shape (n_samples,), optional
        Their precisions, in the units of those given to ``fit``.

    Returns
    -------
    Diagnosis
        Arrays with an entry for each row, and ``to_frame()``.

    See Also
    --------
    skovo.plot.OutlierMapDisplay : The same as a picture.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor, diagnose
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 1, (50, 2))
    >>> X[:2] += 5
    >>> y = X.sum(axis=1) + rng.normal(0, 0.1, 50)
    >>> y[1:3] -= 8
    >>> diagnose(OVORegressor().fit(X, y), X, y).kind[:4].tolist()
    ['good leverage', 'bad leverage', 'vertical outlier', 'regular']
    """
    rows = scored_rows(estimator, X, y, sample_weight)
    regressor, table = rows.inner.estimator, rows.table
    counted, among = table.counted, table.counted[table.has_x]
    used = table.X if among.all() else table.X[among]
    distance, farthest = _distances(regressor, used, rows.is_training)
    distance, sizes = with_gaps(distance, counted), with_gaps(rows.sizes, counted)
    flagged = with_gaps(rows.flagged, counted) == 1
    is_bad = flagged | (magnitudes(sizes) > rows.cutoff)
    kinds = np.where(counted, is_bad + 2 * (distance > farthest), -1)
    observed = with_gaps(as_floats(y).reshape(table.y.shape)[counted], counted)
    predicted = with_gaps(rows.inner.backward(rows.fitted), counted)
    return Diagnosis(
        observed - predicted,
        with_gaps(rows.scores, counted),
        distance,
        rows.result.pvalues(sizes),
        flagged,
        KINDS[kinds],
        rows.cutoff,
        farthest,
        row_labels(X, y),
        observed,
        predicted,
        sizes,
        rows.result.targets,
    )


class ScoredRows(NamedTuple):
    """A table as the regressor sees it. The arrays have the rows that count."""

    inner: wrappers.Inner
    # It has the errors in x of the table's own rows, if they are known.
    result: Result
    table: Table
    is_training: bool
    fitted: Array
    # The Gaussian score of each y, and of each row.
    scores: Array
    sizes: Array
    cutoff: float
    flagged: Array


def scored_rows(estimator: Any, X: Any, y: Any, weights: Any) -> ScoredRows:
    """Score the rows. Those of training keep their flags, and others are tested."""
    inner, table, is_training = _seen_rows(estimator, X, y, weights)
    regressor, result = inner.estimator, inner.estimator._fitted()
    has_x, among = table.has_x, table.counted[table.has_x]
    weights = None if table.weights is None else table.weights[has_x]
    if is_training and result.own_x_errors is not None:
        result = result._replace(x_errors=result.own_x_errors[has_x])
    is_fitted = is_training and regressor.inlier_mask_[has_x]
    found = scores_of(result, table.X, table.y[has_x], weights, is_fitted)
    scores, sizes = (one[among] for one in found)
    level = 1 - NEW_ROW_CONFIDENCE
    cutoff = result.t(1 - min(level, FAMILY_LEVEL / len(sizes) if is_training else 1))
    flagged = magnitudes(sizes) > cutoff
    if is_training:
        flagged = regressor.outlier_mask_[table.counted]
    fitted = result.by_target(lambda one: one.predictor.predict(table.X, one.params))
    return ScoredRows(
        inner, result, table, is_training, fitted[among], scores, sizes, cutoff, flagged
    )


def _seen_rows(
    estimator: Any, X: Any, y: Any, weights: Any
) -> tuple[wrappers.Inner, Table, bool]:
    """Return the regressor, the rows as it sees them, and if it was fitted to those."""
    inner = unwrap(estimator, X)
    regressor, result = inner.estimator, inner.estimator._fitted()
    refuse_text_and_dates("y", y)
    dense, target = regressor._needs_dense(), y if y is None else inner.forward(y)
    table = check_table(regressor, inner.X, target, weights, reset=False, dense=dense)
    is_training = result.fingerprint == checksum(table.y) and (
        result.x_sums is None
        or has_sums(table.X, result.x_sums)
        or wrappers.cross_fits(estimator)
    )
    if is_training and result.held_out is not None:
        held_out = result.held_out[table.has_x, None]
        table = table._replace(X=np.where(np.isnan(held_out), table.X, held_out))
    return inner, table, is_training


def unwrap(estimator: Any, X: Any) -> wrappers.Inner:
    """Return the fitted regressor inside any wrappers, and X as it reaches it."""
    inner = wrappers.unwrap(estimator, X)
    require(
        isinstance(inner.estimator, OVORegressor),
        "estimator",
        inner.estimator,
        "a fitted OVORegressor, alone or in a Pipeline, search or "
        "TransformedTargetRegressor",
    )
    check_is_fitted(inner.estimator)
    return inner


def _distances(
    regressor: OVORegressor, X: Any, is_training: bool
) -> tuple[Array, float]:
    """Return each row's distance from the training rows, and its cut-off."""
    result = regressor._fitted()
    if result.held_out is not None:
        seen = result.held_out[~np.isnan(result.held_out), None]
        return mahalanobis.robust_distances(seen, X)
    if is_training or not (is_linear(result.model) or result.profile):
        return mahalanobis.robust_distances(X, X)
    if result.profile is not None:
        return mahalanobis.robust_distances(
            result.profile[0].reshape(-1, X.shape[1]), X
        )
    # A line keeps no rows, but the leverage of a row follows their spread.
    result = result.of_target(0) if result.targets else result
    band, params = Band(result), result.params
    if result.leverage_factor is None:
        leverages = (band.stderr(X) / row_sds(result, X, result.means(X), None)) ** 2
    else:
        leverages = band.model.stderr(X, params, result.leverage_factor) ** 2
    count = result.n_rows - regressor.n_outliers_ or len(regressor.inlier_mask_)
    has_intercept = len(params) > X.shape[1]
    decided = count - result.chi2[1] if result.chi2 else len(params)
    squares = np.fmax(count * leverages - has_intercept, 0)
    return np.sqrt(squares), mahalanobis.new_row_cutoff(decided - has_intercept, count)
