"""The optimality condition C(δ, ε), Definition 3.3 of the paper.

It asks for weights μ on the unit simplex over the band I(x, δ), and multipliers
ν ≥ 0 on the faces that x touches, with ‖Σ μ_i ∇f_i + Σ ν_j a_j‖ ≤ ε.
"""

from typing import NamedTuple

import numpy as np

from skovo._solver.feasible import FeasibleSet
from skovo._solver.subproblem import nearest_combination
from skovo._typing import Array


class Certificate(NamedTuple):
    """The multipliers that come nearest to proving a point stationary."""

    delta: float
    active: Array
    multipliers: Array
    face_multipliers: Array
    remainder: Array

    def fields(self, feasible: FeasibleSet) -> dict[str, object]:
        """Return the entries that an ``OptimizeResult`` shows."""
        size = len(feasible.lower)
        sides = np.zeros((2, size + len(feasible.matrix)))
        sides[(feasible.signs > 0).astype(int), feasible.sources] = (
            self.face_multipliers
        )
        return {
            "delta": self.delta,
            "active": self.active,
            "multipliers": self.multipliers,
            "lower_multipliers": sides[0, :size],
            "upper_multipliers": sides[1, :size],
            "constraint_multipliers": sides[1, size:] - sides[0, size:],
            "optimality": float(np.linalg.norm(self.remainder)),
        }


def certify(
    x: Array,
    delta: float,
    active: Array,
    gradients: Array,
    feasible: FeasibleSet,
    scales: Array | float = 1.0,
) -> Certificate:
    """Find the multipliers that make ‖remainder / scales‖ least.

    ``gradients`` has a row for each index in ``active``, the band of half-width
    ``delta``.
    """
    touched = np.flatnonzero((feasible.slack(x) <= 0) | feasible.is_equality)
    count = len(active)
    vectors = np.vstack([gradients, feasible.normals[touched]]) / scales
    lengths = np.linalg.norm(vectors, axis=1)
    lengths[:count] = lengths[:count].max()
    lengths[lengths == 0] = 1.0
    # The problem is homogeneous, so asking Σμ to be near 1 and rescaling is exact.
    on_simplex = np.arange(len(vectors)) < count
    weights = nearest_combination(np.vstack([vectors.T / lengths, on_simplex]))
    weights /= lengths
    weights /= weights[:count].sum()
    on_faces = np.zeros(len(feasible.offsets))
    on_faces[touched] = weights[count:]
    remainder = weights[:count] @ gradients + on_faces @ feasible.normals
    return Certificate(delta, active, weights[:count], on_faces, remainder)
