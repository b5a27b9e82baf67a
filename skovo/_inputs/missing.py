"""Masked and missing entries: leave their rows out, or say where they are."""

import re
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._inputs.containers import column_labels, is_pandas, mask_of
from skovo._typing import Array

POLICIES = ("raise", "omit")
REMEDIES = {
    "NaN": "Drop those rows, fill them in, or set nan_policy='omit'.",
    "infinity": "Drop those rows or fill them in.",
}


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
    if (mask := mask_of(given)).any():
        usable &= ~mask.reshape(len(usable), -1).any(axis=1)
    places, entries = _not_finite(values)
    is_nan, rows = np.isnan(entries), places[:, 0]
    is_fault = usable[rows] & ~(is_nan & omit)
    if excused is not None:
        is_fault &= ~excused[rows]
    if is_fault.any():
        first = is_fault.argmax()
        kind = "NaN" if is_nan[first] else "infinity"
        where = describe_place(places[first].tolist(), given, labels)
        raise ValueError(
            f"Input {name} contains {kind}, {where}. {remedy or REMEDIES[kind]}"
        )
    usable[rows] = False
    return usable


def describe_place(place: list[int], given: Any, labels: Any = None) -> str:
    """Say where the first bad entry of ``given`` is, by position and by any labels."""
    labels, columns = given.index if is_pandas(given) else labels, column_labels(given)
    names = []
    if labels is not None and len(labels) > place[0]:
        names.append(f"the row labelled {labels[place[:1]].tolist()[0]!r}")
    if columns is not None and len(place) > 1:
        names.append(f"column {columns[place[1]]!r}")
    return f"first at index {place}" + (f" ({', '.join(names)})" if names else "")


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
    with np.errstate(all="ignore"):
        if np.isfinite(stored.sum()):
            return np.empty((0, 1), dtype=int), np.empty(0)
    is_bad = ~np.isfinite(stored)
    if not issparse(values):
        return np.argwhere(is_bad), stored[is_bad]
    entries = values.tocoo()
    return np.column_stack([entries.row, entries.col])[is_bad], stored[is_bad]
