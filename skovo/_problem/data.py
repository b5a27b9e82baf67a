"""The rows to fit, in the user's units but in an order that depends on their values."""

from typing import Any, NamedTuple

import numpy as np

from skovo._utils.linalg import column_lengths, take_rows
from skovo._utils.types import Array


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


class Inputs(NamedTuple):
    """All of x, as a user's function gets it."""

    x: Any
    # The same as a float array if it can be one, and its axis that runs over the rows.
    numbers: Any
    axis: int | None
    n_rows: int

    @classmethod
    def of_table(cls, X: Array) -> "Inputs":
        """Return those of a table, of which a single column becomes a vector."""
        x = X[:, 0] if X.shape[1] == 1 else X
        return cls(x, x, 0, len(X))

    @property
    def table(self) -> Array:
        """The columns of x, or none if they can't be told apart."""
        if self.axis is None:
            return np.empty((self.n_rows, 0))
        return np.moveaxis(self.numbers, self.axis, 0).reshape(self.n_rows, -1)


class Data(NamedTuple):
    """The rows that count: those that are complete, and have a weight above 0."""

    inputs: Inputs
    y: Array
    # √w, and that of a row of median weight.
    roots: Array
    usual_root: float
    # Where each row stands among the inputs, and among the rows that the user gave.
    places: Array
    rows: Array
    n_given: int
    is_weighted: bool = True
    # The relative error of y that is due to the types in which X and y came.
    resolution: float = 0.0
    # The labels of the rows given, if they have any.
    labels: Any = None
    # The `checksum` of y as it was given.
    fingerprint: tuple[int, int] = (0, 0)
    # The standard deviation of each cell of X over that of its y; None if X is exact.
    x_errors: Array | None = None
    # The names of the columns of y, if it has several.
    targets: tuple[str, ...] = ()
    # How many values a function gives for each row. If several, each counts as a row.
    width: int = 1

    @classmethod
    def in_order(cls, inputs: Inputs, y: Array, roots: Array) -> "Data":
        """Return every row, in the order given."""
        every = np.arange(len(y))
        return cls(inputs, y, roots, float(np.median(roots)), every, every, len(y))

    @property
    def columns(self) -> Columns:
        places = self.places if self.width == 1 else self.places // self.width
        return Columns(self.inputs.table, places)

    def outlier_mask(self, inliers: Array) -> Array:
        """Return a flag for every row given; one that is left out is never flagged."""
        mask = np.zeros(self.n_given, dtype=bool)
        mask[self.rows.compress(~inliers)] = True
        return mask
