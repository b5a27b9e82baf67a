"""Robust Levenberg–Marquardt descents of many candidate curves in one batch.

The loss is the Cauchy likelihood with each candidate's own scale. Like the order value
it ignores how far off an outlier is. Unlike it, it rewards every row explained, so a
flat line through the baseline doesn't tie with a curve that also fits the peak.
"""

from typing import NamedTuple

import numpy as np

from skovo._fitting.algebra import apply, solve_normal
from skovo._fitting.curve import CurveProblem
from skovo._fitting.problem import ROUNDING, magnitudes, order_statistic
from skovo._fitting.projection import Basis, basis_at
from skovo._typing import Array

# A residual this many scales out costs no more, be it a sentinel or NaN.
FARTHEST = 1e6
# Steps use a scale this much wider than the loss does, which converges sooner.
STEP_WIDTH = 1.5
# Reweightings of the linear parameters when a draw is screened.
SCREENING_ROUNDS = 3
# Start cautiously, since most starts are far off; give up once steps are negligible.
FIRST_DAMPING, MOST_DAMPING = 1e-2, 1e4
RAISE, LOWER = 10.0, 8.0
# A gain in log-likelihood below this is no evidence for anything.
SETTLED = 0.02
# Every so many iterations, the worse half of the moving candidates stops.
CULL_EVERY = 4
FEWEST_MOVING = 3


class Scored(NamedTuple):
    """Candidates and their losses."""

    thetas: Array
    losses: Array


class Swarm:
    """Screens and refines candidates for one problem."""

    def __init__(self, problem: CurveProblem, linear: Array) -> None:
        self.problem, self.linear = problem, linear
        self.curved = np.setdiff1d(np.arange(problem.n_free), linear)
        target = problem.target
        self.floor = ROUNDING * np.median(np.abs(target)) + np.finfo(float).tiny ** 0.5
        # Before any fit, only rows that stand far out in y are doubted.
        deviations = np.abs(target - np.median(target))
        bulk = np.quantile(deviations, 0.8, method="lower") or deviations.mean() or 1.0
        self.calm = _weights(deviations[None], np.full((1, 1), 3 * bulk))

    def score(self, thetas: Array) -> Scored:
        """Return the candidates with their losses."""
        return Scored(thetas, self._loss(magnitudes(self.problem.residuals(thetas))))

    def screen(self, thetas: Array, rng: np.random.Generator) -> Scored:
        """Score candidates after solving robustly for their linear parameters."""
        if not len(self.linear):
            return self.score(thetas)
        target, basis = self.problem.target, basis_at(self.problem, thetas, self.linear)
        # Leaving rows out at random lets some candidates escape any leverage point.
        weights = self.calm * (rng.random((len(thetas), len(target))) < 0.8)
        for _ in range(SCREENING_ROUNDS):
            sizes = magnitudes(basis.values(basis.solve(target, weights)) - target)
            weights = _weights(sizes, STEP_WIDTH * self._scale(sizes))
        return self.score(self._project(thetas, basis, weights))

    def refine(self, thetas: Array, iterations: int, protected: int) -> Scored:
        """Descend from each θ. The first ``protected`` are never culled."""
        problem, linear, curved = self.problem, self.linear, self.curved
        final = thetas.copy()
        moving = np.arange(len(thetas))
        values = problem.predictions(thetas)
        columns = self._columns(basis_at(problem, thetas, linear))
        damping = np.full(len(thetas), FIRST_DAMPING)
        layout = np.concatenate([linear, curved])
        for iteration in range(1, iterations + 1):
            residuals = values - problem.target
            sizes = magnitudes(residuals)
            scale = STEP_WIDTH * self._scale(sizes)
            weights = _weights(sizes, scale)
            slopes = (
                np.hstack([columns, problem.slopes(thetas, values, curved)])
                if len(curved)
                else columns
            )
            trials = thetas.copy()
            trials[:, layout] -= self._step(
                thetas[:, layout], slopes, residuals, weights, damping, layout
            )
            trials = np.minimum(np.maximum(trials, problem.lower), problem.upper)
            trial_columns = columns
            if len(linear):
                basis = basis_at(problem, trials, linear)
                trials, trial_columns = (
                    self._project(trials, basis, weights),
                    self._columns(basis),
                )
            trial_values = problem.predictions(trials)
            trial_sizes = magnitudes(trial_values - problem.target)
            cost = _cost(sizes, scale)
            gain = cost - _cost(trial_sizes, scale)
            better = gain > 0
            thetas = np.where(better[:, None], trials, thetas)
            values = np.where(better[:, None], trial_values, values)
            columns = np.where(better[:, None, None], trial_columns, columns)
            final[moving] = thetas
            settled = (np.abs(gain) < SETTLED) & (damping < FIRST_DAMPING) | (
                damping > MOST_DAMPING
            )
            damping = np.where(better, damping / LOWER, damping * RAISE)
            going = ~settled
            if iteration % CULL_EVERY == 0:
                outlook = (
                    cost
                    + len(problem.target) * np.log(scale[:, 0])
                    - CULL_EVERY * np.maximum(gain, 0)
                )
                rank = np.argsort(np.argsort(outlook))
                going &= (rank < max(len(moving) // 2, FEWEST_MOVING)) | (
                    moving < protected
                )
            if not going.all():
                moving, thetas, values, columns, damping = (
                    part[going] for part in (moving, thetas, values, columns, damping)
                )
                if not len(moving):
                    break
        return self.score(final)

    def _step(
        self,
        thetas: Array,
        slopes: Array,
        residuals: Array,
        weights: Array,
        damping: Array,
        layout: Array,
    ) -> Array:
        weighted = slopes * weights[:, None]
        gradient = apply(weighted, np.where(weights > 0, residuals, 0.0))
        lower, upper = self.problem.lower[layout], self.problem.upper[layout]
        free = np.where(gradient > 0, thetas > lower, thetas < upper)
        gram = weighted @ slopes.transpose(0, 2, 1) * (free[:, None] & free[:, :, None])
        damped = np.arange(len(layout)) >= len(self.linear)
        return solve_normal(gram, gradient * free, damping[:, None] * damped)

    def _columns(self, basis: Basis) -> Array:
        return basis.columns / basis.units[:, :, None]

    def _project(self, thetas: Array, basis: Basis, weights: Array) -> Array:
        problem, thetas = self.problem, thetas.copy()
        thetas[:, self.linear] = basis.origin + basis.units * basis.solve(
            problem.target, weights
        )
        return np.minimum(np.maximum(thetas, problem.lower), problem.upper)

    def _scale(self, sizes: Array) -> Array:
        return np.maximum(order_statistic(sizes, self.problem.majority), self.floor)[
            :, None
        ]

    def _loss(self, sizes: Array) -> Array:
        scale = self._scale(sizes)
        return _cost(sizes, scale) + sizes.shape[1] * np.log(scale[:, 0])


def _weights(sizes: Array, scale: Array) -> Array:
    ratios = sizes / scale
    return np.where(ratios < FARTHEST, 1 / (1 + ratios * ratios), 0.0)


def _cost(sizes: Array, scale: Array) -> Array:
    ratios = np.fmin(sizes / scale, FARTHEST)
    return np.log(1 + ratios * ratios).sum(axis=1)
