"""The feasible set Ω: a box, cut by linear equalities and inequalities."""

from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from skovo._solver.subproblem import least_distance
from skovo._typing import Array

# A linear constraint holds with equality when its slack is this share of its terms.
SLACK_TOLERANCE = 1e-10
# A normal this short after the equalities are removed is implied by them.
IMPLIED_NORMAL = 1e-12
# Each round of projection mends the digits that the last one lost.
PROJECTION_ROUNDS = 4


class FeasibleSet:
    """The x with ``lower <= x <= upper`` and ``row_lower <= matrix @ x <= row_upper``.

    Every finite side is also listed as a face, ``normals[j] @ x <= offsets[j]``.
    ``sources[j]`` is its variable, or its row of ``matrix`` counted on from the last
    variable, and ``signs[j]`` is +1 for an upper side and -1 for a lower one.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        rows: tuple[Array, Array, Array] | None = None,
    ) -> None:
        size = len(lower)
        self.lower, self.upper = lower, upper
        no_rows = (np.empty((0, size)), np.empty(0), np.empty(0))
        self.matrix, self.row_lower, self.row_upper = rows or no_rows
        low = np.concatenate([lower, self.row_lower])
        high = np.concatenate([upper, self.row_upper])
        sides = np.stack([-low, high])
        side, self.sources = np.nonzero(np.isfinite(sides))
        self.signs = 2.0 * side - 1.0
        directions = np.vstack([np.eye(size), self.matrix])
        self.normals = self.signs[:, None] * directions[self.sources]
        self.offsets = sides[side, self.sources]
        self.is_bound = self.sources < size
        self.is_equality = (low == high)[self.sources]

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns spanning the moves that keep every equality."""
        normals = self.normals[self.is_equality & (self.signs > 0)]
        if not len(normals):
            return np.eye(len(self.lower))
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        return null_space(normals / np.where(lengths > 0, lengths, 1.0))

    @cached_property
    def walls(self) -> Array:
        """The faces that can stop a move along ``basis``."""
        reach = np.linalg.norm(self.normals @ self.basis, axis=1)
        lengths = np.linalg.norm(self.normals, axis=1)
        return np.flatnonzero(reach > IMPLIED_NORMAL * lengths)

    def slack(self, x: Array) -> Array:
        """Return the room left at each face, with rounding error taken as none."""
        room = self.offsets - self.normals @ x
        terms = np.abs(self.offsets) + np.abs(self.normals) @ np.abs(x)
        rounding = ~self.is_bound & (np.abs(room) <= SLACK_TOLERANCE * terms)
        return np.where(rounding, 0.0, room)

    def room(self, x: Array) -> Array:
        """Return how far a step from a feasible x may go towards each wall."""
        return np.maximum(self.slack(x)[self.walls], 0.0)

    def land(self, x: Array, faces: Array) -> Array:
        """Return x inside the box, and exactly on the bounds among ``faces``."""
        x = np.clip(x, self.lower, self.upper)
        faces = faces[self.is_bound[faces]]
        x[self.sources[faces]] = self.signs[faces] * self.offsets[faces] + 0.0
        return x

    def project(self, x: Array) -> Array:
        """Return the feasible point nearest to x."""
        if not len(self.matrix):
            return np.clip(x, self.lower, self.upper)
        lengths = np.linalg.norm(self.normals, axis=1)
        lengths[lengths == 0] = 1.0
        for _ in range(PROJECTION_ROUNDS + 1):
            slack = self.slack(x)
            distance = -(slack / lengths).min(initial=0.0)
            if distance <= 0:
                return x
            move, weights = least_distance(self.normals, slack / distance)
            x = self.land(x + distance * move, np.flatnonzero(weights))
        raise ValueError(
            "The feasible set is empty: no x satisfies both `bounds` and "
            "`constraints`. Loosen or remove one of them."
        )
