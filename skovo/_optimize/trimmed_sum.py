"""Descents on the sum of the p smallest functions.

That sum is the least of many smooth ones, one for each choice of p functions. So any
step that lowers the sum of the p that are smallest now lowers it too, and a point is
stationary if it is so for those.
"""

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._optimize.certificate import certify
from skovo._optimize.criteria import OrderValue, TrimmedSum
from skovo._optimize.descent import MESSAGES, Objective, Point, Status, Trial
from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.first_order import FirstOrderStep
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._optimize.local import LocalSolver
from skovo._optimize.residuals import Residuals, objective
from skovo._optimize.scaled import DEFAULT_TOLERANCE, ScaledStep
from skovo._utils.numerics import nan_last, zero_non_finite
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

STATIONARY = "The sum of the p smallest functions is stationary."


class RankedSumStep(FirstOrderStep):
    """Sees one function: the order values at these ``ranks``, weighted."""

    def __init__(
        self, objective: Objective, tol: float | None, ranks: Array, weights: Array
    ) -> None:
        super().__init__(objective._replace(criterion=OrderValue(1)), tol)
        self.ranks, self.weights = ranks, weights

    def evaluate(self, x: Array) -> Point:
        self.nfev, self.latest = self.nfev + 1, self.objective.fun(x)
        total = nan_last(np.sort(self.latest)[self.ranks] @ self.weights)
        return Point(x, total[None], total[None], float(total))

    def differentiate(self, point: Point, rows: Array) -> Array:
        # A descent differentiates only at the point that it evaluated last.
        self.njev, rows = self.njev + 1, np.argsort(self.latest)[self.ranks]
        self.terms = self.objective.jac(point.x, self.latest, rows)[rows]
        self.rows = rows
        return self.weights[None] @ self.terms

    def correct(self, rejected: Point) -> Trial | None:
        return None


class TrimmedSumStep(RankedSumStep):
    """A quasi-Newton step on the p smallest functions, which are the active ones."""

    def __init__(self, objective: Objective, tol: float | None) -> None:
        order = objective.criterion.order
        super().__init__(objective, tol, np.arange(order), np.ones(order))

    def linearise(self, point: Point) -> Status | None:
        status = super().linearise(point)
        self.active = np.sort(self.rows)
        return status

    def report(self, status: Status) -> dict[str, object]:
        return super().report(status) | _of_sum(self.active, status)

    def _column_sizes(self, rows: Array) -> Array:
        # At a minimum the gradients cancel, so their sum has no size to go by.
        return np.abs(self.terms).sum(axis=0)


def concentrated(
    problem: Residuals, theta: Array, order: int, solver: LocalSolver
) -> OptimizeResult:
    """Take concentration steps from θ, until its p best rows are those that it fits."""
    problem.require_squares(theta, order)
    criterion, least_gain = TrimmedSum(order), (solver.tol or DEFAULT_TOLERANCE) ** 2
    value, rows = objective(problem, criterion, theta), _best(problem, theta, order)
    status, nit = Status.MAX_ITER, 0
    while nit < (ScaledStep.max_iter if solver.max_iter is None else solver.max_iter):
        fit = problem.subset(rows).least_squares(theta, np.ones(order, bool), TIGHT)
        before, reached = value, objective(problem, criterion, fit.theta)
        fitted, nit = rows, nit + 1
        if reached <= before:
            theta, value, rows = fit.theta, reached, _best(problem, fit.theta, order)
        if solver.callback:
            solver.callback(OptimizeResult(nit=nit, fun=value))
        if np.array_equal(rows, fitted) or not value < before * (1 - least_gain):
            status = Status.CONVERGED if fit.converged else Status.STALLED
            break
    gradient = problem.residuals(theta)[rows] @ problem.jacobian(theta, rows)[rows]
    if problem.penalty is not None:
        gradient += order * (problem.penalty @ theta @ problem.penalty)
    box = FeasibleSet(problem.lower, problem.upper)
    found = certify(theta, 0.0, rows[:1], zero_non_finite(gradient)[None], box)
    fields = found.fields(box) | {"success": not status, "status": int(status)}
    fields |= {"nit": nit, "nfev": nit + 1, "njev": nit + 1, "sigma": None}
    return OptimizeResult(fields | _of_sum(rows, status), x=theta, fun=float(value))


def _best(problem: Residuals, theta: Array, order: int) -> Array:
    return np.flatnonzero(closest_rows(problem.residuals(theta), order))


def _of_sum(active: Array, status: Status) -> dict[str, object]:
    message = MESSAGES[status] if status else STATIONARY
    return {"active": active, "multipliers": np.ones(len(active)), "message": message}
