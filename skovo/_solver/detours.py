"""Short descents on a changed problem, which carry a point out of its local minimum.

Each returns a new start. They use only ranks, multipliers and the unit-free step, so
they don't depend on the units of f.
"""

import numpy as np

from skovo._numerics import nan_last
from skovo._solver.descent import Objective, Point, Schedule, Status, Trial, descend
from skovo._solver.first_order import FirstOrderStep
from skovo._solver.sampling import log_uniform
from skovo._typing import Array

# A detour need only reach another basin, not its floor.
DETOUR_ITERATIONS = 5
# Swaps seldom pay for longer, and each costs a descent.
MOST_SWAPS = 4
# The share of functions that a subsample leaves out: less rarely leaves the basin.
LEAST_OMITTED, MOST_OMITTED = 0.2, 0.75
# Smoothing spans from this share of the functions beyond the order to all of them.
NARROWEST_SMOOTHING = 0.1
# The smoothed function has kinks, so only a rough stationarity is within reach.
SMOOTHED_TOLERANCE = 1e-2
# Its steps are short, so it needs more of them.
SMOOTHED_ITERATIONS = 10


def on_subsample(
    objective: Objective, count: int, x: Array, rng: np.random.Generator
) -> Array:
    """Minimise the same quantile of a random part of the ``count`` functions."""
    share = log_uniform(rng, LEAST_OMITTED, MOST_OMITTED)
    omitted = rng.permutation(count)[: min(int(np.ceil(share * count)), count - 1)]
    order = max(1, round(objective.order * (1 - len(omitted) / count)))
    step = _SubsetStep(objective._replace(order=order), omitted)
    return _follow(step, x, DETOUR_ITERATIONS)


def smoothed(
    objective: Objective, count: int, x: Array, rng: np.random.Generator
) -> Array:
    """Minimise a mean of the order values near the p-th, which has fewer dips."""
    widest = max(1, min(objective.order - 1, count - objective.order))
    width = widest * float(log_uniform(rng, NARROWEST_SMOOTHING, 1.0))
    return _follow(_SmoothedStep(objective, count, width), x, SMOOTHED_ITERATIONS)


def swapping(objective: Objective, x: Array) -> Array:
    """Descend, then give up the weightiest active function for as long as it pays."""
    best = descend(FirstOrderStep(objective, None), x, DETOUR_ITERATIONS)
    for _ in range(MOST_SWAPS):
        weightiest = best.active[[best.multipliers.argmax()]]
        step = _SubsetStep(objective, weightiest)
        if not np.isfinite(step.evaluate(best.x).value):
            break
        swapped = descend(step, best.x, DETOUR_ITERATIONS)
        if not swapped.fun < best.fun - best.delta:
            break
        best = swapped
    return best.x


class _SubsetStep(FirstOrderStep):
    """Ranks the ``omitted`` functions last."""

    def __init__(self, objective: Objective, omitted: Array) -> None:
        super().__init__(objective, None)
        self.omitted = omitted

    def values(self, output: Array) -> Array:
        values = output.copy()
        values[self.omitted] = np.inf
        return values


class _SmoothedStep(FirstOrderStep):
    """Sees one function: the order values within ``width`` ranks of p, weighted."""

    # One linear piece overshoots, so start damped and change σ gently.
    schedule = Schedule(sigma_min=0.1, alpha=1e-14, gamma=6.0, sigma_fraction=0.3)

    def __init__(self, objective: Objective, count: int, width: float) -> None:
        super().__init__(objective._replace(order=1), SMOOTHED_TOLERANCE)
        distances = (np.arange(1, count + 1) - objective.order) / (width + 1)
        self.ranks = np.flatnonzero(np.abs(distances) < 1)
        weights = 1 - distances[self.ranks] ** 2
        self.weights = weights / weights.sum()

    def evaluate(self, x: Array) -> Point:
        self.latest = self.objective.fun(x)
        mean = nan_last(np.sort(self.latest)[self.ranks] @ self.weights)
        return Point(x, mean[None], mean[None], float(mean))

    def differentiate(self, point: Point, rows: Array) -> Array:
        # A descent differentiates only at the point that it evaluated last.
        rows = np.argsort(self.latest)[self.ranks]
        return self.weights[None] @ self.objective.jac(point.x, self.latest, rows)[rows]

    def correct(self, rejected: Point) -> Trial | None:
        return None


def _follow(step: FirstOrderStep, x: Array, iterations: int) -> Array:
    """Return where a short descent ends, or x if the changed problem has no floor."""
    if not np.isfinite(step.evaluate(x).value):
        return x
    result = descend(step, x, iterations)
    return x if result.status == Status.UNBOUNDED else result.x
