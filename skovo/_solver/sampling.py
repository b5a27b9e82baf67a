"""Random points of a feasible set, which may be unbounded, flat or a single point.

A few anchors are drawn in space and projected. Convex combinations of them are then
feasible at no cost, and need no interior point, as a random walk would.
"""

import numpy as np

from skovo._solver.feasible import FeasibleSet
from skovo._typing import Array

# Enough for their hull to reach most faces; each costs one projection.
ANCHORS = 200
# Anchors lie between these multiples of a variable's size away from the known points.
NEAREST_ANCHOR, FARTHEST_ANCHOR = 0.1, 30.0
# Mixing more anchors than this gives little but their centre.
ANCHORS_PER_POINT = 4


class Sampler:
    """Draws from the whole box, and at several distances round the ``known`` points."""

    def __init__(
        self, feasible: FeasibleSet, known: Array, rng: np.random.Generator
    ) -> None:
        self.lower, self.upper = lower, upper = feasible.lower, feasible.upper
        shape = (ANCHORS, len(lower))
        sizes = np.abs(known).max(axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        sizes = np.minimum(sizes, upper - lower)
        radii = log_uniform(rng, NEAREST_ANCHOR, FARTHEST_ANCHOR, (ANCHORS, 1))
        points = rng.choice(known, ANCHORS) + radii * sizes * rng.normal(size=shape)
        # Bounds may be tight or absurdly wide, so only half of the anchors trust them.
        boxed = np.isfinite(upper - lower) & (np.arange(ANCHORS) % 2 == 0)[:, None]
        points = np.where(boxed, lower + (upper - lower) * rng.random(shape), points)
        self.anchors = np.array([feasible.project(point) for point in points])

    def anywhere(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` feasible points, one a row."""
        mixed = rng.integers(1, ANCHORS_PER_POINT + 1)
        weights = rng.dirichlet(np.ones(mixed), count)
        corners = rng.choice(self.anchors, (count, mixed))
        points = np.einsum("ij,ijk->ik", weights, corners)
        return np.clip(points, self.lower, self.upper)

    def towards(self, x: Array, targets: Array, share: float) -> Array:
        """Return the points that lie ``share`` of the way from x to ``targets``."""
        return np.clip(x + share * (targets - x), self.lower, self.upper)


def log_uniform(
    rng: np.random.Generator, low: float, high: float, shape: tuple[int, ...] = ()
) -> Array:
    """Return numbers between low and high, with every decade equally likely."""
    return low * (high / low) ** rng.random(shape)
