"""Fits at many counts of outliers from one search."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting import order_value, stages
from skovo._fitting.examination import examine
from skovo._fitting.settings import Settings
from skovo._numerics import magnitudes
from skovo._problem.problem import Problem
from skovo._problem.ranks import closest_rows
from skovo._search import proof, search
from skovo._solver.descent import Status
from skovo._typing import Array

# Enough counts to show the shape of the path on any number of rows.
DEFAULT_COUNTS = 25


class Trace(NamedTuple):
    """The fits in order of rising count."""

    counts: Array
    order_values: Array
    thetas: Array
    raw_thetas: list[Array]
    inliers: list[Array]
    largest_drop: int
    # The counts at which the solver ran out of iterations.
    unfinished: list[int]
    # False if the search or the test, which give the starts, ran out of rounds.
    is_settled: bool


def trace(problem: Problem, counts: Array | None, settings: Settings) -> Trace:
    """Fit each of the rising ``counts``, or a default set if that is None."""
    total, progress = problem.n_rows, settings.workers.progress
    is_default = counts is None
    if counts is None:
        counts = _even_counts(problem)
    else:
        problem = problem.with_clean_share(1 - counts[-1] / total)
    if settings.is_exhaustive:
        proof.require_provable(problem, total - counts)
    with np.errstate(all="ignore"), progress.running(stages=3):
        with progress.stage("search"):
            limited, weighted, found, verdict = examine(problem, settings)
            robust = verdict.fit
            if is_default:
                counts = _with_widest_gap(counts, weighted.residuals(robust.theta))
            orders = total - counts
            starts = search.walk_to(found, orders, settings.n_starts, settings.workers)
            starts = order_value.best_starts(
                weighted, starts, verdict, orders, settings
            )
        with progress.stage("solve"):
            results = _solve_in_turn(weighted, starts, orders, settings)
        with progress.stage("refit"):
            thetas = [result.x for result in results]
            for j, order in enumerate(orders if settings.refit else []):
                fit = order_value.refit(
                    weighted.released(), thetas[j], order, robust.theta[None]
                )
                _, fit = stages.finish(problem, limited, fit, verdict, settings)
                thetas[j] = fit.theta
        inliers = [
            closest_rows(weighted.residuals(result.x), order)
            for result, order in zip(results, orders, strict=True)
        ]
        values = np.array([result.fun for result in results])
        drops = _drops(values, problem.floor_of(robust))
        # The default counts may skip some, so their drops are per row trimmed.
        drops[1:] /= np.diff(counts) if is_default else 1
    unfinished = counts[[result.status == Status.MAX_ITER for result in results]]
    return Trace(
        counts,
        values,
        np.array(thetas),
        [result.x for result in results],
        inliers,
        int(counts[drops.argmax()]),
        unfinished.tolist(),
        verdict.is_settled,
    )


def _solve_in_turn(
    problem: Problem, starts: Array, orders: Array, settings: Settings
) -> list[OptimizeResult]:
    """Solve each order from its start or the last solution, so no value can rise."""
    results: list[OptimizeResult] = []
    for j in settings.workers.progress.count(range(len(orders)), len(orders)):
        options = np.vstack([starts[j], *(result.x for result in results[-1:])])
        start = options[search.levels(problem, options, orders[j : j + 1]).argmin()]
        proves = settings.is_exhaustive and orders[j] < problem.n_rows
        result, _ = order_value.solve(problem, start, orders[j], settings, proves)
        results.append(result)
    return results


def _drops(values: Array, noise: float) -> Array:
    """Return the log of the fall to each value; one within rounding error is none."""
    logs = np.log(np.maximum(values, max(0.5 * noise**2, np.finfo(float).tiny)))
    return -np.diff(logs, prepend=logs[0])


def _even_counts(problem: Problem) -> Array:
    """Return every count up to the most that can be withstood, or even steps."""
    most = problem.n_rows - problem.majority
    if most < 2 * DEFAULT_COUNTS:
        return np.arange(most + 1)
    return np.linspace(0, most, DEFAULT_COUNTS).round().astype(int)


def _with_widest_gap(counts: Array, residuals: Array) -> Array:
    """Add the counts on both sides of the widest gap in robust ``residuals``."""
    if not counts[-1]:
        return counts
    worst = np.sort(magnitudes(residuals))[::-1][: counts[-1] + 1]
    gap = np.nan_to_num(worst[:-1] / worst[1:]).argmax()
    return np.union1d(counts, [gap, gap + 1])
