"""The refit under noise that the user has named: weights from the fit itself."""

import numpy as np

from skovo._inference.student import likeliest_law
from skovo._least_squares.fit import Fit
from skovo._noise.variance import (
    NAMED_POWERS,
    Constant,
    VarianceFunction,
    power_of_size,
    variances,
)
from skovo._problem.problem import Problem
from skovo._typing import Array

# The kinds of noise whose size follows the fit, and all that weigh the refit.
NAMED = tuple(NAMED_POWERS)
WEIGHING = (*NAMED, "student")
# With more than this fraction of the other sign, y has had a background subtracted.
STRAYS = 0.1
# Keeps a weight finite where the curve touches zero.
FLOOR = 1e-6
MOST_REWEIGHTINGS = 100
# Stop when a round moves the fit by this many standard errors.
TOLERANCE = 1e-6
# Student's weights converge slowly, and are no more than an estimate themselves.
STUDENT_TOLERANCE, MOST_STUDENT_ROUNDS = 1e-4, 500
# The law is then held, since a fit that hugs a few rows favours ever heavier tails.
LEARNING_ROUNDS = 6


def named_variance(problem: Problem, fit: Fit, noise: str) -> VarianceFunction:
    """Return the variance function of this kind of noise over the range of a fit."""
    if noise not in NAMED:
        return Constant()
    fitted = problem.fitted(problem.residuals(fit.theta))[fit.mask]
    return power_of_size(NAMED_POWERS[noise], FLOOR, np.abs(fitted).max())


def evened(problem: Problem, theta: Array, variance: VarianceFunction) -> Problem:
    """Return the problem with the weights that make noise of this variance even."""
    spread = variances(problem, theta, variance)
    return problem.reweighted(np.sqrt(np.median(spread) / spread))


def reweighted_fit(
    problem: Problem, fit: Fit, variance: VarianceFunction, noise: str
) -> Fit:
    """Refit until the weights are those of the fit, starting from ``variance``.

    The fixed point solves the quasi-likelihood equations, which for Poisson noise are
    those of maximum likelihood. The result's residuals and Jacobian are weighted.
    """
    _require_sizes(problem.y[fit.mask] * problem.y_unit, noise)
    used, share, last = variances(problem, fit.theta, variance), 1.0, np.inf
    for _ in range(MOST_REWEIGHTINGS):
        before, weighted = fit.theta, problem.reweighted(used**-0.5)
        fit = weighted.least_squares(before, fit.mask)
        wanted = variances(problem, fit.theta, named_variance(problem, fit, noise))
        kept = fit.mask
        errors = fit.residuals[kept] * (used / wanted - 1)[kept]
        step_in_errors = errors @ np.nan_to_num(fit.jacobian[kept]) @ fit.root
        move = float(np.linalg.norm(step_in_errors))
        scale = np.sqrt(fit.rss / max(fit.dof, 1))
        is_alike = np.abs(np.log(used / wanted)[kept]).max() < 1e-3
        if is_alike and move <= TOLERANCE * scale + weighted.floor_of(fit):
            return fit
        # Shorter steps end the swings that a curve near zero sets off.
        share, last = (share / 2 if move > last else min(1.2 * share, 1.0)), move
        used = used * (wanted / used) ** share
    return fit._replace(converged=False)


def student_fit(problem: Problem, fit: Fit) -> Fit:
    """Refit by Student's likelihood, from least squares on the same rows.

    The result keeps the Jacobian of that ``fit``, and its residuals are not weighted.
    """
    kept, theta, residuals = fit.mask, fit.theta, fit.residuals
    floor = problem.floor_of(fit)
    if fit.dof < 2 or fit.rss <= fit.dof * floor * floor:
        return fit
    for done in range(MOST_STUDENT_ROUNDS):
        if done < LEARNING_ROUNDS:
            law = likeliest_law(residuals[kept], fit.dof)
        weights = np.where(kept, law.weights(residuals), 1.0)
        theta = (
            problem.reweighted(np.sqrt(weights)).least_squares(theta, kept, True).theta
        )
        before, residuals = residuals, problem.residuals(theta)
        move = np.linalg.norm((residuals - before)[kept])
        if is_settled := move <= STUDENT_TOLERANCE * np.sqrt(law.variance) + floor:
            break
    rss = float(residuals[kept] @ residuals[kept])
    converged = fit.converged and bool(is_settled)
    return fit._replace(theta=theta, residuals=residuals, rss=rss, converged=converged)


def stray_rows(y: Array, noise: str) -> Array:
    """Mark the few rows, if any, whose sign proportional noise rules out."""
    is_other = y > 0 if np.sign(y).sum() < 0 else y < 0
    are_few = is_other.sum() <= max(STRAYS * len(y), 1)
    return is_other & (noise == "proportional" and are_few)


def _require_sizes(y: Array, noise: str) -> None:
    """Refuse inliers whose size can't set that of their noise."""
    y = y[~stray_rows(y, noise)]
    is_mixed = y.min() < 0 and (noise == "poisson" or y.max() > 0)
    if is_mixed or not y.any():
        need = "counts, which are 0 or more" if noise == "poisson" else "y of one sign"
        raise ValueError(
            f"noise={noise!r} needs {need} and not all 0, but the inliers run from "
            f"{y.min():g} to {y.max():g}. Fit the raw values with the background in "
            "the model, or use noise='auto'."
        )
