"""The Gauss–Newton step for f_i = ½ r_i²: linearise the residuals, not the squares.

Under a ridge penalty, f_i = ½ r_i² + ½ ‖P x‖² with residuals that are linear in x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skovo._optimize.descent import Objective, Point, Status, Trial
from skovo._optimize.scaled import ScaledStep
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

SIGNS = np.array([1.0, -1.0])


class GaussNewtonStep(ScaledStep):
    """Minimise ½ max(r_i + J_i d)² + σ/2 ‖d‖² over the p smallest residuals.

    ``objective.fun`` returns the residuals. ``noise(x, jacobian, rows)`` is their
    rounding error, below which a fit is exact.
    """

    # These steps converge quadratically, unless they follow an almost level valley.
    long_descent = 10

    def __init__(
        self,
        objective: Objective,
        delta: float | None,
        tol: float | None,
        noise: Callable[[Array, Array, Array], float] | None = None,
    ) -> None:
        super().__init__(objective, delta, tol)
        self.noise = noise

    def values(self, output: Array) -> Array:
        return 0.5 * output**2

    def measure(self) -> Status | None:
        residual = np.sqrt(2 * self.point.value)
        self.unit = residual or 1.0
        self.worth = self.spread = self.unit**2
        noise = (
            self.noise(self.point.x, self.jacobian, self.kept) if self.noise else 0.0
        )
        self.rounding = residual * max(noise, 4 * EPS * residual)
        return Status.CONVERGED if residual <= noise else None

    def gradients(self, rows: Array) -> Array:
        return self.point.output[rows, None] * self.jacobian[rows]

    def pieces(self, rows: Array) -> tuple[Array, Array]:
        return np.concatenate([rows, rows]), SIGNS.repeat(len(rows))

    def heights(self, output: Array) -> Array:
        return output / self.unit

    def magnitudes(self, output: Array) -> Array:
        return np.abs(output)


class RidgeStep(GaussNewtonStep):
    """The penalty joins the quadratic term of the subproblem, so the model is exact."""

    def __init__(self, penalty: Array, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.penalty = penalty

    def evaluate(self, x: Array) -> Point:
        point, shared = super().evaluate(x), self._squared_length(x) / 2
        return point._replace(values=point.values + shared, value=point.value + shared)

    def gradients(self, rows: Array) -> Array:
        return super().gradients(rows) + self._pull()

    def _squared_length(self, x: Array) -> float:
        return float(np.square(self.penalty @ x).sum())

    def _pull(self) -> Array:
        return self.penalty @ self.point.x @ self.penalty

    def _learn_curvature(self, move: Array, jacobian: Array) -> None:
        """Learn nothing: the curvature is known."""

    def _column_sizes(self, rows: Array) -> Array:
        # A variable that few rows see is still felt by the penalty.
        return super()._column_sizes(rows) + np.linalg.norm(self.penalty, axis=0)

    def _axes(self, sigma: float) -> Array:
        self.curvature = self.penalty.T @ self.penalty / self.unit
        axes = super()._axes(sigma)
        self.center = -(axes / self.unit) @ (self._pull() / self.unit @ axes)
        return axes

    def _solve(self, output: Array) -> tuple[Trial, float]:
        trial, level = super()._solve(output)
        shared = np.sqrt(self._squared_length(trial.x)) / self.unit
        return trial, float(np.hypot(level, shared))
