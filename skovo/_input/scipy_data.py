"""The data of ``curve_fit``, read as SciPy reads them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from skovo._input import containers
from skovo._input.containers import mask_of, row_labels
from skovo._input.table import Argument, complete_rows, data_of, table_of
from skovo._input.text import read_floats
from skovo._input.x_errors import (
    read_cells,
    refuse_with_x_errors,
    rows_with_x,
    with_x_errors,
)
from skovo._problem.data import Data, Inputs
from skovo._utils.arguments import require
from skovo._utils.types import Array


class Points(NamedTuple):
    """The points to fit, and the mask of those that are not omitted."""

    data: Data
    present: Array
    # The covariance of the points that count, if it is not diagonal.
    covariance: Array | None


def read_x(xdata: Any) -> tuple[Any, Array | None]:
    """Return what f is given, and the same as a float array if it can be one.

    Lists, tuples and arrays become floats, and other objects are left alone.
    """
    if isinstance(xdata, list | tuple | np.ndarray):
        numbers = read_floats("xdata", xdata)
        return numbers, numbers
    if isinstance(xdata, range) or len(getattr(xdata, "shape", ())) == 1:
        with suppress(TypeError, ValueError):
            return xdata, read_floats("xdata", xdata)
    return xdata, None


def _table_cells(xdata: Any, size: int) -> Array:
    """Return NaN for each missing cell of a table with a row a point, and else 0."""
    names = containers.column_labels(xdata)
    if names is None or len(xdata) != size:
        return np.zeros((size, 0))
    cells = np.zeros((size, len(names)))
    for j in range(len(names)):
        column = np.asarray(containers.column_at(xdata, j))
        cells[np.vectorize(containers.is_missing, [bool])(column), j] = np.nan
    return cells


def check_points(
    xdata: Any,
    read: tuple[Any, Array | None],
    ydata: Any,
    sigma: Any,
    sigma_x: Any,
    check_finite: Any,
    policy: Any,
    at_start: Callable[[], Any],
) -> Points:
    """Return the points to fit, given what `read_x` has ``read``.

    ``at_start`` gives the values of f at its start, or NaN.
    """
    holds = policy in (None, "raise", "omit")
    require(holds, "nan_policy", policy, "None, 'raise' or 'omit'")
    y, omit = read_floats("ydata", ydata), policy == "omit" and not check_finite
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"`ydata` has shape {y.shape}. Give a vector that is not empty."
        )
    containers.warn_if_reordered(xdata=xdata, ydata=ydata, sigma=sigma)
    shape = () if read[1] is None else read[1].shape
    axis = next((axis for axis in (-1, 0) if shape and shape[axis] == len(y)), None)
    inputs = Inputs(*read, axis, len(y))
    x = _x_argument(xdata, inputs, check_finite, policy, at_start)
    if hasattr(sigma, "m_as") and hasattr(ydata, "units"):
        # A covariance has the square of the unit of y.
        sigma = sigma.m_as(ydata.units ** max(np.ndim(sigma), 1))
    roots, covariance = _read_sigma(sigma, len(y))
    has_sigma = np.ones(len(y), dtype=bool)
    if roots is not None:
        has_sigma = ~(np.isnan(roots) & omit | (np.ndim(sigma) == 1 and mask_of(sigma)))
    table = table_of(x, Argument("ydata", ydata, y), has_sigma, omit, row_labels(xdata))
    present = table.counted
    if roots is not None:
        if not (np.isfinite(roots[present]).all() and roots[present].any()):
            raise ValueError(
                "`sigma` holds 0 or NaN, or only infinities. Give values above 0."
            )
        table = table._replace(counted=present & (roots > 0))
    if sigma_x is not None:
        refuse_with_x_errors(True, len(shape))
        remedy = (
            "None with a covariance matrix as `sigma`, or give its diagonal's roots"
        )
        require(covariance is None and axis is not None, "sigma_x", sigma_x, remedy)
        if hasattr(sigma_x, "m_as") and hasattr(xdata, "units"):
            sigma_x = sigma_x.m_as(xdata.units)
        sds = read_cells("sigma_x", sigma_x, (len(y), 1), omit)
        present = present & ~np.isnan(sds[:, 0])
        table = table._replace(counted=rows_with_x(sds, table.counted))
    if covariance is not None:
        covariance = covariance[np.ix_(table.counted, table.counted)]
    # Points that are correlated keep their order.
    inputs, keeps_order = _cut(inputs, table.has_x), covariance is not None
    data = data_of(table, inputs, roots, (xdata, ydata), keeps_order)
    data = data if sigma_x is None else with_x_errors(data, sds)
    return Points(data, present | (axis is None), covariance)


def _x_argument(
    xdata: Any,
    inputs: Inputs,
    check_finite: Any,
    policy: Any,
    at_start: Callable[[], Any],
) -> Argument:
    """Return the entries of x that are to be checked, with a row for each point."""
    is_checked, values = check_finite is not False or policy, inputs.table
    if inputs.axis is not None:
        given = xdata.T if inputs.axis and np.ma.isMaskedArray(xdata) else xdata
        values = inputs.numbers.T if inputs.axis else inputs.numbers
        return Argument("xdata", given, values if is_checked else np.zeros(len(values)))
    if mask_of(xdata).any():
        raise ValueError(
            "`xdata` is masked, but no axis of it runs over the points. Mask `ydata`."
        )
    if inputs.numbers is not None and is_checked:
        whole = Argument("xdata", None, inputs.numbers.ravel())
        complete_rows([whole], remedy="Drop those points.")
    elif policy and np.isnan(values := _table_cells(xdata, inputs.n_rows)).any():
        # A gap in a column that f doesn't read does no harm.
        values[np.isfinite(np.broadcast_to(at_start(), inputs.n_rows))] = 0.0
    return Argument("xdata", xdata, values)


def _cut(inputs: Inputs, has_x: Array) -> Inputs:
    """Return the points that have an x, if an axis of it runs over them."""
    (x, numbers, axis, _), rows = inputs, np.flatnonzero(has_x)
    if axis is None or has_x.all():
        return inputs
    numbers = np.take(numbers, rows, axis=axis)
    if isinstance(x, np.ndarray | range):
        return Inputs(numbers, numbers, axis, len(rows))
    return Inputs(getattr(x, "iloc", x)[rows], numbers, axis, len(rows))


def _read_sigma(sigma: Any, size: int) -> tuple[Array | None, Array | None]:
    """Return 1 / sigma, and the covariance if it has more to say than that."""
    if sigma is None:
        return None, None
    sigma, covariance = read_floats("sigma", sigma), None
    if sigma.size == 1 or sigma.shape == (size,):
        sds = np.broadcast_to(np.abs(sigma.ravel()), size)
    elif sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give a number or shape ({size},)."
        )
    else:
        sds = np.sqrt(np.maximum(np.diag(sigma), 0.0))
        if np.count_nonzero(sigma) > np.count_nonzero(np.diag(sigma)):
            covariance = sigma
    return 1 / sds, covariance
