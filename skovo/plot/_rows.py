"""Turn an estimator and its data into the rows that a display draws."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from skovo._diagnose import NEW_ROW_CONFIDENCE, scored_rows
from skovo._input.containers import as_floats, column_labels, table_like
from skovo._input.text import refuse_text_and_dates
from skovo._utils.numerics import quiet
from skovo._utils.types import Array


class Rows(NamedTuple):
    """The rows that count, as the fit sees them."""

    # The only column of X; None if there are several, or it holds more than numbers.
    x: Array | None
    y: Array
    predicted: Array
    # The noise about each prediction in the units of y, for a row of median weight.
    spread: Array
    # Scaled to a typical row, so that `noise` applies to them all.
    residuals: Array
    noise: float
    flagged: Array
    flag_label: str
    x_name: str
    y_name: str
    # Whether the noise differs from row to row, weights apart.
    is_uneven: bool
    # Whether the residuals are those of a transformed y.
    is_transformed: bool
    # How far the given error of each row reaches below and above it, if one was given.
    errors: Array | None


@quiet
def collect(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Rows:
    """Predict and flag the rows."""
    rows = scored_rows(estimator, X, y, sample_weight)
    inner, table, fitted, noise = rows.inner, rows.table, rows.fitted, rows.sds
    result, scale = inner.estimator._fitted(), inner.estimator.scale_
    counted, roots = table.counted, 1.0
    if table.weights is not None:
        roots = np.sqrt(table.weights[counted]) / result.root_weight
    is_uneven = not result.noise_model.is_even and scale > 0
    residuals = (table.y[counted] - fitted) * roots
    residuals = residuals * (scale / noise) if is_uneven else residuals
    errors = None
    # Without the weights of a weighted fit, the error of no row is known.
    if result.is_absolute and (table.weights is not None or not result.is_weighted):
        sigma = noise / roots
        ends = [inner.backward(table.y[counted] + side * sigma) for side in (-1, 1)]
        errors = np.abs(np.sort(ends, axis=0) - as_floats(y).ravel()[counted])
    if inner.transformers:
        noise = np.abs(inner.backward(fitted + noise) - inner.backward(fitted - noise))
        noise /= 2
    return Rows(
        _only_column(X, counted),
        as_floats(y).ravel()[counted],
        inner.backward(fitted),
        noise,
        residuals,
        scale,
        rows.flagged,
        "flagged" if rows.is_training else f"outside {NEW_ROW_CONFIDENCE:.1%} interval",
        _name(X, "x"),
        _name(y, "y"),
        is_uneven=is_uneven,
        is_transformed=bool(inner.transformers),
        errors=errors,
    )


def like_input(X: Any, values: Array) -> Any:
    """Return values as one column, in a table if X is one."""
    if names := column_labels(X):
        return table_like(X, {names[0]: values})
    return values[:, None]


def _only_column(X: Any, rows: Array) -> Array | None:
    if np.shape(X)[1:] != (1,):
        return None
    try:
        refuse_text_and_dates("X", X)
        column = as_floats(X.toarray() if issparse(X) else X)[rows, 0]
    except (TypeError, ValueError):
        return None
    # An imputer lets missing values through, and they have no place on the axis.
    return column if np.isfinite(column).all() else None


def _name(data: Any, default: str) -> str:
    name = (column_labels(data) or [getattr(data, "name", None)])[0]
    return name if isinstance(name, str) and name else default
