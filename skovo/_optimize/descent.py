"""The accept-or-regularise loop, Algorithm 2.1 of Álvarez and Birgin.

With f the p-th smallest of f_1, ..., f_m, each iteration

1. chooses a first σ,
2. minimises a local model of f plus σ/2 ‖d‖² over the feasible set,
3. multiplies σ by γ and returns to 2 unless f(x + d) ≤ f(x) − α ‖d‖²,
4. moves to x + d.

The local model, the norm and the stopping test belong to a `Step`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._optimize.certificate import Certificate
from skovo._optimize.criteria import OrderValue
from skovo._optimize.feasible import FeasibleSet
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array, VectorFunction

Callback = Callable[[OptimizeResult], object]
# Takes x, the function's output there, and the rows whose derivatives matter.
Jacobian = Callable[[Array, Array, Array], Array]

# Past this multiple of the first decrease, double precision can't see the start.
ENDLESS_DECREASE = 1e16
# Iterations between looks for an endless ray; few bounded problems take this many.
RAY_INTERVAL = 500
# The powers of ten that floats span, and so the most that a ray can grow by.
DECADES = 640
# Trials of one step. At any usual γ, σ overflows long before.
MOST_TRIALS = 10_000


class Status(IntEnum):
    """The ways in which a descent ends."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    CALLBACK = 3
    UNBOUNDED = 4
    NOT_FINITE = 5


UNFINISHED = (Status.MAX_ITER, Status.NOT_FINITE)
MESSAGES = {
    Status.CONVERGED: "The optimality condition C(delta, tol) holds.",
    Status.MAX_ITER: (
        "The iteration limit was reached. Raise `max_iter`, loosen `tol`, or try "
        "another `delta`."
    ),
    Status.STALLED: (
        "No step lowers the order value, yet the point is not stationary. Check "
        "`jac` against the function, loosen `tol`, or widen `delta`."
    ),
    Status.CALLBACK: "The callback stopped the solver. Restart from `x` to go on.",
    Status.UNBOUNDED: (
        "The problem is unbounded: the order value falls without limit. Add "
        "`bounds` or `constraints`."
    ),
    Status.NOT_FINITE: (
        "The Jacobian is not finite at `x`. Check `jac`, or use `bounds` to keep x "
        "where the functions are smooth."
    ),
}


class Objective(NamedTuple):
    """The functions, their derivatives, the criterion and the feasible set."""

    fun: VectorFunction
    jac: Jacobian
    criterion: OrderValue
    feasible: FeasibleSet


@dataclass(frozen=True)
class Schedule:
    """The constants of the loop; the defaults are those of the published run."""

    sigma_min: float = 0.1
    alpha: float = 1e-8
    gamma: float = 5.0
    # None restarts from sigma_min; a number starts from that fraction of the last σ.
    sigma_fraction: float | None = None
    # Keeps a shrinking σ where the subproblem can still be solved accurately.
    sigma_floor: float = 1e-12

    def first_sigma(self, last: float | None) -> float:
        """Return the σ of Step 1."""
        if last is None or self.sigma_fraction is None:
            return self.sigma_min
        return max(self.sigma_fraction * last, min(self.sigma_floor, self.sigma_min))


class Point(NamedTuple):
    """An x, the function's output there, the f_i, and the order value."""

    x: Array
    output: Array
    values: Array
    value: float


class Trial(NamedTuple):
    """A solution of the subproblem, and ‖d‖² in the step's own norm."""

    x: Array
    squared_length: float


class Step(ABC):
    """A local model of the order-value function. One instance serves one descent."""

    schedule: Schedule
    max_iter: int
    certificate: Certificate

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.nfev = self.njev = 0

    def values(self, output: Array) -> Array:
        """Return the f_i, given what ``objective.fun`` returned."""
        return output

    def evaluate(self, x: Array) -> Point:
        """Return the point at x, where an f_i that is NaN ranks last."""
        self.nfev += 1
        output = self.objective.fun(x)
        values = nan_last(self.values(output))
        return Point(x, output, values, float(self.objective.criterion(values)))

    def differentiate(self, point: Point, rows: Array) -> Array:
        """Return the Jacobian of ``objective.fun``, accurate at least on ``rows``."""
        self.njev += 1
        return self.objective.jac(point.x, point.output, rows)

    @abstractmethod
    def linearise(self, point: Point) -> Status | None:
        """Build the model and the certificate; return a status to end the descent."""

    @abstractmethod
    def propose(self, sigma: float) -> Trial | Status:
        """Solve the subproblem, or say how to end if it offers no visible decrease."""

    def correct(self, rejected: Point) -> Trial | None:
        """Offer another trial at the same σ, in the light of a rejected one."""
        return None

    def report(self, status: Status) -> dict[str, object]:
        """Return the entries of a result that tell how the descent ended."""
        fields = self.certificate.fields(self.objective.feasible)
        return fields | {"message": MESSAGES[status]}


def descend(
    step: Step, x0: Array, max_iter: int | None = None, callback: Callback | None = None
) -> OptimizeResult:
    """Run Algorithm 2.1 from a feasible x0 at which the order value is finite."""
    max_iter = step.max_iter if max_iter is None else max_iter
    point = previous = landmark = step.evaluate(x0)
    sigma, nit, stopped = None, 0, False
    while (status := step.linearise(point)) is None:
        if stopped or nit == max_iter:
            status = Status.MAX_ITER
            break
        if nit and nit % RAY_INTERVAL == 0:
            if _falls_forever(step, point, previous, landmark):
                status = Status.UNBOUNDED
                break
            landmark = point
        outcome, sigma = _regularise(step, point, step.schedule.first_sigma(sigma))
        if isinstance(outcome, Status):
            status = outcome
            break
        if outcome.value == -np.inf:
            status = Status.UNBOUNDED
            break
        previous, point, nit = point, outcome, nit + 1
        if callback is not None:
            stopped = _asks_to_stop(callback, _report(step, point, nit, sigma))
    if stopped:
        status = Status.CALLBACK
    elif status is Status.MAX_ITER and _falls_forever(step, point, previous, landmark):
        status = Status.UNBOUNDED
    result = _report(step, point, nit, sigma)
    result.update(step.report(status), success=not status, status=int(status))
    return result


def _regularise(step: Step, point: Point, sigma: float) -> tuple[Point | Status, float]:
    """Steps 2 and 3: raise σ until a trial point passes the test of decrease."""
    trial = step.propose(sigma)
    for _ in range(MOST_TRIALS):
        if not isinstance(trial, Trial):
            return trial, sigma
        reached = step.evaluate(trial.x)
        if reached.value <= point.value - step.schedule.alpha * trial.squared_length:
            return reached, sigma
        if corrected := step.correct(reached):
            trial = corrected
        else:
            sigma *= step.schedule.gamma
            trial = step.propose(sigma)
    return Status.STALLED, sigma


def _report(step: Step, point: Point, nit: int, sigma: float | None) -> OptimizeResult:
    return OptimizeResult(
        x=point.x.copy(),
        fun=point.value,
        nit=nit,
        nfev=step.nfev,
        njev=step.njev,
        sigma=sigma,
    )


def _asks_to_stop(callback: Callback, report: OptimizeResult) -> bool:
    try:
        return bool(callback(report))
    except StopIteration:
        return True


def _falls_forever(step: Step, point: Point, *earlier: Point) -> bool:
    """Follow the way from each earlier point outwards, as a fixed σ never would."""
    feasible = step.objective.feasible
    for origin in earlier:
        move, decrease = point.x - origin.x, origin.value - point.value
        if decrease <= 0 or not feasible.is_endless(move):
            continue
        last = point
        for _ in range(DECADES):
            move = 10 * move
            further = step.evaluate(feasible.land(point.x, move, np.empty(0, int)))
            if not further.value < last.value:
                break
            if point.value - further.value >= ENDLESS_DECREASE * decrease:
                return True
            last = further
    return False
