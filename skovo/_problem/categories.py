"""The groups of rows that dummy and coded columns of X set apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._utils.types import Array

# A column is a code if it has at most this many values, and this many rows for each.
MOST_CODES, ROWS_PER_CODE = 12, 8
# Fewer rows can't outvote a bad one.
FEWEST_VOTERS = 3


class Factor(NamedTuple):
    """A split of the rows: by a coded column, or by dummies that exclude each other.

    Level j + 1 has the value ``values[j]`` in ``columns[j]``, and level 0 is the rest.
    """

    columns: tuple[int, ...]
    values: tuple[float, ...]
    # Whether each level has a column of its own, and so its own parameter.
    is_dummies: bool


def levels_of(factor: Factor, column_of: Callable[[int], Array]) -> Array:
    """Return the level of each row. ``column_of(j)`` gives column j of X."""
    levels: Any = 0
    for level, (j, value) in enumerate(
        zip(factor.columns, factor.values, strict=True), 1
    ):
        levels = np.where(column_of(j) == value, level, levels)
    return levels


def factors_of(inputs: Array) -> list[Factor]:
    """Return the factors. A category's dummies are neighbours, as encoders put them."""
    ordered = np.sort(inputs, axis=0)
    counts = 1 + np.count_nonzero(ordered[1:] != ordered[:-1], axis=0)
    most = min(MOST_CODES, len(inputs) // ROWS_PER_CODE) if inputs.shape[1] > 1 else 2
    factors, taken = list[Factor](), np.zeros(len(inputs), dtype=bool)
    for j in np.flatnonzero((counts > 1) & (counts <= max(most, 2))).tolist():
        values = np.unique(ordered[:, j]).tolist()[1:]
        is_high = inputs[:, j] == values[0]
        if (
            len(values) == 1
            and factors
            and factors[-1].is_dummies
            and not (taken & is_high).any()
        ):
            last = factors.pop()
            factors.append(Factor((*last.columns, j), (*last.values, *values), True))
            taken |= is_high
        else:
            factors.append(Factor((j,) * len(values), tuple(values), len(values) == 1))
            taken = is_high
    return factors


def with_majorities(kept: Array, residuals: Array, levels: Array, fewest: int) -> Array:
    """Return ``kept``, with half of each level's rows: those nearest to its median.

    A level of under ``fewest`` rows is left as it is.
    """
    is_usable = np.isfinite(residuals)
    sizes = np.bincount(levels, is_usable)
    sizes[sizes < fewest] = 0
    for level in np.flatnonzero(2 * np.bincount(levels, kept) < sizes):
        (rows,) = np.nonzero((levels == level) & is_usable)
        distances = np.abs(
            residuals[rows] - np.quantile(residuals[rows], 0.5, method="lower")
        )
        kept = kept.copy()
        kept[rows] = distances <= np.sort(distances)[(len(rows) - 1) // 2]
    return kept
