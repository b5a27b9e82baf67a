"""The rows to fit, as the user gave them but in a problem's order."""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import column_lengths, take_rows
from skovo._typing import Array


class Columns(NamedTuple):
    """Some rows of X, which are gathered only when asked for: X may be large."""

    X: Array
    rows: Array

    def column(self, j: int) -> Array:
        return self.X[:, j][self.rows]

    def gathered(self) -> Array:
        return self.X[self.rows]

    def keys(self) -> Array:
        """Return a number for each row, which only equal rows share."""
        # Rows that differ do so along almost any direction.
        moves = self.gathered() - self.X[self.rows[0]]
        direction = np.cos(np.arange(moves.shape[1]))
        return np.sum(moves / column_lengths(moves) * direction, axis=1)

    def of(self, rows: Array) -> "Columns":
        """Return fewer rows, without copying X."""
        return Columns(self.X, self.rows[rows])

    def subset(self, rows: Array) -> "Columns":
        """Return fewer rows, with no reference to the others."""
        if not self.X.size:
            return self.of(rows)
        return Columns(take_rows(self.X, self.rows[rows]), np.arange(len(rows)))


class Observations(NamedTuple):
    """y, and what goes with each of its rows."""

    y: Array
    # √w, or None for equal weights.
    root_weights: Array | None
    # The relative error of y that is due to the types in which the data came.
    resolution: float
    # The columns of X, or none if they can't be told apart.
    columns: Columns
