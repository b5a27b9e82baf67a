"""Fits at many counts of outliers from one search."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.detection import detect
from skovo._fit.order_value import best_starts, minimise, wants_proof
from skovo._fit.settings import Settings
from skovo._fit.stages import finish
from skovo._fit.trimming import ByCount, count_of
from skovo._optimize.descent import Status
from skovo._optimize.residuals import objective
from skovo._problem.problem import Problem
from skovo._utils.numerics import magnitudes
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# Enough counts to show the shape of the path on any number of rows.
DEFAULT_COUNTS = 25


class Trace(NamedTuple):
    """The fits in order of rising count."""

    problem: Problem
    counts: Array
    order_values: Array
    thetas: list[Array]
    raw_thetas: list[Array]
    inliers: list[Array]
    largest_drop: int
    # The counts at which the solver ran out of iterations.
    unfinished: list[int]
    # False if the search or the test, which give the starts, ran out of rounds.
    converged: bool


def trace(problem: Problem, n_outliers: list[Any] | None, settings: Settings) -> Trace:
    """Fit each of these counts or fractions, or a default set if that is None."""
    total, workers = problem.n_rows, settings.workers
    if n_outliers is None:
        counts = _even_counts(problem)
    else:
        counts = np.unique([count_of(one, problem) for one in n_outliers])
        problem = ByCount(counts[-1]).prepared(problem)
    proves = wants_proof(problem, total - counts, settings)

    with workers.progress(stages=2):
        with workers.stage("detect"):
            _, ranked, _, test = detection = detect(problem, settings)
        if n_outliers is None:
            counts = _with_widest_gap(counts, ranked.residuals(test.fit.theta))
        with workers.stage("exchange"):
            starts = best_starts(detection, total - counts, settings, True, proves)
        results, thetas, inliers = list[OptimizeResult](), [], []
        for j in workers.counted(range(len(counts)), len(counts)):
            order, trimming = total - counts[j], ByCount(counts[j])
            # The last solution is a start too, so that no value can rise.
            pool = np.vstack([starts[j], *(result.x for result in results[-1:])])
            start = pool[objective(ranked, settings.criterion(order), pool).argmin()]
            results.append(raw := minimise(ranked, start, order, settings, proves)[0])
            inliers.append(closest_rows(ranked.residuals(raw.x), order))
            thetas.append(raw.x)
            if settings.refit:
                fit = trimming.refit(detection, raw.x)
                thetas[j] = finish(detection.problem, fit, test, settings)[1].theta

    values = np.array([result.fun for result in results])
    drops = _drops(values, ranked.floor_of(test.fit))
    # The default counts may skip some, so their drops are per row trimmed.
    drops[1:] /= np.diff(counts) if n_outliers is None else 1
    unfinished = counts[[result.status == Status.MAX_ITER for result in results]]
    return Trace(
        ranked,
        counts,
        values,
        thetas,
        [result.x for result in results],
        inliers,
        int(counts[drops.argmax()]),
        unfinished.tolist(),
        test.converged,
    )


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
