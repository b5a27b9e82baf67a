"""The data of ``curve_fit``, read as SciPy reads them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._arguments import require
from skovo._inputs import containers
from skovo._inputs.containers import mask_of, row_labels
from skovo._inputs.data import Response, response_of
from skovo._inputs.missing import usable_rows
from skovo._inputs.text import read_floats
from skovo._typing import Array

REMEDY = "Drop those points; nan_policy='omit' does so for NaN."


class Inputs(NamedTuple):
    """What f is given, and the same as a float array if it can be one."""

    x: Any
    numbers: Array | None

    def axis(self, size: int) -> int | None:
        """Return the axis of the numbers that runs over the points, if one does."""
        shape = () if self.numbers is None else self.numbers.shape
        return next((axis for axis in (-1, 0) if shape and shape[axis] == size), None)


class Data(NamedTuple):
    """The points that are not omitted, and the mask that picks them."""

    inputs: Inputs
    response: Response
    present: Array
    # The covariance of the points that count, if it is not diagonal.
    covariance: Array | None


def read_inputs(xdata: Any) -> Inputs:
    """Turn lists, tuples and arrays into floats, and leave other objects alone."""
    if isinstance(xdata, list | tuple | np.ndarray):
        numbers = read_floats("xdata", xdata)
        return Inputs(numbers, numbers)
    if isinstance(xdata, range) or len(getattr(xdata, "shape", ())) == 1:
        try:
            return Inputs(xdata, read_floats("xdata", xdata))
        except (TypeError, ValueError):
            pass
    return Inputs(xdata, None)


def table_cells(xdata: Any, size: int) -> Array:
    """Return NaN for each missing cell of a table with a row a point, and else 0."""
    names = containers.column_labels(xdata)
    if names is None or len(xdata) != size:
        return np.zeros((size, 0))
    cells = np.zeros((size, len(names)))
    for j in range(len(names)):
        column = np.asarray(containers.column_at(xdata, j))
        cells[np.vectorize(containers.is_missing, [bool])(column), j] = np.nan
    return cells


def check_data(
    xdata: Any,
    inputs: Inputs,
    ydata: Any,
    sigma: Any,
    check_finite: Any,
    policy: Any,
    at_start: Callable[[], Any],
) -> Data:
    """Return the points to fit. ``at_start`` gives the values of f there, or NaN."""
    holds = policy in (None, "raise", "omit")
    require(holds, "nan_policy", policy, "None, 'raise' or 'omit'")
    y = read_floats("ydata", ydata)
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"`ydata` has shape {y.shape}. Give a vector that is not empty."
        )
    containers.warn_if_reordered(xdata=xdata, ydata=ydata, sigma=sigma)
    omit = policy == "omit" and not check_finite
    if hasattr(sigma, "m_as") and hasattr(ydata, "units"):
        # A covariance has the square of the unit of y.
        sigma = sigma.m_as(ydata.units ** max(np.ndim(sigma), 1))
    roots, covariance = _read_sigma(sigma, len(y))
    how: dict[str, Any] = {"omit": omit, "remedy": REMEDY}
    usable = usable_rows("ydata", ydata, y, labels=row_labels(xdata), **how)
    if np.ndim(sigma) == 1:
        usable &= ~mask_of(sigma)
    axis, is_checked = inputs.axis(len(y)), check_finite is not False or policy
    if inputs.numbers is not None and axis is not None:
        given = xdata.T if axis and np.ma.isMaskedArray(xdata) else xdata
        numbers = inputs.numbers.T if axis else inputs.numbers
        excused = ~usable if is_checked else np.ones(len(y), dtype=bool)
        has_x = usable_rows("xdata", given, numbers, excused=excused, **how)
        usable &= has_x if is_checked or mask_of(xdata).any() else True
    elif mask_of(xdata).any():
        raise ValueError(
            "`xdata` is masked, but no axis of it runs over the points. Mask `ydata`."
        )
    elif inputs.numbers is not None and is_checked:
        usable_rows("xdata", None, inputs.numbers.ravel(), remedy="Drop those points.")
    elif policy and np.isnan(cells := table_cells(xdata, len(y))).any():
        # A gap in a column that f doesn't read does no harm.
        cells[np.isfinite(np.broadcast_to(at_start(), len(y)))] = 0.0
        usable &= usable_rows("xdata", xdata, cells, excused=~usable, **how)
    if not usable.any():
        raise ValueError("Every point holds NaN or is masked. Check xdata and ydata.")
    if roots is not None:
        usable &= ~(np.isnan(roots) & omit)
        if not (np.isfinite(roots[usable]).all() and roots[usable].any()):
            raise ValueError(
                "`sigma` holds 0 or NaN, or only infinities. Give values above 0."
            )
        roots = np.where(usable, roots, 0.0)
    counted = usable if roots is None else roots > 0
    # Where x can't be cut, f is given all of it and the points are left out after.
    present = np.ones(len(y), dtype=bool) if axis is None else usable
    if axis is not None and not present.all():
        inputs = _cut(inputs, present, axis)
    roots = None if roots is None else roots[present]
    columns = None
    if covariance is not None:
        # Points that are correlated keep their order.
        covariance = covariance[np.ix_(counted, counted)]
    elif axis is None:
        columns = np.empty((np.count_nonzero(counted), 0))
    else:
        columns = np.moveaxis(np.asarray(inputs.numbers), axis, 0)[counted[present]]
        columns = columns.reshape(len(columns), -1)
    response = response_of(xdata, ydata, y[present], roots, counted[present], columns)
    return Data(inputs, response, present, covariance)


def _cut(inputs: Inputs, present: Array, axis: int) -> Inputs:
    x, rows = inputs.x, np.flatnonzero(present)
    numbers = np.take(np.asarray(inputs.numbers), rows, axis=axis)
    if isinstance(x, np.ndarray):
        return Inputs(numbers, numbers)
    if isinstance(x, range):
        return Inputs(np.asarray(x)[rows], numbers)
    return Inputs(getattr(x, "iloc", x)[rows], numbers)


def _read_sigma(sigma: Any, size: int) -> tuple[Array | None, Array | None]:
    """Return 1 / sigma, and the covariance if it has more to say than that."""
    if sigma is None:
        return None, None
    sigma, covariance = read_floats("sigma", sigma), None
    if sigma.size == 1 or sigma.shape == (size,):
        deviations = np.broadcast_to(np.abs(sigma.ravel()), size)
    elif sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give a number or shape ({size},)."
        )
    else:
        deviations = np.sqrt(np.maximum(np.diag(sigma), 0.0))
        if np.count_nonzero(sigma) > np.count_nonzero(np.diag(sigma)):
            covariance = sigma
    with np.errstate(divide="ignore"):
        return 1 / deviations, covariance
