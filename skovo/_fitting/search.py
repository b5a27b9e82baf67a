"""The global search: robust candidates first, then the best start for each order."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skovo._fitting import curve_search, linear_search
from skovo._fitting.curve import CurveProblem
from skovo._fitting.linear import LinearProblem
from skovo._fitting.problem import Problem, closest_rows, magnitudes, order_statistic
from skovo._fitting.walk import walk
from skovo._fitting.workers import Workers
from skovo._typing import Array

# Rows searched. They place a fit well within the noise, and all rows then finish it.
LINEAR_SAMPLE, CURVE_SAMPLE, SAMPLE_PER_PARAM = 1500, 500, 30
# Linear candidates in one task, and rows × candidates at the default effort.
TASK_SIZE, LINEAR_WORK = 64, 40_000
# Rows × chains of the walk at the default effort, and the most chains.
LINEAR_WALK, CURVE_WALK, MOST_CHAINS = 6000, 1500, 80
# Passes of a chain over its k slots.
LINEAR_SWEEPS, CURVE_SWEEPS = 9, 7
# A walk gains little over refitting when it has fewer chains or more parameters.
FEWEST_CHAINS, MOST_PARAMS_TO_WALK = 4, 20
# Neighbouring orders on a path feed each other, so each needs this share of the chains.
PATH_SHARE = 0.4
# The best fits that the outlier test gets to see.
LEADERS, CURVE_CONTENDERS = 3, 24


class Survey(NamedTuple):
    """The rows searched, their share of all, and the robust fits found on them.

    The candidates come best first. The contenders are the starts of the outlier test.
    """

    sample: Problem
    share: float
    candidates: Array
    contenders: Array


def survey(problem: Problem, n_starts: int | None, workers: Workers) -> Survey:
    """Search with the effort ``n_starts``, or the default effort if it is None."""
    sample = _sample(problem, workers.rng)
    if isinstance(sample, LinearProblem):
        candidates, contenders = _linear_candidates(sample, n_starts, workers)
    else:
        assert isinstance(sample, CurveProblem)
        candidates = curve_search.explore(sample, n_starts, workers)
        contenders = candidates[:CURVE_CONTENDERS]
    require_finite(sample, candidates, sample.majority)
    return Survey(sample, sample.n_rows / problem.n_rows, candidates, contenders)


def walk_to(
    found: Survey, orders: Array, n_starts: int | None, workers: Workers
) -> Array:
    """Return, for each order, the θ of least order value that the search can find."""
    sample, pool = found.sample, found.candidates
    orders = np.maximum(np.round(orders * found.share).astype(int), 1)
    if found.share == 1:
        pool = np.vstack([pool, _walk(sample, pool, orders, n_starts, workers)])
    return pool[levels(sample, pool, orders).argmin(axis=0)]


def require_finite(problem: Problem, thetas: Array, order: int) -> None:
    """Refuse to go on unless some θ gives ``order`` finite residuals."""
    finite = np.count_nonzero(np.isfinite(problem.residuals(thetas)), axis=1).max()
    if finite < order:
        raise ValueError(
            f"`model` is not finite at any start: at best on {finite} of "
            f"{problem.n_rows} rows. Give a `p0` at which it is finite, or `bounds` "
            "that keep it so, and check that x lies in the model's domain."
        )


def _sample(problem: Problem, rng: np.random.Generator) -> Problem:
    size = LINEAR_SAMPLE if problem.is_linear else CURVE_SAMPLE
    size = max(size, SAMPLE_PER_PARAM * problem.n_free)
    if problem.n_rows <= 2 * size:
        return problem
    rows = rng.choice(problem.n_rows, size, replace=False, shuffle=False)
    return problem.subset(np.sort(rows))


def _linear_candidates(
    problem: LinearProblem, n_starts: int | None, workers: Workers
) -> tuple[Array, Array]:
    if n_starts == 1 and len(problem.starts):
        return problem.starts, problem.starts
    built = np.vstack([problem.starts, linear_search.built_starts(problem)])
    if n_starts == 1:
        guess = built[linear_search.ranked(problem, built, 1)]
        return guess, guess
    count = n_starts or int(np.clip(LINEAR_WORK // problem.n_rows, 8, TASK_SIZE))
    tasks = [
        partial(linear_search.explore, problem, built, size) for size in _split(count)
    ]
    thetas = np.vstack(workers.map(tasks))
    # The built starts lead each task's fits, and they may be right without ranking high.
    special = np.vstack(
        [thetas[: len(built)], linear_search.rival_starts(problem, thetas)]
    )
    thetas = np.vstack([special, thetas])
    ranking = linear_search.ranked(problem, thetas, len(thetas))
    contenders = np.vstack(
        [
            thetas[ranking[:LEADERS]],
            special[linear_search.ranked(problem, special, len(special))],
        ]
    )
    return thetas[ranking], contenders


def _walk(
    problem: Problem,
    candidates: Array,
    orders: Array,
    n_starts: int | None,
    workers: Workers,
) -> Array:
    """Return what walks from the best candidates find, if walking is worthwhile."""
    work = LINEAR_WALK if problem.is_linear else CURVE_WALK
    chains = n_starts or min(work // problem.n_rows, MOST_CHAINS)
    if len(orders) > 1:
        chains = int(np.ceil(PATH_SHARE * chains))
    if chains >= FEWEST_CHAINS and problem.n_free <= MOST_PARAMS_TO_WALK:
        steps = problem.n_free * (LINEAR_SWEEPS if problem.is_linear else CURVE_SWEEPS)
        ranking = np.argsort(levels(problem, candidates, orders), axis=0, kind="stable")
        thetas = candidates[np.resize(ranking, (chains, len(orders))).T]
        tasks = [
            partial(walk, problem, part, orders, steps)
            for part in np.array_split(thetas, -(-chains // MOST_CHAINS), axis=1)
        ]
        return np.vstack(workers.map(tasks))
    return candidates[:0]


def levels(problem: Problem, thetas: Array, orders: Array) -> Array:
    """Return the |residual| at each order (columns) for each θ (rows)."""
    return np.sort(magnitudes(problem.residuals(thetas)), axis=1)[:, orders - 1]


def _split(count: int) -> list[int]:
    return [min(TASK_SIZE, count - done) for done in range(0, count, TASK_SIZE)]
