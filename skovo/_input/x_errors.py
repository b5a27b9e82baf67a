"""Read the errors in x, and refuse what they don't go with."""

from typing import Any

import numpy as np

from skovo._input.containers import describe_place, mask_of
from skovo._input.table import Argument, complete_rows
from skovo._input.text import read_floats
from skovo._problem.data import Data
from skovo._utils.arguments import require
from skovo._utils.types import Array


def read_cells(name: str, given: Any, shape: tuple[int, int], omit: bool) -> Array:
    """Return a number for each cell of X, which is NaN where it may be missing."""
    values, (n_rows, n_columns) = read_floats(name, given), shape
    is_by_row = values.shape == (n_rows,)
    shapes = [(), (n_rows,), (n_columns,), (n_rows, 1), (1, n_columns), shape]
    if values.shape not in shapes or (is_by_row and n_rows == n_columns > 1):
        raise ValueError(
            f"`{name}` has shape {values.shape}. Give a number, one for each row "
            f"({n_rows}, 1), one for each column (1, {n_columns}), or one a cell."
        )
    if (values < 0).any():
        place = describe_place(
            np.argwhere(np.atleast_1d(values) < 0)[0].tolist(), given
        )
        raise ValueError(f"`{name}` is negative, {place}. Give values of 0 or more.")
    if not omit and values.ndim:
        gaps = np.where(np.isnan(values), np.nan, 0.0)
        complete_rows([Argument(name, given, gaps)])
    require(values.ndim or not np.isnan(values), name, given, "a number")
    values = np.where(mask_of(given), np.nan, values)
    return np.broadcast_to(values[:, None] if is_by_row else values, shape)


def rows_with_x(sds: Array, counted: Array) -> Array:
    """Leave out the rows with an x whose error is missing or infinite."""
    if not (counted := counted & np.isfinite(sds).all(axis=1)).any():
        raise ValueError(
            "No row is left: each has an error in x that is missing or infinite. For "
            "an exact x, give the weight np.inf, or 0 as `sigma_x`."
        )
    return counted


def with_x_errors(data: Data, sds: Array) -> Data:
    """Return the rows with the standard deviation of each cell of X, unless exact."""
    ratios = sds[data.rows] * data.roots[:, None]
    return data._replace(x_errors=ratios) if ratios.any() else data


def refuse_with_x_errors(is_curve: bool, n_columns: int, **arguments: Any) -> None:
    """Refuse a curve in several variables, and any of these arguments but the usual."""
    if is_curve and n_columns != 1:
        raise ValueError(
            "Errors in x go with the linear model, or with a curve in one variable. "
            "Select one column, or use the `odrpack` package."
        )
    usual = {"noise": ("auto", "constant"), "link": ("identity",), "alpha": (0,)}
    for name, value in arguments.items():
        remedy = (
            f"{usual[name][0]!r} with errors in x. Transform the data and their errors "
            "instead, or leave out the errors in x"
        )
        require(value in usual[name], name, value, remedy)
