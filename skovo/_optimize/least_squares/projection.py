"""Variable projection: solve for the variables in which a function is linear.

Amplitudes and offsets then never need a good start, whatever the units of y, and the
narrow valleys that they form with rates and widths open up (Golub and Pereyra, 1973).
"""

from typing import NamedTuple

import numpy as np

from skovo._utils.linalg import matvec, solve_normal
from skovo._utils.numerics import HALF_DIGITS, ROUNDING
from skovo._utils.types import Array, Box, VectorFunction

# A variable has an effect if it changes the curve by this many rounding errors.
VISIBLE = 1e4


class Basis(NamedTuple):
    """The curve as ``base + Σ c_j columns_j``, where θ_j = origin_j + c_j units_j."""

    base: Array
    columns: Array
    origin: Array
    units: Array
    # Where zeros stand in for values that are not finite.
    is_undefined: Array

    def solve(self, target: Array, weights: Array) -> Array:
        """Return the weighted least-squares coefficients c."""
        weighted = self.columns * weights[:, None]
        gram = weighted @ self.columns.transpose(0, 2, 1)
        return solve_normal(gram, matvec(weighted, target - self.base))

    def values(self, coefficients: Array) -> Array:
        return self.base + (coefficients[:, None] @ self.columns)[:, 0]

    def variables(self, coefficients: Array) -> Array:
        return self.origin + self.units * coefficients


def linear_variables(evaluate: VectorFunction, box: Box, probes: Array) -> Array:
    """Return the variables in which the function is jointly linear at ``probes``."""
    size = probes.shape[1]
    moves = np.eye(size) * _steps(probes, probes, box)[:, None] / 2
    first, second = np.triu_indices(size)
    offsets = np.hstack([0 * moves[:, :1], moves, moves[:, first] + moves[:, second]])
    values = evaluate(np.clip(probes[:, None] + offsets, *box).reshape(-1, size))
    values = values.reshape(*offsets.shape[:2], -1)
    here, singles, pairs = np.split(values, [1, size + 1], axis=1)
    changes = singles - here
    bends = pairs - here - changes[:, first] - changes[:, second]
    noise = ROUNDING * (
        np.abs(pairs) + np.abs(singles[:, first]) + np.abs(singles[:, second])
    )
    least = np.minimum(np.abs(changes[:, first]), np.abs(changes[:, second]))
    allowed = noise + HALF_DIGITS * np.fmax.reduce(least, axis=2, keepdims=True)
    # One side of a comparison with NaN is "bent" only if a move caused the NaN.
    broken = np.isfinite(here) & ~np.isfinite(pairs) & (first == second)[:, None]
    bent = np.zeros((size, size), dtype=bool)
    bent[first, second] = ((np.abs(bends) > allowed) | broken).any(axis=(0, 2))
    # A change near the rounding error would hide any bend.
    alive = (np.abs(changes) > VISIBLE * ROUNDING * np.abs(here)).any(axis=(0, 2))
    chosen: list[int] = []
    for j in np.flatnonzero(alive).tolist():
        if not bent[[*chosen, j], j].any():
            chosen.append(j)
    linear = np.array(chosen, dtype=int)
    if not chosen:
        return linear
    # A basis is built from the origin, which a function may refuse.
    origins = np.where(np.eye(size, dtype=bool)[linear], np.clip(0.0, *box), probes[0])
    return linear[(np.isfinite(evaluate(origins)) >= np.isfinite(here[0])).all(axis=1)]


def basis_at(evaluate: VectorFunction, box: Box, thetas: Array, linear: Array) -> Basis:
    """Return the basis of the ``linear`` variables at each θ, with 0 for NaN.

    The box may differ between the θ. A variable that it fixes has a column of zeros.
    """
    lower, upper = (side[..., linear] for side in box)
    origin = np.minimum(np.maximum(lower, 0.0), upper)
    units = _steps(thetas[:, linear], origin, (lower, upper))
    points = thetas[:, None].repeat(len(linear) + 1, axis=1)
    points[:, :, linear] = origin[..., None, :]
    points[:, 1 + np.arange(len(linear)), linear] += units
    values = evaluate(points.reshape(-1, thetas.shape[1]))
    values = values.reshape(*points.shape[:2], -1)
    base, columns = values[:, 0], values[:, 1:] - values[:, :1]
    if (is_undefined := ~np.isfinite(columns).all(axis=1)).any():
        base = np.where(is_undefined, 0, base)
        columns = np.where(is_undefined[:, None], 0, columns)
    return Basis(base, columns, origin, units, is_undefined)


def _steps(values: Array, start: Array, box: Box) -> Array:
    """Return a move from ``start`` as large as ``values`` that stays in the box.

    Where there is room, it has their sign.
    """
    moves = np.where(values == 0, 1.0, values)
    below, above = (box[0] - start) / 2, (box[1] - start) / 2
    ahead = np.minimum(np.maximum(moves, below), above)
    back = np.minimum(np.maximum(-moves, below), above)
    return np.where(np.abs(ahead) >= np.abs(back), ahead, back)
