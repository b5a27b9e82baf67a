"""The global search: many descents, from random points and from near the best so far.

The order-value function has a local minimum for almost every choice of the functions
left above it, so random starts alone do badly beyond a few variables. They only open
the search. Later starts come from a leader, by one of the `detours`.

Every decision compares values of f, so none depends on its units.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._optimize.criteria import OrderValue
from skovo._optimize.descent import (
    MESSAGES,
    Objective,
    Schedule,
    Status,
    descend,
)
from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.first_order import FirstOrderStep
from skovo._optimize.trimmed_sum import RankedSumStep
from skovo._utils.types import Array

# Runs one descent on the given objective, from the given start.
Descent = Callable[[Objective, Array], OptimizeResult]

# The fraction of starts that are random, enough to seed the leaders in several basins.
OPENING_FRACTION = 0.15
# The sources of later starts, in turn.
ROTATION = ("subsample", "smooth", "subsample", "random", "subsample", "smooth")
# The leaders that later starts come from; they narrow to one as the search ends.
LEADERS = 8
# Screening this many points by value costs about as much as one descent.
SCREENED = 50
# Smoothing starts this fraction of the way to a random point: past a few dips, not all.
SHORTEST_HOP, LONGEST_HOP = 0.03, 0.5
# A move that parts the functions tied at a vertex, lest rounding choose among them.
NUDGE = 1e-3

ENDS_SEARCH = (Status.CALLBACK, Status.UNBOUNDED)

# A detour need only reach another basin, not its floor.
DETOUR_ITERATIONS = 5
# Swaps seldom pay for longer, and each costs a descent.
MOST_SWAPS = 4
# The fraction of functions that a subsample leaves out: less rarely leaves the basin.
LEAST_OMITTED, MOST_OMITTED = 0.2, 0.75
# Smoothing spans from this fraction of the functions beyond the order to all of them.
NARROWEST_SMOOTHING = 0.1
# The smoothed function has kinks, so only a loose stationarity is within reach.
SMOOTHED_TOLERANCE = 1e-2
# Its steps are short, so it needs more of them.
SMOOTHED_ITERATIONS = 10
# One linear piece overshoots, so start damped and change σ gently.
SMOOTHED_SCHEDULE = Schedule(sigma_min=0.1, alpha=1e-14, gamma=6.0, sigma_fraction=0.3)

# Enough for their hull to reach most constraints; each costs one projection.
ANCHORS = 200
# Anchors lie between these multiples of a variable's size away from the known points.
NEAREST_ANCHOR, FARTHEST_ANCHOR = 0.1, 30.0
# Mixing more anchors than this gives little but their centre.
ANCHORS_PER_POINT = 4


def search(
    objective: Objective,
    solve: Descent,
    x0: Array,
    first: OptimizeResult,
    n_starts: int,
    rng: np.random.Generator,
) -> OptimizeResult:
    """Return the best of ``first``, the descent from x0, and ``n_starts - 1`` more."""
    state = _Search(objective, x0, first, rng)
    # A stream for each start, so that one rounding difference doesn't alter the rest.
    for index, seed in enumerate(rng.integers(2**63, size=n_starts - 1), start=1):
        opening = index < OPENING_FRACTION * n_starts
        source = "random" if opening else ROTATION[index % len(ROTATION)]
        width = int(np.ceil(LEADERS * (1 - index / n_starts)))
        start = state.next_start(source, width, np.random.default_rng(seed))
        if start is None:
            continue
        result = solve(state.objective, start)
        state.admit(result)
        if result.status in ENDS_SEARCH:
            break
    else:
        # A descent from far away ends coarsely, in the units of its start.
        result = solve(state.objective, state.leaders[0].x)
        state.admit(result)
        if result.status not in ENDS_SEARCH:
            result = state.leaders[0]
    best = OptimizeResult(min(state.leaders[0], result, key=lambda r: r.fun))
    if result.status in ENDS_SEARCH:
        message = MESSAGES[Status(result.status)]
        best.update(status=result.status, success=False, message=message)
    best.update(nfev=state.nfev, njev=state.njev)
    return best


class _Search:
    """The leaders, the ways to a new start, and the count of evaluations."""

    def __init__(
        self,
        objective: Objective,
        x0: Array,
        first: OptimizeResult,
        rng: np.random.Generator,
    ) -> None:
        self.nfev, self.njev = first.nfev, first.njev
        self.uncounted = objective
        self.objective = objective._replace(fun=self._fun, jac=self._jac)
        self.count = len(self._fun(x0))
        self.sampler = Sampler(objective.feasible, np.array([x0, first.x]), rng)
        self.leaders = [first]
        self.ceiling = first.fun

    def next_start(
        self, source: str, width: int, rng: np.random.Generator
    ) -> Array | None:
        """Return a start from one of the first ``width`` leaders, if one is finite."""
        sampler, objective = self.sampler, self.objective
        leader = self.leaders[int(rng.random() * min(width, len(self.leaders)))]
        targets = sampler.anywhere(SCREENED, rng)
        if source == "smooth":
            hop = float(log_uniform(rng, SHORTEST_HOP, LONGEST_HOP))
            x = sampler.towards(leader.x, targets[0], hop)
            x = smoothed(objective, self.count, x, rng)
            return self._lowest(sampler.towards(x, targets[1:2], NUDGE))
        fresh = self._lowest(targets) if source == "random" else None
        x = sampler.towards(leader.x, targets[0], NUDGE) if fresh is None else fresh
        x = on_subsample(objective, self.count, x, rng)
        start = self._lowest(sampler.towards(x, targets[1:2], NUDGE))
        if start is None:
            return None
        x = swapping(objective, start)
        return self._lowest(sampler.towards(x, targets[2:3], NUDGE))

    def admit(self, result: OptimizeResult) -> None:
        """Rank a result among the leaders, keeping one for each local minimum."""
        for place, leader in enumerate(self.leaders):
            if abs(result.fun - leader.fun) <= min(result.delta, leader.delta):
                if result.success > leader.success and result.fun <= self.ceiling:
                    self.leaders[place] = result
                return
        self.leaders = sorted([*self.leaders, result], key=lambda r: r.fun)[:LEADERS]

    def _lowest(self, points: Array) -> Array | None:
        values = self.objective.criterion(np.array([self._fun(x) for x in points]))
        finite = np.where(np.isfinite(values), values, np.inf)
        return points[finite.argmin()] if finite.min() < np.inf else None

    def _fun(self, x: Array) -> Array:
        self.nfev += 1
        return self.uncounted.fun(x)

    def _jac(self, x: Array, output: Array, rows: Array) -> Array:
        self.njev += 1
        return self.uncounted.jac(x, output, rows)


def on_subsample(
    objective: Objective, count: int, x: Array, rng: np.random.Generator
) -> Array:
    """Minimise the same quantile of a random part of the ``count`` functions."""
    fraction = log_uniform(rng, LEAST_OMITTED, MOST_OMITTED)
    omitted = rng.permutation(count)[: min(int(np.ceil(fraction * count)), count - 1)]
    order = max(1, round(objective.criterion.order * (1 - len(omitted) / count)))
    step = _SubsetStep(objective._replace(criterion=OrderValue(order)), omitted)
    return _follow(step, x, DETOUR_ITERATIONS)


def smoothed(
    objective: Objective, count: int, x: Array, rng: np.random.Generator
) -> Array:
    """Minimise a mean of the order values near the p-th, which has fewer dips."""
    widest = max(
        1, min(objective.criterion.order - 1, count - objective.criterion.order)
    )
    width = widest * float(log_uniform(rng, NARROWEST_SMOOTHING, 1.0))
    distances = (np.arange(1, count + 1) - objective.criterion.order) / (width + 1)
    ranks = np.flatnonzero(np.abs(distances) < 1)
    weights = 1 - distances[ranks] ** 2
    step = RankedSumStep(objective, SMOOTHED_TOLERANCE, ranks, weights / weights.sum())
    step.schedule = SMOOTHED_SCHEDULE
    return _follow(step, x, SMOOTHED_ITERATIONS)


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


def _follow(step: FirstOrderStep, x: Array, iterations: int) -> Array:
    """Return where a short descent ends, or x if the changed problem has no floor."""
    if not np.isfinite(step.evaluate(x).value):
        return x
    result = descend(step, x, iterations)
    return x if result.status == Status.UNBOUNDED else result.x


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

    def towards(self, x: Array, targets: Array, fraction: float) -> Array:
        """Return the points that lie ``fraction`` of the way from x to ``targets``."""
        return np.clip(x + fraction * (targets - x), self.lower, self.upper)


def log_uniform(
    rng: np.random.Generator, low: float, high: float, shape: tuple[int, ...] = ()
) -> Array:
    """Return numbers between low and high, with every decade equally likely."""
    return low * (high / low) ** rng.random(shape)
