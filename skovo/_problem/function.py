"""Call a user's curve safely, and for many parameter vectors at once if it allows."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._typing import Array

# Entries of one broadcast call: its temporaries then stay in the cache.
BATCH_ENTRIES = 2**15
# Checking a batch costs a single call, so a smaller one saves nothing.
SMALLEST_BATCH = 4
# Rows of the first batch checked against single calls; later ones check one, in turn.
FIRST_CHECKS = 6
# SIMD loops may round differently from scalar ones; more is a different formula.
AGREEMENT = 1e-13
# The exceptions by which a function may say that a value is outside its domain.
REFUSALS = (ArithmeticError, AssertionError, LookupError, ValueError)


class BoundFunction:
    """``function(x, *params)`` on fixed data.

    The function gets a fresh copy of x, so it may change it. ``numbers`` is x as a
    float array, with the data rows along ``axis`` unless that is None. It stands in for
    x in batches and samples, for as long as the values agree. Only ``rows`` are
    returned.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        x: Any,
        n_rows: int,
        axis: int | None,
        numbers: Array | None = None,
        is_built_in: bool = False,
    ) -> None:
        self.function, self.x, self.n_rows, self.axis = function, x, n_rows, axis
        self.rows: Array | slice = slice(None)
        self.numbers: Any = x if isinstance(x, np.ndarray) else numbers
        self.broadcasts = self.numbers is not None
        self.batches = 0
        self.accepted: Array | None = None
        # A built-in formula broadcasts, raises nothing and leaves x alone.
        self.is_trusted = is_built_in and x is self.numbers and axis is not None

    def keep(self, rows: Array | None) -> None:
        """Return only ``rows`` from now on, or all if that is None."""
        self.rows = slice(None) if rows is None else rows

    def call(self, function: Callable[..., Any], params: Any) -> Any:
        """Call a function of the same signature as the curve."""
        x = self.x.copy() if hasattr(self.x, "copy") else self.x
        return function(x, *params)

    def strict(self, params: Array) -> Array:
        """Evaluate at one parameter vector, letting every exception through."""
        if self.is_trusted:
            return self.function(self.x, *params)[self.rows]
        returned = self.call(self.function, params)
        if returned is None or np.iscomplexobj(returned):
            kind = "None" if returned is None else "complex numbers"
            raise ValueError(f"`model` returned {kind}. Return real predictions.")
        values = np.array(returned, dtype=float)
        if values.shape != (self.n_rows,):
            raise ValueError(
                f"`model` returned shape {values.shape} for x of shape "
                f"{np.shape(self.x)}. Return one value a row, of shape "
                f"({self.n_rows},): the function must take x first, and be "
                "vectorised over it."
            )
        return values[self.rows]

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
        return matrix[self.rows]

    def many_derivatives(self, jac: Callable[..., Array], table: Array) -> Array:
        """Evaluate a built-in curve's Jacobian at each row of ``table``."""
        return jac(self.x, *table.T[:, :, None])[:, self.rows]

    def one(self, params: Array, exploring: bool = True) -> Array:
        """Evaluate at one parameter vector; outside the domain the result is NaN.

        While ``exploring`` we try values that the user never meant, so a refusal of
        them marks the edge of the domain. The final solve lets it through.
        """
        try:
            return self.strict(params)
        except REFUSALS as error:
            if not (exploring or _is_domain_error(error)):
                raise
        if exploring and self.accepted is not None:
            # A function that now refuses what it once accepted is at fault itself.
            accepted, self.accepted = self.accepted, None
            self.one(accepted, exploring=False)
        return np.full(self.n_rows, np.nan)[self.rows]

    def try_out(self, params: Array) -> None:
        """Evaluate at parameters that must be valid, and remember them as such."""
        self.one(params, exploring=False)
        self.accepted = params

    def many(self, table: Array) -> Array:
        """Evaluate at each row of ``table``."""
        height = BATCH_ENTRIES // self.n_rows
        if self.is_trusted and len(table) <= height:
            return self.function(self.x, *table.T[:, :, None])[:, self.rows]
        if self.broadcasts and min(len(table), height) >= SMALLEST_BATCH:
            values = self._broadcast(table, height)
            if values is not None:
                return values
            self.broadcasts = False
        return np.array([self.one(params) for params in table])

    def subset(self, rows: Array, probe: Array) -> "BoundFunction":
        """Keep only ``rows``, and cut x down too if that changes nothing at ``probe``.

        It does change things where rows depend on each other, as in a cumulative sum.
        """
        whole = copy(self)
        whole.rows = np.arange(self.n_rows)[self.rows][rows]
        if self.axis is None:
            return whole
        x = np.take(self.numbers, whole.rows, axis=self.axis)
        part = BoundFunction(
            self.function, x, len(rows), self.axis, None, self.is_trusted
        )
        if self.is_trusted:
            return part
        try:
            values = part.strict(probe)
        except Exception:
            return whole
        return part if _agree(values, whole.one(probe)) else whole

    def _broadcast(self, table: Array, height: int) -> Array | None:
        """Pass each parameter as a column; return None unless that plainly works."""
        parts = []
        for top in range(0, len(table), height):
            part = table[top : top + height]
            try:
                values = self.function(self.numbers.copy(), *part.T[:, :, None].copy())
                if np.shape(values) != (len(part), self.n_rows):
                    return None
                parts.append(np.array(values, dtype=float)[:, self.rows])
            except Exception:
                # A real fault will be raised again by the single calls.
                return None
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        # A reduction or a branch inside the function mixes the rows without any error.
        count = 1 if self.batches else FIRST_CHECKS
        self.batches += 1
        checked = (self.batches + np.arange(count) * len(table) // count) % len(table)
        agreed = all(_agree(values[j], self.one(table[j])) for j in checked)
        return values if agreed else None


def _is_domain_error(error: Exception) -> bool:
    """Say whether the math module raised where NumPy gives NaN or infinity."""
    signs = ("math domain error", "expected a positive input", "expected a nonnegative")
    return isinstance(error, OverflowError) or str(error).startswith(signs)


def _agree(first: Array, second: Array) -> bool:
    if (first == second).all():
        return True
    finite = np.isfinite(second)
    size = np.abs(np.where(finite, second, 0.0)).max(axis=-1, keepdims=True)
    close = np.abs(first - second) <= AGREEMENT * size
    return bool(np.where(finite, close, ~np.isfinite(first)).all())
