"""Weighted least squares for many weightings of a problem's rows at once."""

from typing import Any

import numpy as np

from skovo._least_squares.algebra import grams, solve_normal
from skovo._least_squares.batched import Curves, Descents
from skovo._problem.problem import Problem
from skovo._typing import Array, Box

# A gain in log-likelihood below this is no evidence for anything.
SETTLED = 0.05


def descents(
    problem: Problem,
    thetas: Array,
    weights: Array,
    box: Box | None = None,
    **options: Any,
) -> Descents:
    """Return a descent from each θ, in the problem's box unless given another."""
    curves = Curves(
        problem.predictions, problem.slopes, problem.linear, problem.is_surely_linear
    )
    box, floor = box or problem.box, problem.least_residual
    return Descents(
        curves, thetas, problem.target, weights, box, floor=floor, **options
    )


def weighted_fits(
    problem: Problem,
    thetas: Array,
    weights: Array,
    iterations: int,
    held: Array | None = None,
    settled: float = SETTLED,
) -> tuple[Array, Array, Array]:
    """Lower Σ weight × residual² from each θ.

    ``held`` marks the variables of each θ that stay as they are. A descent ends at a
    step that gains less log-likelihood than ``settled``. Returns the θ reached, their
    residuals, and a rough Jacobian for each or for all.
    """
    if held is None and not (problem.has_local_minima or problem.is_bounded):
        thetas = linear_fits(problem, thetas, weights)
        return thetas, *problem.linearise(thetas)
    box, rows = None, slice(problem.n_rows)
    problem, weights = problem.with_penalty_as_rows(weights)
    if held is not None:
        box = (
            np.where(held, thetas, problem.lower),
            np.where(held, thetas, problem.upper),
        )
    fits = descents(problem, thetas, weights, box, settled=settled).run(iterations)
    residuals, slopes = fits.values - problem.target, fits.slopes[..., rows]
    return fits.thetas, residuals[:, rows], slopes.swapaxes(-1, -2)


def linear_fits(problem: Problem, thetas: Array, weights: Array) -> Array:
    """Return a linear model's fit for each row of ``weights``, moved into the box."""
    problem, weights = problem.with_penalty_as_rows(weights)
    residuals, matrix = problem.linearise(thetas)
    moments = (weights * residuals) @ matrix
    return problem.clip(thetas - solve_normal(grams(matrix, 1.0 * weights), moments))
