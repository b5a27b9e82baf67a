"""Candidate fits of a curve, found in waves until the best one is convincing."""

from functools import partial

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._problem.problem import distinct_best, magnitudes, order_statistic
from skovo._search.curve_draws import draw
from skovo._search.projection import linear_parameters
from skovo._search.swarm import SETTLED, TIE, Scored, Swarm
from skovo._search.workers import Workers
from skovo._typing import Array

# Descents in the first wave, which ends most searches, and in each later task.
FIRST_WAVE, TASK_SIZE = 12, 32
DRAWS_PER_DESCENT = 8
FIRST_ITERATIONS, LATER_ITERATIONS = 16, 48
# Later waves have this many tasks. They stop after this many without a gain, or in all.
TASKS_PER_WAVE, PATIENCE, MOST_WAVES = 2, 2, 8
# This many descents that tie for the lead make a fit convincing, ...
AGREEING = 4
# ... unless neighbouring residuals share their sign this many deviations too often.
RUNS_LIMIT = 2.5
# Points at which the curve is tried for linear parameters.
PROBES = 3
# Later draws are mutations of the starts and of this many leaders.
PARENTS = 4
# The best fits that the outlier test gets to see.
CONTENDERS = 24
# Descents to one curve end within this log-likelihood of each other.
TWIN_LOSS = 2.0
# Relative distances from the start that differ by less than this are noise.
KINSHIP = 0.25


def explore(
    problem: CurveProblem, n_starts: int | None, workers: Workers
) -> tuple[Array, Array]:
    """Return the candidates, best first, and those that the outlier test should see."""
    rng, starts = workers.rng, problem.starts
    if n_starts == 1 and len(starts) == 1:
        return starts, starts
    swarm = _swarm(problem, rng)
    if n_starts == 1:
        screened = swarm.screen(starts, rng)
        guess = screened.thetas[[screened.losses.argmin()]]
        return guess, guess
    first = min(n_starts or FIRST_WAVE, TASK_SIZE)
    (found,) = workers.map(
        [partial(_wave, swarm, starts, first, FIRST_ITERATIONS, True)]
    )
    if n_starts is None:
        found = _widen_until_convinced(swarm, found, workers)
    else:
        sizes = np.diff([*range(first, n_starts, TASK_SIZE), n_starts])
        found = _widen(swarm, found, list(sizes), workers)
    candidates = _ranked(swarm, found)
    rivals = _rivals(swarm, candidates[0])
    broad = swarm.broad_fits(np.vstack([candidates[:CONTENDERS], starts]))
    contenders = np.vstack([candidates[:CONTENDERS], rivals, broad])
    return np.vstack([candidates, rivals]), contenders


def _widen_until_convinced(swarm: Swarm, found: Scored, workers: Workers) -> Scored:
    problem, idle = swarm.problem, 0
    for _ in range(MOST_WAVES):
        record, best = found.losses.min(), found.thetas[found.losses.argmin()]
        agreed = np.count_nonzero(found.losses < record + TIE) >= AGREEING
        if idle == PATIENCE or (
            agreed and not _has_runs(problem, problem.residuals(best))
        ):
            break
        found = _widen(swarm, found, [TASK_SIZE] * TASKS_PER_WAVE, workers)
        idle = 0 if found.losses.min() < record - TIE else idle + 1
    return found


def _rivals(swarm: Swarm, best: Array) -> Array:
    """Return fits to halves of the rows, since the best may straddle two groups."""
    problem = swarm.problem
    residuals = problem.residuals(best)
    rankings = np.vstack([np.argsort(residuals), problem.orderings])
    lower_halves = np.argsort(rankings, axis=1) < problem.n_rows // 2
    return swarm.concentrate(best, np.vstack([lower_halves, ~lower_halves]))


def _swarm(problem: CurveProblem, rng: np.random.Generator) -> Swarm:
    probes = draw(problem, problem.starts, PROBES, rng)
    probes[0] = problem.starts[len(problem.starts) // 2]
    return Swarm(problem, linear_parameters(problem, probes))


def _widen(swarm: Swarm, found: Scored, sizes: list[int], workers: Workers) -> Scored:
    leaders = found.thetas[distinct_best(found.losses, PARENTS, TIE)]
    tasks = [
        partial(_wave, swarm, leaders, size, LATER_ITERATIONS, False) for size in sizes
    ]
    thetas, losses = zip(found, *workers.map(tasks), strict=True)
    return Scored(np.vstack(thetas), np.concatenate(losses))


def _wave(
    swarm: Swarm,
    parents: Array,
    count: int,
    iterations: int,
    is_first: bool,
    rng: np.random.Generator,
) -> Scored:
    """Screen many draws, and descend from the first parent and the best of them."""
    problem, draws = swarm.problem, DRAWS_PER_DESCENT * count
    if is_first:
        pool = np.vstack(
            [parents, draw(problem, parents, max(draws - len(parents), 1), rng)]
        )
    else:
        fresh = draw(problem, problem.starts, draws // 2, rng)
        pool = np.vstack([fresh, draw(problem, parents, draws // 2, rng)])
    screened = swarm.screen(pool, rng)
    if is_first:
        problem.tune_steps(screened.thetas[screened.losses.argmin()])
    best = distinct_best(screened.losses, count - 1, 0.0)
    lead = screened.thetas[:1] if is_first else parents[:1]
    return swarm.refine(
        np.vstack([lead, screened.thetas[best]]),
        iterations,
        AGREEING + 1 if is_first else None,
    )


def _has_runs(problem: CurveProblem, residuals: Array) -> bool:
    """Say whether neighbouring residuals share their sign too often for noise."""
    if len(problem.orderings):
        residuals = residuals[problem.orderings[0]]
    # Outliers all on one side would look like a pattern, so signs are centred.
    signs = np.where(residuals > 0, 1.0, -1.0)
    signs -= signs.mean()
    return bool(
        signs[1:] @ signs[:-1] > RUNS_LIMIT * (signs @ signs) / np.sqrt(len(signs))
    )


def _ranked(swarm: Swarm, found: Scored) -> Array:
    """Sort by loss. Of the fits that draw the best curve, lead with the start's kin.

    Swapped peaks or a flipped sign give the same curve, and users expect the one
    that their start points to.
    """
    ranking = np.argsort(found.losses, kind="stable")
    thetas, losses = found.thetas[ranking], found.losses[ranking]
    near_best = np.count_nonzero(losses <= losses[0] + TWIN_LOSS)
    strangers = _strangers(swarm, thetas[: near_best or 1])
    thetas, losses = np.delete(thetas, strangers, axis=0), np.delete(losses, strangers)
    return thetas[distinct_best(losses, len(losses), SETTLED)]


def _strangers(swarm: Swarm, thetas: Array) -> Array:
    """Return the fits that draw the first one's curve, but far from any start."""
    problem = swarm.problem
    residuals = problem.residuals(thetas)
    noise = order_statistic(magnitudes(residuals[0]), problem.majority) + swarm.floor
    gaps = np.nan_to_num(np.abs(residuals - residuals[0])).mean(axis=1)
    twins = np.flatnonzero(gaps <= noise / 2)
    if len(twins) < 2:
        return twins[:0]
    pairs, starts = thetas[twins, None], problem.starts
    apart = np.abs(pairs - starts) / (np.abs(pairs) + np.abs(starts))
    distance = np.nan_to_num(apart).sum(axis=2).min(axis=1)
    return twins[distance > distance.min() + KINSHIP]
