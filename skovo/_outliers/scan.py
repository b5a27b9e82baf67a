"""One pass of the outlier test: which rows fail, given a fit.

Rows are ranked by their studentised residual. Going outwards from the closest
majority, each is compared with the noise of the rows before it. The first to fail at
its Benjamini–Hochberg level is flagged, with all beyond it.
"""

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from skovo._problem.algebra import blocks
from skovo._problem.problem import Fit, Problem, magnitudes, order_statistic
from skovo._typing import Array

# A row so remote that the fit is this unsure of it may not excuse itself any further.
MOST_LEVERAGE = 1e6
# On many rows, leverage is worked out only for residuals this many deviations out.
SUSPECT = 2.0
# Passes that set aside the rows too close to fail, so that fewer need sorting.
SHORTCUT_ROUNDS = 4
# Gross outliers say little about a borderline row, yet they loosen its level. So rows
# this many times further out count towards its rank only with this weight.
NEIGHBOURHOOD, GROSS_WEIGHT = 2.0, 0.25


def plain_inliers(
    problem: Problem, residuals: Array, level: float, floor: float
) -> Array:
    """Test residuals that don't yet come from a least-squares fit."""
    sizes = magnitudes(residuals)
    return _scan(problem, sizes, sizes**2, problem.n_free, level, floor)


def studentised_inliers(
    problem: Problem, fit: Fit, level: float, floor: float
) -> Array:
    """Test each row against the fit without it. The noise is at least ``floor``."""
    sizes = magnitudes(fit.residuals)
    squares = sizes**2
    if problem.is_crowded:
        rows = np.flatnonzero(squares > SUSPECT**2 * fit.rss / fit.dof)
    else:
        rows = np.arange(problem.n_rows)
    leverages, inside = np.fmin(fit.leverages(rows), MOST_LEVERAGE), fit.mask[rows]
    variances = np.where(
        inside, np.maximum(1 - leverages, 1 / MOST_LEVERAGE), 1 + leverages
    )
    # What each row adds to the sum of squares: as it is, or if it were let in.
    squares[rows] /= np.where(inside, 1.0, variances)
    if not problem.is_linear:
        # A curve extrapolates worse than its tangent says: up to twice the variance.
        variances *= 1 + np.where(inside, leverages, leverages / variances) ** 2
    sizes[rows] /= np.sqrt(variances)
    return _scan(problem, sizes, squares, fit.root.shape[1], level, floor)


def _scan(
    problem: Problem,
    sizes: Array,
    squares: Array,
    rank: int,
    level: float,
    floor: float,
) -> Array:
    total, lenient = problem.n_rows, -ndtri(level / 2)
    safe = order_statistic(sizes, problem.majority)
    sure = sizes <= safe
    for _ in range(SHORTCUT_ROUNDS if problem.is_crowded else 0):
        deviation = np.sqrt(_sum_over(squares, sure) / np.count_nonzero(sure))
        safe = max(safe, lenient * deviation)
        sure = sizes <= safe
    rest = np.flatnonzero(~sure)
    if not len(rest):
        return sure
    ordered = sizes[rest]
    ranking = np.argsort(ordered)
    rest, ordered = rest[ranking], ordered[ranking]
    counts = np.arange(total - len(rest), total)
    dof = np.maximum(counts - rank, 1)
    sums = np.cumsum(np.concatenate([[_sum_over(squares, sure)], squares[rest[:-1]]]))
    least = max(floor, np.finfo(float).tiny)
    ratios = ordered / np.maximum(np.sqrt(sums / dof), least)
    # Student's distribution is slow, so it is asked only where the answer is in doubt.
    beyond_doubt = ~(ratios < -stdtrit(dof[0], level / (2 * total)))
    end = beyond_doubt.argmax() if beyond_doubt.any() else len(rest)
    doubtful = np.flatnonzero(ratios[:end] > lenient)
    chances = 2 * stdtr(dof[doubtful], -ratios[doubtful])
    near = (
        np.searchsorted(ordered, NEIGHBOURHOOD * ordered[doubtful], "right") - doubtful
    )
    ranks = near + GROSS_WEIGHT * (len(rest) - doubtful - near)
    fails = doubtful[chances <= level * ranks / total]
    sure[rest[: fails[0] if len(fails) else end]] = True
    return sure


def _sum_over(values: Array, mask: Array) -> float:
    return sum(
        values[block].compress(mask[block]).sum() for block in blocks(len(mask), 1)
    )
