"""Exact solvers for the small quadratic programs behind every step.

Each is a least-distance problem, min ½‖z‖² subject to A z ≤ b, which is the dual of
one non-negative least-squares problem (Lawson and Hanson, *Solving Least Squares
Problems*, chapter 23).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, lsq_linear, nnls

from skovo._optimize.interior import likely_support
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

# SciPy's default of 3 pivots a column runs out on degenerate vertices.
PIVOTS_PER_COLUMN = 30
# With columns of unit length, a gradient above this is more than rounding error.
OPTIMAL_GRADIENT = 1e-13
# From this many rows, it pays to guess the support before any pivot.
MANY_ROWS = 80
# From this many variables, the pivots take more time than the calls about them.
MANY_VARIABLES = 10


class Minimax(NamedTuple):
    """A step, and the multipliers of the functions and limits that hold it."""

    step: Array
    weights: Array
    limit_weights: Array


def nearest_combination(columns: Array) -> Array:
    """Return u ≥ 0 that brings ``columns @ u`` nearest to the last unit vector."""
    target = np.zeros(len(columns))
    target[-1] = 1.0
    pivots = PIVOTS_PER_COLUMN * max(columns.shape)
    if MANY_ROWS <= len(columns) < columns.shape[1]:
        weights = _from_support(columns, target, pivots)
    else:
        weights = nnls(columns, target, maxiter=pivots)[0]
    miss = target - columns @ weights
    gradient = miss @ columns
    violation = np.where(weights > 0, np.abs(gradient), gradient).max()
    if violation <= OPTIMAL_GRADIENT * (1 + weights.sum()):
        return weights
    # The nnls of SciPy 1.15, the last for Python 3.10, sometimes stops short.
    box = (0.0, np.inf)
    slow = lsq_linear(columns, target, box, method="bvls", tol=EPS, max_iter=pivots)
    is_better = 2 * slow.cost < miss @ miss
    return np.where(slow.active_mask, 0.0, slow.x) if is_better else weights


def _from_support(columns: Array, target: Array, pivots: int) -> Array:
    """Solve on the likely columns, and add any other that would help."""
    chosen = likely_support(columns, target)
    weights = np.zeros(len(chosen))
    # Each round but the last adds a column.
    for _ in range(len(chosen) + 1):
        if chosen.any():
            weights[chosen] = nnls(columns[:, chosen], target, maxiter=pivots)[0]
        gradient = (target - columns @ weights) @ columns
        helps = ~chosen & (gradient > OPTIMAL_GRADIENT * (1 + weights.sum()))
        if not helps.any():
            break
        chosen |= helps
    return weights


def least_distance(matrix: Array, limits: Array) -> tuple[Array, Array]:
    """Return the shortest z with ``matrix @ z <= limits``, and its multipliers.

    The result is accurate when ‖z‖ is not far above 1, and meaningless when no z
    is feasible.
    """
    rows = np.column_stack([matrix, limits])
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms == 0] = 1.0
    rows /= norms[:, None]
    dual = nearest_combination(-rows.T)
    # Reading z off the dual cancels digits; the binding rows give it in full.
    binding = rows[dual > 0]
    z = np.linalg.lstsq(binding[:, :-1], binding[:, -1], rcond=None)[0]
    return z, dual * (1 + z @ z) / norms


def squared_minimax(
    heights: Array, slopes: Array, matrix: Array, limits: Array
) -> Minimax:
    """Minimise ½ max(heights + slopes d)₊² + ½‖d‖² subject to matrix d ≤ limits."""
    count, size = slopes.shape
    rows = np.zeros((count + len(matrix), size + 1))
    rows[:count, :size] = slopes
    rows[:count, size] = -1.0
    rows[count:, :size] = matrix
    z, weights = least_distance(rows, np.concatenate([-heights, limits]))
    return Minimax(z[:size], weights[:count], weights[count:])


def highest_first(
    heights: Array, slopes: Array, matrix: Array, limits: Array
) -> Minimax:
    """Return `squared_minimax`, sooner where many functions lie far below the top."""
    is_high = heights >= 0
    if slopes.shape[1] >= MANY_VARIABLES and is_high.any() and not is_high.all():
        part = squared_minimax(heights[is_high], slopes[is_high], matrix, limits)
        reached = heights + slopes @ part.step
        if is_high[reached.argmax()]:
            weights = np.zeros(len(heights))
            weights[is_high] = part.weights
            return part._replace(weights=weights)
    return squared_minimax(heights, slopes, matrix, limits)


def linear_minimax(slopes: Array, matrix: Array, limits: Array) -> Minimax:
    """Minimise max(slopes d) + ½‖d‖² subject to matrix d ≤ limits, for limits ≥ 0.

    The squared problem with one common height has the same optimality conditions
    once its weights sum to 1. That sum is piecewise linear and rising in the
    height, and for slopes no longer than 1 it passes 1 between heights 1 and 2.
    """
    unit = np.linalg.norm(slopes, axis=1).max() or 1.0
    slopes, limits = slopes / unit, limits / unit
    solved: dict[float, Minimax] = {}

    def excess(height: float) -> float:
        heights = np.full(len(slopes), height)
        solved[height] = squared_minimax(heights, slopes, matrix, limits)
        gap = solved[height].weights.sum() - 1.0
        return 0.0 if abs(gap) < 64 * EPS else gap

    step, weights, limit_weights = solved[brentq(excess, 0.5, 2.5, xtol=4 * EPS)]
    return Minimax(step * unit, weights, limit_weights * unit)
