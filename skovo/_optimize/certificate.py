"""The optimality condition C(δ, ε), Definition 3.3 of the paper.

It asks for weights μ on the unit simplex over the active set I(x, δ), and multipliers
ν ≥ 0 on the constraints that x touches, with ‖Σ μ_i ∇f_i + Σ ν_j a_j‖ ≤ ε.
"""

from typing import NamedTuple

import numpy as np

from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.subproblem import nearest_combination
from skovo._utils.types import Array


class Certificate(NamedTuple):
    """The multipliers that come nearest to proving a point stationary."""

    delta: float
    active: Array
    multipliers: Array
    constraint_weights: Array
    remainder: Array

    def fields(self, feasible: FeasibleSet) -> dict[str, object]:
        """Return the entries that an ``OptimizeResult`` shows."""
        size = len(feasible.lower)
        sides = np.zeros((2, size + len(feasible.matrix)))
        sides[(feasible.signs > 0).astype(int), feasible.sources] = (
            self.constraint_weights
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

    ``gradients`` has a row for each index in ``active``, the active set of half-width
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
    weights_of_all = np.zeros(len(feasible.offsets))
    weights_of_all[touched] = weights[count:]
    remainder = weights[:count] @ gradients + weights_of_all @ feasible.normals
    return Certificate(delta, active, weights[:count], weights_of_all, remainder)
