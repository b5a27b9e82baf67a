"""The least order value at given orders: exchange search, descent and any proof."""

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.aliases import smoothest
from skovo._fit.detection import Detection
from skovo._fit.reweighting import NAMED
from skovo._fit.settings import Settings
from skovo._optimize import proof
from skovo._optimize.descent import Status
from skovo._optimize.global_search import (
    exchanged,
    has_cheap_proof,
    is_convex,
    require_provable,
)
from skovo._optimize.residuals import levels
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import FEW_ROUNDS
from skovo._utils.types import Array

# Sums of squares that agree to this fraction belong to equally good fits.
SAME_SUM = 1e-7
UNPROVED = "The proof kept finding better fits, and gave up. Raise `n_starts` instead."


def wants_proof(problem: Problem, orders: Array, settings: Settings) -> bool:
    """Say whether a proof was asked for, or is the quickest way at default effort."""
    if settings.noise in NAMED:
        # A deviance is no square of a linear residual.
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
    # A proof that is made because it is quick reaches the optimum from any start.
    effort = 1 if proves and not settings.is_exhaustive else settings.n_starts
    sample, pool = search.sample, search.candidates
    own = np.maximum(np.round(orders * search.fraction).astype(int), 1)
    if search.fraction == 1:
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
    result = settings.solver.solve(problem, smoothest(problem, start), order)
    # Restoring one category can expose another.
    for _ in range(0 if settings.n_starts == 1 else FEW_ROUNDS):
        if (theta := problem.recentred_at(result.x, order)) is None:
            break
        again = settings.solver.solve(problem, theta, order)
        if not again.fun <= result.fun * (1 + SAME_SUM):
            break
        result = again
    if proves and not is_proved:
        result.update(success=False, status=int(Status.MAX_ITER), message=UNPROVED)
    return result, is_proved or (
        is_easy and result.success and settings.solver.is_tight
    )
