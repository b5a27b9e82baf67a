"""Weighted least squares for many weightings of the rows at once."""

import numpy as np

from skovo._least_squares.algebra import grams, matvec, solve_normal
from skovo._problem.problem import Problem
from skovo._typing import Array

# A gain in log-likelihood below this is no evidence for anything.
SETTLED = 0.05


def weighted_fits(
    problem: Problem,
    thetas: Array,
    weights: Array,
    iterations: int,
    held: Array | None = None,
    settled: float = SETTLED,
) -> tuple[Array, Array, Array]:
    """Lower Σ weight × residual² from each θ, by damped Gauss–Newton steps.

    ``held`` marks the variables of each θ that stay as they are. A descent ends at a
    step that gains less log-likelihood than ``settled``. Returns the θ reached, their
    residuals, and a Jacobian for each or for all.
    """
    dampings, least_ratio = problem.dampings, np.exp(2 * settled / problem.n_rows)
    thetas, moving = thetas.copy(), np.arange(len(thetas))
    residuals, jacobians = problem.linearise(thetas)
    here, errors, slopes = thetas, residuals, jacobians
    for _ in range(iterations):
        shares = weights[moving]
        is_used = shares > 0
        errors = np.where(is_used, errors, 0.0)
        weighted_errors = shares * errors
        if held is not None:
            slopes = slopes * ~held[moving, None]
        trials = _trials(problem, here, weighted_errors, slopes, shares)
        tried = problem.residuals(trials.reshape(-1, problem.n_free))
        tried = tried.reshape(len(here), len(dampings), -1)
        sums = matvec(np.where(is_used[:, None], tried, 0.0) ** 2, shares)
        best = np.fmin(sums, np.inf).argmin(axis=1)
        before = np.add.reduce(weighted_errors * errors, axis=1)
        ratios = before / np.fmin.reduce(sums, axis=1)
        (better,) = (ratios > 1).nonzero()
        winners, moved = (better, best[better]), moving[better]
        thetas[moved], residuals[moved] = trials[winners], tried[winners]
        moving = moving[ratios > least_ratio]
        if len(dampings) == 1 or not len(moving):
            break
        here, errors, slopes = thetas[moving], residuals[moving], jacobians
        if jacobians.ndim == 3:
            jacobians[moving] = slopes = problem.linearise(here)[1]
    return thetas, residuals, jacobians


def hold_at_bounds(
    problem: Problem, thetas: Array, gram: Array, gradient: Array
) -> tuple[Array, Array]:
    """Drop from the normal equations each variable that is pushed against its bound."""
    if not problem.is_bounded:
        return gram, gradient
    free = np.where(gradient > 0, thetas > problem.lower, thetas < problem.upper)
    return gram * (free[:, None] & free[:, :, None]), gradient * free


def _trials(
    problem: Problem,
    thetas: Array,
    weighted_errors: Array,
    slopes: Array,
    weights: Array,
) -> Array:
    """Return the point that each damping leads to, of shape (θ, dampings, k).

    ``weighted_errors`` are the residuals times the weights.
    """
    gram = grams(slopes, weights)
    gradient = matvec(slopes.swapaxes(-1, -2), weighted_errors)
    gram, gradient = hold_at_bounds(problem, thetas, gram, gradient)
    steps = solve_normal(gram[:, None], gradient[:, None], problem.dampings[:, None])
    return problem.clip(thetas[:, None] - steps)
