"""The global search: robust candidates first, then the best start for each order."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._problem.linear import LinearProblem
from skovo._problem.problem import Problem, magnitudes, thin
from skovo._search import curve_search, linear_search, proof
from skovo._search.walk import walk
from skovo._search.workers import Workers
from skovo._typing import Array

# Rows searched. They place a fit well within the noise, and all rows then finish it.
LINEAR_SAMPLE, CURVE_SAMPLE, SAMPLE_PER_PARAM = 1000, 500, 30
# Rare rows that join a sample which would hold fewer.
RARE_ROWS = 40
# Linear candidates in one task, and rows × candidates at the default effort.
TASK_SIZE, LINEAR_WORK = 64, 40_000
# Rows × chains of the walk at the default effort, and the most chains.
LINEAR_WALK, CURVE_WALK, MOST_CHAINS = 4500, 1500, 56
# Passes of a chain over its k slots.
LINEAR_SWEEPS, CURVE_SWEEPS = 5, 7
MOST_STEPS = 250
# A walk gains little over refitting when it has fewer chains or more parameters.
FEWEST_CHAINS, MOST_PARAMS_TO_WALK = 4, 20
# On more rows, only a fit that rests on the order value is worth a walk.
FEW_ROWS = 100
# The work of a proof that takes about as long as a walk.
CHEAP_PROOF = 500_000
# Neighbouring orders on a path feed each other, so each needs this share of the chains.
PATH_SHARE = 0.4
# The best linear fits that the outlier test gets to see, beside the built ones.
LEADERS = 3


class Survey(NamedTuple):
    """The rows searched, their share of all, and the robust fits found on them.

    The candidates come best first. The contenders are the starts of the outlier test.
    """

    sample: Problem
    share: float
    candidates: Array
    contenders: Array


def survey(
    problem: Problem, n_starts: int | None, workers: Workers, focus: Array | None = None
) -> Survey:
    """Search with the effort ``n_starts``, or the default effort if it is None.

    A sample of the rows includes those in ``focus``.
    """
    sample = _sample(problem, workers.rng, focus)
    if isinstance(sample, LinearProblem):
        candidates, contenders = _linear_candidates(sample, n_starts, workers)
    else:
        assert isinstance(sample, CurveProblem)
        if focus is not None and problem.positions is not None:
            sample.landmarks = problem.positions[focus]
        candidates, contenders = curve_search.explore(sample, n_starts, workers)
    require_finite(sample, candidates, sample.majority)
    return Survey(sample, sample.n_rows / problem.n_rows, candidates, contenders)


def walk_to(
    found: Survey,
    orders: Array,
    n_starts: int | None,
    workers: Workers,
    decisive: bool = True,
) -> Array:
    """Return, for each order, the θ of least order value that the search can find.

    That θ is not ``decisive`` when the outlier test has the last word.
    """
    sample, pool = found.sample, found.candidates
    orders = np.maximum(np.round(orders * found.share).astype(int), 1)
    chains = n_starts or _default_chains(sample, decisive)
    if len(orders) > 1:
        chains = int(np.ceil(PATH_SHARE * chains))
    is_convex = sample.is_linear and orders.min() == sample.n_rows
    worthwhile = chains >= FEWEST_CHAINS and sample.n_free <= MOST_PARAMS_TO_WALK
    if worthwhile and found.share == 1 and not is_convex:
        pool = np.vstack([pool, *_walks(sample, pool, orders, chains, workers)])
    return pool[levels(sample, pool, orders).argmin(axis=0)]


def is_quicker_to_prove(problem: Problem) -> bool:
    """Say whether a proof of the optimum is possible, and costs no more than a walk."""
    is_small = problem.n_free <= MOST_PARAMS_TO_WALK and problem.n_rows <= LINEAR_SAMPLE
    can_be_proved = problem.is_linear and not problem.is_bounded and is_small
    return can_be_proved and proof.work_of(problem) <= CHEAP_PROOF


def require_finite(problem: Problem, thetas: Array, order: int) -> None:
    """Refuse to go on unless some θ gives ``order`` finite residuals."""
    finite = np.count_nonzero(np.isfinite(problem.residuals(thetas)), axis=1).max()
    if finite < order:
        raise ValueError(
            f"`model` is not finite at any start: at best on {finite} of "
            f"{problem.n_rows} rows. Give a `p0` at which it is finite, or `bounds` "
            "that keep it so, and check that x lies in the model's domain."
        )


def require_squares(problem: Problem, theta: Array, order: int) -> None:
    """Refuse a start at which the order value overflows."""
    (level,) = levels(problem, theta[None], np.array([order]))[0]
    if not np.isfinite(level**2):
        raise ValueError(
            f"A residual of {level:g} is too large to square, and `n_outliers` keeps "
            "it in the fit. Trim more rows, or rescale y."
        )


def _sample(problem: Problem, rng: np.random.Generator, focus: Array | None) -> Problem:
    size = LINEAR_SAMPLE if problem.is_linear else CURVE_SAMPLE
    size = max(size, SAMPLE_PER_PARAM * problem.n_free)
    if problem.n_rows <= 1.5 * size:
        return problem
    rows = rng.choice(problem.n_rows, size, replace=False, shuffle=False)
    if focus is None:
        # A narrow peak in one column would be missed, and its coefficient left open.
        rare = problem.rare_rows()
        is_seen = len(rare) * size > RARE_ROWS * problem.n_rows
        focus = rare[:0] if is_seen else thin(rare, RARE_ROWS)
    return problem.subset(np.union1d(rows, focus))


def _linear_candidates(
    problem: LinearProblem, n_starts: int | None, workers: Workers
) -> tuple[Array, Array]:
    if n_starts == 1 and len(problem.starts):
        return problem.starts, problem.starts
    built = np.vstack([problem.starts, linear_search.built_starts(problem)])
    if n_starts == 1:
        guess = linear_search.ranked(problem, built)[:1]
        return guess, guess
    count = n_starts or int(np.clip(LINEAR_WORK // problem.n_rows, 8, TASK_SIZE))
    tasks = [
        partial(linear_search.explore, problem, built, size) for size in _split(count)
    ]
    thetas = np.vstack(workers.map(tasks))
    # The built starts lead each task's fits, and may be right without ranking high.
    rivals = linear_search.rival_starts(problem, thetas)
    special = linear_search.ranked(problem, np.vstack([thetas[: len(built)], rivals]))
    candidates = linear_search.ranked(problem, np.vstack([special, thetas]))
    return candidates, np.vstack([candidates[:LEADERS], special])


def _default_chains(problem: Problem, decisive: bool) -> int:
    if problem.is_linear and (decisive or problem.n_rows <= FEW_ROWS):
        return min(LINEAR_WALK // problem.n_rows, MOST_CHAINS)
    if decisive and not problem.is_linear:
        return min(CURVE_WALK // problem.n_rows, MOST_CHAINS)
    return 0


def _walks(
    problem: Problem, candidates: Array, orders: Array, chains: int, workers: Workers
) -> list[Array]:
    """Start ``chains`` chains for each order from its best candidates."""
    size = problem.n_free
    steps = size * (LINEAR_SWEEPS if problem.is_linear else CURVE_SWEEPS)
    if problem.is_linear and problem.n_rows <= FEW_ROWS and len(orders) == 1:
        # Local minima multiply with the parameters, but here the best is within reach.
        steps = max(steps, min(2 ** (size + 1), MOST_STEPS))
    ranking = np.argsort(levels(problem, candidates, orders), axis=0, kind="stable")
    thetas = candidates[np.resize(ranking, (chains, len(orders))).T]
    parts = np.array_split(thetas, -(-chains // MOST_CHAINS), axis=1)
    return workers.map([partial(walk, problem, part, orders, steps) for part in parts])


def levels(problem: Problem, thetas: Array, orders: Array) -> Array:
    """Return the |residual| at each order (columns) for each θ (rows)."""
    sizes = magnitudes(problem.residuals(thetas))
    if len(orders) == 1:
        sizes.partition(orders[0] - 1, axis=1)
    else:
        sizes.sort(axis=1)
    return sizes[:, orders - 1]


def _split(count: int) -> list[int]:
    return [min(TASK_SIZE, count - done) for done in range(0, count, TASK_SIZE)]
