"""What the types of the columns say: how finely they hold their numbers."""

import re
from typing import Any

import numpy as np

from skovo._inputs.containers import type_names
from skovo._numerics import ROUNDING
from skovo._typing import Array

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
    kinds = set(type_names(data))
    for pattern, coarse in COARSE_FLOATS:
        if any(map(pattern.search, kinds)):
            return float(np.finfo(coarse).eps) / 2
    return 0.0
