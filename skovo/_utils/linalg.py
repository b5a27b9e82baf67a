"""Small dense linear algebra, on one matrix or on a stack of them."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array

# Entries in a block of rows: it stays in the cache, and its temporaries stay small.
BLOCK_ENTRIES = 2**15
# Makes a singular system solvable while leaving a regular one at 12 digits.
RIDGE = 1e-12
# Below this many entries, one product for all the weightings is the quickest.
OUTER_TABLE_ENTRIES = 2**17


def blocks(n_rows: int, n_columns: int, least: int | None = None) -> Iterator[slice]:
    """Cut the rows of a tall matrix into blocks, of ``least`` rows or more if given."""
    height = max(BLOCK_ENTRIES // n_columns, least or 4 * n_columns)
    return (slice(top, top + height) for top in range(0, n_rows, height))


def take_rows(matrix: Array, rows: Array) -> Array:
    """Return ``matrix[rows]``. `take` is quicker, but copies any other layout whole."""
    if matrix.flags.f_contiguous:
        return matrix.T.take(rows, axis=1).T
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix[rows]


def qr_triangle(parts: Iterable[Array]) -> Array:
    """Return the R of the QR factorisation of the stacked ``parts``."""
    factors: list[Array] = []
    for part in parts:
        stacked = np.vstack([*factors, part]) if factors else part
        factors = [np.asarray(np.linalg.qr(stacked, mode="r"))] if len(stacked) else []
    return factors[0]


def row_squares(matrix: Array) -> Array:
    """Return the sum of squares of each row."""
    sums, ones = np.empty(len(matrix)), np.ones(matrix.shape[1])
    for block in blocks(len(matrix), len(ones) or 1):
        np.matmul(np.square(matrix[block]), ones, out=sums[block])
    return sums


def unit_rows(matrix: Array) -> Array:
    """Return each row over its length, even if its square would overflow; or zeros."""
    lengths = np.hypot.reduce(matrix, axis=1, keepdims=True, initial=0.0)
    return zero_non_finite(matrix / lengths)


def column_lengths(matrix: Array) -> Array:
    """Return each column's largest magnitude, or 1 for a column of zeros."""
    lengths = np.abs(matrix).max(axis=0, initial=0.0)
    return np.where(lengths > 0, lengths, 1.0)


def split_directions(
    factor: Array, tolerance: float, lengths: Array
) -> tuple[Array, Array]:
    """Return a covariance factor and the null space of least squares on ``factor``.

    The rank is judged with the columns divided by ``lengths``.
    """
    _, singular, directions = np.linalg.svd(
        factor / lengths, len(factor) < len(lengths)
    )
    rank = np.count_nonzero(singular > tolerance * singular[0])
    directions = directions.T / lengths[:, None]
    return directions[:, :rank] / singular[:rank], directions[:, rank:]


def grams(matrices: Array, weights: Array) -> Array:
    """Return AᵀWA for each row of weights ≥ 0, with one A for each or for all."""
    if matrices.ndim == 3:
        return (matrices.transpose(0, 2, 1) * weights[:, None]) @ matrices
    size = matrices.shape[1]
    if matrices.size * size <= OUTER_TABLE_ENTRIES:
        columns = np.ascontiguousarray(matrices.T)
        if len(weights) < size:
            return (columns * weights[:, None]) @ matrices
        outer = (columns[:, None] * columns).reshape(-1, len(matrices))
        return (weights @ outer.T).reshape(-1, size, size)
    result = np.empty((len(weights), size, size))
    for gram, row in zip(result, weights, strict=True):
        # The product of a matrix with itself takes half the work of any other.
        (used,) = row.nonzero()
        scaled = matrices.take(used, axis=0)
        scaled *= np.sqrt(row[used, None])
        gram[:] = scaled.T @ scaled
    return result


def solve_normal(gram: Array, moments: Array, damping: Array | float = 0.0) -> Array:
    """Solve a stack of normal equations, damped relative to their diagonals.

    The stacks of systems and of dampings broadcast against each other. A system that is
    not finite gets the solution 0.
    """
    lengths = np.sqrt(gram.diagonal(0, -2, -1))[..., None]
    lengths[~(lengths > 0)] = 1.0
    scaled = gram / (lengths * lengths.swapaxes(-1, -2))
    scaled[~np.isfinite(scaled)] = 0.0
    diagonal = np.asarray(1.0 + RIDGE + damping)[..., None]
    scaled = np.where(_diagonal_mask(gram.shape[-1]), diagonal, scaled)
    solution = np.linalg.solve(scaled, moments[..., None] / lengths) / lengths
    solution[~np.isfinite(solution)] = 0.0
    return solution[..., 0]


@lru_cache(maxsize=16)
def _diagonal_mask(size: int) -> Array:
    return np.eye(size, dtype=bool)


def invert(matrices: Array) -> Array:
    """Invert a stack of square matrices; a singular one gives zeros."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = (np.abs(np.linalg.slogdet(matrices)[0]) == 1)[:, None, None]
        identity = np.eye(matrices.shape[1])
        return regular * np.linalg.inv(np.where(regular, matrices, identity))


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector by its own matrix, or all of them by a single one."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return (matrices @ vectors[..., None])[..., 0]
