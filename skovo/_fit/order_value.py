"""The least order value at given orders: exchange search, descent and any proof."""

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.aliases import smoothest
from skovo._fit.detection import Detection
from skovo._fit.reweighting import NAMED
from skovo._fit.settings import Settings
from skovo._optimize import proof
from skovo._optimize.concentration import Refits, concentrate
from skovo._optimize.criteria import TrimmedSum
from skovo._optimize.descent import Status
from skovo._optimize.global_search import (
    exchanged,
    has_cheap_proof,
    is_convex,
    require_provable,
)
from skovo._optimize.residuals import levels, objective
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import FEW_ROUNDS
from skovo._utils.ranks import distinct_best
from skovo._utils.types import Array

# Sums of squares that agree to this fraction belong to equally good fits.
SAME_SUM = 1e-7
# The concentration steps in each round for a trimmed sum, and the fits that go on.
SELECTION = ((3, 10), (20, 1))
UNPROVED = "The proof kept finding better fits, and gave up. Raise `n_starts` instead."


def wants_proof(problem: Problem, orders: Array, settings: Settings) -> bool:
    """Say whether a proof was asked for, or is the quickest way at default effort."""
    if settings.noise in NAMED or settings.criterion is TrimmedSum:
        # The proof is of the order value, of squares of linear residuals.
        return False
    if settings.is_exhaustive:
        require_provable(problem, orders)
        return True
    return len(orders) == 1 and settings.n_starts is None and has_cheap_proof(problem)


def best_starts(
    detection: Detection,
    orders: Array,
    settings: Settings,
    is_decisive: bool,
    proves: bool,
) -> Array:
    """Return, for each order, the θ of least order value that the search can find.

    The order value ``is_decisive`` unless the outlier test has the last word.
    """
    _, problem, search, test = detection
    if settings.criterion is TrimmedSum:
        return np.array([_least_sum(detection, one, settings) for one in orders])
    # A proof that is made because it is quick reaches the optimum from any start.
    effort = 1 if proves and not settings.is_exhaustive else settings.n_starts
    sample, pool = search.sample, search.candidates
    own = np.maximum(np.round(orders * search.fraction).astype(int), 1)
    if search.fraction == 1 and problem.has_cheap_residuals:
        found = exchanged(sample, pool, own, effort, settings.workers, is_decisive)
        pool = np.vstack([pool, *found])
    starts = pool[levels(sample, pool, own).argmin(axis=0)]
    if settings.n_starts == 1:
        return starts
    # On many rows the outlier test's fit is a better start than any sample can give.
    pool = np.vstack([starts, test.fit.theta, *test.solved])
    if problem.n_rows > DETAIL_ROWS:
        orders = np.maximum(orders * DETAIL_ROWS // problem.n_rows, 1)
        problem = problem.subset(thin(np.arange(problem.n_rows), DETAIL_ROWS))
    return pool[levels(problem, pool, orders).argmin(axis=0)]


def _least_sum(detection: Detection, order: int, settings: Settings) -> Array:
    """Concentrate every candidate at this order, and the best ones for longer."""
    _, problem, search, test = detection
    sample, thetas = search.sample, search.candidates
    criterion = TrimmedSum(max(round(order * search.fraction), 1))
    if settings.n_starts == 1:
        return thetas[objective(sample, criterion, thetas).argmin()]

    thetas = np.vstack([thetas, test.fit.theta, *test.solved])
    for steps, count in SELECTION:
        thetas = concentrate(
            Refits(sample, sample.short_fits, thetas), criterion.order, steps
        )
        sums = np.log(objective(sample, criterion, thetas))
        thetas = thetas[distinct_best(sums, count, SAME_SUM)]
    thetas = np.vstack([thetas, test.fit.theta])
    return thetas[objective(problem, TrimmedSum(order), thetas).argmin()]


def minimise(
    problem: Problem, start: Array, order: int, settings: Settings, proves: bool = False
) -> tuple[OptimizeResult, bool]:
    """Descend to a stationary point at which no category is left to a single row.

    Also says whether that point is proved to be the global minimum. If it ``proves``
    and fails, the result is unfinished.
    """
    is_easy, is_proved = is_convex(problem, order), False
    if proves := proves and not is_easy:
        start, is_proved = proof.global_minimum(problem, start, order, settings.workers)
    result = settings.descend(problem, smoothest(problem, start), order)
    # Restoring one category can expose another.
    for _ in range(0 if settings.n_starts == 1 else FEW_ROUNDS):
        if (theta := problem.recentred_at(result.x, order)) is None:
            break
        again = settings.descend(problem, theta, order)
        if not again.fun <= result.fun * (1 + SAME_SUM):
            break
        result = again
    if proves and not is_proved:
        result.update(success=False, status=int(Status.MAX_ITER), message=UNPROVED)
    return result, is_proved or (
        is_easy and result.success and settings.solver.is_tight
    )
