"""Turn an estimator and its data into the rows that a display draws."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_consistent_length, column_or_1d

from skovo._inputs.data import check_weights, refuse_text_and_dates, require_finite
from skovo._report.prediction import relative_noise
from skovo._typing import Array
from skovo.plot._estimators import unwrap
from skovo.plot._flags import flag_rows


class Rows(NamedTuple):
    """The rows of non-zero weight, as the fit sees them."""

    # The only column of X; None if there are several, or it holds more than numbers.
    x: Array | None
    y: Array
    predicted: Array
    # Scaled to a typical row, so that `noise` applies to them all.
    residuals: Array
    # The noise that the fit expects of each row over a typical one's, weights apart.
    relative_noise: Array
    flagged: Array
    flag_label: str
    noise: float
    x_name: str
    y_name: str

    @property
    def is_uneven(self) -> bool:
        return bool(np.any(self.relative_noise != 1))


def collect(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Rows:
    """Predict and flag the rows."""
    regressor, inputs = unwrap(estimator, X)
    predicted = regressor.predict(inputs)
    if y is None:
        raise ValueError("y is None. Pass the observations that belong to X.")
    refuse_text_and_dates("y", y)
    observed = column_or_1d(y, dtype=np.float64)
    check_consistent_length(predicted, observed)
    require_finite("y", observed)
    weights = check_weights(sample_weight, len(observed))
    weights = np.ones(len(observed)) if weights is None else weights
    counted = weights > 0
    roots = np.sqrt(weights[counted])
    with np.errstate(all="ignore"):
        residuals = (observed - predicted)[counted] * (roots / np.median(roots))
        flagged, label = flag_rows(regressor, inputs, observed, residuals, counted)
    checked = regressor._check(inputs)
    relative = relative_noise(regressor._form, checked, predicted)[counted]
    x = _only_column(X)
    return Rows(
        None if x is None else x[counted],
        observed[counted],
        predicted[counted],
        residuals / relative,
        relative,
        flagged,
        label,
        regressor.scale_,
        _name(X, "x"),
        _name(y, "y"),
    )


def like_input(X: Any, values: Array) -> Any:
    """Return values as one column, in a DataFrame if X is one."""
    if hasattr(X, "columns"):
        return type(X)({X.columns[0]: values})
    return values[:, None]


def _only_column(X: Any) -> Array | None:
    if np.shape(X)[1:] != (1,):
        return None
    try:
        refuse_text_and_dates("X", X)
        column = np.asarray(X.toarray() if issparse(X) else X, dtype=float)[:, 0]
    except (TypeError, ValueError):
        return None
    # An imputer lets missing values through, and they have no place on the axis.
    return column if np.isfinite(column).all() else None


def _name(data: Any, default: str) -> str:
    name = data.columns[0] if hasattr(data, "columns") else getattr(data, "name", None)
    return name if isinstance(name, str) and name else default
