"""The paper's step, unscaled: a fixed δ, subproblem (6) and the stop at C(δ, ε)."""

import numpy as np

from skovo._optimize.certificate import certify
from skovo._optimize.descent import Objective, Point, Schedule, Status, Step, Trial
from skovo._optimize.subproblem import linear_minimax
from skovo._utils.numerics import EPS

# The ε of the paper's experiment.
PUBLISHED_TOLERANCE = 1e-4


class PublishedStep(Step):
    """Minimise max ∇f_iᵀd + σ/2 ‖d‖² over the active set I(x, δ)."""

    schedule = Schedule()
    # The paper's hardest problem takes about 400.
    max_iter = 10_000

    def __init__(self, objective: Objective, delta: float, tol: float | None) -> None:
        super().__init__(objective)
        self.delta = delta
        self.tol = PUBLISHED_TOLERANCE if tol is None else tol

    def linearise(self, point: Point) -> Status | None:
        active = np.flatnonzero(np.abs(point.values - point.value) <= self.delta)
        gradients = self.differentiate(point, active)[active]
        finite = np.isfinite(gradients)
        self.point, self.gradients = point, np.where(finite, gradients, 0.0)
        self.certificate = certify(
            point.x, self.delta, active, self.gradients, self.objective.feasible
        )
        if not finite.all():
            return Status.NOT_FINITE
        if np.linalg.norm(self.certificate.remainder) <= self.tol:
            return Status.CONVERGED
        return None

    def propose(self, sigma: float) -> Trial | Status:
        feasible, x = self.objective.feasible, self.point.x
        solution = linear_minimax(
            self.gradients @ feasible.basis / sigma,
            feasible.normals[feasible.inequalities] @ feasible.basis,
            feasible.room(x),
        )
        binding = feasible.inequalities[solution.limit_weights > 0]
        trial = feasible.land(x, feasible.basis @ solution.step, binding)
        move = trial - x
        # A step onto a bound may gain nothing visible, yet the certificate needs it.
        lands = (feasible.slack(trial) <= 0).sum() > (feasible.slack(x) <= 0).sum()
        if not (lands or sigma * (move @ move) > EPS * abs(self.point.value)):
            return Status.STALLED
        return Trial(trial, move @ move)
