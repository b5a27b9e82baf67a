"""Masked and missing entries: leave their rows out, or say where they are."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._typing import Array

POLICIES = ("raise", "omit")
REMEDIES = {
    "NaN": "Drop those rows, fill them in, or set nan_policy='omit'.",
    "infinity": "Drop those rows or fill them in.",
}


def row_labels(*data: Any) -> Any:
    """Return the first pandas index among the arguments, or None."""
    return next((part.index for part in data if hasattr(part, "iloc")), None)


def usable_rows(
    name: str,
    given: Any,
    values: Any,
    *,
    omit: bool = False,
    excused: Array | None = None,
    labels: Any = None,
    remedy: str = "",
) -> Array:
    """Return the mask of the rows of ``values`` that are finite and not masked.

    ``given`` is what the user passed. Any other row is an error, unless it is masked,
    ``excused``, or holds NaN under ``omit``.
    """
    usable = np.ones(values.shape[0], dtype=bool)
    if np.ma.is_masked(given):
        usable &= ~np.ma.getmaskarray(given).reshape(len(usable), -1).any(axis=1)
    places, entries = _not_finite(values)
    is_nan, rows = np.isnan(entries), places[:, 0]
    is_fault = usable[rows] & ~(is_nan & omit)
    if excused is not None:
        is_fault &= ~excused[rows]
    if is_fault.any():
        first = is_fault.argmax()
        kind = "NaN" if is_nan[first] else "infinity"
        where = _describe(places[first], given, labels)
        raise ValueError(
            f"Input {name} contains {kind}, first at {where}. "
            f"{remedy or REMEDIES[kind]}"
        )
    usable[rows] = False
    return usable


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
    with np.errstate(all="ignore"):
        if np.isfinite(stored.sum()):
            return np.empty((0, 1), dtype=int), np.empty(0)
    is_bad = ~np.isfinite(stored)
    if not issparse(values):
        return np.argwhere(is_bad), stored[is_bad]
    entries = values.tocoo()
    return np.column_stack([entries.row, entries.col])[is_bad], stored[is_bad]


def _describe(place: Array, given: Any, labels: Any) -> str:
    labels = given.index if hasattr(given, "iloc") else labels
    names = []
    if labels is not None and len(labels) > place[0]:
        names.append(f"the row labelled {labels[place[:1]].tolist()[0]!r}")
    if hasattr(given, "columns") and hasattr(given, "dtypes") and len(place) > 1:
        names.append(f"column {list(given.columns)[place[1]]!r}")
    return f"index {place.tolist()}" + (f" ({', '.join(names)})" if names else "")
