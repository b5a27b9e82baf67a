"""Turn an estimator and its data into the rows that a display draws."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import issparse

from skovo._diagnose import NEW_ROW_CONFIDENCE, scored_rows, unwrap
from skovo._input.containers import as_floats, column_labels, table_like
from skovo._input.text import refuse_text_and_dates
from skovo._result.bands import noise_sds, row_sds
from skovo._utils.arguments import is_integer, require
from skovo._utils.numerics import HALF_DIGITS, quiet
from skovo._utils.types import Array
from skovo.plot import _canvas

Display = TypeVar("Display")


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
    # Whether that is about its logarithm.
    is_log: bool
    # How far the given error of each row reaches below and above it, if one was given.
    errors: Array | None
    # The given error of its first column.
    x_errors: Array | None


@quiet
def collect(
    estimator: Any, X: Any, y: Any, sample_weight: Any, target: int | None = None
) -> Rows:
    """Predict and flag the rows, for the only target or for one of several."""
    rows = scored_rows(estimator, X, y, sample_weight)
    inner, table, result, fitted = rows.inner, rows.table, rows.result, rows.fitted
    counted, among = table.counted, table.counted[table.has_x]
    given, seen = as_floats(y).reshape(table.y.shape)[counted], table.y[counted]
    name = _name(y, "y")
    if target is not None:
        name, result = result.targets[target], result.of_target(target)
        given, seen, fitted = (one[:, target] for one in (given, seen, fitted))
    inputs = table.X if among.all() else table.X[among]
    if result.x_errors is not None:
        every = np.broadcast_to(result.x_errors, table.X.shape)
        result = result._replace(x_errors=every[among])
    weights = None if table.weights is None else table.weights[counted]
    noise, scale = row_sds(result, inputs, fitted, None), result.scale
    is_uneven = scale > 0 and not (
        result.noise_model.is_even and result.x_errors is None
    )
    factors = 1.0 if weights is None else np.sqrt(weights) / result.root_weight
    if is_uneven:
        factors = scale / row_sds(result, inputs, fitted, weights)
    residuals, errors, x_errors = (seen - fitted) * factors, None, None
    # Without the weights of a weighted fit, the error of no row is known.
    if result.is_absolute and (weights is not None or not result.is_weighted):
        sigma = noise_sds(result, inputs, fitted, weights)
        ends = [inner.backward(seen + side * sigma) for side in (-1, 1)]
        errors = np.abs(np.sort(ends, axis=0) - given)
    # A Pipeline may have changed the unit of x.
    if result.is_absolute and result.x_errors is not None and inner.X is X:
        x_errors = result.x_errors[:, 0]
    if inner.transformers:
        noise = np.abs(inner.backward(fitted + noise) - inner.backward(fitted - noise))
        noise /= 2
    return Rows(
        _only_column(X, counted),
        given,
        inner.backward(fitted),
        noise,
        residuals,
        scale,
        rows.flagged,
        "flagged" if rows.is_training else f"outside {NEW_ROW_CONFIDENCE:.1%} interval",
        _name(X, "x"),
        name,
        is_uneven=is_uneven,
        is_transformed=bool(inner.transformers),
        is_log=bool(inner.transformers)
        and _is_about_log(given[~rows.flagged], seen[~rows.flagged]),
        errors=errors,
        x_errors=x_errors,
    )


def for_targets(
    estimator: Any, target: Any, ax: Any, draw: Callable[[Any, int | None], Display]
) -> Display:
    """Draw one target, or else a panel for each and return the first."""
    inner = unwrap(estimator, None)
    if not (names := inner.estimator._fitted().targets):
        require(target is None, "target", target, "None, since y has one column")
        return draw(ax, None)
    if inner.transformers:
        raise ValueError(
            "Several transformed targets can't be drawn. Pass the search's or the "
            "wrapper's `regressor_`, with the transformed y."
        )
    if target is None and ax is None:
        options = {"figsize": (6.4, 1 + 2.4 * len(names)), "layout": "constrained"}
        panels = _canvas.pyplot().subplots(len(names), **options)[1]
        return [draw(panel, j) for j, panel in enumerate(panels)][0]
    holds = target in names or (is_integer(target) and 0 <= target < len(names))
    require(holds, "target", target, f"one of {list(names)}, or its position")
    return draw(ax, names.index(target) if target in names else target)


def like_input(X: Any, values: Array) -> Any:
    """Return values as one column, in a table if X is one."""
    if names := column_labels(X):
        return table_like(X, {names[0]: values})
    return values[:, None]


def _is_about_log(given: Array, seen: Array) -> bool:
    """Say whether the y that the fit has seen follows the log of y better than y."""
    if not given.min(initial=np.inf) > 0 or len(np.unique(given)) < 3:
        return False
    of_log, of_y = np.abs(np.corrcoef([seen, np.log(given), given])[0, 1:])
    return bool(of_log > of_y + HALF_DIGITS)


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
