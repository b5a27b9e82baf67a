"""The Gauss–Newton step for f_i = ½ r_i²: linearise the residuals, not the squares."""

from collections.abc import Callable

import numpy as np

from skovo._numerics import EPS
from skovo._solver.descent import Objective, Point, Status
from skovo._solver.scaled import ScaledStep
from skovo._typing import Array

SIGNS = np.array([1.0, -1.0])
# A rough descent ends at a step that leaves this share of the order value.
SETTLED = 0.95


class GaussNewtonStep(ScaledStep):
    """Minimise ½ max(r_i + J_i d)² + σ/2 ‖d‖² over the p smallest residuals.

    ``objective.fun`` returns the residuals. ``noise(x, jacobian, rows)`` is their
    rounding error, below which a fit is exact.
    """

    # These steps converge quadratically, unless they follow an almost level valley.
    long_descent = 10
    # Whether a digit or two of the order value will do.
    is_rough = False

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

    def linearise(self, point: Point) -> Status | None:
        if self.is_rough and self.njev and point.value > SETTLED * self.point.value:
            return Status.CONVERGED
        return super().linearise(point)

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
