"""Tell copies of a row from replicates that agree."""

import numpy as np

from skovo._least_squares.algebra import column_lengths
from skovo._problem.problem import Problem
from skovo._typing import Array


def original_rows(problem: Problem) -> tuple[Array, Array]:
    """Return the rows that count, and the place among them of every row.

    If y never differs where X is the same, as in a bootstrap sample, then those rows
    are copies. They say nothing of the noise, so each counts once.
    """
    every = np.arange(problem.n_rows)
    # Rows that differ do so along almost any direction.
    moves = problem.inputs - problem.inputs[0]
    keys = np.sum(
        moves / column_lengths(moves) * np.cos(np.arange(problem.n_columns)), axis=1
    )
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    is_copied = np.array_equal(problem.target[firsts][places], problem.target)
    can_be_judged = problem.n_free < len(firsts) or problem.penalty is not None
    if is_copied and can_be_judged and len(firsts) < problem.n_rows:
        rows = np.sort(firsts)
        return rows, np.searchsorted(rows, firsts[places])
    return every, every
