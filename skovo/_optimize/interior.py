"""Find which columns a large non-negative least-squares problem needs.

Lawson and Hanson's method adds them one at a time, with a pass over the whole matrix
for each. Mehrotra's interior-point method takes about ten matrix products instead.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from skovo._utils.types import Array

MOST_ITERATIONS = 60
# The start. With columns of unit length, smaller weights take many steps to grow.
FIRST_WEIGHT, FIRST_SLACK = 0.1, 0.01
# By this mean product of a weight and its slack, one of the two has all but vanished.
SEPARATED = 1e-13
# The fraction of the way to the boundary that a step may go.
CAUTION = 0.99
# A column is dropped once it is this much lighter than a full basis of others.
NEGLIGIBLE = 0.03
# With this many columns left for each row, pivoting is quicker than another step.
FEW_COLUMNS = 1.2


def likely_support(columns: Array, target: Array) -> Array:
    """Return the columns likely to have weight in min ‖columns u − target‖, u ≥ 0."""
    size, total = columns.shape
    left = np.arange(total)
    weights, slacks = np.full(total, FIRST_WEIGHT), np.full(total, FIRST_SLACK)
    for _ in range(MOST_ITERATIONS):
        ratios = weights / slacks
        stays = ratios > NEGLIGIBLE * np.partition(ratios, -size)[-size]
        if not stays.all():
            columns, left = columns[:, stays], left[stays]
            weights, slacks = weights[stays], slacks[stays]
        if (count := len(left)) <= FEW_COLUMNS * size:
            return np.isin(np.arange(total), left)
        if (gap := weights @ slacks / count) < SEPARATED:
            break
        scaled = columns * np.sqrt(weights / slacks)
        try:
            factor = cho_factor(scaled @ scaled.T + np.eye(size))
        except (LinAlgError, ValueError):
            break
        gradient = (columns @ weights - target) @ columns
        point = weights, slacks
        ahead = _newton(columns, factor, gradient, point, 0.0)
        reached = _advance(point, ahead, 1.0)
        centering = (reached[0] @ reached[1] / count / gap) ** 3
        products = centering * gap - ahead[0] * ahead[1]
        step = _newton(columns, factor, gradient, point, products)
        weights, slacks = _advance(point, step, CAUTION)
    return np.isin(np.arange(total), left[weights > slacks])


def _newton(
    columns: Array,
    factor: tuple[Array, bool],
    gradient: Array,
    point: tuple[Array, Array],
    products: Array | float,
) -> tuple[Array, Array]:
    """Return the step to slacks = gradient and weights × slacks = products."""
    weights, slacks = point
    free = (products - weights * gradient) / slacks
    change = cho_solve(factor, columns @ free, check_finite=False) @ columns
    return free - weights / slacks * change, gradient - slacks + change


def _advance(
    point: tuple[Array, Array], step: tuple[Array, Array], caution: float
) -> tuple[Array, Array]:
    fastest = max((-step[0] / point[0]).max(), (-step[1] / point[1]).max())
    length = caution / max(fastest, caution)
    return point[0] + length * step[0], point[1] + length * step[1]
