"""The Gauss–Newton step for f_i = ½ r_i² + ½ ‖P x‖², with residuals linear in x."""

from typing import Any

import numpy as np

from skovo._solver.descent import Point, Trial
from skovo._solver.gauss_newton import GaussNewtonStep
from skovo._typing import Array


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
