"""Give each category of a linear model back to its own majority.

The order value counts rows, not categories. It can drop a small category whole, or keep
only its outlier, at no cost: a coefficient that one row decides fits that row exactly.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from skovo._optimize.least_squares.fit import Fit
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._utils.numerics import HALF_DIGITS
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# Rows for each parameter in a sample that usually holds every category.
SAMPLE_PER_PARAM = 200


def may_lack_rows(problem: Problem, theta: Array, order: int) -> bool:
    """Say whether the ``order`` closest rows may leave a direction to fewer than two.

    Only a sample is checked: what its rows decide, all rows decide.
    """
    size = SAMPLE_PER_PARAM * problem.n_free
    if order <= size:
        return True
    part = problem.subset(
        thin(np.arange(problem.n_rows), size * problem.n_rows // order)
    )
    fit = part.least_squares(theta, closest_rows(part.residuals(theta), size))
    return bool(
        fit.null.size or fit.leverages(np.flatnonzero(fit.mask)).max() > 1 - HALF_DIGITS
    )


def restore_majorities(
    problem: Problem, lengths: Array, fit: Fit, theta: Array
) -> Array | None:
    """Move θ to the median along each direction that fewer than two rows decide.

    The other rows of ``fit`` keep their residuals. Returns None if there is no such
    direction, or no other row has a say in it. ``lengths`` are those of the Jacobian's
    rows.
    """
    # Only a long row can have a leverage near 1, and among many rows few are.
    deciding = np.flatnonzero(
        fit.mask & (lengths * np.linalg.norm(fit.cov_factor) > 0.9)
    )
    deciding = deciding[fit.leverages(deciding) > 1 - HALF_DIGITS]
    directions = np.hstack(
        [fit.null, fit.cov_factor @ (fit.jacobian[deciding] @ fit.cov_factor).T]
    )
    if not directions.size:
        return None
    effects = fit.jacobian @ (directions / np.linalg.norm(directions, axis=0))
    effects[np.abs(effects) <= HALF_DIGITS * lengths[:, None]] = 0.0
    is_held = fit.mask.copy()
    is_held[deciding] = False
    effects[is_held] = 0.0
    affected = np.flatnonzero(effects.any(axis=1))
    if len(affected) <= len(deciding):
        return None
    residuals = problem.residuals(theta)[affected]
    unit = np.median(np.abs(residuals)) or np.abs(residuals).max() or 1.0
    # The dual of least absolute deviations; its multipliers are the move.
    costs = np.clip(residuals / unit, -1 / HALF_DIGITS, 1 / HALF_DIGITS)
    zeros = np.zeros(effects.shape[1])
    dual = linprog(
        costs, A_eq=csr_array(effects[affected].T), b_eq=zeros, bounds=(-1, 1)
    )
    if not dual.success:
        return None
    move = directions / np.linalg.norm(directions, axis=0) @ dual.eqlin.marginals
    return np.clip(theta - unit * move, problem.lower, problem.upper)
