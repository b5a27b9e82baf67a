"""Which rows are central and which are remote, judged by X alone."""

import numpy as np
from scipy.special import chdtri, fdtri

from skovo._problem.ranks import order_statistic
from skovo._typing import Array

# Rounds of refitting the spread of X; later ones change little.
ROUNDS = 3
# Keeps the spread invertible when a dummy column is constant on the rows in hand.
RIDGE = 1e-3
# A row is remote if a Gaussian cloud would put it so far out with this chance.
REMOTE = 1e-3
# The first, rough cut is stricter: one row of a cluster would let in the rest.
FIRST_REMOTE = 0.025


def central_rows(matrix: Array, features: Array, order: int) -> Array:
    """Return the ``order`` rows of least spread, starting where ``features`` are small.

    These are concentration steps towards the minimum covariance determinant. The
    columns of ``matrix`` should span the constant.
    """
    distances = np.einsum("ij,ij->i", features, features)
    for _ in range(ROUNDS):
        distances = _leverages(matrix, distances <= order_statistic(distances, order))
    return distances <= order_statistic(distances, order)


def remote_rows(matrix: Array, central: Array) -> Array:
    """Return the rows that lie far outside the cloud around the ``central`` ones."""
    size, near = matrix.shape[1] - 1, central
    for attempt in range(ROUNDS):
        count = np.count_nonzero(near)
        if size < 1 or count <= size + 1:
            return np.zeros(len(matrix), dtype=bool)
        leverages, dof = _leverages(matrix, near), count - size - 1
        # Each row is judged by the others alone.
        leverages[near] /= np.maximum(1 - leverages[near], RIDGE)
        ratios = np.maximum(leverages - 1 / count, 0.0) * dof / size
        if attempt == 0:
            # The central rows alone understate the spread.
            ratios /= max(np.quantile(ratios, 0.25) * size / chdtri(size, 0.75), 1.0)
        limit = fdtri(size, dof, 1 - (REMOTE if attempt else FIRST_REMOTE))
        near = central | (ratios <= limit)
    return ~near


def _leverages(matrix: Array, rows: Array) -> Array:
    part = matrix[rows]
    eigenvalues, directions = np.linalg.eigh(part.T @ part)
    least = RIDGE * eigenvalues[len(eigenvalues) // 2] or RIDGE
    spread = matrix @ (directions / np.sqrt(np.maximum(eigenvalues, abs(least))))
    return np.einsum("ij,ij->i", spread, spread)
