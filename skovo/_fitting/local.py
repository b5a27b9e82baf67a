"""One local solve of the order-value problem, handed to the solver layer."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._problem.problem import Problem, magnitudes, thin
from skovo._solver.descent import Callback, Objective, Step, descend
from skovo._solver.feasible import FeasibleSet
from skovo._solver.first_order import FirstOrderStep
from skovo._solver.gauss_newton import GaussNewtonStep
from skovo._solver.published import PublishedStep
from skovo._typing import Array

# On more rows than a few times this, descend first on this many near the order value.
BOUNDARY_ROWS, BOUNDARY_ROWS_PER_PARAM = 1500, 100


@dataclass(frozen=True)
class LocalSolver:
    """The method and its settings, with ``delta`` in the problem's own units."""

    method: str
    delta: float | None
    tol: float | None
    max_iter: int | None
    callback: Callback | None

    def solve(self, problem: Problem, theta: Array, order: int) -> OptimizeResult:
        """Descend from θ; the result is in θ too."""
        if self.method == "first-order" and self.delta is not None:
            return self._published(problem, theta, order)
        spent = OptimizeResult(nit=0, nfev=0, njev=0)
        width = max(BOUNDARY_ROWS, BOUNDARY_ROWS_PER_PARAM * problem.n_free)
        if problem.n_rows > 4 * width:
            theta, spent = self._near_boundary(problem, theta, order, width)
        result = self._descend(problem, theta, order, spent.nit)
        for count in ("nit", "nfev", "njev"):
            result[count] += spent[count]
        return result

    def _near_boundary(
        self, problem: Problem, theta: Array, order: int, width: int
    ) -> tuple[Array, OptimizeResult]:
        """Descend on the rows that a short move could carry across the order value."""
        sizes = magnitudes(problem.residuals(theta))
        first = int(np.clip(order - width // 2, 0, problem.n_rows - width))
        low, level, high = np.partition(sizes, [first, order - 1, first + width - 1])[
            [first, order - 1, first + width - 1]
        ]
        is_near = (sizes >= low) & (sizes <= high)
        # Without its rows, the coefficient of a rare category would drift.
        is_near[thin(problem.rare_rows(), width)] = True
        rows = np.flatnonzero(is_near)
        below = int(np.count_nonzero((sizes < low) & ~is_near))
        result = self._descend(problem.subset(rows), theta, order - below, 0)
        gained = np.count_nonzero(np.abs(problem.residuals(result.x)) <= level) >= order
        return (result.x if gained else theta), result

    def _descend(
        self, problem: Problem, theta: Array, order: int, spent: int
    ) -> OptimizeResult:
        feasible = FeasibleSet(problem.lower, problem.upper)
        step: Step
        if self.method == "gauss-newton":
            objective = Objective(
                problem.residuals,
                lambda x, _, rows: problem.jacobian(x, rows),
                order,
                feasible,
            )
            step = GaussNewtonStep(objective, self.delta, self.tol, problem.noise)
        else:
            step = FirstOrderStep(_squares(problem, order, feasible), self.tol)
        max_iter = None if self.max_iter is None else self.max_iter - spent
        return descend(step, theta, max_iter, self.callback)

    def _published(self, problem: Problem, theta: Array, order: int) -> OptimizeResult:
        """Run Algorithm 2.1 on the parameters as the user wrote them."""
        assert self.delta is not None
        coordinates = problem.coordinates
        box = (coordinates.lower, coordinates.upper)
        inner = _squares(problem, order, FeasibleSet(*box))
        objective = inner._replace(
            fun=lambda x: inner.fun(coordinates.from_params(x)),
            jac=lambda x, *rest: (
                inner.jac(coordinates.from_params(x), *rest) @ coordinates.inverse
            ),
        )
        step = PublishedStep(objective, self.delta, self.tol)
        start = coordinates.to_params(theta)
        result = descend(step, start, self.max_iter, self.callback)
        result.x = coordinates.from_params(result.x)
        for side in ("lower_multipliers", "upper_multipliers"):
            result[side] = result[side] @ coordinates.matrix
        return result


def _squares(problem: Problem, order: int, feasible: FeasibleSet) -> Objective:
    """Return the objective whose functions are f_i = ½ r_i²."""
    return Objective(
        lambda x: 0.5 * problem.residuals(x) ** 2,
        lambda x, _, rows: problem.residuals(x)[:, None] * problem.jacobian(x, rows),
        order,
        feasible,
    )
