"""The one check of a table: its rows, their weights, and any entry that is missing."""

import re
import threading
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.utils import get_tags
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    column_or_1d,
    validate_data,
)

from skovo._input.containers import (
    as_floats,
    as_rows,
    describe_place,
    mask_of,
    n_rows,
    refuse_unresolved,
    resolution_of,
    row_labels,
    take,
    warn_if_reordered,
)
from skovo._input.features import has_gaps
from skovo._input.text import read_floats, refuse_text_and_dates
from skovo._problem.data import Data, Inputs
from skovo._problem.fingerprint import checksum
from skovo._problem.sampling import canonical_order
from skovo._utils.arguments import require
from skovo._utils.types import Array

# scikit-learn's checks swap the warning filters and then put them back. Two threads
# that did so at once would leave the wrong ones in place.
_ONE_AT_A_TIME = threading.RLock()

POLICIES = ("raise", "omit")
REMEDIES = {
    "NaN": "Drop those rows, fill them in, or set nan_policy='omit'.",
    "infinity": "Drop those rows or fill them in.",
}

# The solver's work grows with the cube of the parameters.
MOST_PARAMS = 2000
# A fit holds a sparse X as a dense one, twice.
MOST_DENSE_BYTES = 4 * 2**30


class Argument(NamedTuple):
    """What the user passed under a name, and its numbers with a first axis of rows."""

    name: str
    given: Any
    values: Any


class Table(NamedTuple):
    """Checked rows. X holds only those in ``has_x``; the rest has every row given."""

    X: Any
    has_x: Array
    y: Array
    weights: Array | None
    # The rows that are complete and have a weight above 0.
    counted: Array


def check_table(
    estimator: Any, X: Any, y: Any, sample_weight: Any, *, reset: bool, dense: bool
) -> Table:
    """Check rows with their y. With ``reset``, record the features on the estimator."""
    inputs = _as_matrix(estimator, X, reset, dense)
    table = check_rows(estimator, X, inputs, y, sample_weight, warns=reset)
    if not reset and table.y.shape[1:] != np.shape(estimator.scale_):
        raise ValueError(
            f"y has shape {table.y.shape}, but the fit has {np.size(estimator.scale_)} "
            "target(s). Give the same columns as to `fit`."
        )
    return table


def check_rows(
    estimator: Any, X: Any, inputs: Any, y: Any, sample_weight: Any, *, warns: bool
) -> Table:
    """Check y and the weights, given the numbers that stand for X."""
    if y is None:
        raise ValueError(
            f"This {type(estimator).__name__} estimator requires y to be passed, but "
            "the target y is None. Pass the observations that belong to X."
        )
    refuse_text_and_dates("y", y)
    with _ONE_AT_A_TIME:
        values = _as_array(y, input_name="y", ensure_2d=False)
        if values.ndim == 1 or values.shape[1] == 1:
            values = column_or_1d(values, warn=warns)
    check_consistent_length(inputs, values)
    warn_if_reordered(X=X, y=y, sample_weight=sample_weight)
    omit, labels = omits(estimator), row_labels(X, y)
    weights = check_weights(sample_weight, len(values), omit, labels)
    arguments = Argument("X", X, inputs), Argument("y", y, values)
    return table_of(*arguments, weights, omit, labels)


def table_of(
    x: Argument, y: Argument, weights: Array | None, omit: bool, labels: Any
) -> Table:
    """Return the table of arguments that have the same number of rows."""
    if weights is not None and not weights.any():
        raise ValueError(
            "`sample_weight` is zero for every row. Give some weight above zero."
        )
    excused = False if weights is None else weights == 0
    has_x, has_y = complete_rows([x, y], omit=omit, excused=excused, labels=labels)
    if not (counted := has_x & has_y & np.logical_not(excused)).any():
        raise ValueError(
            "No row is left: each is masked, has a missing value, or has weight 0. "
            "Look for a column that is empty."
        )
    return Table(_rows(x.values, has_x), has_x, y.values, weights, counted)


def check_new_inputs(estimator: Any, X: Any, dense: bool) -> tuple[Any, Array]:
    """Return the complete rows of an X to predict at, and their mask."""
    inputs = _as_matrix(estimator, X, False, dense)
    (has_x,) = complete_rows([Argument("X", X, inputs)], omit=omits(estimator))
    return _rows(inputs, has_x), has_x


def omits(estimator: Any) -> bool:
    """Say whether an estimator leaves out the rows with NaN."""
    policy = estimator.nan_policy
    holds = isinstance(policy, str) and policy in POLICIES
    require(holds, "nan_policy", policy, "'raise' or 'omit'")
    return policy == "omit"


def check_weights(
    sample_weight: Any, n_rows: int, omit: bool = False, labels: Any = None
) -> Array | None:
    """Return one weight a row, with 0 for a missing one; or None for equal weights."""
    if sample_weight is None:
        return None
    weights = read_floats("sample_weight", sample_weight)
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"`sample_weight` has shape {weights.shape}. Give one weight a row, "
            f"of shape ({n_rows},)."
        )
    weights = np.broadcast_to(weights, n_rows)
    argument = Argument("sample_weight", sample_weight, weights)
    (usable,) = complete_rows([argument], omit=omit, labels=labels)
    weights = np.where(usable, weights, 0.0)
    if weights.min() < 0:
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"`sample_weight` has the negative value {weights[row]:g}, "
            f"{describe_place([row], sample_weight, labels)}. Weights are precisions, "
            "1/sigma**2; use 0 to leave a row out."
        )
    return weights


def data_of(
    table: Table,
    inputs: Inputs,
    roots: Array | None,
    given: tuple[Any, Any],
    keeps_order: bool = False,
) -> Data:
    """Return the rows that count, in their canonical order unless it ``keeps_order``.

    ``inputs`` holds the rows that have an x, and ``given`` is x and y as they came.
    """
    y, rows = table.y, np.flatnonzero(table.counted)
    kept = slice(None) if len(rows) == len(y) else rows
    places = rows if inputs.n_rows == len(y) else (np.cumsum(table.has_x) - 1)[rows]
    targets = y.reshape(len(y), -1)
    first, *others = targets[kept].T
    resolution = resolution_of(*given, first)
    if not keeps_order:
        X = inputs.table if len(places) == inputs.n_rows else inputs.table[places]
        order = canonical_order(
            first, [*others, *X.T, *([] if roots is None else [roots[kept]])]
        )
        rows, places = (
            (order, order) if len(rows) == len(y) else (rows[order], places[order])
        )
        refuse_unresolved("y", targets, rows)
        refuse_unresolved("X", X, order)
    return Data(
        inputs,
        y.take(rows, axis=0),
        np.ones(len(rows)) if roots is None else roots[rows],
        1.0 if roots is None else float(np.median(roots[rows])),
        places,
        rows,
        len(y),
        is_weighted=roots is not None,
        resolution=resolution,
        fingerprint=checksum(y),
    )


def rows_to_use(regressor: Any, X: Any, omit: bool) -> tuple[Any, Array]:
    """Return X so that `take` can pick its rows, and those that a regressor gets."""
    X = X if isinstance(X, list | tuple) else as_rows(X)
    is_used = np.ones(n_rows(X), dtype=bool)
    if omit and not get_tags(regressor).input_tags.allow_nan:
        is_used = ~has_gaps(X)
    if (hidden := mask_of(X)).any():
        is_used &= ~hidden.reshape(len(X), -1).any(axis=1)
    return X, is_used


def predictions_of(regressor: Any, X: Any) -> Array:
    """Return a fitted regressor's predictions, as a vector of finite numbers."""
    values = np.asarray(regressor.predict(X), dtype=float).ravel()
    if not np.isfinite(values).all():
        raise ValueError(
            f"{type(regressor).__name__} predicted NaN or infinity. Scale X, or change "
            "its arguments."
        )
    return values


def _as_predictions(estimator: Any, X: Any) -> Array:
    """Return the one column that stands for X when the model is a regressor."""
    given, is_used = rows_to_use(estimator.estimator_, X, omits(estimator))
    if not is_used.all():
        X = take(given, np.flatnonzero(is_used))
    is_gone = len(is_used) and not is_used.any()
    values = np.empty(0) if is_gone else predictions_of(estimator.estimator_, X)
    return with_gaps(values, is_used)[:, None]


def _as_matrix(estimator: Any, X: Any, reset: bool, dense: bool) -> Any:
    if not reset and "estimator_" in vars(estimator):
        return _as_predictions(estimator, X)
    if dense:
        refuse_too_large_when_dense(X)
    refuse_text_and_dates("X", X)
    with _ONE_AT_A_TIME:
        values = _as_array(X, input_name="X", accept_sparse="csr", estimator=estimator)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return values.toarray() if dense and issparse(values) else values


def _as_array(data: Any, **options: Any) -> Any:
    options |= {"dtype": np.float64, "ensure_all_finite": False}
    try:
        return check_array(data, **options)
    except TypeError:
        # Among objects, scikit-learn knows no missing value but None and NaN.
        return check_array(as_floats(data), **options)


def _rows(X: Any, mask: Array) -> Any:
    return X if mask.all() else X[np.flatnonzero(mask)]


def complete_rows(
    arguments: list[Argument],
    *,
    omit: bool = False,
    excused: Array | bool = False,
    labels: Any = None,
    remedy: str = "",
) -> list[Array]:
    """Return, for each argument, the mask of its rows that are finite and not masked.

    Any other entry is an error, unless its row is ``excused``, or some argument leaves
    that row out: by a mask, or by NaN under ``omit``.
    """
    bad = [_not_finite(one.values) for one in arguments]
    masks = [np.ones(one.values.shape[0], dtype=bool) for one in arguments]
    for one, mask, (places, entries) in zip(arguments, masks, bad, strict=True):
        if (hidden := mask_of(one.given)).any():
            mask &= ~hidden.reshape(len(mask), -1).any(axis=1)
        mask[places[np.isnan(entries) & omit, 0]] = False
    is_counted = np.logical_and.reduce(masks) & np.logical_not(excused)
    for one, mask, (places, entries) in zip(arguments, masks, bad, strict=True):
        if (is_fault := is_counted[places[:, 0]]).any():
            first = is_fault.argmax()
            kind = "NaN" if np.isnan(entries[first]) else "infinity"
            where = describe_place(places[first].tolist(), one.given, labels)
            raise ValueError(
                f"Input {one.name} contains {kind}, {where}. {remedy or REMEDIES[kind]}"
            )
        mask[places[:, 0]] = False
    return masks


def renumbered(error: str, rows: Array) -> str:
    """Restate an error about some ``rows`` of a table with its place in the whole."""
    places = dict(enumerate(rows.tolist()))
    pattern = r"(?<=first at index \[)\d+"
    return re.sub(pattern, lambda row: str(places.get(int(row[0]), row[0])), error)


def with_gaps(values: Array, present: Array) -> Array:
    """Spread the values over the ``present`` rows, with NaN for the others."""
    if len(values) == len(present):
        return values
    spread = np.full((len(present), *values.shape[1:]), np.nan)
    spread[present] = values
    return spread


def _not_finite(values: Any) -> tuple[Array, Array]:
    """Return the index of each entry that is NaN or infinite, and those entries."""
    stored = values.data if issparse(values) else values
    if np.isfinite(stored.sum()):
        return np.empty((0, 1), dtype=int), np.empty(0)
    is_bad = ~np.isfinite(stored)
    if not issparse(values):
        return np.argwhere(is_bad), stored[is_bad]
    entries = values.tocoo()
    return np.column_stack([entries.row, entries.col])[is_bad], stored[is_bad]


def refuse_too_many_params(count: int) -> None:
    """Enforce the limit on the number of parameters."""
    if count > MOST_PARAMS:
        raise ValueError(
            f"The model has {count:,} parameters, but the limit is {MOST_PARAMS:,}. "
            "Select fewer features or merge rare categories."
        )


def refuse_too_large_when_dense(X: Any) -> None:
    """Enforce the limit on a sparse matrix, or on a frame with sparse columns."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    size = 8 * shape[0] * shape[1] if len(shape) == 2 else 0
    if size > MOST_DENSE_BYTES and (issparse(X) or _has_sparse_columns(X)):
        raise ValueError(
            f"X is sparse, of shape {shape}, and its dense form would take "
            f"{size / 2**30:.1f} GiB; the limit is {MOST_DENSE_BYTES >> 30} GiB. Fit "
            "a sample of the rows or use fewer columns."
        )


def _has_sparse_columns(X: Any) -> bool:
    return any(str(kind).startswith("Sparse") for kind in getattr(X, "dtypes", ()))
