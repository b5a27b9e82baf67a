"""Split a long table by its labels."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_consistent_length

from skovo._input import containers


class Part(NamedTuple):
    """The data of one group, in the containers that the user gave."""

    X: Any
    y: Any
    weights: Any


class LongTable:
    """Rows with a label each. ``rows`` has the positions of each label's rows.

    A label from several columns is a tuple. For each column, ``names`` has its name,
    and ``categories`` its categories if they are ordered, or else None.
    """

    def __init__(self, X: Any, y: Any, groups: Any, weights: Any = None) -> None:
        self.names, columns = _label_columns(groups)
        self.categories = [_ordered_categories(column) for column in columns]
        parts = [map(plain_label, _values(column)) for column in columns]
        labels = list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))
        if weights is not None and np.ndim(weights) == 0:
            weights = np.full(len(labels), weights)
        if len(containers.column_labels(y) or ()) == 1:
            y = containers.column_at(y, 0)
        rows = containers.as_rows(y), containers.as_rows(weights)
        self.whole = Part(containers.as_columns(X), *rows)
        check_consistent_length(*self.whole, labels)
        containers.warn_if_reordered(X=X, y=y, groups=groups, sample_weight=weights)
        self.n_rows, places = len(labels), dict[Hashable, list[int]]()
        for position, label in enumerate(labels):
            places.setdefault(label, []).append(position)
        ordered = _sorted(places, self.categories)
        self.rows = {label: np.array(places[label]) for label in ordered}

    def part(self, label: Hashable) -> Part:
        """Return the rows of one label."""
        return Part(*(containers.take(data, self.rows[label]) for data in self.whole))


def plain_label(label: Any) -> Hashable:
    """Return a label with None for itself, or for any part of it, that is missing."""
    if not isinstance(label, tuple):
        return None if containers.is_missing(label) else label
    parts = tuple(map(plain_label, label))
    return parts if None in parts else label


def _label_columns(groups: Any) -> tuple[list[Any], list[Any]]:
    """Return the names of the columns that hold the labels, and those columns."""
    if (names := containers.column_labels(groups)) is not None:
        return names, [containers.column_at(groups, j) for j in range(len(names))]
    if groups is None or isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise ValueError(
            f"groups={groups!r} is not valid: give a label for each row, such as "
            "table['compound']."
        )
    is_list = isinstance(groups, list) and len(groups) > 0
    if is_list and all(len(getattr(one, "shape", ())) == 1 for one in groups):
        return [getattr(one, "name", None) for one in groups], groups
    if hasattr(groups, "get_level_values") and groups.nlevels > 1:
        levels = range(groups.nlevels)
        return list(groups.names), [groups.get_level_values(j) for j in levels]
    if getattr(groups, "ndim", 1) == 2:
        return [None] * groups.shape[1], list(groups.T)
    return [getattr(groups, "name", None)], [groups]


def _values(column: Any) -> Iterable[Any]:
    """Return the entries as Python's own objects, where there are such."""
    if hasattr(column, "to_pylist"):
        return column.to_pylist()
    # NumPy would turn fine dates into whole numbers.
    is_dates = isinstance(column, np.ndarray) and column.dtype.kind in "mM"
    return column.tolist() if hasattr(column, "tolist") and not is_dates else column


def _ordered_categories(column: Any) -> list[Any] | None:
    if hasattr(column, "to_pylist"):
        if not getattr(column.type, "ordered", False):
            return None
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return whole.dictionary.to_pylist()
    kind: Any = getattr(column, "dtype", None)
    is_ordered = getattr(kind, "ordered", False) or type(kind).__name__ == "Enum"
    return list(kind.categories) if is_ordered else None


def _sorted(labels: Iterable[Any], categories: list[Any]) -> list[Hashable]:
    """Sort the labels, so that the order of the rows doesn't show in the result."""
    ranks = [{value: j for j, value in enumerate(known or ())} for known in categories]

    def ranked(label: Any) -> Any:
        parts = zip(label if len(ranks) > 1 else [label], ranks, strict=True)
        return _missing_last(tuple(rank.get(part, part) for part, rank in parts))

    try:
        return sorted(labels, key=ranked)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def _missing_last(label: Any) -> Any:
    if isinstance(label, tuple):
        return False, tuple(map(_missing_last, label))
    return label is None, label
