"""The stages of a fit, in order: search and test, walk, solve, refit, assess."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting import limits, order_value, weighting
from skovo._fitting.examination import Findings, examine
from skovo._fitting.settings import Settings
from skovo._inference import student
from skovo._inference.covariance import (
    Uncertainty,
    assess,
    face_value,
    of_plain_fit,
    of_student_fit,
)
from skovo._least_squares.fit import SIGNIFICANT, Fit
from skovo._noise.estimate import fixed_noise, learned_noise, with_distribution
from skovo._noise.model import NoiseModel
from skovo._noise.variance import variances
from skovo._outliers.verdict import Verdict
from skovo._problem.adequacy import has_trend_left
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._search import search
from skovo._typing import Array


class Solution(NamedTuple):
    """Everything that a fit finds, in the coordinates θ."""

    theta: Array
    inliers: Array
    order: int
    result: OptimizeResult
    uncertainty: Uncertainty
    refit_converged: bool
    # Whether the refit was stopped by the edge of the model's domain.
    is_blocked: bool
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
    # Σ w r² over the kept rows, for each of their degrees of freedom.
    reduced_chi2: float
    dof: int
    noise: NoiseModel
    # Whether the statements take the noise as Gaussian and independent, whatever it is.
    is_textbook: bool
    # Whether the residuals show that the formula misses some of the shape.
    has_misfit: bool
    # Whether the fit is least squares on all the rows that pass, whatever their tail.
    is_of_mean: bool
    # Whether the refit would be plainly more precise under Student's law.
    has_heavy_tails: bool


def fit(problem: Problem, count: int | None, settings: Settings) -> Solution:
    """Fit with ``count`` outliers, or with as many as the test finds if it is None."""
    order = problem.majority if count is None else problem.n_rows - count
    if count is not None:
        problem = problem.with_clean_share(order / problem.n_rows)
    settings = replace(settings, keeps_all=count == 0)
    proves = order_value.wants_proof(problem, order, settings)
    progress = settings.workers.progress
    with np.errstate(all="ignore"), progress.running(stages=4):
        with progress.stage("search"):
            limited, weighted, _, verdict = findings = examine(problem, settings)
        with progress.stage("walk"):
            start = _best_start(findings, order, count, proves, settings)
        with progress.stage("solve"):
            raw, is_proved = order_value.solve(weighted, start, order, settings, proves)
        with progress.stage("refit"):
            final = _refit(findings, raw.x, count)
            solution = concluded(problem, limited, verdict, raw, final, count, settings)
    return solution._replace(is_proved=is_proved)


def _best_start(
    findings: Findings, order: int, count: int | None, proves: bool, settings: Settings
) -> Array:
    """Return the θ of least order value that the search and a walk from it find."""
    # The walk matters where the order-value fit picks the rows or is reported.
    is_decisive = bool(count) or not settings.refit
    # A proof that is made because it is quick reaches the optimum from any start.
    effort = 1 if proves and not settings.is_exhaustive else settings.n_starts
    _, weighted, found, verdict = findings
    orders = np.array([order])
    starts = search.walk_to(found, orders, effort, settings.workers, is_decisive)
    return order_value.best_starts(weighted, starts, verdict, orders, settings)[0]


def _refit(findings: Findings, raw: Array, count: int | None) -> Fit:
    """Return least squares on the rows that pass, or on those that ``raw`` keeps."""
    limited, weighted, found, verdict = findings
    if count is None:
        return limited.polish(verdict.fit)
    others = verdict.fit.theta[None]
    if count == 0 and found.share == 1:
        # The minimax fit of all rows follows the outliers, so try the search's too.
        others = np.vstack([others, found.test_starts])
    return order_value.refit(weighted.released(), raw, weighted.n_rows - count, others)


def concluded(
    problem: Problem,
    limited: Problem,
    verdict: Verdict,
    result: OptimizeResult,
    final: Fit,
    count: int | None,
    settings: Settings,
) -> Solution:
    """Finish and assess the least-squares fit to the rows that are kept."""
    limited, final = finish(problem, limited, final, verdict, settings)
    theta = final.theta if settings.refit else result.x
    uncertainty = uncertainty_of(limited, theta, final, verdict, count, settings)
    reduced_chi2 = _reduced_chi2(limited, theta, final, settings.noise)
    floor, lone = limited.floor_of(final), limited.lone_rows(final)
    is_exact = final.rss <= final.dof * floor * floor
    noise, reference = uncertainty.noise, uncertainty.reference
    if _is_textbook(count, settings):
        # The statements ignore the distribution, but the notes don't.
        noise = with_distribution(limited, reference, noise)
    return Solution(
        theta,
        final.mask,
        problem.majority if count is None else problem.n_rows - count,
        result,
        uncertainty,
        refit_converged=final.converged or not settings.refit,
        is_blocked=final.is_blocked,
        missed=np.flatnonzero(final.mask & ~verdict.fit.mask),
        is_exact=is_exact,
        verdict=verdict,
        at_limit=limits.at_limit(problem, limited, theta),
        lone=lone,
        is_weighted=settings.noise in weighting.NAMED,
        is_proved=False,
        reduced_chi2=reduced_chi2,
        dof=final.dof,
        noise=noise,
        is_textbook=_is_textbook(count, settings),
        has_misfit=bool(verdict.misfit)
        or (not is_exact and has_trend_left(limited, final)),
        is_of_mean=not count and settings.refit and settings.noise != "student",
        has_heavy_tails=settings.noise not in weighting.WEIGHING
        and not (is_exact or noise.is_skewed)
        and _would_student_help(limited, reference, noise),
    )


def _would_student_help(problem: Problem, fit: Fit, noise: NoiseModel) -> bool:
    rows = thin(np.flatnonzero(fit.mask), PATTERN_ROWS)
    errors = fit.residuals[rows] / noise.relative_sds(problem.subset(rows), fit.theta)
    dof = len(rows) - fit.n_decided
    return dof > 1 and student.would_help(errors, dof)


def _is_textbook(count: int | None, settings: Settings) -> bool:
    """Say whether the user has asked that nothing be learned of the noise."""
    return count == 0 or settings.is_absolute or settings.noise == "constant"


def finish(
    problem: Problem, limited: Problem, fit: Fit, verdict: Verdict, settings: Settings
) -> tuple[Problem, Fit]:
    """Return the final limits, and the fit to the same rows with its final weights."""
    if (theta := limited.smoothest(fit.theta)) is not fit.theta:
        fit = limited.least_squares(theta, fit.mask)
    if (start := limited.usual_start(fit.theta)) is not None:
        usual = limited.least_squares(start, fit.mask)
        if usual.rss <= fit.rss * (1 + SIGNIFICANT / max(fit.dof, 1)):
            fit = usual
    if settings.noise in weighting.NAMED:
        fit = weighting.reweighted_fit(
            limited, fit, verdict.noise.variance, settings.noise
        )
        return limited, fit
    limited, fit = limits.widened(problem, limited, fit)
    if settings.noise == "student":
        fit = weighting.student_fit(limited, fit)
    return limited, fit


def uncertainty_of(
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
                problem, reference, verdict.noise.variance, noise
            )
        elif noise == "student":
            reference = weighting.student_fit(problem, reference)
    is_textbook = _is_textbook(count, settings)
    if noise == "auto" and not is_textbook:
        model = learned_noise(problem, reference, verdict.noise)
        return of_plain_fit(problem, theta, reference, model)
    variance = weighting.named_variance(problem, reference, noise)
    model = fixed_noise(problem, reference, variance)
    model = model._replace(rounding=verdict.noise.rounding)
    if not is_textbook:
        model = with_distribution(problem, reference, model)
    if noise == "student" and not settings.is_absolute:
        return of_student_fit(problem, theta, reference, model)
    return assess(problem, theta, reference, model, settings.is_absolute)


def _reduced_chi2(problem: Problem, theta: Array, final: Fit, noise: str) -> float:
    """Return Σ w r² over the kept rows, per degree of freedom, in the user's units."""
    variance, rss = weighting.named_variance(problem, final, noise), final.rss
    if theta is not final.theta:
        squares = problem.residuals(theta) ** 2 / variances(
            problem, final.theta, variance
        )
        rss = squares[final.mask].sum()
    if final.dof < 1:
        return np.nan
    return float(np.square(np.sqrt(rss / final.dof) / face_value(problem, variance)))
