"""The order-value descent on residuals, with the user's method and settings.

On many rows, only those near the order value can become active. So the descent runs on
them first, for as long as no other row crosses it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._optimize.criteria import OrderValue
from skovo._optimize.descent import Callback, Objective, Step, descend
from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.first_order import FirstOrderStep
from skovo._optimize.gauss_newton import GaussNewtonStep, RidgeStep
from skovo._optimize.published import PublishedStep
from skovo._optimize.residuals import Residuals
from skovo._optimize.scaled import DEFAULT_TOLERANCE
from skovo._utils.numerics import MOST_ROUNDS, magnitudes
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array

# On more rows than a few times this, descend first on this many near the order value.
BOUNDARY_ROWS, BOUNDARY_ROWS_PER_PARAM = 1500, 100
# A round that gains nothing is followed by one on this many times the rows.
WIDENING = 4
# Order values that agree to this fraction are those of one row.
SAME = 1e-9
# After a gain of more than this fraction, other rows lie near the order value.
SLIGHT = 1e-4
# A sample with this many rows in a stretch places its ends well enough.
RANKED_ROWS = 25
# Linear residuals are their own model, so σ need only pick the shortest best step.
EXACT_MODEL_SIGMA = 1e-6
# A loose descent has this tolerance and this many steps, and ends at one that gains
# under this fraction of the order value.
LOOSE_TOLERANCE, LOOSE_STEPS, LEAST_GAIN = 1e-2, 6, 0.05


@dataclass(frozen=True)
class LocalSolver:
    """The method and its settings, with ``delta`` in the user's units."""

    method: str = "gauss-newton"
    delta: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    callback: Callback | None = None

    @property
    def is_published(self) -> bool:
        """Whether this is Algorithm 2.1 exactly as published."""
        return self.method == "first-order" and self.delta is not None

    @property
    def is_tight(self) -> bool:
        """Whether convergence means a minimum to the default accuracy or better."""
        return not self.is_published and (self.tol or 0.0) <= DEFAULT_TOLERANCE

    def loosened(self, first_value: float) -> "LocalSolver":
        """Return a solver for a digit or two, as far as the user has left that open."""
        values = [first_value]

        def has_slowed(state: OptimizeResult) -> bool:
            values.append(state.fun)
            return self.tol is None and state.fun > (1 - LEAST_GAIN) * values[-2]

        tol = None if self.is_published else LOOSE_TOLERANCE
        max_iter = None if self.tol else LOOSE_STEPS
        return replace(
            self,
            tol=self.tol or tol,
            max_iter=max_iter if self.max_iter is None else self.max_iter,
            callback=None if self.is_published else has_slowed,
        )

    def solve(self, problem: Residuals, theta: Array, order: int) -> OptimizeResult:
        """Descend from θ; the result is in θ too."""
        width = max(BOUNDARY_ROWS, BOUNDARY_ROWS_PER_PARAM * problem.n_free)
        known, results = None, list[OptimizeResult]()
        if problem.n_rows > WIDENING * width and not self.is_published:
            theta, known, results = self._near_boundary(problem, theta, order, width)
        else:
            problem.require_squares(theta, order)
        if self.is_published:
            return self._published(problem, theta, order)
        result = self._descend(
            problem, theta, order, sum(r.nit for r in results), known
        )
        for count in ("nit", "nfev", "njev"):
            result[count] += sum(earlier[count] for earlier in results)
        return result

    def _near_boundary(
        self, problem: Residuals, theta: Array, order: int, width: int
    ) -> tuple[Array, Array, list[OptimizeResult]]:
        """Descend on the rows near the order value, until no other row crosses it."""
        residuals, results = problem.residuals(theta), list[OptimizeResult]()
        level = float(order_statistic(magnitudes(residuals), order))
        if not np.isfinite(level * level):
            problem.require_squares(theta, order)
        # Without its rows, the coefficient of a rare category would drift.
        rare = problem.rare_rows()[:width]
        while WIDENING * width < problem.n_rows and len(results) < MOST_ROUNDS:
            is_near = _near_edges(residuals, level, width)
            is_near[rare] = True
            rows, inside = np.flatnonzero(is_near), np.abs(residuals) <= level
            below = int(np.count_nonzero(inside) - np.count_nonzero(inside[rows]))
            spent = sum(result.nit for result in results)
            part = problem.subset(rows)
            results.append(
                result := self._descend(part, theta, max(order - below, 1), spent)
            )
            trial = problem.residuals(result.x)
            reached = float(order_statistic(magnitudes(trial), order))
            before = np.sqrt(level**2 + problem.penalties(theta))
            after = np.sqrt(reached**2 + problem.penalties(result.x))
            is_valid = np.isclose(after**2 / 2, result.fun, SAME, 0.0)
            is_done = not result.nit or (is_valid and after > (1 - SLIGHT) * before)
            if after < before:
                theta, residuals, level = result.x, trial, reached
            if is_done:
                break
            width *= 1 if theta is result.x else WIDENING
        return theta, residuals, results

    def _descend(
        self,
        problem: Residuals,
        theta: Array,
        order: int,
        spent: int,
        known: Array | None = None,
    ) -> OptimizeResult:
        """Descend on all rows. ``known`` are the residuals at θ, if at hand."""
        feasible = FeasibleSet(problem.lower, problem.upper)

        def residuals(x: Array) -> Array:
            return known if x is theta and known is not None else problem.residuals(x)

        def jacobian(x: Array, _: Array, rows: Array) -> Array:
            return problem.jacobian(x, rows)

        step: Step
        if self.method == "gauss-newton":
            objective = Objective(residuals, jacobian, OrderValue(order), feasible)
            step = self._gauss_newton(problem, objective)
        else:
            step = FirstOrderStep(_squares(problem, order, feasible), self.tol)
        max_iter = None if self.max_iter is None else self.max_iter - spent
        return descend(step, theta, max_iter, self.callback)

    def _gauss_newton(self, problem: Residuals, objective: Objective) -> Step:
        delta = self.delta and self.delta / problem.unit / problem.unit
        arguments = objective, delta, self.tol, problem.rounding_error
        if problem.penalty is None:
            step = GaussNewtonStep(*arguments)
        else:
            step = RidgeStep(problem.penalty, *arguments)
        if problem.is_linear:
            step.schedule = replace(step.schedule, sigma_min=EXACT_MODEL_SIGMA)
        return step

    def _published(
        self, problem: Residuals, theta: Array, order: int
    ) -> OptimizeResult:
        """Run Algorithm 2.1 on the parameters as the user wrote them."""
        assert self.delta is not None
        coordinates = problem.coordinates
        box = (coordinates.lower, coordinates.upper)
        inner = _squares(problem, order, FeasibleSet(*box))
        square = problem.unit * problem.unit

        def gradients(params: Array, *rest: Array) -> Array:
            theta = coordinates.from_params(params)
            return square * inner.jac(theta, *rest) @ coordinates.inverse_at(theta)

        objective = inner._replace(
            fun=lambda params: square * inner.fun(coordinates.from_params(params)),
            jac=gradients,
        )
        step = PublishedStep(objective, self.delta, self.tol)
        start = coordinates.to_params(theta)
        result = descend(step, start, self.max_iter, self.callback)
        result.x = problem.clip(coordinates.from_params(result.x))
        for side in ("lower_multipliers", "upper_multipliers"):
            result[side] = result[side] @ coordinates.matrix_at(result.x) / square
        for name in ("fun", "delta", "optimality"):
            result[name] /= square
        return result


def _near_edges(residuals: Array, level: float, width: int) -> Array:
    """Return about ``width`` rows: the nearest on both sides of ±level."""
    stride = max(width // (4 * RANKED_ROWS), 1)
    ordered, count = np.sort(residuals[::stride]), width // (4 * stride)
    ordered = np.concatenate([[-np.inf], ordered[~np.isnan(ordered)], [np.inf]])
    is_near = np.zeros(len(residuals), dtype=bool)
    for place in np.searchsorted(ordered, [-level, level]):
        low, high = ordered.take([place - count - 1, place + count], mode="clip")
        is_near |= (residuals >= low) & (residuals <= high)
    return is_near


def _squares(problem: Residuals, order: int, feasible: FeasibleSet) -> Objective:
    """Return the objective whose functions are f_i = ½ r_i², with any penalty."""

    def values(x: Array) -> Array:
        return 0.5 * (problem.residuals(x) ** 2 + problem.penalties(x))

    def gradients(x: Array, _: Array, rows: Array) -> Array:
        plain = problem.residuals(x)[:, None] * problem.jacobian(x, rows)
        penalty = problem.penalty
        return plain if penalty is None else plain + penalty @ x @ penalty

    return Objective(values, gradients, OrderValue(order), feasible)
