"""Read arrays, lists, and the tables and columns of pandas, polars and Arrow alike.

None of those libraries is imported. pandas is always recognised first, since a column
of a DataFrame can pose as any attribute. The types of the columns also say how finely
they hold their numbers.
"""

import re
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._utils.numerics import ROUNDING
from skovo._utils.types import Array
from skovo._utils.warnings import warn

# A smaller constant that varies in its last bits is a computed one, such as a sum of
# shares, and stands for itself.
LARGE_OFFSET = 1e6
# Rows that show at once that most columns vary.
FIRST_ROWS = 20
# The names that NumPy, pandas, polars and Arrow give to floats coarser than float64.
COARSE_FLOATS = (
    (re.compile("float16|halffloat"), np.float16),
    (re.compile("float32|^float$"), np.float32),
)


def is_pandas(data: Any) -> bool:
    """Say whether this is a Series or a DataFrame."""
    return hasattr(data, "iloc")


def column_labels(data: Any) -> list[Any] | None:
    """Return the names of a table's columns, or None if it is no table."""
    _refuse_lazy(data)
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
    _refuse_lazy(data)
    if issparse(data):
        return data.tocsr()
    return data if data is None or hasattr(data, "shape") else np.asarray(data)


def n_rows(data: Any) -> int:
    """Return the number of rows, in a container that `take` can pick from."""
    if data is None or getattr(data, "shape", None) == ():
        raise ValueError(
            f"X={data!r} has no rows. Give a table, with a row for each y."
        )
    return data.shape[0] if issparse(data) else len(data)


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
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    return data.take(rows) if _is_arrow(data) else data[rows]


def as_floats(data: Any) -> Array:
    """Return a float64 array, with NaN for each kind of missing value."""
    _refuse_lazy(data)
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


def _refuse_lazy(data: Any) -> None:
    if type(data).__name__ == "LazyFrame":
        raise TypeError(
            "A LazyFrame is a query, and has no rows yet. Pass `frame.collect()`."
        )


def _is_arrow(data: Any) -> bool:
    return not is_pandas(data) and hasattr(data, "column_names")


def refuse_unresolved(name: str, columns: Array, order: Array) -> None:
    """Refuse a column whose offset has left it only a few distinct floats."""
    first = columns[order[0]]
    for j in np.flatnonzero(np.abs(first) > LARGE_OFFSET):
        least = ROUNDING * abs(first[j])
        for rows in (order[:FIRST_ROWS], order):
            if (spread := np.ptp(columns[rows, j])) > least:
                break
        if 0 < spread <= least:
            label = name if columns.shape[1] == 1 else f"Column {j} of {name}"
            raise ValueError(
                f"{label} lies near {first[j]:g} but varies by only {spread:g}, which "
                "float64 can't resolve. Subtract the offset before the values are "
                "stored as floats."
            )


def resolution_of(given_X: Any, given_y: Any, y: Array) -> float:
    """Return the relative error of y that types coarser than float64 account for."""
    resolution = _rounding_error(given_y)
    if of_inputs := _rounding_error(given_X):
        # An error in X reaches only the part of y that varies.
        low, high = np.quantile(y, [0.1, 0.9], method="nearest")
        resolution += of_inputs * ((high - low) / max(-low, high) if high > low else 1)
    return float(resolution)


def _rounding_error(data: Any) -> float:
    if isinstance(data, list | tuple):
        return _rounding_error(data[0]) if data else 0.0
    kinds = set(type_names(data))
    for pattern, coarse in COARSE_FLOATS:
        if any(map(pattern.search, kinds)):
            return float(np.finfo(coarse).eps) / 2
    return 0.0


def describe_place(place: list[int], given: Any, labels: Any = None) -> str:
    """Say where the first bad entry of ``given`` is, by position and by any labels."""
    labels, columns = given.index if is_pandas(given) else labels, column_labels(given)
    names = []
    if labels is not None and len(labels) > place[0]:
        names.append(f"the row labelled {labels[place[:1]].tolist()[0]!r}")
    if columns is not None and len(place) > 1:
        names.append(f"column {columns[place[1]]!r}")
    return f"first at index {place}" + (f" ({', '.join(names)})" if names else "")
