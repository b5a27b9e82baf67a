"""Variable projection: solve for the parameters in which a curve is linear.

Amplitudes and offsets then never need a good start, whatever the units of y, and the
narrow valleys that they form with rates and widths open up (Golub and Pereyra, 1973).
"""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import matvec, solve_normal
from skovo._problem.curve import CurveProblem
from skovo._problem.problem import ROUNDING
from skovo._typing import Array

# A curve that bends by less than this share of its change is taken as straight.
STRAIGHT = 1e-8


class Basis(NamedTuple):
    """The curve as ``base + Σ c_j columns_j``, where θ_j = origin_j + c_j units_j."""

    base: Array
    columns: Array
    origin: Array
    units: Array

    def solve(self, target: Array, weights: Array) -> Array:
        """Return the weighted least-squares coefficients c."""
        weighted = self.columns * weights[:, None]
        gram = weighted @ self.columns.transpose(0, 2, 1)
        return solve_normal(gram, matvec(weighted, target - self.base))

    def values(self, coefficients: Array) -> Array:
        return self.base + (coefficients[:, None] @ self.columns)[:, 0]


def linear_parameters(problem: CurveProblem, probes: Array) -> Array:
    """Return the variables in which the curve is jointly linear at all ``probes``."""
    size = problem.n_free
    moves = np.eye(size) * _steps(problem, probes, probes, slice(None))[:, None] / 2
    first, second = np.triu_indices(size)
    offsets = np.hstack([0 * moves[:, :1], moves, moves[:, first] + moves[:, second]])
    points = np.clip(probes[:, None] + offsets, problem.lower, problem.upper)
    values = problem.predictions(points.reshape(-1, size))
    values = values.reshape(*offsets.shape[:2], -1)
    here, singles, pairs = np.split(values, [1, size + 1], axis=1)
    changes = singles - here
    bends = pairs - here - changes[:, first] - changes[:, second]
    noise = ROUNDING * (
        np.abs(pairs) + np.abs(singles[:, first]) + np.abs(singles[:, second])
    )
    least = np.minimum(np.abs(changes[:, first]), np.abs(changes[:, second]))
    allowed = noise + STRAIGHT * np.fmax.reduce(least, axis=2, keepdims=True)
    # One side of a comparison with NaN is "bent" only if a move caused the NaN.
    broken = np.isfinite(here) & ~np.isfinite(pairs) & (first == second)[:, None]
    bent = np.zeros((size, size), dtype=bool)
    bent[first, second] = ((np.abs(bends) > allowed) | broken).any(axis=(0, 2))
    alive = (np.abs(changes) > np.sqrt(ROUNDING) * np.abs(here)).any(axis=(0, 2))
    chosen: list[int] = []
    for j in np.flatnonzero(alive).tolist():
        if not bent[[*chosen, j], j].any():
            chosen.append(j)
    return np.array(chosen, dtype=int)


def basis_at(problem: CurveProblem, thetas: Array, linear: Array) -> Basis:
    """Return the basis of the ``linear`` variables at each θ, with 0 for NaN."""
    origin = np.minimum(np.maximum(problem.lower[linear], 0.0), problem.upper[linear])
    units = _steps(problem, thetas[:, linear], origin, linear)
    points = np.repeat(thetas[:, None], len(linear) + 1, axis=1)
    points[:, :, linear] = origin
    points[:, 1 + np.arange(len(linear)), linear] += units
    values = problem.predictions(points.reshape(-1, problem.n_free))
    values = values.reshape(*points.shape[:2], -1)
    base, columns = values[:, 0], values[:, 1:] - values[:, :1]
    if not np.isfinite(columns).all():
        defined = np.isfinite(columns).all(axis=1)
        base = np.where(defined, base, 0)
        columns = np.where(defined[:, None], columns, 0)
    return Basis(base, columns, origin, units)


def _steps(
    problem: CurveProblem, values: Array, start: Array, variables: Array | slice
) -> Array:
    """Return a move from ``start`` as large as ``values`` that stays in the box."""
    sizes = np.where(values == 0, problem.typical[variables], np.abs(values))
    below, above = start - problem.lower[variables], problem.upper[variables] - start
    return np.where(
        above >= below, np.minimum(sizes, above / 2), -np.minimum(sizes, below / 2)
    )
