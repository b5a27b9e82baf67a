"""Split a long table by its labels."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_consistent_length

from skovo._typing import Array


class Part(NamedTuple):
    """The data of one group, in the containers that the user gave."""

    X: Any
    y: Any
    weights: Any


class LongTable:
    """Rows with a label each. ``rows`` has the positions of each label's rows."""

    def __init__(self, X: Any, y: Any, groups: Any, weights: Any = None) -> None:
        labels = _labels(groups)
        if weights is not None and np.ndim(weights) == 0:
            weights = np.full(len(labels), weights)
        self.whole = Part(as_columns(X), _as_rows(y), _as_rows(weights))
        check_consistent_length(*self.whole, labels)
        self.n_rows, places = len(labels), dict[Hashable, list[int]]()
        for position, label in enumerate(labels):
            places.setdefault(label, []).append(position)
        self.rows = {label: np.array(places[label]) for label in _ordered(places)}

    def part(self, label: Hashable) -> Part:
        """Return the rows of one label."""
        return Part(*(_take(data, self.rows[label]) for data in self.whole))


def _labels(groups: Any) -> list[Hashable]:
    """Return a label a row: a tuple from several columns, and None if it is missing."""
    if groups is None or isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise ValueError(
            f"groups={groups!r} is not valid: give a label for each row, such as "
            "table['compound']."
        )
    if hasattr(groups, "columns") or getattr(groups, "ndim", 1) == 2:
        is_frame = hasattr(groups, "columns")
        columns = [groups[name] for name in groups.columns] if is_frame else groups.T
        parts = [_labels(column) for column in columns]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))
    # NumPy would turn fine dates into whole numbers.
    is_dates = isinstance(groups, np.ndarray) and groups.dtype.kind in "mM"
    labels = groups.tolist() if hasattr(groups, "tolist") and not is_dates else groups
    return [None if _is_missing(label) else label for label in labels]


def _is_missing(label: Any) -> bool:
    try:
        return bool(label != label)
    except TypeError:
        # The NA of pandas refuses to be true or false.
        return True


def _ordered(labels: Any) -> list[Hashable]:
    """Sort the labels, so that the order of the rows doesn't show in the result."""
    try:
        return sorted(labels, key=lambda label: (label is None, label))
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def _as_rows(data: Any) -> Any:
    if issparse(data):
        return data.tocsr()
    return data if data is None or hasattr(data, "shape") else np.asarray(data)


def as_columns(X: Any) -> Any:
    """Return X in its own container, with a vector as one column."""
    X = _as_rows(X)
    if len(np.shape(X)) != 1:
        return X
    return X.to_frame() if hasattr(X, "to_frame") else np.asanyarray(X)[:, None]


def _take(data: Any, rows: Array) -> Any:
    if data is None:
        return None
    return data.iloc[rows] if hasattr(data, "iloc") else data[rows]
