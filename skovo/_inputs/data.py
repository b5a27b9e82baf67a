"""Checks of X, y and the weights."""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    column_or_1d,
    validate_data,
)

from skovo._arguments import require
from skovo._inputs.containers import as_floats, row_labels, warn_if_reordered
from skovo._inputs.dtypes import refuse_unresolved, resolution_of
from skovo._inputs.fingerprint import checksum
from skovo._inputs.missing import POLICIES, describe_place, usable_rows
from skovo._inputs.sizes import refuse_too_large_when_dense
from skovo._inputs.text import read_floats, refuse_text_and_dates
from skovo._problem.sampling import canonical_order
from skovo._typing import Array

# scikit-learn's checks swap the warning filters and then put them back. Two threads
# that did so at once would leave the wrong ones in place.
_ONE_AT_A_TIME = threading.RLock()


class Response(NamedTuple):
    """The y of the rows that count, in a problem's order, and which rows those are."""

    y: Array
    root_weights: Array | None
    # Where they stand in the data as given.
    rows: Array
    n_given: int
    # The relative error of y that is due to the types in which X and y came.
    resolution: float
    # What tells the data from any other: y's `checksum`, and X's `column_sums`.
    fingerprint: tuple[int, int]
    x_sums: Array | None = None

    def positions(self, indices: Array) -> Array:
        """Return where rows of the problem stand in the data as given."""
        return self.rows[indices]

    def median_root_weight(self) -> float:
        """Return √w of a typical row."""
        return 1.0 if self.root_weights is None else float(np.median(self.root_weights))

    def outlier_mask(self, inliers: Array) -> Array:
        """Return a flag for every row given; one that is left out is never flagged."""
        mask = np.zeros(self.n_given, dtype=bool)
        mask[self.rows.compress(~inliers)] = True
        return mask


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
    if y is None:
        raise ValueError(
            f"This {type(estimator).__name__} estimator requires y to be passed, but "
            "the target y is None. Pass the observations that belong to X."
        )
    inputs = _as_matrix(estimator, X, reset, dense)
    refuse_text_and_dates("y", y)
    with _ONE_AT_A_TIME:
        values = _as_array(y, input_name="y", ensure_2d=False)
        values = column_or_1d(values, warn=reset)
    check_consistent_length(inputs, values)
    warn_if_reordered(X=X, y=y, sample_weight=sample_weight)
    omit, labels = omits(estimator), row_labels(X, y)
    weights = check_weights(sample_weight, len(values), omit, labels)
    excused = np.zeros(len(values), dtype=bool) if weights is None else weights == 0
    has_x = usable_rows("X", X, inputs, omit=omit, excused=excused, labels=labels)
    excused |= ~has_x
    has_y = usable_rows("y", y, values, omit=omit, excused=excused, labels=labels)
    counted = has_y & ~excused
    if not counted.any():
        raise ValueError(
            "No row is left: each is masked, has a missing value, or has weight 0. "
            "Look for a column that is empty."
        )
    return Table(_rows(inputs, has_x), has_x, values, weights, counted)


def check_new_inputs(estimator: Any, X: Any, dense: bool) -> tuple[Any, Array]:
    """Return the complete rows of an X to predict at, and their mask."""
    inputs = _as_matrix(estimator, X, False, dense)
    has_x = usable_rows("X", X, inputs, omit=omits(estimator))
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
    usable = usable_rows(
        "sample_weight", sample_weight, weights, omit=omit, labels=labels
    )
    weights = np.where(usable, weights, 0.0)
    if weights.min() < 0:
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"`sample_weight` has the negative value {weights[row]:g}, "
            f"{describe_place([row], sample_weight, labels)}. Weights are precisions, "
            "1/sigma**2; use 0 to leave a row out."
        )
    if not weights.any():
        raise ValueError(
            "`sample_weight` is zero for every row. Give some weight above zero."
        )
    return weights


def response_of(
    given_X: Any,
    given_y: Any,
    y: Array,
    root_weights: Array | None,
    counted: Array,
    columns: Array | None,
) -> Response:
    """Keep the ``counted`` rows of y, which the user passed as ``given_y``.

    ``columns`` has the x of those rows. If it is None, they keep their order.
    """
    kept = slice(None) if counted.all() else np.flatnonzero(counted)
    rows = np.arange(len(y))[kept]
    roots = None if root_weights is None else root_weights[kept]
    resolution = resolution_of(given_X, given_y, y[kept])
    if columns is not None:
        order = canonical_order(
            y[kept], [*columns.T, *([] if roots is None else [roots])]
        )
        rows = order if len(rows) == len(y) else rows[order]
        refuse_unresolved("y", y[:, None], rows)
        refuse_unresolved("X", columns, order)
    roots = None if root_weights is None else root_weights[rows]
    return Response(y.take(rows), roots, rows, len(y), resolution, checksum(y))


def _as_matrix(estimator: Any, X: Any, reset: bool, dense: bool) -> Any:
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
