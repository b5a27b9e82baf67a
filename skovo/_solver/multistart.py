"""The global search: many descents, from random points and from near the best so far.

The order-value function has a local minimum for almost every choice of the functions
left above it, so random starts alone do badly beyond a few variables. They only open
the search. Later starts come from a leader, by one of the `detours`.

Every decision compares values of f, so none depends on its units.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._solver import detours
from skovo._solver.descent import MESSAGES, Objective, Status
from skovo._solver.sampling import Sampler, log_uniform
from skovo._typing import Array

# Runs one descent on the given objective, from the given start.
LocalSolver = Callable[[Objective, Array], OptimizeResult]

# The share of starts that are random, enough to seed the leaders in several basins.
OPENING_SHARE = 0.15
# The sources of later starts, in turn.
ROTATION = ("subsample", "smooth", "subsample", "random", "subsample", "smooth")
# The leaders that later starts come from; they narrow to one as the search ends.
LEADERS = 8
# Screening this many points by value costs about as much as one descent.
SCREENED = 50
# Smoothing starts this share of the way to a random point: past a few dips, not all.
SHORTEST_HOP, LONGEST_HOP = 0.03, 0.5
# A move that parts the functions tied at a vertex, lest rounding choose among them.
NUDGE = 1e-3

ENDS_SEARCH = (Status.CALLBACK, Status.UNBOUNDED)


def search(
    objective: Objective,
    solve: LocalSolver,
    x0: Array,
    first: OptimizeResult,
    n_starts: int,
    rng: np.random.Generator,
) -> OptimizeResult:
    """Return the best of ``first``, the descent from x0, and ``n_starts - 1`` more."""
    state = _Search(objective, x0, first, rng)
    # A stream for each start, so that one rounding difference doesn't alter the rest.
    for index, seed in enumerate(rng.integers(2**63, size=n_starts - 1), start=1):
        opening = index < OPENING_SHARE * n_starts
        source = "random" if opening else ROTATION[index % len(ROTATION)]
        width = int(np.ceil(LEADERS * (1 - index / n_starts)))
        with np.errstate(all="ignore"):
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
        with np.errstate(all="ignore"):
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
            x = detours.smoothed(objective, self.count, x, rng)
            return self._lowest(sampler.towards(x, targets[1:2], NUDGE))
        fresh = self._lowest(targets) if source == "random" else None
        x = sampler.towards(leader.x, targets[0], NUDGE) if fresh is None else fresh
        x = detours.on_subsample(objective, self.count, x, rng)
        start = self._lowest(sampler.towards(x, targets[1:2], NUDGE))
        if start is None:
            return None
        x = detours.swapping(objective, start)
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
        position = self.objective.order - 1
        values = [np.partition(self._fun(x), position)[position] for x in points]
        finite = np.where(np.isfinite(values), values, np.inf)
        return points[finite.argmin()] if finite.min() < np.inf else None

    def _fun(self, x: Array) -> Array:
        self.nfev += 1
        return self.uncounted.fun(x)

    def _jac(self, x: Array, output: Array, rows: Array) -> Array:
        self.njev += 1
        return self.uncounted.jac(x, output, rows)
