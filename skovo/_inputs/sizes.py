"""Refuse a problem that is too large before it takes any memory."""

from typing import Any

from scipy.sparse import issparse

# The solver's work grows with the cube of the parameters.
MOST_PARAMS = 2000
# A fit holds a sparse X as a dense one, twice.
MOST_DENSE_BYTES = 4 * 2**30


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
