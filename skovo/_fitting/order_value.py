"""The least order value at a given order, and least squares on its rows."""

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting.local import LocalSolver
from skovo._fitting.settings import Settings
from skovo._least_squares.fit import Fit
from skovo._numerics import magnitudes
from skovo._outliers.path import Path
from skovo._outliers.verdict import Verdict
from skovo._problem.batch import weighted_fits
from skovo._problem.problem import Problem
from skovo._problem.ranks import closest_rows
from skovo._problem.sampling import thin
from skovo._search import proof, search
from skovo._search.strategies import strategy_for
from skovo._search.workers import Workers
from skovo._solver.descent import Status
from skovo._typing import Array

# The orders beyond the majority at which the path is solved, as shares of the rows. The
# solver is rough, since the test needs only a digit or two of each order value.
HIGHER_SHARES = (0.8, 0.95, 1.0)
ROUGH_SOLVER = LocalSolver(tol=1e-2, max_iter=6, is_rough=True)
# With more parameters a solve takes as long as the search, so only this one is made.
MOST_PARAMS, WIDE_SHARES = 15, (0.95,)
# Restoring one category can expose another, but seldom twice.
RESTORING_ROUNDS = 3
# Each better fit that a proof finds starts it again. It seldom finds ten.
MOST_RECORDS = 200
UNPROVED = "The proof kept finding better fits, and gave up. Raise `n_starts` instead."
# Enough rows to tell the better of two starts.
RANKING_ROWS = 30_000
# Sums of squares that agree to this share belong to equally good fits.
SAME_SUM = 1e-7
# Steps that show which of several starts leads to the least sum of squares.
TRIAL_STEPS = 6


def solve_path(path: Path, thetas: Array) -> list[Array]:
    """Return the order-value fits that the selection needs, and add them to the path.

    None is needed if one of ``thetas`` holds every row. Otherwise that of the majority
    is, and those at higher orders if it may be far worse there.
    """
    if path.holds_every_row(thetas):
        return []
    solved = _roughly_solved(path.problem, thetas, path.problem.majority)
    if solved and path.is_in_doubt(solved[0]):
        part = path.problem.subset(path.rows)
        is_wide = part.n_free > MOST_PARAMS
        for share in WIDE_SHARES if is_wide else HIGHER_SHARES:
            order = max(int(share * part.n_rows), path.majority)
            solved += _roughly_solved(part, np.vstack([thetas, *solved]), order)
        path.add(np.array(solved))
    return solved


def _roughly_solved(problem: Problem, starts: Array, order: int) -> list[Array]:
    """Return the solver's fit from the best start, or none if all are undefined."""
    levels = search.levels(problem, starts, np.array([order]))
    if not np.isfinite(levels.min() ** 2):
        return []
    return [ROUGH_SOLVER.solve(problem, starts[levels.argmin()], order).x]


def best_starts(
    problem: Problem, starts: Array, verdict: Verdict, orders: Array, settings: Settings
) -> Array:
    """Return the start of the solver for each order."""
    if settings.n_starts == 1:
        return starts
    # On many rows the outlier test's fit is a better start than any sample can give.
    thetas = np.vstack([starts, verdict.fit.theta, *verdict.solved])
    if problem.n_rows > RANKING_ROWS:
        orders = np.maximum(orders * RANKING_ROWS // problem.n_rows, 1)
        problem = problem.subset(thin(np.arange(problem.n_rows), RANKING_ROWS))
    return thetas[search.levels(problem, thetas, orders).argmin(axis=0)]


def wants_proof(problem: Problem, order: int, settings: Settings) -> bool:
    """Say whether a proof was asked for, or is the quickest way at default effort."""
    if settings.is_exhaustive:
        proof.require_provable(problem, np.array([order]))
    if problem.is_convex_at(order):
        return False
    return settings.is_exhaustive or (
        settings.n_starts is None and strategy_for(problem).is_quicker_to_prove(problem)
    )


def solve(
    problem: Problem, start: Array, order: int, settings: Settings, proves: bool
) -> tuple[OptimizeResult, bool]:
    """Descend to a stationary point at which no category is left to a single row.

    Also says whether that point is proved to be the global minimum. If it ``proves``
    and fails, the result is unfinished.
    """
    is_finished = True
    if proves:
        start, is_finished = _global_minimum(problem, start, order, settings.workers)
    result = settings.solver.solve(problem, problem.smoothest(start), order)
    for _ in range(0 if settings.n_starts == 1 else RESTORING_ROUNDS):
        theta = problem.recentred_at(result.x, order)
        if theta is None:
            break
        again = settings.solver.solve(problem, theta, order)
        if not again.fun <= result.fun * (1 + SAME_SUM):
            break
        result = again
    if not is_finished:
        result.update(success=False, status=int(Status.MAX_ITER), message=UNPROVED)
    is_tight = result.success and settings.solver.is_tight
    return result, is_finished if proves else is_tight and problem.is_convex_at(order)


def refit(problem: Problem, raw: Array, order: int, others: Array) -> Fit:
    """Return least squares on the ``order`` rows that ``raw`` fits best.

    A minimax fit can lie in another basin than least squares does, so a curve also
    starts from the ``others``, of which the first is the outlier test's fit.
    """
    kept, starts = closest_rows(problem.residuals(raw), order), [raw]
    if problem.has_local_minima:
        starts = [_most_promising(problem, np.vstack([others, raw]), kept)]
    if problem.has_local_minima and len(problem.starts) == 1:
        # Of equally good fits, users expect the one that their own start leads to.
        starts = [problem.starts[0], others[0], *starts]
    fits = [problem.least_squares(start, kept) for start in starts]
    fits = [fit for fit in fits if np.array_equal(fit.mask, kept)]
    least = min(fit.rss for fit in fits)
    noise = order * np.square(problem.floor_of(fits[-1]))
    equals = [fit for fit in fits if fit.rss <= least * (1 + SAME_SUM) + noise]
    return next((fit for fit in equals if fit.converged), equals[0])


def _most_promising(problem: Problem, starts: Array, kept: Array) -> Array:
    """Take a few steps from each start; return the θ that then fits ``kept`` best."""
    weights = np.tile(1.0 * kept, (len(starts), 1))
    thetas, residuals, _ = weighted_fits(problem, starts, weights, TRIAL_STEPS)
    return thetas[np.square(magnitudes(residuals[:, kept])).sum(axis=1).argmin()]


def _global_minimum(
    problem: Problem, start: Array, order: int, workers: Workers
) -> tuple[Array, bool]:
    """Descend, and again from any better point; say if none was proved to be left."""
    for _ in range(MOST_RECORDS):
        theta = LocalSolver().solve(problem, start, order).x
        better = proof.find_better(problem, theta, order, workers)
        if better is None:
            return theta, True
        start = better
    return start, False
