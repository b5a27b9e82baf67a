"""Read arrays, lists, and the tables and columns of pandas, polars and Arrow alike.

None of those libraries is imported. pandas is always recognised first, since a column
of a DataFrame can pose as any attribute.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._typing import Array
from skovo._warnings import warn


def is_pandas(data: Any) -> bool:
    """Say whether this is a Series or a DataFrame."""
    return hasattr(data, "iloc")


def column_labels(data: Any) -> list[Any] | None:
    """Return the names of a table's columns, or None if it is no table."""
    if is_pandas(data):
        return list(data.columns) if data.ndim == 2 else None
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return None if names is None else list(names)


def column_at(table: Any, place: int) -> Any:
    """Return a column of a table by its position."""
    if is_pandas(table):
        return table.iloc[:, place]
    return table.column(place) if _is_arrow(table) else table[table.columns[place]]


def table_like(table: Any, columns: dict[Any, Array]) -> Any:
    """Return a table of the same library."""
    return table.from_pydict(columns) if _is_arrow(table) else type(table)(columns)


def type_names(data: Any) -> list[str]:
    """Return the type of each column of a table, or of any other array, in words."""
    if column_labels(data) is None:
        kind = getattr(data, "dtype", None)
        kinds = [getattr(data, "type", "object") if kind is None else kind]
    else:
        kinds = data.schema.types if _is_arrow(data) else getattr(data, "dtypes", [])
    # NumPy's `name` is the same for either order of bytes.
    names = [kind.name if isinstance(kind, np.dtype) else str(kind) for kind in kinds]
    return [name.lower().removesuffix("[pyarrow]") for name in names]


def as_rows(data: Any) -> Any:
    """Return data from which `take` can pick rows."""
    if issparse(data):
        return data.tocsr()
    return data if data is None or hasattr(data, "shape") else np.asarray(data)


def as_columns(X: Any) -> Any:
    """Return X in its own container, with a vector as one column."""
    X = as_rows(X)
    if len(np.shape(X)) != 1:
        return X
    return X.to_frame() if hasattr(X, "to_frame") else np.asanyarray(X)[:, None]


def take(data: Any, rows: Array) -> Any:
    """Return the rows at these positions, in the same container."""
    if data is None:
        return None
    if is_pandas(data):
        return data.iloc[rows]
    return data.take(rows) if _is_arrow(data) else data[rows]


def as_floats(data: Any) -> Array:
    """Return a float64 array, with NaN for each kind of missing value."""
    values = np.asarray(data)
    if values.dtype.kind in "mM":
        return np.where(np.isnat(values), np.nan, values.astype(float))
    if values.dtype == object:
        values = np.where(np.vectorize(is_missing, [bool])(values), np.nan, values)
    return values.astype(float, copy=False)


def is_missing(value: Any) -> bool:
    """Say whether one value is None, NaN, NaT, pandas' NA or masked."""
    if value is None or value is np.ma.masked:
        return True
    differs = value != value
    # NA differs from itself by NA, which refuses to be true or false.
    return bool(differs) if isinstance(differs, bool | np.bool_) else differs is value


def mask_of(data: Any) -> Any:
    """Return the mask of a masked array, or False."""
    return np.ma.getmask(data) if isinstance(data, np.ndarray) else np.False_


def row_labels(*data: Any) -> Any:
    """Return the first pandas index among the arguments, or None."""
    return next((part.index for part in data if is_pandas(part)), None)


def warn_if_reordered(**arguments: Any) -> None:
    """Warn if two arguments have the same pandas labels in another order."""
    indexes = {name: data.index for name, data in arguments.items() if is_pandas(data)}
    for (name, first), (other, second) in combinations(indexes.items(), 2):
        is_alike = (len(first), first.nlevels) == (len(second), second.nlevels)
        if not is_alike or first.equals(second):
            continue
        if first.isin(second).all() and second.isin(first).all():
            warn(
                f"{name} and {other} have the same row labels in another order, but "
                f"rows are paired by position. To pair them by label, pass "
                f"{other}.loc[{name}.index]; by position, {other}.to_numpy()."
            )
            return


def _is_arrow(data: Any) -> bool:
    return not is_pandas(data) and hasattr(data, "column_names")
