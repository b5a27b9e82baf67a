"""Checks of X, y and the weights."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import (
    check_consistent_length,
    column_or_1d,
    validate_data,
)

from skovo._typing import Array

# The solver's work grows with the cube of the parameters.
MOST_PARAMS = 2000
# A fit holds a sparse X as a dense one, twice.
MOST_DENSE_BYTES = 4 * 2**30
# Parts of the names that NumPy, pandas and polars give to types that hold no numbers.
NOT_NUMBERS = ("date", "time", "duration", "period", "str", "utf8", "enum", "<u", "|s")


class Response(NamedTuple):
    """The y of the rows that count, and which rows those are."""

    y: Array
    root_weights: Array | None
    # The rows of non-zero weight, or None if that is all of them.
    rows: Array | None
    n_given: int
    # The relative rounding error of the type in which y came.
    resolution: float

    def positions(self, indices: Array) -> Array:
        """Return where rows of the problem stand in the data as given."""
        return indices if self.rows is None else self.rows[indices]

    def median_root_weight(self) -> float:
        """Return √w of a typical row."""
        return 1.0 if self.root_weights is None else float(np.median(self.root_weights))

    def outlier_mask(self, inliers: Array) -> Array:
        """Return a flag for every row given; one of weight 0 is never flagged."""
        mask = np.zeros(self.n_given, dtype=bool)
        mask[slice(None) if self.rows is None else self.rows] = ~inliers
        return mask


def check_training_data(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any, linear: bool
) -> tuple[Array, Response]:
    """Return a dense float64 X and the response; record the features seen."""
    _refuse_oversized(X, linear)
    refuse_text_and_dates("X", X)
    refuse_text_and_dates("y", y)
    loose = {"dtype": np.float64, "ensure_all_finite": False}
    X, values = validate_data(
        estimator,
        X,
        y,
        validate_separately=(
            {**loose, "accept_sparse": "csr"},
            {**loose, "ensure_2d": False},
        ),
    )
    values = column_or_1d(values, warn=True)
    check_consistent_length(X, values)
    X = X.toarray() if issparse(X) else X
    require_finite("X", X)
    require_finite("y", values)
    weights = check_weights(sample_weight, len(values))
    return X, weigh(values, weights, resolution_of(y))


def fingerprint(y: Any) -> tuple[int, int]:
    """Return what tells a valid y from any other: its length and a checksum."""
    values = np.ascontiguousarray(y, dtype="<f8")
    return values.size, zlib.crc32(values.data)


def check_new_data(estimator: BaseEstimator, X: Any, keep_sparse: bool) -> Any:
    """Return X for prediction, checked against the features seen in ``fit``."""
    if not keep_sparse:
        _refuse_oversized(X, linear=False)
    refuse_text_and_dates("X", X)
    X = validate_data(
        estimator,
        X,
        reset=False,
        accept_sparse="csr",
        dtype=np.float64,
        ensure_all_finite=False,
    )
    require_finite("X", X.data if issparse(X) else X)
    return X.toarray() if issparse(X) and not keep_sparse else X


def check_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Return one weight a row, or None for equal weights."""
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"`sample_weight` has shape {weights.shape}. Give one weight a row, "
            f"of shape ({n_rows},)."
        )
    weights = np.broadcast_to(weights, n_rows)
    require_finite("sample_weight", weights)
    if weights.min() < 0:
        raise ValueError(
            f"`sample_weight` has the negative value {weights.min():g} at row "
            f"{weights.argmin()}. Weights are precisions, 1/sigma**2; use 0 to leave "
            "a row out."
        )
    if not weights.any():
        raise ValueError(
            "`sample_weight` is zero for every row. Give some weight above zero."
        )
    return weights


def weigh(y: Array, weights: Array | None, resolution: float) -> Response:
    """Drop the rows of weight 0."""
    if weights is None:
        return Response(y, None, None, len(y), resolution)
    if weights.all():
        return Response(y, np.sqrt(weights), None, len(y), resolution)
    rows = np.flatnonzero(weights)
    return Response(y[rows], np.sqrt(weights[rows]), rows, len(y), resolution)


def resolution_of(y: Any) -> float:
    """Return the rounding error of y's type, if that is coarser than float64's."""
    name = str(getattr(y, "dtype", "")).lower()
    return float(np.finfo(name).eps) / 2 if name in ("float16", "float32") else 0.0


def require_finite(name: str, values: Array, remedy: str = "") -> None:
    """Name the first entry that is NaN or infinite."""
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()) or np.isfinite(values).all():
            return
    where = np.argwhere(~np.isfinite(values))[0]
    kind = "NaN" if np.isnan(values[tuple(where)]) else "infinity"
    raise ValueError(
        f"Input {name} contains {kind}, first at index {where.tolist()}. "
        f"{remedy or 'Drop those rows or fill them in.'}"
    )


def refuse_too_many_params(count: int) -> None:
    """Enforce the limit on the number of parameters."""
    if count > MOST_PARAMS:
        raise ValueError(
            f"The model has {count:,} parameters, but the limit is {MOST_PARAMS:,}. "
            "Select fewer features or merge rare categories."
        )


def _refuse_oversized(X: Any, linear: bool) -> None:
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2:
        return
    if linear:
        refuse_too_many_params(shape[1])
    size = 8 * shape[0] * shape[1]
    if issparse(X) and size > MOST_DENSE_BYTES:
        raise ValueError(
            f"X is sparse, of shape {shape}, and its dense form would take "
            f"{size / 2**30:.1f} GiB; the limit is {MOST_DENSE_BYTES >> 30} GiB. Fit "
            "a sample of the rows or use fewer columns."
        )


def refuse_text_and_dates(name: str, data: Any) -> None:
    if data is None or issparse(data):
        return
    if hasattr(data, "columns") and hasattr(data, "dtypes"):
        columns = [
            (f"Column {label!r} of {name}", data[label])
            for label, dtype in zip(data.columns, data.dtypes, strict=True)
            if not str(dtype).lower().startswith(("float", "int", "uint", "bool"))
        ]
    else:
        columns = [(name, data if hasattr(data, "dtype") else np.asarray(data))]
    for label, column in columns:
        kind = str(getattr(column, "dtype", "object"))
        if kind.lower().startswith(("object", "categor")):
            kind = " ".join({type(entry).__name__ for entry in np.ravel(column)})
        if any(part in kind.lower() for part in NOT_NUMBERS):
            raise ValueError(
                f"{label} holds text or dates ({kind}), not numbers. Encode text, for "
                "example with OneHotEncoder, and turn dates into elapsed time."
            )
