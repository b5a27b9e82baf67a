"""The stages of a fit, in order: search, solve, test, refit, assess."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting.local import LocalSolver
from skovo._fitting.uncertainty import Uncertainty, assess
from skovo._outliers import outlier_test
from skovo._outliers.diagnosis import Symptoms, diagnose
from skovo._outliers.majorities import restore_majorities
from skovo._problem.problem import Fit, Problem, closest_rows
from skovo._search import resurvey, search
from skovo._search.workers import Workers
from skovo._typing import Array

# Restoring one category can expose another, but seldom twice.
RESTORING_ROUNDS = 3
# Sums of squares that agree to this share belong to equally good fits.
SAME_SUM = 1e-7


@dataclass(frozen=True)
class Settings:
    """How to fit. ``n_starts`` is None for the default effort."""

    solver: LocalSolver
    n_starts: int | None
    refit: bool
    level: float
    workers: Workers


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
    symptoms: Symptoms


def fit(problem: Problem, count: int | None, settings: Settings) -> Solution:
    """Fit with ``count`` outliers, or with as many as the test finds if it is None."""
    order = problem.majority if count is None else problem.n_rows - count
    problem.clean_share = 1.0 if count is None else order / problem.n_rows
    orders, progress = np.array([order]), settings.workers.progress
    with np.errstate(all="ignore"), progress.running(stages=4):
        with progress.stage("search"):
            found = search.survey(problem, settings.n_starts, settings.workers)
            starts = search.walk_to(
                found, orders, settings.n_starts, settings.workers, count is not None
            )
        with progress.stage("test"):
            verdict = find_verdict(problem, found, starts, settings)
        with progress.stage("solve"):
            (start,) = best_starts(problem, starts, verdict, orders, settings)
            result = solve(problem, start, order, settings)
        with progress.stage("refit"):
            if count is None:
                final = reference = problem.polish(verdict)
            else:
                final = refit(problem, result.x, order, verdict.theta)
                reference = _reference(problem, final, verdict)
            theta = final.theta if settings.refit else result.x
            uncertainty = assess(problem, theta, reference, settings.level)
            floor = outlier_test.noise_floor(problem, final)
            tested = final if count is None else verdict
            symptoms = diagnose(found.sample, problem, tested, settings.level)
    return Solution(
        theta,
        final.mask,
        order,
        result,
        uncertainty,
        refit_converged=final.converged or not settings.refit,
        missed=np.flatnonzero(final.mask & ~verdict.mask),
        is_exact=final.rss <= final.dof * floor**2,
        symptoms=symptoms,
    )


def find_verdict(
    problem: Problem, found: search.Survey, starts: Array, settings: Settings
) -> Fit:
    """Run the outlier test; search again if its flags cast doubt on the search."""
    contenders = np.vstack([found.contenders, starts])
    verdict = outlier_test.find_inliers(
        found.sample, problem, contenders, settings.level
    )
    if problem.is_linear or settings.n_starts == 1:
        return verdict
    verdicts = [verdict]
    for again in resurvey.second_looks(
        problem, found, ~verdict.mask, settings.n_starts, settings.workers
    ):
        verdicts.append(
            outlier_test.find_inliers(
                again.sample, problem, again.contenders, settings.level
            )
        )
    return outlier_test.best_described(problem, verdicts) if verdicts[1:] else verdict


def best_starts(
    problem: Problem, starts: Array, verdict: Fit, orders: Array, settings: Settings
) -> Array:
    """Return the start of the solver for each order."""
    if settings.n_starts == 1:
        return starts
    # On many rows the verdict is a better start than any sample can give.
    thetas = np.vstack([starts, verdict.theta])
    return thetas[search.levels(problem, thetas, orders).argmin(axis=0)]


def solve(
    problem: Problem, start: Array, order: int, settings: Settings
) -> OptimizeResult:
    """Descend to a stationary point at which no category is left to a single row."""
    if not problem.is_linear:
        search.require_finite(problem, start[None], order)
    search.require_squares(problem, start, order)
    result = settings.solver.solve(problem, start, order)
    if not problem.is_linear or problem.is_crowded or settings.n_starts == 1:
        return result
    for _ in range(RESTORING_ROUNDS):
        kept = closest_rows(problem.residuals(result.x), order)
        fit = problem.least_squares(result.x, kept, rough=True)
        theta = restore_majorities(problem, fit, result.x)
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
    if problem.is_linear:
        return problem.least_squares(raw, kept)
    # A minimax fit can lie in another basin than the least-squares fit does. Among
    # equals the first wins, and with no trimming that is the one SciPy would find.
    starts = [robust, raw]
    if kept.all() and len(problem.starts) == 1:
        starts.insert(0, problem.starts[0])
    fits = [problem.least_squares(start, kept) for start in starts]
    fits = [fit for fit in fits if np.array_equal(fit.mask, kept)]
    least = min(fit.rss for fit in fits)
    noise = order * outlier_test.noise_floor(problem, fits[-1]) ** 2
    equals = [fit for fit in fits if fit.rss <= least * (1 + SAME_SUM) + noise]
    return next((fit for fit in equals if fit.converged), equals[0])


def _reference(problem: Problem, final: Fit, verdict: Fit) -> Fit:
    """Return least squares on the rows that are kept or that pass the test."""
    mask = final.mask | verdict.mask
    if np.array_equal(mask, final.mask):
        return final
    return problem.least_squares(final.theta, mask)
