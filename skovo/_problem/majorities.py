"""Give each category of a linear model back to its own majority.

The order value counts rows, not categories. It can drop a small category whole, or keep
only its outlier, at no cost: a coefficient that one row decides fits that row exactly.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from skovo._problem.linear import LinearProblem
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array

# A row with leverage this near 1 is fitted exactly, whatever its y.
ALONE = 1e-8
# Entries below this share of the largest are rounding error.
NEGLIGIBLE = 1e-8


def restore_majorities(problem: Problem, fit: Fit, theta: Array) -> Array | None:
    """Move θ to the median along each direction that fewer than two rows decide.

    The other rows of ``fit`` keep their residuals. Returns None if there is no such
    direction, or no other row has a say in it.
    """
    if not isinstance(problem, LinearProblem):
        return None
    # Only a long row can have a leverage near 1, and among many rows few are.
    lone = np.flatnonzero(fit.mask & (problem.lengths * np.linalg.norm(fit.root) > 0.9))
    lone = lone[fit.leverages(lone) > 1 - ALONE]
    directions = np.hstack([fit.null, fit.root @ (fit.jacobian[lone] @ fit.root).T])
    if not directions.size:
        return None
    effects = fit.jacobian @ (directions / np.linalg.norm(directions, axis=0))
    effects[np.abs(effects) <= NEGLIGIBLE * problem.lengths[:, None]] = 0.0
    effects[np.setdiff1d(np.flatnonzero(fit.mask), lone)] = 0.0
    voters = np.flatnonzero(effects.any(axis=1))
    if len(voters) <= len(lone):
        return None
    residuals = problem.residuals(theta)[voters]
    unit = np.median(np.abs(residuals)) or np.abs(residuals).max() or 1.0
    # The dual of least absolute deviations; its multipliers are the move.
    costs = np.clip(residuals / unit, -1 / NEGLIGIBLE, 1 / NEGLIGIBLE)
    zeros = np.zeros(effects.shape[1])
    dual = linprog(costs, A_eq=csr_array(effects[voters].T), b_eq=zeros, bounds=(-1, 1))
    if not dual.success:
        return None
    move = directions / np.linalg.norm(directions, axis=0) @ dual.eqlin.marginals
    return np.clip(theta - unit * move, problem.lower, problem.upper)
