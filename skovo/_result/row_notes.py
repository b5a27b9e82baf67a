"""Rows that deserve a look: flags that stand together, and kept rows that pull."""

import numpy as np
from scipy.special import stdtr

from skovo._fit.stages import Solution
from skovo._optimize.least_squares.fit import Fit
from skovo._outliers.contamination import SMALLEST_GROUP
from skovo._problem.adequacy import TEST_LEVEL
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import HALF_DIGITS
from skovo._utils.types import Array

# A row pulls if clean data have one so far out with this probability, and if its Cook's
# distance, about the square of the standard errors by which it moves the fit, is this.
PULL_LEVEL, LEAST_PULL = 0.1, 0.5
# A row decides a part of the fit at this leverage. It is worth a note if it lies this
# many standard deviations beyond all other y.
FULL_LEVERAGE, FAR_BEYOND = 0.99, 4.0


def longest_run(solution: Solution) -> Array:
    """Return the longest run of flagged neighbours, if chance can't explain it."""
    flags, axis = ~thin(solution.inliers, DETAIL_ROWS), solution.test.axis
    problem, count, total = solution.problem, np.count_nonzero(flags), len(flags)
    if axis is None or count < SMALLEST_GROUP:
        return np.empty(0, dtype=int)
    x = problem.columns.X[:, axis][thin(problem.columns.rows, DETAIL_ROWS)]
    order = np.argsort(x, kind="stable")
    edges = np.flatnonzero(np.diff(flags[order], prepend=False, append=False))
    first, last = edges.reshape(-1, 2)[np.diff(edges)[::2].argmax()]
    steps = np.arange(last - first)
    probability = problem.n_columns * total * np.prod((count - steps) / (total - steps))
    # Copies of one row are no run.
    distinct = np.unique(problem.y[order[first:last]] + 1j * x[order[first:last]])
    is_run = len(distinct) >= SMALLEST_GROUP and probability < TEST_LEVEL
    return order[first : last if is_run else first]


def pulling_rows(solution: Solution) -> Array:
    """Return the kept rows of a line that are far from the others' fit, and move it."""
    problem, fit = solution.problem, solution.uncertainty.reference
    rows = np.flatnonzero(fit.mask)
    may_pull = problem.is_linear and not problem.has_many_rows
    if not may_pull or fit.dof < 2 or solution.is_exact:
        return rows[:0]
    leverages = fit.leverages(rows)
    squares = fit.residuals[rows] ** 2 / (1 - leverages) / (fit.rss / fit.dof)
    cooks = squares * leverages / (1 - leverages) / fit.n_decided
    pulls = (cooks > LEAST_PULL) & (leverages < 1 - HALF_DIGITS)
    deleted = np.sqrt(squares[pulls] * (fit.dof - 1) / (fit.dof - squares[pulls]))
    return rows[pulls][2 * len(rows) * stdtr(fit.dof - 1, -deleted) < PULL_LEVEL]


def rows_of_full_leverage(problem: Problem, fit: Fit) -> Array:
    """Return the rows that alone decide a part of the fit, far from the rest."""
    rows = np.flatnonzero(fit.mask)
    if problem.has_many_rows or fit.dof < 1:
        return rows[:0]
    is_alone = fit.leverages(rows) > FULL_LEVERAGE
    if is_alone.all() or not is_alone.any():
        return rows[:0]
    y = problem.y[rows]
    errors = problem.fitted(problem.residuals(fit.theta))[rows] - y
    beyond = np.maximum(y - y[~is_alone].max(), y[~is_alone].min() - y)
    return rows[is_alone & (beyond > FAR_BEYOND * np.sqrt(errors @ errors / fit.dof))]
