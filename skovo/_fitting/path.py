"""Fits at many counts of outliers from one search."""

from typing import NamedTuple

import numpy as np

from skovo._fitting import outlier_test, search, stages
from skovo._fitting.problem import Problem, closest_rows, magnitudes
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
    if counts is not None:
        problem.clean_share = 1 - counts[-1] / total
    with np.errstate(all="ignore"), progress.running(stages=2):
        with progress.stage("search"):
            found = search.survey(problem, settings.n_starts, settings.workers)
            verdict = outlier_test.find_inliers(
                found.sample, problem, found.contenders, settings.level
            )
            if counts is None:
                counts = _default_counts(problem, verdict.residuals)
            orders = total - counts
            starts = search.walk_to(found, orders, settings.n_starts, settings.workers)
            starts = stages.best_starts(problem, starts, verdict, orders, settings)
        with progress.stage("solve"):
            results, thetas, inliers = [], [], []
            for order, start in progress.count(
                zip(orders, starts, strict=True), len(orders)
            ):
                if results:
                    # The last solution is a start too, so the value can't rise.
                    pair = np.stack([start, results[-1].x])
                    start = pair[
                        search.levels(problem, pair, np.array([order])).argmin()
                    ]
                result = stages.solve(problem, start, order, settings)
                results.append(result)
                inliers.append(closest_rows(problem.residuals(result.x), order))
                thetas.append(
                    stages.refit(problem, result.x, order, verdict.theta).theta
                    if settings.refit
                    else result.x
                )
        values = np.array([result.fun for result in results])
        # A fall from one rounding error to another is no drop.
        floor = 0.5 * outlier_test.noise_floor(problem, verdict) ** 2
        drops = -np.diff(
            np.log(np.maximum(values, max(floor, np.finfo(float).tiny))), prepend=np.nan
        )
    largest = counts[np.nan_to_num(drops).argmax()]
    unfinished = [
        int(c)
        for c, r in zip(counts, results, strict=True)
        if r.status == Status.MAX_ITER
    ]
    return Path(counts, values, np.array(thetas), inliers, int(largest), unfinished)


def _default_counts(problem: Problem, residuals: Array) -> Array:
    """Return even steps, and both sides of the widest gap in robust ``residuals``."""
    most = problem.n_rows - problem.majority
    if most < 2 * DEFAULT_COUNTS:
        return np.arange(most + 1)
    worst = np.sort(magnitudes(residuals))[: -most - 2 : -1]
    gap = np.nan_to_num(worst[:-1] / worst[1:]).argmax()
    even = np.linspace(0, most, DEFAULT_COUNTS).round().astype(int)
    return np.union1d(even, [gap, gap + 1])
