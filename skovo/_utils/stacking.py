"""Put the arguments of several calls on top of each other, and take rows of the result.

It goes by NumPy's broadcasting. A matrix has a row for each item of its call, and a
vector or a float serves all of them. A tuple is taken field by field. Anything else
must be equal in all the calls.
"""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from skovo._utils.types import Array

Value = TypeVar("Value")


def kind_of(value: Any) -> Hashable:
    """Return what is equal for values that can be stacked."""
    if isinstance(value, np.ndarray):
        return value.ndim, value.shape[value.ndim > 1 :], value.dtype
    if isinstance(value, tuple):
        return tuple(map(kind_of, value))
    return float if isinstance(value, float) else value


def stacked(values: Sequence[Any], counts: Sequence[int] | int) -> Any:
    """Return one value for calls that have these ``counts`` of items."""
    first = values[0]
    if isinstance(first, tuple):
        fields = zip(*values, strict=True)
        return _like(first, [stacked(field, counts) for field in fields])
    if len(values) == 1 or not isinstance(first, np.ndarray | float):
        return first
    if np.ndim(first) > 1:
        return np.concatenate(values)
    return np.array(values).reshape(len(values), -1).repeat(counts, axis=0)


def taken(value: Value, rows: Array | slice) -> Value:
    """Return the value for some of the items."""
    if isinstance(value, tuple):
        return _like(value, [taken(field, rows) for field in value])
    return value[rows] if getattr(value, "ndim", 0) > 1 else value  # type: ignore[index]


def _like(model: Any, fields: list[Any]) -> Any:
    return getattr(model, "_make", tuple)(fields)
