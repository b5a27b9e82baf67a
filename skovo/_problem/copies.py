"""Tell copies of a row from replicates that agree."""

import numpy as np

from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS
from skovo._utils.types import Array

# y is continuous if it has this many values for each distinct row.
CONTINUOUS = 0.95
# Replicates that differ by this fraction of the range of y do so by more than noise.
GROSS = 0.2


def original_rows(problem: Problem) -> tuple[Array, Array]:
    """Return the rows that count, and the place among them of every row.

    Equal rows are copies, as in a bootstrap sample, if y is continuous or never differs
    where X is the same. They say nothing of the noise, so each counts once.
    """
    every = np.arange(problem.n_rows)
    # Copies too rare to show in a sample can't sway a test on one.
    sample = problem.subset(every[:SHAPE_ROWS]) if len(every) > SHAPE_ROWS else None
    if sample is not None and len(original_rows(sample)[0]) == SHAPE_ROWS:
        return every, every
    values, y_codes = np.unique(problem.target, return_inverse=True)
    if len(values) == problem.n_rows:
        return every, every
    levels, x_codes = np.unique(problem.columns.keys(), return_inverse=True)
    pairs = x_codes * len(values) + y_codes
    _, firsts, places = np.unique(pairs, return_index=True, return_inverse=True)
    is_copied = len(firsts) == len(levels) or len(values) >= CONTINUOUS * len(firsts)
    can_be_tested = problem.n_free < len(levels) or problem.penalty is not None
    x_codes, y = x_codes[firsts], problem.target[firsts]
    if is_copied and can_be_tested and not _agree(x_codes, y, np.bincount(places)):
        rows = np.sort(firsts)
        return rows, np.searchsorted(rows, firsts[places])
    return every, every


def _agree(x_codes: Array, y: Array, counts: Array) -> bool:
    """Say whether the distinct rows are replicates that agree, but for gross outliers.

    Merging them would leave those outliers too large a part of the rows.
    """
    is_repeated = counts > 1
    levels = x_codes[is_repeated]
    if 3 * counts[is_repeated].sum() < counts.sum() or np.bincount(levels).max() > 1:
        return False
    usual = np.empty(x_codes.max() + 1)
    # Where no value is repeated, any one stands for its level.
    usual[x_codes], usual[levels] = y, y[is_repeated]
    misses = np.abs(y - usual[x_codes])
    misses = misses[misses > 0]
    return bool(len(misses) and np.median(misses) > GROSS * np.ptp(y[is_repeated]))
