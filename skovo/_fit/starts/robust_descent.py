"""Screen and refine many candidate curves by a robust loss.

The loss is the Cauchy likelihood with each candidate's own scale. Like the order value
it ignores how far off an outlier is. Unlike it, it rewards every row explained, so a
flat line through the baseline doesn't tie with a curve that also fits the peak.
"""

from typing import NamedTuple

import numpy as np

from skovo._optimize.concentration import concentrate
from skovo._optimize.least_squares.batched import (
    CAUTIOUS,
    WIDTH,
    Descents,
    Stack,
    cauchy_terms,
    cauchy_weights,
)
from skovo._optimize.least_squares.projection import Basis, basis_at
from skovo._problem.curve import CurveProblem
from skovo._problem.edges import placed
from skovo._utils.lockstep import shared
from skovo._utils.numerics import FEW_ROUNDS, magnitudes, nan_last
from skovo._utils.ranks import distinct_best, order_statistic
from skovo._utils.types import Array

# A candidate stops at a step that gains less log-likelihood than this.
SEARCH_TOLERANCE = 0.02
# Candidates within this log-likelihood of each other are as good as each other.
TIE = 0.5
# Every so many iterations the worse half stops, which keeps the candidates varied.
CULL_EVERY, FEWEST_MOVING = 4, 3


class Scored(NamedTuple):
    """Candidates and their losses."""

    thetas: Array
    losses: Array


def joined(parts: list[Scored]) -> Scored:
    return Scored(*map(np.concatenate, zip(*parts, strict=True)))


@shared
def _raced(
    thetas: Array, stack: Stack, *, count: int, order: int, iterations: int, quorum: int
) -> Array:
    """Run races of ``count`` descents each, and return the θ that they reach."""
    fits = Descents(thetas, stack, tol=SEARCH_TOLERANCE, order=order, damping=CAUTIOUS)
    going = fits.going.reshape(-1, count)
    losses, gains = fits.losses.reshape(-1, count), fits.gains.reshape(-1, count)
    for iteration in range(1, iterations + 1):
        moving = going.copy()
        fits.step()
        if iteration % CULL_EVERY == 0:
            forecasts = np.where(moving, nan_last(losses - CULL_EVERY * gains), np.nan)
            ranks = forecasts.argsort(kind="stable").argsort()
            spared = np.maximum(moving.sum(axis=1, keepdims=True) // 2, FEWEST_MOVING)
            going[:, 1:] &= ranks[:, 1:] < spared
        tied = np.sum(losses < losses.min(axis=1, keepdims=True) + TIE, axis=1)
        going[(tied >= quorum) & ~(moving & (gains >= TIE)).any(axis=1)] = False
        if not going.any():
            break
    return fits.thetas


@shared
def _concentrated(thetas: Array, stack: Stack, weights: Array, *, order: int) -> Array:
    fits = Descents(thetas, stack, weights, tol=SEARCH_TOLERANCE, damping=CAUTIOUS)
    return concentrate(fits.run(FEW_ROUNDS), order, FEW_ROUNDS)


class RobustDescent:
    """Screens and refines candidates for one problem.

    ``focus`` has values of x at a feature that earlier fits have missed.
    """

    def __init__(self, problem: CurveProblem, focus: Array | None) -> None:
        self.problem, self.focus = problem, focus
        # Before any fit, only rows that stand far out in y are doubted.
        deviations = np.abs(problem.target - np.median(problem.target))
        ordinary = deviations[~problem.layout.is_sentinel]
        bulk = np.quantile(ordinary, 0.8, method="lower") or ordinary.mean() or 1.0
        if focus is not None:
            # The rows that stand out are the very ones to explain.
            bulk = ordinary.max() or bulk
        self.first_weights = cauchy_weights(deviations, 3 * bulk)

    @property
    def order(self) -> int:
        """The order statistic that sets the scale of the loss."""
        return self.problem.majority

    def score(self, thetas: Array) -> Scored:
        """Return the candidates with their losses."""
        abs_residuals = magnitudes(self.problem.residuals(thetas))
        scales = self._scale(abs_residuals)
        sums = cauchy_terms(abs_residuals, scales).sum(axis=1)
        return Scored(thetas, sums + abs_residuals.shape[1] * np.log(scales[:, 0]))

    def screen(self, thetas: Array, rng: np.random.Generator) -> Scored:
        """Score candidates after solving robustly for their linear parameters."""
        if not len(self.problem.linear):
            return self.score(thetas)
        target, basis = self.problem.target, self._basis(thetas)
        # Leaving rows out at random lets some candidates escape any leverage point.
        weights = self.first_weights * (rng.random((len(thetas), len(target))) < 0.8)
        for _ in range(FEW_ROUNDS):
            abs_residuals = magnitudes(
                basis.values(basis.solve(target, weights)) - target
            )
            weights = cauchy_weights(abs_residuals, WIDTH * self._scale(abs_residuals))
        return self.score(self._project(thetas, basis, weights))

    def refine(self, thetas: Array, iterations: int, quorum: int | None) -> Scored:
        """Descend from each θ, the first for as long as it gains.

        Stop early once ``quorum`` candidates have tied for the lead.
        """
        thetas = _raced(
            thetas,
            self.problem.stack,
            count=len(thetas),
            order=self.order,
            iterations=iterations,
            quorum=quorum or len(thetas) + 1,
        )
        found = self.score(thetas)
        if len(self.problem.edges):
            best = nan_last(found.losses).argmin()
            theta = found.thetas[best]
            scale = self._scale(magnitudes(self.problem.residuals(theta[None]))).item()
            found.thetas[best] = placed(self.problem, theta, WIDTH * scale, True)
            found = self.score(found.thetas)
        return found

    def fits_to_all(self, thetas: Array) -> Array:
        """Return the two θ that suit all rows best, once their linear parts do.

        A robust loss prefers the quiet rows, which may hold none of the signal.
        """
        problem, ordinary = self.problem, ~self.problem.layout.is_sentinel
        if len(problem.linear):
            thetas = self._project(thetas, self._basis(thetas), 1.0 * ordinary[None])
        sums = np.sum(magnitudes(problem.residuals(thetas))[:, ordinary] ** 2, axis=1)
        return thetas[distinct_best(sums, 2, 0.0)]

    def from_subsets(self, theta: Array, masks: Array) -> Array:
        """Fit each mask of rows from θ, and concentrate on the closest majority."""
        problem, starts = self.problem, np.tile(theta, (len(masks), 1))
        weights = masks * self.first_weights
        return _concentrated(starts, problem.stack, weights, order=problem.majority)

    def _basis(self, thetas: Array) -> Basis:
        problem = self.problem
        return basis_at(problem.predictions, problem.box, thetas, problem.linear)

    def _project(self, thetas: Array, basis: Basis, weights: Array) -> Array:
        thetas = thetas.copy()
        solved = basis.solve(self.problem.target, weights)
        thetas[:, self.problem.linear] = basis.variables(solved)
        return self.problem.clip(thetas)

    def _scale(self, abs_residuals: Array) -> Array:
        edges = order_statistic(abs_residuals, self.problem.majority)
        return np.maximum(edges, self.problem.least_residual)[:, None]


class SquaresDescent(RobustDescent):
    """The same by least squares, for rows that hold no gross outliers."""

    order = 0

    def score(self, thetas: Array) -> Scored:
        abs_residuals = (
            magnitudes(self.problem.residuals(thetas)) + self.problem.least_residual
        )
        return Scored(
            thetas,
            abs_residuals.shape[1] * np.log(np.linalg.norm(abs_residuals, axis=1)),
        )

    def screen(self, thetas: Array, rng: np.random.Generator) -> Scored:
        if len(self.problem.linear):
            weights = np.ones((1, self.problem.n_rows))
            thetas = self._project(thetas, self._basis(thetas), weights)
        return self.score(thetas)
