"""The least order value at given orders: exchange search, descent and any proof."""

from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.aliases import smoothest
from skovo._fit.detection import Detection
from skovo._fit.settings import Settings
from skovo._fit.starts.linear import SMALL_TABLE
from skovo._optimize import proof
from skovo._optimize.descent import Status
from skovo._optimize.exchange import exchange
from skovo._optimize.residuals import levels
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._utils.parallel import Workers
from skovo._utils.types import Array

# An exchange search gains little when it has fewer chains or more parameters.
FEWEST_CHAINS, MOST_PARAMS_TO_EXCHANGE = 4, 20
# The most chains at the default effort, and in one task.
MOST_CHAINS = 56
# On a path each chain can set a record at any order, so each order has this fraction.
PATH_FRACTION = 0.4
# For a line and for a curve: rows × chains at the default effort, and the passes of a
# chain over its k slots.
LINEAR_WORK, CURVE_WORK = 4500, 1500
LINEAR_SWEEPS, CURVE_SWEEPS = 5, 7
# The most steps on a small table.
MOST_STEPS = 250
# The chains of a curve end after this many passes, and steps, without a gain.
IDLE_SWEEPS, IDLE_STEPS = 4, 17
# The work of a proof that takes about as long as an exchange search, and of one that
# takes seconds. Up to the second, that search is made even where it decides no flag.
CHEAP_PROOF, SHORT_PROOF = 500_000, 10**9
# Restoring one category can expose another, but seldom twice.
RESTORING_ROUNDS = 3
# Enough rows to tell the better of two starts.
RANKING_ROWS = 30_000
# Sums of squares that agree to this fraction belong to equally good fits.
SAME_SUM = 1e-7
UNPROVED = "The proof kept finding better fits, and gave up. Raise `n_starts` instead."


def wants_proof(problem: Problem, orders: Array, settings: Settings) -> bool:
    """Say whether a proof was asked for, or is the quickest way at default effort."""
    is_provable = problem.is_linear and not problem.is_bounded
    if settings.is_exhaustive:
        _require_provable(problem, orders, is_provable)
        return True
    is_usual = (
        len(orders) == 1 and settings.n_starts is None and problem.penalty is None
    )
    return is_provable and is_usual and proof.work_of(problem) <= CHEAP_PROOF


def _require_provable(problem: Problem, orders: Array, is_provable: bool) -> None:
    remedy = "Use n_starts='auto', or a number such as 1000 for a longer search."
    if not is_provable:
        raise ValueError(
            f"n_starts='exhaustive' needs the linear model, without bounds. {remedy}"
        )
    if proof.work_of(problem) * int(np.sum(orders < problem.n_rows)) > proof.MOST_WORK:
        raise ValueError(
            f"n_starts='exhaustive' would take too long on {problem.n_rows:,} rows and "
            f"{problem.n_free} parameters. For one count it reaches about 30,000 rows "
            f"with 2 parameters, 1,200 with 3, 200 with 4 and 85 with 5. {remedy}"
        )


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
        found = _exchanged(sample, pool, own, effort, settings.workers, is_decisive)
        pool = np.vstack([pool, *found])
    starts = pool[levels(sample, pool, own).argmin(axis=0)]
    if settings.n_starts == 1:
        return starts
    # On many rows the outlier test's fit is a better start than any sample can give.
    pool = np.vstack([starts, test.fit.theta, *test.solved])
    if problem.n_rows > RANKING_ROWS:
        orders = np.maximum(orders * RANKING_ROWS // problem.n_rows, 1)
        problem = problem.subset(thin(np.arange(problem.n_rows), RANKING_ROWS))
    return pool[levels(problem, pool, orders).argmin(axis=0)]


def _exchanged(
    problem: Problem,
    candidates: Array,
    orders: Array,
    n_starts: int | None,
    workers: Workers,
    is_decisive: bool,
) -> list[Array]:
    """Return what chains from each order's best candidates find, if worth it."""
    effort = _linear_effort if problem.is_linear else _curve_effort
    usual, steps, patience = effort(problem, len(orders), is_decisive)
    chains = n_starts or min(usual, MOST_CHAINS)
    if len(orders) > 1:
        chains = int(np.ceil(PATH_FRACTION * chains))
    is_idle = chains < FEWEST_CHAINS or problem.n_free > MOST_PARAMS_TO_EXCHANGE
    # Under a penalty the optimum lies at no vertex.
    if is_idle or problem.is_convex_at(orders.min()) or problem.penalty is not None:
        return []
    ranking = np.argsort(levels(problem, candidates, orders), axis=0, kind="stable")
    thetas = candidates[np.resize(ranking, (chains, len(orders))).T]
    parts = np.array_split(thetas, -(-chains // MOST_CHAINS), axis=1)
    return workers.map(
        [partial(exchange, problem, one, orders, steps, patience) for one in parts]
    )


def _linear_effort(
    problem: Problem, n_orders: int, is_decisive: bool
) -> tuple[int, int, int]:
    """Return the usual chains, their most steps, and how many may gain nothing."""
    is_small, steps = problem.n_rows <= SMALL_TABLE, LINEAR_SWEEPS * problem.n_free
    if is_small and n_orders == 1:
        # Local minima multiply with the parameters.
        steps = max(steps, min(2 ** (problem.n_free + 1), MOST_STEPS))
    is_made = is_decisive or (is_small and proof.work_of(problem) <= SHORT_PROOF)
    return is_made * (LINEAR_WORK // problem.n_rows), steps, steps


def _curve_effort(
    problem: Problem, n_orders: int, is_decisive: bool
) -> tuple[int, int, int]:
    # On a path, neighbouring orders make up for shorter chains.
    steps = CURVE_SWEEPS * (2 if n_orders == 1 else 1) * problem.n_free
    patience = max(IDLE_SWEEPS * problem.n_free, IDLE_STEPS)
    return is_decisive * (CURVE_WORK // problem.n_rows), steps, patience


def minimise(
    problem: Problem, start: Array, order: int, settings: Settings, proves: bool = False
) -> tuple[OptimizeResult, bool]:
    """Descend to a stationary point at which no category is left to a single row.

    Also says whether that point is proved to be the global minimum. If it ``proves``
    and fails, the result is unfinished.
    """
    is_convex, is_proved = problem.is_convex_at(order), False
    if proves := proves and not is_convex:
        start, is_proved = proof.global_minimum(problem, start, order, settings.workers)
    result = settings.solver.solve(problem, smoothest(problem, start), order)
    for _ in range(0 if settings.n_starts == 1 else RESTORING_ROUNDS):
        if (theta := problem.recentred_at(result.x, order)) is None:
            break
        again = settings.solver.solve(problem, theta, order)
        if not again.fun <= result.fun * (1 + SAME_SUM):
            break
        result = again
    if proves and not is_proved:
        result.update(success=False, status=int(Status.MAX_ITER), message=UNPROVED)
    return result, is_proved or (
        is_convex and result.success and settings.solver.is_tight
    )
