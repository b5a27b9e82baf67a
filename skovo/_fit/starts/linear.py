"""Candidate fits of a linear model, after FAST-LTS (Rousseeuw and Van Driessen, 2006).

Exact fits of k random rows find any majority when k is small. They fail with many
features, where no draw is clean, and with dummy columns, where none is regular. So a
few starts are built instead, from the rows that are central in y and in X.
Concentration steps then bring each near a minimum of the trimmed sum.
"""

from functools import partial

import numpy as np

from skovo._fit.starts.candidates import Candidates
from skovo._optimize.concentration import Refits, concentrate
from skovo._optimize.criteria import TrimmedSum
from skovo._optimize.global_search import SMALL_TABLE
from skovo._optimize.residuals import objective
from skovo._problem.linear import LinearProblem
from skovo._problem.problem import DESCENT_STEPS
from skovo._problem.transformed import LinkedProblem
from skovo._utils.linalg import invert, matvec
from skovo._utils.numerics import magnitudes
from skovo._utils.parallel import Workers
from skovo._utils.ranks import closest_rows, distinct_best, order_statistic
from skovo._utils.types import Array

# Candidates in one task, and rows × candidates at the default effort.
TASK_SIZE, USUAL_WORK = 64, 40_000
# The best fits that the outlier test gets to see, beside the built ones.
LEADERS = 3
# Random exact fits drawn for each candidate kept; they cost about one refit together.
DRAWS_PER_CANDIDATE = 8
# Past this many parameters, a fifth of outliers spoils all but one draw in 800.
MOST_PARAMS_FOR_DRAWS = 30
# The design is whitened, so no regular draw comes near this condition number.
WORST_CONDITION = 1e9
# Refits of every candidate; later ones change nothing that the outlier test sees.
REFITS = 2
# Rounds of reweighting towards least absolute deviations.
ABSOLUTE_ROUNDS = 8
# Sums of squares that agree to this fraction come from the same rows.
SAME_FIT = 1e-6
# Fits to the same good rows seldom differ in their scatter by this factor.
CLEARLY_CLOSER = 1.15


def linear_candidates(
    sample: LinearProblem, n_starts: int | None, workers: Workers
) -> Candidates:
    """Return the fits that a search of this effort finds."""
    if n_starts == 1 and len(sample.starts):
        return Candidates(sample.starts, sample.starts)
    built = np.vstack([sample.starts, _built_starts(sample)])
    if n_starts == 1:
        guess = _ranked(sample, built)[:1]
        return Candidates(guess, guess)

    count = n_starts or int(np.clip(USUAL_WORK // sample.n_rows, 8, TASK_SIZE))
    sizes = np.diff([*range(0, count, TASK_SIZE), count])
    tasks = [partial(_refined, sample, built, size) for size in sizes]
    thetas = np.vstack(workers.map(tasks))
    # The built starts lead each task's fits, and may be right without ranking high.
    own = thetas[: len(built)]
    # On many rows the test sees the random fits only if they are clearly better.
    # Otherwise the seed would decide between sets that score alike.
    is_drawn = sample.n_rows <= SMALL_TABLE or _beats(sample, thetas, own)
    tested = thetas if is_drawn else own
    special = _ranked(sample, np.vstack([own, _fits_to_halves(sample, tested)]))
    leaders = _ranked(sample, np.vstack([special, tested]))[:LEADERS]
    every = _ranked(sample, np.vstack([special, thetas]))
    return Candidates(every, np.vstack([leaders, special]))


def linked_candidates(
    sample: LinkedProblem, n_starts: int | None, workers: Workers
) -> Candidates:
    """Return the robust lines through the link of y, and fits to central rows.

    The link of a low count says little, and that of a single trial nothing.
    """
    line = sample.on_link_scale()
    found = linear_candidates(line, n_starts, workers)
    if n_starts == 1:
        return found
    weights = 1.0 * np.vstack([np.ones(line.n_rows), sample.layout.central])
    starts = line.refits(np.zeros((len(weights), line.n_free)), weights)
    fits = sample.weighted_fits(starts, weights, DESCENT_STEPS)[0]
    return Candidates(
        np.vstack([found.ranked, fits]), np.vstack([found.test_starts, fits])
    )


def _built_starts(problem: LinearProblem) -> Array:
    """Return fits that withstand outliers in y, and at the fringe of X."""
    everything = np.ones((1, problem.n_rows))
    weights = np.vstack([everything, problem.layout.central])
    if problem.layout.is_sentinel.any():
        weights = np.vstack([weights, ~problem.layout.is_sentinel])
    size = np.abs(problem.target - np.median(problem.target))
    # A sentinel in y would take many rounds to shake off.
    by_y = 1 / (1 + (size / (order_statistic(size, problem.majority) or 1.0)) ** 2)
    # A coefficient that central rows leave unidentified stays as all rows have it.
    overall = problem.refits(np.zeros((1, problem.n_free)), everything * by_y)
    thetas = problem.refits(np.repeat(overall, len(weights), axis=0), weights * by_y)
    for _ in range(ABSOLUTE_ROUNDS):
        sizes = magnitudes(problem.residuals(thetas))
        typical = order_statistic(sizes, problem.majority)[:, None]
        closeness = np.fmin(typical / sizes, 10.0)
        thetas = problem.refits(thetas, weights * closeness)
    return thetas


def _fits_to_halves(problem: LinearProblem, thetas: Array) -> Array:
    """Return fits that stay clear of a block or a tight cluster of outliers.

    A cluster of nearly half the rows can hold the best trimmed fit, and then the rows
    that this fit leaves out are the good ones.
    """
    best = _ranked(problem, thetas)[:1]
    weights = ~closest_rows(problem.residuals(best[0]), problem.majority)[None]
    lower_halves = np.argsort(problem.layout.orderings, axis=1) < problem.n_rows // 2
    weights = np.vstack([weights, lower_halves, ~lower_halves])
    fits = problem.refits(np.repeat(best, len(weights), axis=0), weights)
    return _concentrated(problem, fits)


def _refined(
    problem: LinearProblem, starts: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return ``starts`` refined, then about ``count`` refined random fits."""
    thetas = starts
    if count and problem.n_free <= min(MOST_PARAMS_FOR_DRAWS, problem.n_rows):
        thetas = np.vstack([starts, _best_draws(problem, count, rng)])
    return _concentrated(problem, thetas)


def _ranked(problem: LinearProblem, thetas: Array) -> Array:
    """Return the distinct fits, best first by trimmed sum of squares."""
    return thetas[distinct_best(_log_sums(problem, thetas), len(thetas), SAME_FIT)]


def _beats(problem: LinearProblem, thetas: Array, others: Array) -> bool:
    """Say whether some fit holds a majority clearly closer than all ``others`` do."""
    gain = _log_sums(problem, others).min() - _log_sums(problem, thetas).min()
    return not gain <= 2 * np.log(CLEARLY_CLOSER)


def _log_sums(problem: LinearProblem, thetas: Array) -> Array:
    return np.log(objective(problem, TrimmedSum(problem.majority), thetas))


def _concentrated(problem: LinearProblem, thetas: Array) -> Array:
    fits = Refits(problem, problem.refits, thetas)
    return concentrate(fits, problem.majority, REFITS)


def _best_draws(problem: LinearProblem, count: int, rng: np.random.Generator) -> Array:
    size = problem.n_free
    draws = DRAWS_PER_CANDIDATE * count
    if problem.n_rows > size**2:
        rows = rng.integers(problem.n_rows, size=(draws, size))
        # One singular draw would slow the inversion of them all.
        rows = rows[np.diff(np.sort(rows)).all(axis=1)]
    else:
        rows = np.argsort(rng.random((draws, problem.n_rows)), axis=1)[:, :size]
    squares = problem.matrix[rows]
    inverses = invert(squares)
    # A draw that misses a category is singular but for rounding, and lands far away.
    smallest = np.abs(squares).max(axis=2).min(axis=1)
    inverses[np.abs(inverses).max(axis=(1, 2)) * smallest > WORST_CONDITION] = 0.0
    thetas = problem.clip(matvec(inverses, problem.target[rows]))
    levels = order_statistic(magnitudes(problem.residuals(thetas)), problem.majority)
    return thetas[np.argsort(levels, kind="stable")[:count]]
