"""Candidate fits of a curve, found in rounds until the best one is convincing."""

from functools import partial

import numpy as np

from skovo._fit.starts.candidates import Candidates
from skovo._fit.starts.draws import draw, probes
from skovo._fit.starts.robust_descent import (
    SEARCH_TOLERANCE,
    TIE,
    RobustDescent,
    Scored,
    joined,
)
from skovo._fit.starts.sums import SPIKE_WINDOW, is_sum, sum_starts
from skovo._problem.adequacy import has_runs
from skovo._problem.curve import BuiltInProblem, CurveProblem
from skovo._problem.problem import DESCENT_STEPS
from skovo._utils.numerics import magnitudes, running_median, zero_non_finite
from skovo._utils.parallel import Workers
from skovo._utils.ranks import closest_rows, distinct_best, order_statistic
from skovo._utils.types import Array

# Descents in the first round, which ends most searches, and in each later task.
FIRST_ROUND, TASK_SIZE = 12, 32
DRAWS_PER_DESCENT = 8
LATER_STEPS = 3 * DESCENT_STEPS
# The tasks of a later round; the most rounds without a gain, and in all.
TASKS_PER_ROUND, PATIENCE, MOST_LATER_ROUNDS = 2, 2, 8
# This many descents that tie for the lead make a fit convincing, if it leaves no runs.
AGREEING = 4
# A guess with this many starts covers the space. One round then does, and it ends once
# this many descents tie.
GRID, GRID_AGREEING = 12, 3
# Later draws are mutations of the starts and of this many leaders.
PARENTS = 4
# A fit to half of the rows leaves out a stretch of x about one of these quantiles.
GAP_CENTERS = np.linspace(0.25, 0.75, 6)
# The best fits that the outlier test gets to see.
TEST_STARTS = 24
# Descents to one curve end within this log-likelihood of each other.
SAME_CURVE_LOSS = 2.0
# Relative distances from the start that differ by less than this are noise.
SAME_DISTANCE = 0.25


def curve_candidates(
    problem: CurveProblem, n_starts: int | None, workers: Workers, focus: Array | None
) -> Candidates:
    """Return the candidates, best first, and those that the outlier test should see.

    ``focus`` has values of x at a feature that earlier fits have missed.
    """
    rng, starts = workers.rng, problem.starts
    is_built = is_sum(problem) and not problem.given.all()
    if n_starts == 1 and len(starts) == 1 and not is_built:
        return Candidates(starts, starts)
    problem = problem.with_linear(probes(problem, rng))
    built = starts[:0]
    if is_built:
        starts, runners_up = sum_starts(problem, rng)
        problem.starts, built = starts, np.vstack([starts, runners_up])
    descent = RobustDescent(problem, focus)
    if n_starts == 1:
        screened = descent.screen(starts, rng)
        guess = screened.thetas[[screened.losses.argmin()]]
        return Candidates(guess, guess)
    if is_built and isinstance(problem, BuiltInProblem) and n_starts is None:
        found = descent.refine(starts, DESCENT_STEPS, None)
        return _candidates(descent, found, True, built)
    first = min(n_starts or FIRST_ROUND, TASK_SIZE)
    is_grid = len(starts) >= GRID and focus is None
    quorum = GRID_AGREEING if is_grid else AGREEING + 1
    (found,) = workers.map([partial(_first_round, descent, first, quorum)])
    converged = True
    if n_starts is not None:
        sizes = np.diff([*range(first, n_starts, TASK_SIZE), n_starts])
        found = _add_round(descent, found, list(sizes), workers)
    elif not is_grid:
        found, converged = _add_rounds_until_agreed(descent, found, workers)
    if problem.positions is None:
        found = _add_small_sets(descent, found, rng)
    return _candidates(descent, found, converged, built)


def _candidates(
    descent: RobustDescent, found: Scored, converged: bool, built: Array
) -> Candidates:
    """Rank the fits found. The outlier test also sees those ``built`` part by part."""
    candidates, starts = _ranked(descent, found), descent.problem.starts
    halves = _fits_to_halves(descent, candidates[0])
    overall = descent.fits_to_all(np.vstack([candidates[:TEST_STARTS], starts]))
    test_starts = np.vstack([candidates[:TEST_STARTS], halves, overall, built])
    return Candidates(np.vstack([candidates, halves]), test_starts, converged)


def _add_rounds_until_agreed(
    descent: RobustDescent, found: Scored, workers: Workers
) -> tuple[Scored, bool]:
    """Return the fits of all rounds, and whether the last round found none better."""
    problem, idle = descent.problem, 0
    for _ in range(MOST_LATER_ROUNDS):
        record, best = found.losses.min(), found.thetas[found.losses.argmin()]
        agreed = np.count_nonzero(found.losses < record + TIE) >= AGREEING
        if idle == PATIENCE or (
            agreed and not has_runs(problem.residuals(best)[problem.sequence])
        ):
            return found, True
        found = _add_round(descent, found, [TASK_SIZE] * TASKS_PER_ROUND, workers)
        idle = 0 if found.losses.min() < record - TIE else idle + 1
    return found, idle > 0


def _add_small_sets(
    descent: RobustDescent, found: Scored, rng: np.random.Generator
) -> Scored:
    """Add fits to a few rows each, drawn from those that the best fit holds.

    With several columns in X, bad rows at its fringe draw every descent to one basin.
    """
    problem, best = descent.problem, found.thetas[found.losses.argmin()]
    is_held = closest_rows(problem.residuals(best), problem.majority)
    lots = rng.random((TASK_SIZE, problem.n_rows)) - is_held
    size = min(problem.n_free + 1, problem.n_rows)
    masks = lots <= order_statistic(lots, size)[:, None]
    thetas, losses = descent.score(descent.from_subsets(best, masks))
    leaders = thetas[distinct_best(losses, PARENTS, TIE)]
    return joined([found, descent.refine(leaders, DESCENT_STEPS, None)])


def _fits_to_halves(descent: RobustDescent, best: Array) -> Array:
    """Return fits to halves of the rows, since the best may straddle two groups."""
    problem = descent.problem
    is_low = np.argsort(np.argsort(problem.residuals(best))) < problem.n_rows // 2
    halves = [is_low, ~is_low]
    for ordering in problem.layout.orderings:
        places = (np.argsort(ordering) + 0.5) / problem.n_rows
        halves += list(np.abs(places - GAP_CENTERS[:, None]) > 0.25)
    return descent.from_subsets(best, np.array(halves))


def _add_round(
    descent: RobustDescent, found: Scored, sizes: list[int], workers: Workers
) -> Scored:
    leaders = found.thetas[distinct_best(found.losses, PARENTS, TIE)]
    tasks = [partial(_later_round, descent, leaders, size) for size in sizes]
    return joined([found, *workers.map(tasks)])


def _first_round(
    descent: RobustDescent, count: int, quorum: int, rng: np.random.Generator
) -> Scored:
    """Screen the starts and many draws; descend from the first start and the best."""
    problem, starts = descent.problem, descent.problem.starts
    draws = max(DRAWS_PER_DESCENT * count - len(starts), 1)
    pool = np.vstack([starts, draw(problem, starts, draws, rng, descent.focus)])
    thetas, losses = descent.screen(pool, rng)
    chosen = np.append(0, distinct_best(losses, count - 1, 0.0))
    return descent.refine(thetas[chosen], DESCENT_STEPS, quorum)


def _later_round(
    descent: RobustDescent, leaders: Array, count: int, rng: np.random.Generator
) -> Scored:
    """Screen draws about the starts and the leaders; descend from the best of all."""
    problem, draws = descent.problem, DRAWS_PER_DESCENT * count // 2
    pool = [
        draw(problem, problem.starts, draws, rng, descent.focus),
        draw(problem, leaders, draws, rng, _worst_stretch(problem, leaders[0])),
    ]
    thetas, losses = descent.screen(np.vstack(pool), rng)
    chosen = np.vstack([leaders[0], thetas[distinct_best(losses, count - 1, 0.0)]])
    return descent.refine(chosen, LATER_STEPS, None)


def _worst_stretch(problem: CurveProblem, theta: Array) -> Array | None:
    """Return the x at which several rows in turn lie farthest from a curve."""
    if problem.positions is None:
        return None
    order = problem.sequence
    errors = zero_non_finite(problem.residuals(theta)[order])
    heights = np.abs(running_median(errors, SPIKE_WINDOW))
    return problem.positions[order[heights >= heights.max() / 2]]


def _ranked(descent: RobustDescent, found: Scored) -> Array:
    """Sort by loss. Of the fits that draw the best curve, keep those nearest a start.

    Swapped peaks or a flipped sign give the same curve, and users expect the one
    that their start points to.
    """
    ranking = np.argsort(found.losses, kind="stable")
    thetas, losses = found.thetas[ranking], found.losses[ranking]
    near_best = np.count_nonzero(losses <= losses[0] + SAME_CURVE_LOSS)
    far = _far_equivalents(descent, thetas[: near_best or 1])
    thetas, losses = np.delete(thetas, far, axis=0), np.delete(losses, far)
    return thetas[distinct_best(losses, len(losses), SEARCH_TOLERANCE)]


def _far_equivalents(descent: RobustDescent, thetas: Array) -> Array:
    """Return the fits that draw the first one's curve, but far from any start."""
    problem = descent.problem
    residuals = problem.residuals(thetas)
    noise = (
        order_statistic(magnitudes(residuals[0]), problem.majority)
        + problem.least_residual
    )
    gaps = np.nan_to_num(np.abs(residuals - residuals[0])).mean(axis=1)
    equivalents = np.flatnonzero(gaps <= noise / 2)
    if len(equivalents) < 2:
        return equivalents[:0]
    pairs, starts = thetas[equivalents, None], problem.starts
    apart = np.abs(pairs - starts) / (np.abs(pairs) + np.abs(starts))
    distance = np.nan_to_num(apart).sum(axis=2).min(axis=1)
    return equivalents[distance > distance.min() + SAME_DISTANCE]
