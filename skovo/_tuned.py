"""Choose the ridge penalty and the rows in turn, until each suits the other."""

from copy import deepcopy

import numpy as np

from skovo import _bounded
from skovo._fitting.settings import Settings
from skovo._fitting.stages import Solution
from skovo._inference.shrinkage import FACTORS, Strengths, strengths
from skovo._inputs import settings
from skovo._inputs.problems import Task
from skovo._least_squares.fit import UNCHECKED
from skovo._report.design_notes import MOST_DECIDED
from skovo._typing import Array

MOST_FITS = 4
# The rows' mean leverage in the first fit: with more, outliers would be fitted too.
FIRST_LEVERAGE = 0.5
# The share of the rows that stays spare for further flags.
SPARE_SHARE = 0.05
# A penalty stays unless another gains this much log-likelihood.
WORTH_A_FIT = 0.5


def solve(task: Task, n_outliers: float | str, how: Settings) -> tuple[Task, Solution]:
    """Return the solution, and the task that gave it.

    The first penalty is weak: outliers call for a strong one, which would hide them.
    """
    if task.at_alpha is None or task.problem.penalty is None:
        return _solve_once(task, n_outliers, how)
    kept = np.ones(task.problem.n_rows, dtype=bool)
    costs, leverages = _strengths(task, kept)
    place, tried = _likeliest(costs, leverages <= MOST_DECIDED), set[int]()
    if n_outliers != 0:
        place = min(place, int(np.count_nonzero(leverages > FIRST_LEVERAGE)))
    for _ in range(MOST_FITS):
        tried.add(place)
        # With the same seeds each time, the last fit is that of a user who gave alpha.
        trial = task.at_alpha(float(task.alpha * FACTORS[place]))
        final, solution = _solve_once(trial, n_outliers, deepcopy(how))
        costs, leverages = _strengths(task, _checked_rows(solution))
        # The kept rows must outnumber the flagged ones plus the effective parameters.
        most = min(MOST_DECIDED, 2 * solution.inliers.mean() - 1 - SPARE_SHARE)
        best = _likeliest(costs, leverages <= max(most, leverages[place]))
        if best in tried or costs[place] < costs[best] + WORTH_A_FIT:
            break
        place = best
    return final, solution


def _strengths(task: Task, kept: Array) -> Strengths:
    with np.errstate(all="ignore"):
        return strengths(task.problem, kept)


def _likeliest(costs: Array, is_allowed: Array) -> int:
    """Return the least allowed cost's place. Of equals, the strongest penalty wins."""
    return len(costs) - 1 - int(np.where(is_allowed, costs, np.inf)[::-1].argmin())


def _checked_rows(solution: Solution) -> Array:
    """Return the kept rows that others vouch for, unless those are few.

    A bad row that alone decides a coefficient would argue for a weak penalty.
    """
    with np.errstate(all="ignore"):
        kept = solution.inliers & (
            solution.uncertainty.reference.leverages() < UNCHECKED
        )
    return kept if 2 * kept.sum() > solution.inliers.sum() else solution.inliers


def _solve_once(
    task: Task, n_outliers: float | str, how: Settings
) -> tuple[Task, Solution]:
    return _bounded.solve(task, settings.outlier_count(n_outliers, task.problem), how)
