"""The feasible set Ω: a box, cut by linear equalities and inequalities."""

from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from skovo._optimize.subproblem import least_distance
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

# A linear constraint holds with equality when its slack is this fraction of its terms.
SLACK_TOLERANCE = 1e-10
# The error in a computed move, as a fraction of its largest entry.
MOVE_NOISE = 1e-12
# A normal this short after the equalities are removed is implied by them.
IMPLIED_NORMAL = 1e-12
# Each round of projection mends the digits that the last one lost.
PROJECTION_ROUNDS = 4


class FeasibleSet:
    """The x with ``lower <= x <= upper`` and ``row_lower <= matrix @ x <= row_upper``.

    Every finite side is also listed as a constraint, ``normals[j] @ x <= offsets[j]``.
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
        rows = rows or (np.empty((0, size)), np.empty(0), np.empty(0))
        self.matrix: Array = rows[0]
        self.row_lower: Array = rows[1]
        self.row_upper: Array = rows[2]
        low = np.concatenate([lower, self.row_lower])
        high = np.concatenate([upper, self.row_upper])
        sides = np.stack([-low, high])
        side, self.sources = np.nonzero(np.isfinite(sides))
        self.signs = 2.0 * side - 1.0
        directions = np.vstack([np.eye(size), self.matrix])
        self.normals = self.signs[:, None] * directions[self.sources]
        self.offsets = sides[side, self.sources]
        lengths = np.linalg.norm(self.normals, axis=1)
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self.is_bound = self.sources < size
        self.is_equality = (low == high)[self.sources]

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns spanning the moves that keep every equality."""
        constraints = self.is_equality & (self.signs > 0)
        if not constraints.any():
            return np.eye(len(self.lower))
        normals = self.normals[constraints] / self.lengths[constraints, None]
        return null_space(normals, rcond=IMPLIED_NORMAL)

    @cached_property
    def inequalities(self) -> Array:
        """The constraints that can stop a move along ``basis``."""
        reach = np.linalg.norm(self.normals @ self.basis, axis=1)
        return np.flatnonzero(reach > IMPLIED_NORMAL * self.lengths)

    def slack(self, x: Array) -> Array:
        """Return the room at each constraint, with rounding error taken as none."""
        room = self.offsets - self.normals @ x
        terms = np.abs(self.offsets) + np.abs(self.normals) @ np.abs(x)
        rounding = ~self.is_bound & (np.abs(room) <= SLACK_TOLERANCE * terms)
        return np.where(rounding, 0.0, room)

    def room(self, x: Array) -> Array:
        """Return how far a step from a feasible x may go towards each inequality."""
        return np.maximum(self.slack(x)[self.inequalities], 0.0)

    def is_endless(self, move: Array) -> bool:
        """Say whether a feasible move can be repeated for ever."""
        approach = self.normals[self.inequalities] @ move
        terms = np.abs(self.normals[self.inequalities]) @ np.abs(move)
        return bool((approach <= SLACK_TOLERANCE * terms).all())

    def land(self, x: Array, move: Array, constraints: Array) -> Array:
        """Return x + move inside the box, and on ``constraints`` despite rounding."""
        if not (len(self.matrix) and np.isfinite(move).all()):
            return self._snap(x + move, constraints)
        # At a degenerate vertex, a move also meets constraints with no multiplier.
        noise = MOVE_NOISE * np.abs(move).max() + 4 * EPS * np.abs(x).max()
        x = x + move
        met = (self.slack(x) <= noise * self.lengths) | self.is_equality
        met[constraints] = True
        constraints = np.flatnonzero(met)
        x = self._snap(x, constraints)
        rows = constraints[~self.is_bound[constraints]]
        if not self.slack(x)[rows].any():
            return x
        free = np.setdiff1d(np.arange(len(x)), self.sources[constraints])
        normals = self.normals[rows] / self.lengths[rows, None]
        gaps = self.offsets[rows] / self.lengths[rows] - normals @ x
        mend = np.linalg.lstsq(normals[:, free], gaps, rcond=IMPLIED_NORMAL)[0]
        # A row whose terms should all vanish holds only if they are exactly zero.
        mended = x[free] + mend
        cancelled = np.abs(mended) <= MOVE_NOISE * np.abs(mend).max(initial=0.0)
        x[free] = np.where(cancelled, 0.0, mended)
        return np.clip(x, self.lower, self.upper)

    def _snap(self, x: Array, constraints: Array) -> Array:
        """Return x inside the box, and exactly on the bounds among ``constraints``."""
        x = np.clip(x, self.lower, self.upper)
        constraints = constraints[self.is_bound[constraints]]
        x[self.sources[constraints]] = (
            self.signs[constraints] * self.offsets[constraints] + 0.0
        )
        return x

    def project(self, x: Array) -> Array:
        """Return the feasible point nearest to x."""
        if not len(self.matrix):
            return np.clip(x, self.lower, self.upper)
        for _ in range(PROJECTION_ROUNDS + 1):
            slack = self.slack(x)
            distance = -(slack / self.lengths).min(initial=0.0)
            if distance <= 0:
                return x
            move, weights = least_distance(self.normals, slack / distance)
            x = self.land(x, distance * move, np.flatnonzero(weights))
        raise ValueError(
            "The feasible set is empty: no x satisfies both `bounds` and "
            "`constraints`. Loosen or remove one of them."
        )
