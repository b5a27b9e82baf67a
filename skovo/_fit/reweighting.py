"""Iteratively reweighted least squares (Green, 1984), for a named kind of noise.

With variances v(θ) that follow the fit, each round minimises Σ r² / v at the last v.
The fixed point solves Jᵀ (r / v) = 0. Those are Wedderburn's (1974) quasi-likelihood
equations, and for Poisson's or Student's distribution those of maximum likelihood.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from skovo._noise.student import Student, likeliest_student
from skovo._noise.ties import STRAYS
from skovo._noise.variance import (
    NAMED_POWERS,
    Constant,
    VarianceFunction,
    of_proportion,
    power_of_size,
    variances,
)
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._problem.problem import Problem
from skovo._utils.types import Array

# The kinds of noise whose size follows the fit, and all that weigh the refit.
NAMED = (*NAMED_POWERS, "binomial")
WEIGHING = (*NAMED, "student")
# Keeps a weight finite where the curve touches zero.
FLOOR = 1e-6
MOST_REWEIGHTINGS = 300
# At the fixed point no variance changes by this fraction, however tight the tolerance.
SAME_VARIANCE = 1e-3
# Student's weights converge slowly, and are no more than an estimate themselves.
STUDENT_TOLERANCE = 1e-4
# The distribution is then held: a fit that hugs a few rows favours ever heavier tails.
LEARNING_ROUNDS = 6


def named_variance(problem: Problem, fit: Fit, noise: str) -> VarianceFunction:
    """Return the variance function of this kind of noise over the range of a fit."""
    if noise not in NAMED:
        return Constant()
    if noise == "binomial":
        return of_proportion(FLOOR)
    power, fitted = NAMED_POWERS[noise], problem.fitted(problem.residuals(fit.theta))
    largest = np.abs(fitted[fit.mask]).max()
    if problem.has_link:
        # Beside a penalty, the weights must be those of the deviance.
        return power_of_size(power, FLOOR * min(largest, 1) ** (power / 2), 1.0)
    return power_of_size(power, FLOOR, largest)


def evened(problem: Problem, theta: Array, variance: VarianceFunction) -> Problem:
    """Return the problem with the weights that make noise of this variance even."""
    spread = variances(problem, theta, variance)
    return problem.reweighted(np.sqrt(np.median(spread) / spread))


def reweighted_fit(
    problem: Problem,
    fit: Fit,
    used: Array,
    variances_of: Callable[[Fit], Array],
    tol: float,
) -> Fit:
    """Refit, starting with the variances ``used``, until they are those of the fit.

    The result's residuals and Jacobian are weighted.
    """
    fraction, last, before = 1.0, np.inf, np.zeros_like(used)
    for _ in range(MOST_REWEIGHTINGS):
        weighted = problem.reweighted(used**-0.5)
        fit = weighted.least_squares(fit.theta, fit.mask, tol)
        wanted, kept = variances_of(fit), fit.mask
        errors = fit.residuals[kept] * (used / wanted - 1)[kept]
        step_in_errors = errors @ np.nan_to_num(fit.jacobian[kept]) @ fit.cov_factor
        move = float(np.linalg.norm(step_in_errors))
        scale = np.sqrt(fit.rss / max(fit.dof, 1))
        change = np.where(kept, np.log(wanted / used), 0.0)
        is_alike = np.abs(change).max() < max(SAME_VARIANCE, tol)
        if is_alike and move <= tol * scale + weighted.floor_of(fit):
            return fit
        # Shorter steps end the swings that a curve near zero sets off.
        is_swing = move > last and np.sum(change * before) < 0
        fraction = fraction / 2 if is_swing else min(1.2 * fraction, 1.0)
        used, last, before = used * (wanted / used) ** fraction, move, change
    return fit._replace(converged=False)


def under_noise(problem: Problem, fit: Fit, first: VarianceFunction, noise: str) -> Fit:
    """Return the fit with the weights, if any, that this kind of noise asks for.

    A variance that follows the fit starts as ``first``.
    """
    if noise not in NAMED:
        return _student_fit(problem, fit) if noise == "student" else fit
    require_sizes(problem.y[fit.mask] * problem.y_unit, noise)
    used = variances(problem, fit.theta, first)
    return reweighted_fit(
        problem, fit, used, partial(named_variances, problem, noise), TIGHT
    )


def named_variances(problem: Problem, noise: str, fit: Fit) -> Array:
    """Return the variance of each row under this kind of noise."""
    return variances(problem, fit.theta, named_variance(problem, fit, noise))


def _student_fit(problem: Problem, fit: Fit) -> Fit:
    """Refit by Student's likelihood, from least squares on the same rows.

    The result keeps the Jacobian of that ``fit``, and its residuals are not weighted.
    """
    kept, estimates = fit.mask, list[Student]()
    if fit.dof < 2 or problem.is_exact(fit):
        return fit

    def variances_of(latest: Fit) -> Array:
        residuals = problem.residuals(latest.theta)
        if len(estimates) < LEARNING_ROUNDS:
            estimates.append(likeliest_student(residuals[kept], fit.dof))
        return np.where(kept, 1 / estimates[-1].weights(residuals), 1.0)

    last = reweighted_fit(
        problem, fit, variances_of(fit), variances_of, STUDENT_TOLERANCE
    )
    residuals = problem.residuals(last.theta)
    return fit._replace(
        theta=last.theta,
        residuals=residuals,
        rss=float(residuals[kept] @ residuals[kept]),
        converged=fit.converged and last.converged,
    )


def stray_rows(y: Array, noise: str) -> Array:
    """Mark the few rows, if any, whose sign proportional noise rules out."""
    # More than a few mean that y has had a background subtracted.
    is_other = y > 0 if np.sign(y).sum() < 0 else y < 0
    are_few = is_other.sum() <= max(STRAYS * len(y), 1)
    return is_other & (noise == "proportional" and are_few)


def require_sizes(y: Array, noise: str) -> None:
    """Refuse inliers whose size can't set that of their noise."""
    if noise == "binomial":
        return
    y = y[~stray_rows(y, noise)]
    is_mixed = y.min() < 0 and (noise == "poisson" or y.max() > 0)
    if is_mixed or not y.any():
        need = "counts, which are 0 or more" if noise == "poisson" else "y of one sign"
        raise ValueError(
            f"noise={noise!r} needs {need} and not all 0, but the inliers run from "
            f"{y.min():g} to {y.max():g}. Fit the raw values with the background in "
            "the model, or use noise='auto'."
        )
