"""Fits at many counts of outliers from one search."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting import stages
from skovo._problem.problem import Problem
from skovo._problem.ranks import closest_rows, magnitudes
from skovo._search import proof, search
from skovo._solver.descent import Status
from skovo._typing import Array

# Enough counts to show the shape of the path on any number of rows.
DEFAULT_COUNTS = 25


class Path(NamedTuple):
    """The fits in order of rising count."""

    counts: Array
    order_values: Array
    thetas: Array
    inliers: list[Array]
    largest_drop: int
    # The counts at which the solver ran out of iterations.
    unfinished: list[int]


def trace(problem: Problem, counts: Array | None, settings: stages.Settings) -> Path:
    """Fit each of the rising ``counts``, or a default set if that is None."""
    total, progress = problem.n_rows, settings.workers.progress
    is_default = counts is None
    if counts is not None:
        problem = problem.with_clean_share(1 - counts[-1] / total)
    with np.errstate(all="ignore"), progress.running(stages=3):
        with progress.stage("search"):
            limited, ranked, found, verdict = stages.examine(problem, settings)
            robust = verdict.fit
            if counts is None:
                counts = _default_counts(problem, ranked.residuals(robust.theta))
            orders = total - counts
            if settings.is_exhaustive:
                proof.require_provable(problem, orders)
            starts = search.walk_to(found, orders, settings.n_starts, settings.workers)
            starts = stages.best_starts(ranked, starts, robust, orders, settings)
        with progress.stage("solve"):
            results = _solve_in_turn(ranked, starts, orders, settings)
        with progress.stage("refit"):
            thetas = [result.x for result in results]
            for j, order in enumerate(orders if settings.refit else []):
                fit = stages.refit(ranked, thetas[j], order, robust.theta)
                _, fit = stages.finish(problem, limited, fit, verdict, settings)
                thetas[j] = fit.theta
        inliers = [
            closest_rows(ranked.residuals(result.x), order)
            for result, order in zip(results, orders, strict=True)
        ]
        values = np.array([result.fun for result in results])
        drops = _drops(values, problem.noise_floor(robust))
        # The default counts stand in for all, so a wide step gets no credit for width.
        drops[1:] /= np.diff(counts) if is_default else 1
    unfinished = counts[[result.status == Status.MAX_ITER for result in results]]
    return Path(
        counts,
        values,
        np.array(thetas),
        inliers,
        int(counts[drops.argmax()]),
        unfinished.tolist(),
    )


def _solve_in_turn(
    problem: Problem, starts: Array, orders: Array, settings: stages.Settings
) -> list[OptimizeResult]:
    """Solve each order from its start or the last solution, so no value can rise."""
    results: list[OptimizeResult] = []
    for j in settings.workers.progress.count(range(len(orders)), len(orders)):
        options = np.vstack([starts[j], *(result.x for result in results[-1:])])
        start = options[search.levels(problem, options, orders[j : j + 1]).argmin()]
        if settings.is_exhaustive and orders[j] < problem.n_rows:
            start = stages.global_minimum(problem, start, orders[j], settings.workers)
        results.append(stages.solve(problem, start, orders[j], settings))
    return results


def _drops(values: Array, noise: float) -> Array:
    """Return the log of the fall to each value; one within rounding error is none."""
    logs = np.log(np.maximum(values, max(0.5 * noise**2, np.finfo(float).tiny)))
    return -np.diff(logs, prepend=logs[0])


def _default_counts(problem: Problem, residuals: Array) -> Array:
    """Return even steps, and both sides of the widest gap in robust ``residuals``."""
    most = problem.n_rows - problem.majority
    if most < 2 * DEFAULT_COUNTS:
        return np.arange(most + 1)
    worst = np.sort(magnitudes(residuals))[: -most - 2 : -1]
    gap = np.nan_to_num(worst[:-1] / worst[1:]).argmax()
    even = np.linspace(0, most, DEFAULT_COUNTS).round().astype(int)
    return np.union1d(even, [gap, gap + 1])
