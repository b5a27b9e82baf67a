"""Robust Levenberg–Marquardt descents of many candidate curves in one batch.

The loss is the Cauchy likelihood with each candidate's own scale. Like the order value
it ignores how far off an outlier is. Unlike it, it rewards every row explained, so a
flat line through the baseline doesn't tie with a curve that also fits the peak.
"""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import matvec, solve_normal
from skovo._problem.batch import hold_at_bounds
from skovo._problem.curve import CurveProblem
from skovo._problem.problem import ROUNDING
from skovo._problem.ranks import distinct_best, magnitudes, order_statistic
from skovo._search.projection import Basis, basis_at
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
# Candidates within this log-likelihood of each other are as good as each other.
TIE = 0.5
# Every so many iterations the worse half stops, which keeps the candidates varied.
CULL_EVERY, FEWEST_MOVING = 4, 3
# Steps of a fit to given rows: half on those, and half on its closest majority.
CONCENTRATING_ROUNDS = 6


class Scored(NamedTuple):
    """Candidates and their losses."""

    thetas: Array
    losses: Array


class _State(NamedTuple):
    """Candidates, their predictions, and their slopes in the linear parameters."""

    thetas: Array
    values: Array
    columns: Array

    def take(self, trial: "_State", better: Array) -> None:
        for old, new in zip(self, trial, strict=True):
            old[better] = new[better]


class RobustDescent:
    """Screens and refines candidates for one problem.

    ``linear`` lists the variables in which the curve is linear, and ``focus`` has
    values of x at a feature that earlier fits have missed.
    """

    def __init__(
        self, problem: CurveProblem, linear: Array, focus: Array | None
    ) -> None:
        self.problem, self.linear, self.focus = problem, linear, focus
        self.curved = np.setdiff1d(np.arange(problem.n_free), linear)
        self.variable_order = np.argsort(np.concatenate([linear, self.curved]))
        target = problem.target
        self.floor = ROUNDING * np.median(np.abs(target)) + np.finfo(float).tiny ** 0.5
        # Before any fit, only rows that stand far out in y are doubted.
        deviations = np.abs(target - np.median(target))
        ordinary = deviations[~problem.layout.is_sentinel]
        bulk = np.quantile(ordinary, 0.8, method="lower") or ordinary.mean() or 1.0
        if focus is not None:
            # The rows that stand out are the very ones to explain.
            bulk = ordinary.max() or bulk
        self.first_weights = _weights(deviations[None], np.full((1, 1), 3 * bulk))

    def score(self, thetas: Array) -> Scored:
        """Return the candidates with their losses."""
        return Scored(thetas, self._loss(magnitudes(self.problem.residuals(thetas))))

    def screen(self, thetas: Array, rng: np.random.Generator) -> Scored:
        """Score candidates after solving robustly for their linear parameters."""
        if not len(self.linear):
            return self.score(thetas)
        target, basis = self.problem.target, basis_at(self.problem, thetas, self.linear)
        # Leaving rows out at random lets some candidates escape any leverage point.
        weights = self.first_weights * (rng.random((len(thetas), len(target))) < 0.8)
        for _ in range(SCREENING_ROUNDS):
            sizes = magnitudes(basis.values(basis.solve(target, weights)) - target)
            weights = _weights(sizes, STEP_WIDTH * self._scale(sizes))
        return self.score(self._project(thetas, basis, weights))

    def refine(self, thetas: Array, iterations: int, quorum: int | None) -> Scored:
        """Descend from each θ, the first for as long as it gains.

        Stop early once ``quorum`` candidates have tied for the lead.
        """
        final, losses = thetas.copy(), np.full(len(thetas), np.inf)
        moving = np.arange(len(thetas))
        state = self._visit(thetas, None)
        damping = np.full(len(thetas), FIRST_DAMPING)
        for iteration in range(1, iterations + 1):
            sizes = magnitudes(state.values - self.problem.target)
            scale = STEP_WIDTH * self._scale(sizes)
            weights, cost = _weights(sizes, scale), _cost(sizes, scale)
            trial = self._visit(self._step(state, weights, damping), weights)
            gain = cost - _cost(magnitudes(trial.values - self.problem.target), scale)
            better = gain > 0
            state.take(trial, better)
            final[moving] = state.thetas
            gained = np.fmax(gain, 0.0)
            losses[moving] = cost - gained + sizes.shape[1] * np.log(scale[:, 0])

            settled = (np.abs(gain) < SETTLED) & (damping < FIRST_DAMPING)
            going = ~settled & (damping < MOST_DAMPING)
            damping = np.where(better, damping / LOWER, damping * RAISE)
            if iteration % CULL_EVERY == 0:
                forecast = losses[moving] - CULL_EVERY * gained
                rank = np.argsort(np.argsort(forecast))
                going &= (rank < max(len(moving) // 2, FEWEST_MOVING)) | (moving == 0)
            tied = np.count_nonzero(losses < losses.min() + TIE)
            if not going.any() or (quorum and tied >= quorum and gained.max() < TIE):
                break
            if not going.all():
                moving, damping = moving[going], damping[going]
                state = _State(*(part[going] for part in state))
        return self.score(final)

    def fits_to_all(self, thetas: Array) -> Array:
        """Return the two θ that suit all rows best, once their linear parts do.

        A robust loss prefers the quiet rows, which may hold none of the signal.
        """
        problem, ordinary = self.problem, ~self.problem.layout.is_sentinel
        if len(self.linear):
            basis = basis_at(problem, thetas, self.linear)
            thetas = self._project(thetas, basis, 1.0 * ordinary[None])
        sums = np.sum(magnitudes(problem.residuals(thetas))[:, ordinary] ** 2, axis=1)
        return thetas[distinct_best(sums, 2, 0.0)]

    def concentrate(self, theta: Array, masks: Array) -> Array:
        """Fit each mask of rows from θ, then refit to the closest majority."""
        problem = self.problem
        weights = masks * self.first_weights
        state = self._visit(np.tile(theta, (len(masks), 1)), weights)
        damping = np.full(len(masks), FIRST_DAMPING)
        for iteration in range(CONCENTRATING_ROUNDS):
            sizes = magnitudes(state.values - problem.target)
            if iteration >= CONCENTRATING_ROUNDS // 2:
                weights = 1.0 * (sizes <= self._scale(sizes))
            trial = self._visit(self._step(state, weights, damping), weights)
            before, after = (
                np.where(
                    weights > 0, weights * (values - problem.target) ** 2, 0.0
                ).sum(axis=1)
                for values in (state.values, trial.values)
            )
            state.take(trial, after < before)
            damping = np.where(after < before, damping / LOWER, damping * RAISE)
        return state.thetas

    def _visit(self, thetas: Array, weights: Array | None) -> _State:
        """Evaluate at each θ, first solving for its linear part if given weights."""
        problem = self.problem
        if not len(self.linear):
            columns = np.empty((len(thetas), 0, problem.n_rows))
            return _State(thetas.copy(), problem.predictions(thetas), columns)
        basis = basis_at(problem, thetas, self.linear)
        thetas = (
            thetas.copy() if weights is None else self._project(thetas, basis, weights)
        )
        return _State(
            thetas, problem.predictions(thetas), basis.columns / basis.units[:, :, None]
        )

    def _step(self, state: _State, weights: Array, damping: Array) -> Array:
        """Return each θ after a reweighted step, damped in its nonlinear part."""
        problem, slopes = self.problem, state.columns
        if len(self.curved):
            curved = problem.slopes(state.thetas, state.values, self.curved)
            slopes = np.concatenate([slopes, curved], axis=1)[:, self.variable_order]
        weighted = slopes * weights[:, None]
        gradient = matvec(
            weighted, np.where(weights > 0, state.values - problem.target, 0.0)
        )
        gram = weighted @ slopes.transpose(0, 2, 1)
        gram, gradient = hold_at_bounds(problem, state.thetas, gram, gradient)
        damped = damping[:, None] * (self.variable_order >= len(self.linear))
        return problem.clip(state.thetas - solve_normal(gram, gradient, damped))

    def _project(self, thetas: Array, basis: Basis, weights: Array) -> Array:
        thetas = thetas.copy()
        coefficients = basis.solve(self.problem.target, weights)
        thetas[:, self.linear] = basis.origin + basis.units * coefficients
        return self.problem.clip(thetas)

    def _scale(self, sizes: Array) -> Array:
        edges = order_statistic(sizes, self.problem.majority)
        return np.maximum(edges, self.floor)[:, None]

    def _loss(self, sizes: Array) -> Array:
        scale = self._scale(sizes)
        return _cost(sizes, scale) + sizes.shape[1] * np.log(scale[:, 0])


def _weights(sizes: Array, scale: Array) -> Array:
    ratios = sizes / scale
    return np.where(ratios < FARTHEST, 1 / (1 + ratios * ratios), 0.0)


def _cost(sizes: Array, scale: Array) -> Array:
    ratios = np.fmin(sizes / scale, FARTHEST)
    return np.log(1 + ratios * ratios).sum(axis=1)
