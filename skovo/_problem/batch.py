"""Weighted least squares for many weightings of the rows at once."""

import numpy as np

from skovo._problem.algebra import apply, grams, solve_normal
from skovo._problem.problem import Problem
from skovo._typing import Array

# A gain in log-likelihood below this is no evidence for anything.
SETTLED = 0.05


def descend(
    problem: Problem,
    thetas: Array,
    weights: Array,
    iterations: int,
    held: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Lower Σ weight × residual² from each θ, by damped Gauss–Newton steps.

    ``held`` marks the variables of each θ that stay as they are.
    Returns the θ reached, their residuals, and a Jacobian for each or for all.
    """
    dampings = problem.dampings
    thetas, moving = thetas.copy(), np.arange(len(thetas))
    residuals, jacobians = problem.linearise(thetas)
    for _ in range(iterations):
        here, shares = thetas[moving], weights[moving]
        errors = np.where(shares > 0, residuals[moving], 0.0)
        slopes = jacobians if jacobians.ndim == 2 else jacobians[moving]
        if held is not None:
            slopes = slopes * ~held[moving, None]
        trials = _trials(problem, here, errors, slopes, shares, dampings)
        tried = problem.residuals(trials.reshape(-1, problem.n_free))
        tried = tried.reshape(len(here), len(dampings), -1)
        sums = apply(np.where(shares[:, None] > 0, tried, 0.0) ** 2, shares)
        best = np.arange(len(here)), np.fmin(sums, np.inf).argmin(axis=1)
        gains = np.log(np.sum(shares * errors**2, axis=1) / sums[best])
        better = gains > 0
        thetas[moving[better]] = trials[best][better]
        residuals[moving[better]] = tried[best][better]
        moving = moving[gains * problem.n_rows / 2 > SETTLED]
        if not dampings.any() or not len(moving):
            break
        if jacobians.ndim == 3:
            jacobians[moving] = problem.linearise(thetas[moving])[1]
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
    errors: Array,
    slopes: Array,
    weights: Array,
    dampings: Array,
) -> Array:
    """Return the point that each damping leads to, of shape (θ, dampings, k)."""
    gram = grams(slopes, weights)
    gradient = apply(np.swapaxes(slopes, -1, -2), weights * errors)
    gram, gradient = hold_at_bounds(problem, thetas, gram, gradient)
    copies = np.repeat(gram[:, None], len(dampings), axis=1)
    steps = solve_normal(copies, gradient[:, None], dampings[:, None])
    return problem.inside(thetas[:, None] - steps)
