"""The stages of a fit, in order: search, test, solve, refit, assess."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting import limits, weighting
from skovo._fitting.local import LocalSolver
from skovo._fitting.uncertainty import Uncertainty, assess, learn_noise
from skovo._outliers.noise import Shape
from skovo._outliers.verdict import Verdict, judge
from skovo._problem.problem import Fit, Problem
from skovo._problem.ranks import closest_rows
from skovo._search import proof, search
from skovo._search.strategies import strategy_for
from skovo._search.workers import Workers
from skovo._typing import Array

# Restoring one category can expose another, but seldom twice.
RESTORING_ROUNDS = 3
# Sums of squares that agree to this share belong to equally good fits.
SAME_SUM = 1e-7
# On more rows, the test misses no trend in the noise that would matter to the errors.
MANY_ROWS = 300


@dataclass(frozen=True)
class Settings:
    """How to fit. ``n_starts`` is None for the default effort."""

    solver: LocalSolver
    n_starts: int | None
    refit: bool
    level: float
    noise: str
    workers: Workers
    # Whether the weights are to be taken at face value in the error bars.
    trusts_weights: bool = False
    # Whether the user has asked for a proof of the optimum.
    is_exhaustive: bool = False


class Solution(NamedTuple):
    """Everything that a fit finds, in the coordinates θ."""

    theta: Array
    inliers: Array
    order: int
    result: OptimizeResult
    uncertainty: Uncertainty
    refit_converged: bool
    # Rows that fail the outlier test but that a fixed count kept.
    missed: Array
    # Whether the inliers have no noise beyond rounding error.
    is_exact: bool
    verdict: Verdict
    # The variables that the data would take beyond the limits of a built-in curve.
    at_limit: Array
    # The rows that decide a part of a curve alone.
    lone: Array
    # Whether the refit was weighted by a kind of noise that the user named.
    is_weighted: bool
    # Whether the order value is known to be the global minimum.
    is_proved: bool


class Findings(NamedTuple):
    """What the search and the test find, before any count of outliers is applied."""

    # The problem inside the model's limits.
    limited: Problem
    # The same, with the weights by which rows are ranked.
    ranked: Problem
    searched: search.SearchResult
    verdict: Verdict


def fit(problem: Problem, count: int | None, settings: Settings) -> Solution:
    """Fit with ``count`` outliers, or with as many as the test finds if it is None."""
    order = problem.majority if count is None else problem.n_rows - count
    if count is not None:
        problem = problem.with_clean_share(order / problem.n_rows)
    orders, workers = np.array([order]), settings.workers
    if settings.is_exhaustive:
        proof.require_provable(problem, orders)
    is_convex = problem.is_convex_at(order)
    is_cheap = settings.n_starts is None and strategy_for(problem).is_quicker_to_prove(
        problem
    )
    proves = (settings.is_exhaustive or is_cheap) and not is_convex
    with np.errstate(all="ignore"), workers.progress.running(stages=4):
        with workers.progress.stage("search"):
            limited, ranked, found, verdict = examine(problem, settings)
        with workers.progress.stage("walk"):
            decisive = count is not None or not settings.refit
            # A quick proof finds its own way down.
            effort = 1 if is_cheap else settings.n_starts
            starts = search.walk_to(found, orders, effort, workers, decisive)
        with workers.progress.stage("solve"):
            (start,) = best_starts(ranked, starts, verdict.fit, orders, settings)
            if proves:
                start = global_minimum(ranked, start, order, workers)
            result = solve(ranked, start, order, settings)
        with workers.progress.stage("refit"):
            if count is None:
                final = limited.polish(verdict.fit)
            else:
                final = refit(ranked, result.x, order, verdict.fit.theta)
            limited, final = finish(problem, limited, final, verdict, settings)
            theta = final.theta if settings.refit else result.x
            uncertainty = _uncertainty(limited, theta, final, verdict, count, settings)
            floor, lone = limited.noise_floor(final), limited.lone_rows(final)
    return Solution(
        theta,
        final.mask,
        order,
        result,
        uncertainty,
        refit_converged=final.converged or not settings.refit,
        missed=np.flatnonzero(final.mask & ~verdict.fit.mask),
        is_exact=final.rss <= final.dof * floor * floor,
        verdict=verdict,
        at_limit=limits.at_limit(problem, limited, theta),
        lone=lone,
        is_weighted=settings.noise in weighting.NAMED,
        is_proved=proves or (is_convex and result.success and settings.solver.is_tight),
    )


def examine(problem: Problem, settings: Settings) -> Findings:
    """Search and test inside the model's limits, and again if they prove too narrow."""
    limited = problem.within(1.0)
    found = search.robust_fits(limited, settings.n_starts, settings.workers)
    verdict = _find_verdict(limited, found, settings)
    wider, fit = limits.widened(problem, limited, verdict.fit)
    if wider is not limited:
        limited = wider
        found = search.robust_fits(limited, settings.n_starts, settings.workers)
        found = found._replace(test_starts=np.vstack([fit.theta, found.test_starts]))
        verdict = _find_verdict(limited, found, settings)
    ranked = limited
    if settings.noise in weighting.NAMED:
        variances = weighting.variances(limited, verdict.fit.theta, verdict.shape)
        ranked = limited.reweighted(np.sqrt(np.median(variances) / variances))
        found = search.robust_fits(ranked, settings.n_starts, settings.workers)
    return Findings(limited, ranked, found, verdict)


def finish(
    problem: Problem, limited: Problem, fit: Fit, verdict: Verdict, settings: Settings
) -> tuple[Problem, Fit]:
    """Return the final limits, and the fit to the same rows with its final weights."""
    if (theta := limited.smoothest(fit.theta)) is not fit.theta:
        fit = limited.least_squares(theta, fit.mask)
    if settings.noise in weighting.NAMED:
        return limited, weighting.reweighted_fit(
            limited, fit, verdict.shape, settings.noise
        )
    return limits.widened(problem, limited, fit)


def _find_verdict(
    problem: Problem, found: search.SearchResult, settings: Settings
) -> Verdict:
    """Run the outlier test; search again if its flags cast doubt on the search."""

    def test(searched: search.SearchResult) -> Verdict:
        search.require_squares(
            searched.sample, searched.test_starts[0], searched.sample.majority
        )
        return judge(
            searched.sample,
            problem,
            searched.test_starts,
            settings.noise,
            settings.level,
        )

    verdicts = [test(found)]
    if settings.n_starts != 1:
        flags = ~verdicts[0].fit.mask
        looks = search.further_searches(
            problem, found, flags, settings.n_starts, settings.workers
        )
        verdicts += map(test, looks)
    return min(verdicts, key=lambda verdict: verdict.cost)


def best_starts(
    problem: Problem, starts: Array, verdict: Fit, orders: Array, settings: Settings
) -> Array:
    """Return the start of the solver for each order."""
    if settings.n_starts == 1:
        return starts
    # On many rows the verdict is a better start than any sample can give.
    thetas = np.vstack([starts, verdict.theta])
    return thetas[search.levels(problem, thetas, orders).argmin(axis=0)]


def global_minimum(
    problem: Problem, start: Array, order: int, workers: Workers
) -> Array:
    """Descend, and again from any better point, until none is proved to exist."""
    search.require_squares(problem, start, order)
    better: Array | None = start
    while better is not None:
        theta = LocalSolver().solve(problem, better, order).x
        better = proof.find_better(problem, theta, order, workers)
    return theta


def solve(
    problem: Problem, start: Array, order: int, settings: Settings
) -> OptimizeResult:
    """Descend to a stationary point at which no category is left to a single row."""
    search.require_squares(problem, start, order)
    result = settings.solver.solve(problem, problem.smoothest(start), order)
    if settings.n_starts == 1:
        return result
    for _ in range(RESTORING_ROUNDS):
        kept = closest_rows(problem.residuals(result.x), order)
        theta = problem.recentred(result.x, kept)
        if theta is None:
            break
        again = settings.solver.solve(problem, theta, order)
        if not again.fun <= result.fun * (1 + SAME_SUM):
            break
        result = again
    return result


def refit(problem: Problem, raw: Array, order: int, robust: Array) -> Fit:
    """Return least squares on the ``order`` rows that ``raw`` fits best."""
    kept = closest_rows(problem.residuals(raw), order)
    fits = [problem.least_squares(s, kept) for s in problem.refit_starts(raw, robust)]
    fits = [fit for fit in fits if np.array_equal(fit.mask, kept)]
    least = min(fit.rss for fit in fits)
    noise = order * np.square(problem.noise_floor(fits[-1]))
    equals = [fit for fit in fits if fit.rss <= least * (1 + SAME_SUM) + noise]
    return next((fit for fit in equals if fit.converged), equals[0])


def _uncertainty(
    problem: Problem,
    theta: Array,
    final: Fit,
    verdict: Verdict,
    count: int | None,
    settings: Settings,
) -> Uncertainty:
    """Assess θ by least squares on the rows that are kept or that pass the test."""
    noise, reference = settings.noise, final
    if (verdict.fit.mask & ~final.mask).any():
        reference = problem.least_squares(final.theta, final.mask | verdict.fit.mask)
        if noise in weighting.NAMED:
            reference = weighting.reweighted_fit(
                problem, reference, verdict.shape, noise
            )
    if noise in weighting.NAMED:
        return assess(
            problem, theta, reference, weighting.named_shape(problem, reference, noise)
        )
    is_plain = verdict.is_plain and problem.n_rows > MANY_ROWS
    if is_plain or count == 0 or noise == "constant" or settings.trusts_weights:
        return assess(problem, theta, reference, Shape())
    return learn_noise(problem, theta, reference, verdict.shape)
