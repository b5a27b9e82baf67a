"""What the types of the columns say: whether they hold numbers, and how finely."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._numerics import ROUNDING
from skovo._typing import Array

# Parts of the names that NumPy, pandas, polars and Arrow give to types, with a remedy.
NOT_NUMBERS = (
    (
        ("delta", "duration"),
        "holds durations ({}), not numbers. Divide them by a unit, such as "
        "np.timedelta64(1, 'D'), or use `.dt.total_seconds()`.",
    ),
    (
        ("date", "time", "period"),
        "holds text or dates ({}), not numbers. Turn dates into elapsed time in some "
        "unit, such as (t - t.min()) / np.timedelta64(1, 'D').",
    ),
    (
        ("str", "utf8", "enum", "<u", "|s"),
        "holds text or dates ({}), not numbers. Encode text, for example with "
        "OneHotEncoder.",
    ),
)
# A smaller constant that varies in its last bits is a computed one, such as a sum of
# shares, and stands for itself.
LARGE_OFFSET = 1e6
# Rows that show at once that most columns vary.
FIRST_ROWS = 20
COARSE_FLOATS = (
    (("float16", "halffloat"), np.float16),
    (("float32", "float[pyarrow]"), np.float32),
)


def refuse_text_and_dates(name: str, data: Any) -> None:
    """Name the first column that holds something other than numbers."""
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
        for parts, message in NOT_NUMBERS:
            if any(part in kind.lower() for part in parts):
                raise ValueError(f"{label} {message.format(kind)}")


def refuse_unresolved(name: str, columns: Array, order: Array) -> None:
    """Refuse a column whose offset has left it only a few distinct floats."""
    first = columns[order[0]]
    for j in np.flatnonzero(np.abs(first) > LARGE_OFFSET):
        least = ROUNDING * abs(first[j])
        for rows in (order[:FIRST_ROWS], order):
            with np.errstate(over="ignore"):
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
    kind = data.dtype if hasattr(data, "dtype") else set(getattr(data, "dtypes", ()))
    for parts, coarse in COARSE_FLOATS:
        if any(part in str(kind).lower() for part in parts):
            return float(np.finfo(coarse).eps) / 2
    return 0.0
