"""Call a user's curve safely, and for many parameter vectors at once if it allows."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from skovo._utils.linalg import BLOCK_ENTRIES, blocks, take_rows
from skovo._utils.types import Array

# Checking a batch costs a single call, so a smaller one saves nothing.
SMALLEST_BATCH = 4
# SIMD loops may round differently from scalar ones; more is a different formula.
AGREEMENT = 1e-13
# What the math module says outside a function's domain; from Python 3.14, in detail.
DOMAIN_ERROR = re.compile(
    "math domain error|expected argument value"
    "|expected a (positive|nonnegative|finite|noninteger|number in|number between)"
)


class BoundFormula(NamedTuple):
    """A built-in formula on fixed x. It broadcasts, and neither raises nor writes."""

    function: Callable[..., Any]
    x: Array

    def one(self, params: Array) -> Array:
        return self.function(self.x, *params)

    def strict(self, params: Array) -> Array:
        return self.one(params)

    def many(self, table: Array) -> Array:
        if len(table) * len(self.x) <= BLOCK_ENTRIES:
            return self.function(self.x, *table.T[:, :, None])
        parts = (table[block] for block in blocks(len(table), len(self.x), least=1))
        return np.vstack([self.function(self.x, *part.T[:, :, None]) for part in parts])

    def derivatives(self, jac: Callable[..., Any], params: Array) -> Array:
        return jac(self.x, *params)

    def subset(self, rows: Array) -> "BoundFormula":
        return BoundFormula(self.function, self.x[rows])

    def of(self, function: Callable[..., Any]) -> "BoundFormula":
        return BoundFormula(function, self.x)


@dataclass(frozen=True, eq=False)
class BoundFunction:
    """``function(x, *params)`` on fixed data, of which only ``rows`` are returned.

    A user's function gets a fresh copy of x, with its rows in the user's order.
    """

    function: Callable[..., Any]
    # The `Inputs`. The numbers stand in for x in batches and samples, for as long as
    # the values agree.
    x: Any
    numbers: Any
    axis: int | None
    n_rows: int
    rows: Array | None = None
    # Parameters at which the function must work, and some unequal ones near them.
    start: Array | None = None
    probes: Array | None = None
    # The values that it gives for each row, which are picked from one vector.
    width: int = 1

    def call(self, function: Callable[..., Any], params: Any) -> Any:
        """Call a function of the same signature as the curve."""
        x = self.x.copy() if hasattr(self.x, "copy") else self.x
        return function(x, *params)

    def strict(self, params: Array) -> Array:
        """Evaluate at one parameter vector, letting every exception through."""
        returned = self.call(self.function, params)
        if hasattr(returned, "magnitude"):
            raise ValueError(
                f"`model` returned values with units ({returned.units}). Return plain "
                "numbers in the unit of y, as in `(...).to(y.units).magnitude`."
            )
        if returned is None or np.iscomplexobj(returned):
            kind = "None" if returned is None else "complex numbers"
            raise ValueError(f"`model` returned {kind}. Return real predictions.")
        values = np.array(returned, dtype=float)
        shape = (self.n_rows,) if self.width == 1 else (self.n_rows, self.width)
        if values.shape != shape:
            raise ValueError(
                f"`model` returned shape {values.shape} for x of shape "
                f"{np.shape(self.x)}. Return one value for each y, of shape "
                f"{shape}: the function must take x first, and be "
                "vectorised over it."
            )
        return self._picked(values.ravel())

    def derivatives(self, jac: Callable[..., Any], params: Array) -> Array:
        """Evaluate the curve's Jacobian function at one parameter vector."""
        returned = self.call(jac, params)
        dense = returned.toarray() if issparse(returned) else returned
        matrix = np.asarray(dense, dtype=float)
        shape = (self.n_rows, len(params))
        if len(params) == 1 and matrix.shape == shape[:1]:
            matrix = matrix[:, None]
        if matrix.shape != shape:
            raise ValueError(
                f"`jac` returned shape {matrix.shape}. Return shape {shape}: a row "
                "for each data row and a column for each parameter."
            )
        return matrix if self.rows is None else take_rows(matrix, self.rows)

    def one(self, params: Array) -> Array:
        """Evaluate at a trial point. An exception means "not here", and gives NaN."""
        try:
            return self.strict(params)
        except Exception:
            pass
        # A function that now fails where it once worked is at fault itself.
        return self.try_out() * np.nan

    def try_out(self) -> Array:
        """Evaluate at the start, where an exception is the user's to see."""
        try:
            if self.start is not None:
                return self.strict(self.start)
        except (OverflowError, ValueError) as error:
            if not _is_domain_error(error):
                raise
        return self._picked(np.full(self.n_rows * self.width, np.nan))

    def many(self, table: Array) -> Array:
        """Evaluate at each row of ``table``."""
        height = BLOCK_ENTRIES // self.n_rows
        if min(len(table), height) >= SMALLEST_BATCH and self._broadcasts:
            values = self._broadcast(table, [len(table) // 2])
            if values is not None:
                return values
        return np.array([self.one(params) for params in table])

    def subset(self, rows: Array) -> "BoundFunction":
        """Keep only ``rows``, and cut x down too if that changes nothing at a probe.

        It does change things where rows depend on each other, as in a cumulative sum.
        """
        rows = rows if self.rows is None else self.rows[rows]
        whole = replace(self, rows=rows)
        if (
            self.axis is None
            or self.probes is None
            or len(rows) == self.n_rows * self.width
        ):
            return whole
        given, places = np.unique(rows // self.width, return_inverse=True)
        places = places * self.width + rows % self.width
        x = np.take(self.numbers, given, axis=self.axis)
        part = replace(self, x=x, numbers=x, n_rows=len(given), rows=places)
        try:
            values = part.strict(self.probes[0])
        except Exception:
            return whole
        return part if _agree(values, whole.one(self.probes[0])) else whole

    def of(self, function: Callable[..., Any]) -> "BoundFunction":
        """Return another function of the same parameters on these rows."""
        return replace(self, function=function)

    @cached_property
    def _broadcasts(self) -> bool:
        if self.numbers is None or self.probes is None or self.width > 1:
            return False
        return self._broadcast(self.probes, range(len(self.probes))) is not None

    def _broadcast(self, table: Array, checked: Iterable[int]) -> Array | None:
        """Pass each parameter as a column; return None unless that plainly works."""
        parts, height = [], BLOCK_ENTRIES // self.n_rows
        for top in range(0, len(table), height):
            part = table[top : top + height]
            try:
                values = self.function(self.numbers.copy(), *part.T[:, :, None].copy())
                if np.shape(values) != (len(part), self.n_rows):
                    return None
                parts.append(self._picked(np.array(values, dtype=float)))
            except Exception:
                # The single calls will tell which of the points are at fault.
                return None
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        # A reduction or a branch inside the function mixes the rows without any error.
        agreed = all(_agree(values[j], self.one(table[j])) for j in checked)
        return values if agreed else None

    def _picked(self, values: Array) -> Array:
        return values if self.rows is None else values.take(self.rows, axis=-1)


Bound = BoundFormula | BoundFunction


def _is_domain_error(error: Exception) -> bool:
    """Say whether the math module raised where NumPy gives NaN or infinity."""
    return isinstance(error, OverflowError) or bool(DOMAIN_ERROR.match(str(error)))


def _agree(first: Array, second: Array) -> bool:
    if (first == second).all():
        return True
    finite = np.isfinite(second)
    size = np.abs(np.where(finite, second, 0.0)).max(axis=-1, keepdims=True)
    close = np.abs(first - second) <= AGREEMENT * size
    return bool(np.where(finite, close, ~np.isfinite(first)).all())
