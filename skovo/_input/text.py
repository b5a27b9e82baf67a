"""Refuse text and dates where numbers belong, and name the cell."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._input import containers
from skovo._input.containers import describe_place
from skovo._utils.types import Array

# Parts of the names that NumPy, pandas, polars, Arrow and Python give to types.
NUMBERS = ("float", "halffloat", "double", "int", "uint", "bool", "complex")
DURATIONS, DATES = ("delta", "duration"), ("date", "time", "period")
DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*\d,\d+([eE][-+]?\d+)?\s*")
# The characters of a cell that an error shows.
SHOWN = 40


def read_floats(name: str, data: Any) -> Array:
    """Return a float array, without any units, or say why there is none."""
    data = data if containers.is_pandas(data) else getattr(data, "magnitude", data)
    if np.iscomplexobj(np.asarray(data)):
        raise ValueError(
            f"`{name}` is complex. Fit its real and imaginary parts, stacked."
        )
    try:
        return containers.as_floats(data)
    except (TypeError, ValueError):
        refuse_text_and_dates(name, data)
        raise


def refuse_text_and_dates(name: str, data: Any) -> None:
    """Name the first column that holds something other than numbers."""
    for place, kind, cells in _other_columns(data):
        if any(part in kind for part in DURATIONS):
            raise ValueError(
                f"{_column(name, data, place)} holds durations ({kind}), not numbers. "
                "Divide them by a unit, such as np.timedelta64(1, 'D'), or use "
                "`.dt.total_seconds()`."
            )
        if any(part in kind for part in DATES):
            raise ValueError(
                f"{_column(name, data, place)} holds text or dates ({kind}), not "
                "numbers. Turn dates into elapsed time in some unit, such as "
                "(t - t.min()) / np.timedelta64(1, 'D')."
            )
        _refuse_text(name, data, place, cells, allows_words=False)


def refuse_stray_text(name: str, data: Any) -> None:
    """Name any text among numbers. A column of words or of dates passes."""
    for place, _, cells in _other_columns(data):
        _refuse_text(name, data, place, cells, allows_words=True)


def _other_columns(data: Any) -> Iterator[tuple[tuple[int, ...], str, Array]]:
    """Yield the place, the type and the cells of each column not typed as numbers."""
    if data is None or issparse(data):
        return
    is_table = containers.column_labels(data) is not None
    if not (is_table or hasattr(data, "dtype")):
        data = np.asarray(data)
    for j, kind in enumerate(containers.type_names(data)):
        if kind.startswith(NUMBERS) and not kind.startswith("interval"):
            continue
        cells = np.atleast_1d(containers.column_at(data, j) if is_table else data)
        for rest in np.ndindex(cells.shape[1:]):
            column, found = cells[(slice(None), *rest)], kind
            if kind.startswith(("object", "categor", "dictionary")):
                types = {type(cell).__name__.lower() for cell in column}
                found = " ".join(sorted(types))
            yield (j,) if is_table else rest, found, column


def _refuse_text(
    name: str, data: Any, place: tuple[int, ...], cells: Array, allows_words: bool
) -> None:
    texts = {
        row: cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        for row, cell in enumerate(cells)
        if isinstance(cell, str | bytes)
    }
    if not texts:
        return
    strays = [row for row, text in texts.items() if not _is_number(text)]
    words = [row for row in strays if not DECIMAL_COMMA.fullmatch(texts[row])]
    row = (words or strays or list(texts))[0]
    shown = repr(texts[row][:SHOWN]) + "…" * (len(texts[row]) > SHOWN)
    present = sum(not containers.is_missing(cell) for cell in cells)
    if len(words) < len(strays):
        # Coercing would silently turn every number with a comma into NaN.
        remedy = "Read the file with decimal=',', or thousands=',', as in pd.read_csv."
        if words:
            remedy += (
                f" That needs na_values={shown} too, or skiprows for a row of units."
            )
    elif len(strays) == present:
        if allows_words:
            return
        raise ValueError(
            f"{_column(name, data, place)} holds text or dates, not numbers: {shown}, "
            f"{describe_place([row, *place], data)}. Turn dates into elapsed time, and "
            "encode categories, for example with OneHotEncoder."
        )
    elif not strays:
        remedy = "Numbers are stored as text here: convert them with pd.to_numeric."
    else:
        remedy = (
            "Correct it, or make such cells NaN with pd.to_numeric(column, "
            "errors='coerce') and set nan_policy='omit'."
        ) + (row == 0) * " Skip a row of units, as in pd.read_csv(..., skiprows=[1])."
    raise ValueError(
        f"Input {name} holds the text {shown} where a number belongs, "
        f"{describe_place([row, *place], data)}. {remedy}"
    )


def _column(name: str, data: Any, place: tuple[int, ...]) -> str:
    labels = containers.column_labels(data)
    return name if labels is None else f"Column {labels[place[0]]!r} of {name}"


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
