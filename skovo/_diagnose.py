"""Rank the rows of a table by how badly they fit, and say what kind each is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skovo._arguments import require
from skovo._inference import remoteness
from skovo._inputs import wrappers
from skovo._inputs.containers import as_floats, row_labels
from skovo._inputs.data import Table, check_table
from skovo._inputs.fingerprint import checksum, has_sums
from skovo._inputs.missing import with_gaps
from skovo._inputs.parameters import is_linear
from skovo._inputs.text import refuse_text_and_dates
from skovo._numerics import magnitudes
from skovo._regressor import OVORegressor
from skovo._report import prediction
from skovo._report.bands import Band
from skovo._report.summary import import_pandas
from skovo._typing import Array

# Rows that the fit never saw are flagged outside this interval: 1 in 1,000 clean ones.
NEW_ROW_CONFIDENCE = 0.999
# The chance that some row of clean training data lies beyond the cut-off.
FALSE_ALARM = 0.05
KINDS = np.array(
    ["regular", "vertical outlier", "good leverage", "bad leverage", "left out"],
    dtype=object,
)
COLUMNS = ("residual", "standardized", "distance", "pvalue", "flagged", "kind")
# A kept row's residual has at least this share of the variance of its noise.
LEAST_SPARE = 1e-6


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `diagnose` finds, with an entry for each row given.

    A row that is masked, incomplete or of weight 0 has NaN, and the kind "left out".

    Attributes
    ----------
    residual : ndarray
        Observed minus predicted, in the units of y.
    standardized : ndarray
        The residual over its own deviation, which allows for the row's weight, for
        uneven noise and for the error of the fit.
    distance : ndarray
        How far the row is from the bulk of X, as the regressor sees X.
    pvalue : ndarray
        The chance that a good row would lie as far from the fit. It is two-sided, and
        not adjusted for the number of rows.
    flagged : ndarray of bool
        ``outlier_mask_`` on the training rows; on others, a p-value under 0.001.
    kind : ndarray of str
        A row is bad if it is flagged or beyond ``residual_cutoff``. A bad row is
        ``"bad leverage"`` beyond ``distance_cutoff``, and else a ``"vertical
        outlier"``. The others are ``"good leverage"`` and ``"regular"``.
    residual_cutoff, distance_cutoff : float
        The limits on ``abs(standardized)`` and on ``distance``.
    index : pandas.Index or None
        The labels of the rows, if X or y had any.
    """

    residual: Array
    standardized: Array
    distance: Array
    pvalue: Array
    flagged: Array
    kind: Array
    residual_cutoff: float
    distance_cutoff: float
    index: Any = None

    @property
    def ranking(self) -> Array:
        """The positions of the rows, with the worst fitted first."""
        return np.argsort(-np.abs(self.standardized), kind="stable")

    def to_frame(self) -> Any:
        """Return the six arrays as a table.

        Returns
        -------
        pandas.DataFrame
            The rows in the order given, with their index. ``.iloc[ranking]`` puts the
            worst first.
        """
        columns = {name: getattr(self, name) for name in COLUMNS}
        return import_pandas().DataFrame(columns, index=self.index)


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
    inner, table, is_training = seen_rows(estimator, X, y, sample_weight)
    regressor, record = inner.estimator, inner.estimator._fitted()
    counted, among = table.counted, table.counted[table.has_x]
    is_fitted = regressor.inlier_mask_ if is_training else np.zeros_like(counted)
    weights = None if table.weights is None else table.weights[table.has_x]
    fitted = prediction.values(record, table.X, regressor.params_)
    errors = table.y[table.has_x] - fitted
    with np.errstate(all="ignore"):
        sizes = _standardised(
            regressor, table.X, fitted, errors, weights, is_fitted[table.has_x]
        )
        used = table.X if among.all() else table.X[among]
        distance, dimensions = _distances(regressor, used, is_training)
    standardized = with_gaps(sizes[among], counted)
    distance = with_gaps(distance, counted)

    level = 1 - NEW_ROW_CONFIDENCE
    if is_training:
        level = min(level, FALSE_ALARM / np.count_nonzero(counted))
    limit, farthest = record.t(1 - level), remoteness.cutoff(dimensions)
    is_beyond = counted & (magnitudes(standardized) > limit)
    flagged = regressor.outlier_mask_ & counted if is_training else is_beyond
    kinds = np.where(counted, (flagged | is_beyond) + 2 * (distance > farthest), -1)
    return Diagnosis(
        as_floats(y).ravel() - with_gaps(inner.backward(fitted[among]), counted),
        standardized,
        distance,
        record.pvalues(standardized),
        flagged,
        KINDS[kinds],
        limit,
        farthest,
        row_labels(X, y),
    )


def seen_rows(
    estimator: Any, X: Any, y: Any, weights: Any
) -> tuple[wrappers.Inner, Table, bool]:
    """Return the regressor, the rows as it sees them, and if it was fitted to those."""
    inner = unwrap(estimator, X)
    regressor, record = inner.estimator, inner.estimator._fitted()
    refuse_text_and_dates("y", y)
    dense, target = regressor._needs_dense(), y if y is None else inner.forward(y)
    table = check_table(regressor, inner.X, target, weights, reset=False, dense=dense)
    is_training = record.fingerprint == checksum(table.y) and (
        record.x_sums is None
        or has_sums(table.X, record.x_sums)
        or wrappers.cross_fits(estimator)
    )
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


def _standardised(
    regressor: OVORegressor,
    X: Any,
    fitted: Array,
    errors: Array,
    weights: Array | None,
    is_fitted: Array,
) -> Array:
    """Return the errors in deviations. The fit leans towards its own rows."""
    record, params = regressor._fitted(), regressor.params_
    band = Band(record, params)
    sizes = band.deviations(X, fitted + errors, regressor.scale_, weights)
    sizes = np.copysign(sizes, errors)
    if is_fitted.any():
        noise = band.noise(X, fitted, regressor.scale_, weights)
        spare = 1 - np.square(prediction.stderr(record, X, params) / noise)
        own = errors / (noise * np.sqrt(np.fmax(spare, LEAST_SPARE)))
        # Errors that were widened, as for correlated noise, can exceed the noise
        # itself.
        own = np.where(spare > LEAST_SPARE, own, errors / noise)
        sizes = np.where(is_fitted & (errors != 0), own, sizes)
    return sizes


def _distances(regressor: OVORegressor, X: Any, is_training: bool) -> tuple[Array, int]:
    """Return each row's distance from the training rows, and the dimensions."""
    record = regressor._fitted()
    if is_training or not (is_linear(record.model) or record.profile):
        return remoteness.robust_distances(X, X)
    if record.profile is not None:
        return remoteness.robust_distances(record.profile[0].reshape(-1, X.shape[1]), X)
    # A line keeps no rows, but the error of its fit at a row follows their spread.
    count = record.n_rows - regressor.n_outliers_ or len(regressor.inlier_mask_)
    leverages = np.square(
        prediction.stderr(record, X, regressor.params_) / regressor.scale_
    )
    has_intercept = len(regressor.params_) > X.shape[1]
    decided = count - record.chi2[1] if record.chi2 else len(regressor.params_)
    squares = np.fmax(count * leverages - has_intercept, 0)
    return np.sqrt(squares), decided - has_intercept
