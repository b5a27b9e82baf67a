"""What the two unit-free steps share.

Both model the p smallest functions by their heights h_i and slopes s_i, measured so
that the order value has height 1, and solve

    minimise ½ max(h_i + s_iᵀd)² + ½ dᵀ(H + σ D²) d   over the feasible set.

Unlike the published step this keeps each function's distance below the order value,
so it lands on a vertex at once. D holds the size of each Jacobian column. H is a
BFGS estimate of the curvature that the slopes miss, which matters only when fewer
functions are active than there are variables.
"""

from abc import abstractmethod

import numpy as np

from skovo._optimize.certificate import certify
from skovo._optimize.descent import Objective, Point, Schedule, Status, Step, Trial
from skovo._optimize.subproblem import highest_first
from skovo._utils.numerics import SQUARABLE, zero_non_finite
from skovo._utils.types import Array

# Relative optimality. The order value is then right to about the square of this.
DEFAULT_TOLERANCE = 1e-5
# The certificate's δ as a multiple of tol: the order value's relative accuracy.
DELTA_PER_TOLERANCE = 1e-3
# When rounding stops the descent, δ and tol may widen by this much.
ROUNDING_ALLOWANCE = 1e3
# Stationarity is judged against today's slopes, down to this fraction of the largest.
SLOPE_MEMORY = 1e-6
# A vertex rests on n + 1 rows; a few times that usually holds it at the first try.
WORKING_ROWS_PER_VARIABLE = 4
FEWEST_WORKING_ROWS = 40
# One solve on this many times the rows costs less than the repeats that it spares.
WHOLE_SET_FACTOR = 3
# Enough rows to tell the size of a Jacobian column.
COLUMN_SAMPLE = 2000
# Curvature below this fraction of the slopes is noise from differencing.
CURVATURE_NOISE = 1e-7
# Second-order corrections to try before σ is raised; each costs no new Jacobian.
CORRECTIONS = 6


class ScaledStep(Step):
    """The working set, scaling, curvature and stopping test of a unit-free step."""

    # Start near the undamped step; a rejection raises σ faster than success lowers it.
    schedule = Schedule(sigma_min=1e-3, alpha=1e-14, gamma=20.0, sigma_fraction=0.1)
    # Typical descents take under 30.
    max_iter = 1000
    # After this many iterations, a step that gains under tol counts as no visible gain.
    long_descent = 50

    point: Point
    # Set by `measure`: one unit of height in the units of the output, ...
    unit: float
    # ... and in the units of f: the whole height, the scale of δ, rounding error.
    worth: float
    spread: float
    rounding: float
    # How far above the order value a function still counts as one of the p smallest.
    tie = 0.0

    def __init__(
        self, objective: Objective, delta: float | None, tol: float | None
    ) -> None:
        super().__init__(objective)
        self.delta = np.inf if delta is None else delta
        self.tol = DEFAULT_TOLERANCE if tol is None else tol
        size = len(objective.feasible.lower)
        self.largest_sizes = np.zeros(size)
        self.curvature = np.zeros((size, size))
        self.support = np.empty(0, dtype=int)
        # The move at which the quadratic term is least.
        self.center = np.zeros(size)

    @abstractmethod
    def measure(self) -> Status | None:
        """Set the units at the new point; return a status to end the descent."""

    @abstractmethod
    def gradients(self, rows: Array) -> Array:
        """Return ∇f_i for ``rows``."""

    @abstractmethod
    def pieces(self, rows: Array) -> tuple[Array, Array]:
        """Return the row and the sign of each linear piece of ``rows``."""

    @abstractmethod
    def heights(self, output: Array) -> Array:
        """Return the height of each entry of a signed output of the function."""

    def magnitudes(self, output: Array) -> Array:
        """Return each output with the sign of its highest piece."""
        return output

    def linearise(self, point: Point) -> Status | None:
        kept = np.flatnonzero(point.values <= point.value + self.tie)
        sample = kept[:: 1 + len(kept) // COLUMN_SAMPLE]
        jacobian = self.differentiate(point, sample)
        if len(self.support):
            self._learn_curvature(point.x - self.point.x, jacobian)
        self.point, self.jacobian, self.kept = point, jacobian, kept
        self.modelled = kept[point.values[kept] >= point.value - self.delta]
        self.working = self._highest(self.modelled, point.values)

        sizes = self._column_sizes(sample)
        finite = np.isfinite(sizes).all() and np.isfinite(jacobian[self.working]).all()
        sizes = zero_non_finite(sizes)
        self.largest_sizes = np.maximum(self.largest_sizes, sizes)
        self.sizes = _without_zeros(
            np.maximum(sizes, SLOPE_MEMORY * self.largest_sizes)
        )
        self.scales = _without_zeros(self.largest_sizes)
        status = self.measure()
        stationary = self._certify(self.sizes, 1.0)
        if not finite:
            return status or Status.NOT_FINITE
        self.tie = self.certificate.delta
        if status is None and self._release_ties():
            return None
        if status is None and stationary:
            return Status.CONVERGED
        return status

    def propose(self, sigma: float) -> Trial | Status:
        self.axes, self.corrections, self.overshoot = self._axes(sigma), 0, np.inf
        if not np.isfinite(self.axes).all():
            return Status.STALLED
        trial, level = self._solve(self.point.output)
        visible = max(self.rounding, self.tol**2 * DELTA_PER_TOLERANCE * self.spread)
        is_visible = (1.0 - level) * self.worth > visible
        is_crawling = self.njev > self.long_descent and 1.0 - level <= self.tol
        if is_visible and not is_crawling:
            return trial
        if self._certify(self.scales, ROUNDING_ALLOWANCE):
            return Status.CONVERGED
        return trial if is_visible else Status.STALLED

    def correct(self, rejected: Point) -> Trial | None:
        """Solve again with each function shifted by the error of its linear model.

        In a curved valley a straight step leaves the floor, and would otherwise be
        cut until the descent crawls.
        """
        overshoot, self.overshoot = self.overshoot, rejected.value - self.point.value
        shifted = rejected.output - self.jacobian @ (rejected.x - self.point.x)
        hopeful = self.corrections < CORRECTIONS and self.overshoot < overshoot / 2
        if not (hopeful and np.isfinite(shifted[self.kept]).all()):
            return None
        self.corrections += 1
        # A small δ may have hidden the very rows that spoiled the trial.
        if len(self.modelled) < len(self.kept):
            risen = self.kept[rejected.values[self.kept] > self.point.value]
            self.modelled = np.union1d(self.modelled, risen)
        trial, level = self._solve(shifted)
        return trial if level < 1.0 else None

    def _column_sizes(self, rows: Array) -> Array:
        return np.abs(self.jacobian[rows]).mean(axis=0)

    def _solve(self, output: Array) -> tuple[Trial, float]:
        """Return the subproblem's solution and the height that it predicts."""
        feasible, x, axes = self.objective.feasible, self.point.x, self.axes
        normals, center = feasible.normals[feasible.inequalities], self.center
        inequalities, room = normals @ axes, feasible.room(x) - normals @ center
        # Each round but the last adds a row.
        for _ in range(len(self.modelled) + 1):
            rows, signs = self.pieces(self.working)
            heights = self.heights(signs * output[rows])
            slopes = (signs / self.unit)[:, None] * self.jacobian[rows]
            solution = highest_first(
                heights + slopes @ center, slopes @ axes, inequalities, room
            )
            move = center + axes @ solution.step
            level = (heights + slopes @ move).max()
            if not self._add_violators(output, move, level):
                break
        held = solution.weights > 0
        self.support, self.signed_weights = rows[held], (signs * solution.weights)[held]
        trial = feasible.land(
            x, move, feasible.inequalities[solution.limit_weights > 0]
        )
        length = np.linalg.norm(self.scales * move) / self.unit
        return Trial(trial, self.worth * length**2), level

    def _release_ties(self) -> bool:
        """Leave out of the model the tied functions beyond p that hold it up most.

        A step often ends with more than p functions at or below the order value.
        Such a point may satisfy C(δ, ε) and yet be no local minimum.
        """
        point, certificate = self.point, self.certificate
        is_kept = point.values <= point.value + self.tie
        surplus = np.count_nonzero(is_kept) - self.objective.criterion.order
        if not surplus:
            return False
        count = min(surplus, np.count_nonzero(certificate.multipliers))
        heaviest = np.argsort(-certificate.multipliers)[:count]
        is_kept[certificate.active[heaviest]] = False
        self.kept = self.modelled = np.flatnonzero(is_kept)
        self.working = self._highest(self.modelled, point.values)
        return True

    def _axes(self, sigma: float) -> Array:
        """Return feasible directions in which the quadratic term is ½‖z‖²."""
        feasible = self.objective.feasible
        basis = np.diag(1 / self.scales)
        if feasible.is_equality.any():
            basis = basis @ np.linalg.qr(self.scales[:, None] * feasible.basis)[0]
        if not self.curvature.any():
            return basis * (self.unit / np.sqrt(sigma))
        bends, turn = np.linalg.eigh(basis.T @ self.curvature @ basis * self.unit)
        return basis @ turn * (self.unit / np.sqrt(sigma + np.maximum(bends, 0.0)))

    def _highest(self, rows: Array, values: Array) -> Array:
        count = max(WORKING_ROWS_PER_VARIABLE * len(self.point.x), FEWEST_WORKING_ROWS)
        if len(rows) <= WHOLE_SET_FACTOR * count:
            return rows
        return rows[np.argpartition(values[rows], -count)[-count:]]

    def _add_violators(self, output: Array, move: Array, level: float) -> bool:
        """Add to the working set the modelled rows that a move lifts above level."""
        if len(self.working) == len(self.modelled):
            return False
        heights = self.heights(self.magnitudes(output + self.jacobian @ move))
        heights[self.working] = -np.inf
        violators = self.modelled[heights[self.modelled] > level]
        self.working = np.concatenate([self.working, self._highest(violators, heights)])
        return len(violators) > 0

    def _learn_curvature(self, move: Array, jacobian: Array) -> None:
        exponents = np.log10(self.largest_sizes[self.largest_sizes > 0])
        if np.abs(exponents).max(initial=0) > np.log10(SQUARABLE):
            # The curvature has the size of a squared slope, and would overflow.
            self.curvature = np.zeros_like(self.curvature)
            return
        old = self.jacobian[self.support]
        change = self.signed_weights @ (jacobian[self.support] - old)
        noise = (
            CURVATURE_NOISE * (np.abs(self.signed_weights) @ np.abs(old)) @ np.abs(move)
        )
        bend = change @ move
        if not noise < bend < np.inf:
            # Flat or concave here: what was learnt elsewhere would only hold us back.
            self.curvature = self.curvature / 4
            return
        if not self.curvature.any():
            squares = self.scales**2
            self.curvature = np.diag(squares * (bend / (squares @ move**2)))
        known = self.curvature @ move
        if known @ move > 0:
            self.curvature = self.curvature - np.outer(known, known / (known @ move))
        self.curvature = self.curvature + np.outer(change, change / bend)

    def _certify(self, scales: Array, allowance: float) -> bool:
        point, tol = self.point, allowance * self.tol
        delta = max(tol * DELTA_PER_TOLERANCE * self.spread, allowance * self.rounding)
        delta = min(delta, self.delta)
        active = np.flatnonzero(np.abs(point.values - point.value) <= delta)
        gradients = zero_non_finite(self.gradients(active))
        # The slopes of a peak far from every row are too small to divide by.
        scales = np.maximum(scales * (self.worth / self.unit), np.finfo(float).tiny)
        self.certificate = certify(
            point.x, delta, active, gradients, self.objective.feasible, scales
        )
        return bool(np.linalg.norm(self.certificate.remainder / scales) <= tol)


def _without_zeros(sizes: Array) -> Array:
    """Give a variable that moves nothing the size of the one that moves least."""
    positive = sizes[sizes > 0]
    if len(positive) == len(sizes):
        return sizes
    return np.where(sizes > 0, sizes, positive.min() if len(positive) else 1.0)
