"""The global search: robust candidates first, then the best start for each order."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skovo._numerics import magnitudes
from skovo._problem.finiteness import require_finite
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._search.strategies import strategy_for
from skovo._search.sum_search import feature_rows, is_sum
from skovo._search.walk import walk
from skovo._search.workers import Workers
from skovo._typing import Array

# A sample has at least this many rows for each parameter.
SAMPLE_PER_PARAM = 30
# Rare rows that join a sample which would hold fewer.
RARE_ROWS = 40
# A walk gains little over refitting when it has fewer chains or more parameters.
FEWEST_CHAINS, MOST_PARAMS_TO_WALK = 4, 20
# The most chains at the default effort, and in one task.
MOST_CHAINS = 56
# On a path each chain can set a record at any order, so each order has this share.
PATH_SHARE = 0.4


class SearchResult(NamedTuple):
    """The rows searched, their share of all, and the robust fits found on them."""

    sample: Problem
    share: float
    # Best first.
    candidates: Array
    # The fits from which the outlier test starts.
    test_starts: Array
    is_settled: bool


def robust_fits(
    problem: Problem, n_starts: int | None, workers: Workers, focus: Array | None = None
) -> SearchResult:
    """Search with the effort ``n_starts``, or the default effort if it is None.

    A sample of the rows includes those in ``focus``.
    """
    sample = _sample(problem, focus)
    x = problem.positions
    places = None if focus is None or x is None else x[focus]
    found = strategy_for(problem).candidates(sample, n_starts, workers, places)
    require_finite(sample, found.ranked, sample.majority)
    return SearchResult(sample, sample.n_rows / problem.n_rows, *found)


def walk_to(
    found: SearchResult,
    orders: Array,
    n_starts: int | None,
    workers: Workers,
    is_decisive: bool = True,
) -> Array:
    """Return, for each order, the θ of least order value that the search can find.

    Where the outlier test has the last word, ``is_decisive`` is false.
    """
    sample, pool = found.sample, found.candidates
    orders = np.maximum(np.round(orders * found.share).astype(int), 1)
    usual = strategy_for(sample).chains(sample, is_decisive)
    chains = n_starts or min(usual, MOST_CHAINS)
    if len(orders) > 1:
        chains = int(np.ceil(PATH_SHARE * chains))
    is_convex = sample.is_convex_at(orders.min())
    worthwhile = chains >= FEWEST_CHAINS and sample.n_free <= MOST_PARAMS_TO_WALK
    # Under a penalty the optimum lies at no vertex.
    if worthwhile and found.share == 1 and not is_convex and sample.penalty is None:
        pool = np.vstack([pool, *_walks(sample, pool, orders, chains, workers)])
    return pool[levels(sample, pool, orders).argmin(axis=0)]


def _sample(problem: Problem, focus: Array | None) -> Problem:
    size = max(strategy_for(problem).sample_size, SAMPLE_PER_PARAM * problem.n_free)
    if problem.n_rows <= 1.5 * size:
        return problem
    rows = thin(np.arange(problem.n_rows), size)
    if is_sum(problem):
        rows = np.union1d(rows, feature_rows(problem))
    if focus is None:
        # A narrow peak in one column would be missed, and its coefficient left open.
        rare = problem.rare_rows()
        is_seen = len(rare) * size > RARE_ROWS * problem.n_rows
        focus = rare[:0] if is_seen else thin(rare, RARE_ROWS)
    return problem.subset(np.union1d(rows, focus))


def _walks(
    problem: Problem, candidates: Array, orders: Array, chains: int, workers: Workers
) -> list[Array]:
    """Start ``chains`` chains for each order from its best candidates."""
    steps, patience = strategy_for(problem).steps(problem, len(orders))
    ranking = np.argsort(levels(problem, candidates, orders), axis=0, kind="stable")
    thetas = candidates[np.resize(ranking, (chains, len(orders))).T]
    parts = np.array_split(thetas, -(-chains // MOST_CHAINS), axis=1)
    tasks = [partial(walk, problem, part, orders, steps, patience) for part in parts]
    return workers.map(tasks)


def levels(problem: Problem, thetas: Array, orders: Array) -> Array:
    """Return √(2 × order value) at each order (columns) for each θ (rows)."""
    sizes = magnitudes(problem.residuals(thetas))
    if len(orders) == 1:
        sizes.partition(orders[0] - 1, axis=1)
    else:
        sizes.sort(axis=1)
    return np.hypot(sizes[:, orders - 1], np.sqrt(problem.penalties(thetas))[:, None])
