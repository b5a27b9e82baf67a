"""The first-order step for ``delta="auto"``: any f_i, in any units, at any offset."""

import numpy as np

from skovo._optimize.descent import ENDLESS_DECREASE, Objective, Status, Trial
from skovo._optimize.scaled import ROUNDING_ALLOWANCE, SLOPE_MEMORY, ScaledStep
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

# The unit is at least what the f_i change by when x changes by this fraction.
NOTICEABLE_MOVE = 1e-3


class FirstOrderStep(ScaledStep):
    """Minimise the largest of the p smallest f_i + ∇f_iᵀd, regularised.

    One unit of height is the spread of the f_i at the start, or the decrease since
    then if that is more, so a long way down takes few steps.
    """

    def __init__(self, objective: Objective, tol: float | None) -> None:
        super().__init__(objective, None, tol)
        self.start: tuple[float, float] | None = None

    def propose(self, sigma: float) -> Trial | Status:
        trial = super().propose(sigma)
        if trial is Status.STALLED and self._is_flat_beside_neighbour():
            return Status.CONVERGED
        return trial

    def measure(self) -> Status | None:
        point = self.point
        gaps = np.abs(point.values - point.value)
        spread = float(np.median(gaps[np.isfinite(gaps)]))
        reach = float(self.sizes @ np.abs(point.x))
        if self.start is None:
            unit = max(spread, NOTICEABLE_MOVE * reach) if spread else reach
            unit = unit or float(self.sizes.sum())
            self.start = (point.value, unit)
        first_value, first_unit = self.start
        decrease = first_value - point.value
        self.unit = self.worth = max(first_unit, decrease)
        self.spread = max(min(spread, self.unit), SLOPE_MEMORY * self.unit)
        self.rounding = 4 * EPS * (abs(point.value) + reach)
        return Status.UNBOUNDED if decrease > ENDLESS_DECREASE * first_unit else None

    def gradients(self, rows: Array) -> Array:
        return self.jacobian[rows]

    def pieces(self, rows: Array) -> tuple[Array, Array]:
        rows = rows[self.point.output[rows] > -np.inf]
        return rows, np.ones(len(rows))

    def heights(self, output: Array) -> Array:
        return 1.0 + (output - self.point.value) / self.unit

    def _is_flat_beside_neighbour(self) -> bool:
        """Judge stationarity by the slopes a short way off.

        A descent that starts at a smooth minimum has met no others to compare with.
        """
        x = self.point.x
        move = NOTICEABLE_MOVE * np.abs(x) * np.sign(self.certificate.remainder)
        neighbour = self.evaluate(self.objective.feasible.project(x - move))
        rows = self.certificate.active
        sizes = np.abs(self.differentiate(neighbour, rows)[rows]).mean(axis=0)
        scales = np.maximum(self.scales, np.nan_to_num(sizes, posinf=0.0))
        return self._certify(scales, ROUNDING_ALLOWANCE)
