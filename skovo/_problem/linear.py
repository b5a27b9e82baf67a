"""The linear model as a `Problem`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.optimize import OptimizeResult, lsq_linear

from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import LOOSE
from skovo._optimize.subproblem import PIVOTS_PER_COLUMN
from skovo._problem.data import Data
from skovo._problem.design import Design
from skovo._problem.layout import LinearLayout
from skovo._problem.majorities import may_lack_rows, restore_majorities
from skovo._problem.problem import NO_GAIN, Problem
from skovo._problem.sampling import SIZING_ROWS, thin
from skovo._problem.standardisation import power_of_two
from skovo._utils.linalg import (
    blocks,
    column_lengths,
    grams,
    qr_triangle,
    row_squares,
    solve_normal,
    split_directions,
    take_rows,
)
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# Normal equations square the condition number; past this we factor the rows instead.
WORST_GRAM = 1e-7
# The design is whitened, so a direction this weak has lost all of its rows.
VANISHED = 1e-11
# One more pass restores the digits lost in a step that shrank the sum by this much.
DISTANT_START = 1e-4
# A row of a rare category is at least this many times as long as a usual one.
RARE_LENGTH = 4.0
# Standardised features are of size 1, and good to a few more decimals than this.
FEATURE_DECIMALS = 9


class LinearProblem(Problem):
    """Residuals A θ − b."""

    is_linear = True

    def __init__(self, data: Data, design: Design, starts: Array) -> None:
        super().__init__(data, design.standardisation, (design.lower, design.upper))
        self.matrix = design.matrix
        if np.any(design.fixed_part):
            self.target = self.target - design.fixed_part / self.y_unit * self.roots
        if data.is_weighted:
            self.matrix *= self.roots[:, None]
        if design.penalty is not None:
            weight_unit = self.unit / self.y_unit
            self.penalty = design.penalty / (weight_unit * np.sqrt(self.n_rows))
        if design.unseen is not None:
            self.unseen = design.unseen * (self.unit / self.y_unit)
        self.coordinates, self.axes = design.coordinates, design.axes
        self.unidentified, self.inflation = design.unidentified, design.inflation
        self.starts = self.coordinates.from_params(starts)

    @cached_property
    def layout(self) -> LinearLayout:
        features = self.matrix @ self.axes
        features /= self.roots[:, None]
        # Rounding restores the ties and zeros that whitening blurred.
        features = np.round(features, FEATURE_DECIMALS)
        return LinearLayout(self.matrix, features, self.target, self.majority)

    @cached_property
    def lengths(self) -> Array:
        return np.sqrt(row_squares(self.matrix))

    @property
    def n_decided(self) -> int:
        return self.n_free if self.penalty is None else self._n_unshrunk

    @cached_property
    def _n_unshrunk(self) -> int:
        every = np.ones(self.n_rows, dtype=bool)
        # Only the design matters here, so a y too large to square does no harm.
        fit = self.least_squares(np.zeros(self.n_free), every)
        return max(self.n_rows - fit.dof, 1)

    def with_penalty_as_rows(self, weights: Array) -> tuple[Problem, Array]:
        if self.penalty is None:
            return self, weights
        twin, count = self.uncached_copy(), len(self.penalty)
        twin.matrix, twin.penalty = np.vstack([self.matrix, self.penalty_rows]), None
        twin.target = np.append(self.target, np.zeros(count))
        # The penalty's rows get the geometric mean weight, so rescaling changes no fit.
        logs = np.log(np.where(weights > 0, weights, 1.0)).sum(axis=1)
        usual = np.exp(logs / np.maximum(np.count_nonzero(weights, axis=1), 1))
        return twin, np.hstack([weights, usual[:, None].repeat(count, axis=1)])

    def rows_with_leverage(self) -> Array:
        return self.rare_rows() if self.has_many_rows else np.arange(self.n_rows)

    def rare_rows(self) -> Array:
        usual = np.median(thin(self.lengths, SIZING_ROWS))
        return np.flatnonzero(self.lengths > RARE_LENGTH * usual)

    def recentred(
        self, theta: Array, kept: Array, fit: Fit | None = None
    ) -> Array | None:
        fit = fit or self.least_squares(theta, kept)
        return restore_majorities(self, self.lengths, fit, theta)

    def recentred_at(self, theta: Array, order: int) -> Array | None:
        if not may_lack_rows(self, theta, order):
            return None
        return self.recentred(theta, closest_rows(self.residuals(theta), order))

    def optimality(self, result: OptimizeResult) -> float:
        active = self.subset(result.active)
        gradient = result.multipliers * active.residuals(result.x) @ active.matrix
        if self.penalty is not None:
            gradient += (
                result.multipliers.sum() * self.penalty @ result.x @ self.penalty
            )
        remainder = gradient + result.upper_multipliers - result.lower_multipliers
        return float(np.hypot.reduce(remainder @ self.coordinates.inverse, initial=0))

    def predictions(self, theta: Array) -> Array:
        return theta @ self.matrix.T

    def jacobian(self, theta: Array, rows: Array) -> Array:
        return self.matrix

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        is_all = len(variables) == self.n_free
        return self.matrix.T if is_all else self.matrix.T[variables]

    def linearise(self, thetas: Array) -> tuple[Array, Array]:
        return self.residuals(thetas), self.matrix

    def weighted_fits(
        self,
        thetas: Array,
        weights: Array,
        iterations: int,
        held: Array | None = None,
        tol: float = NO_GAIN,
    ) -> tuple[Array, Array, Array]:
        if held is not None or self.is_bounded:
            return super().weighted_fits(thetas, weights, iterations, held, tol)
        thetas = self.refits(thetas, weights)
        return thetas, *self.linearise(thetas)

    def refits(self, thetas: Array, weights: Array) -> Array:
        """Return the fit for each row of ``weights``, moved into the box."""
        problem, weights = self.with_penalty_as_rows(weights)
        residuals, matrix = problem.linearise(thetas)
        moments = (weights * residuals) @ matrix
        return self.clip(thetas - solve_normal(grams(matrix, 1.0 * weights), moments))

    def column_sizes(self, fit: Fit) -> Array:
        return np.ones(self.n_free)

    def subset(self, rows: Array) -> "LinearProblem":
        part = self.uncached_copy()
        part._take_rows(rows)
        part.matrix = take_rows(self.matrix, rows)
        return part

    def reweighted(self, factors: Array, shift: Array | float = 0.0) -> "LinearProblem":
        twin = self.uncached_copy()
        twin._reweigh(factors, shift)
        twin.matrix = self.matrix * factors[:, None]
        if self.penalty is not None:
            twin.penalty = self.penalty * np.exp(np.log(factors).mean())
        return twin

    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        gram, moments, before = 0.0, 0.0, 0.0
        for rows, target in self._parts(mask):
            errors = rows @ theta - target
            gram += rows.T @ rows
            moments += errors @ rows
            before += errors @ errors
        eigenvalues, directions = np.linalg.eigh(gram)
        if eigenvalues[0] > WORST_GRAM * eigenvalues[-1]:
            cov_factor, null = directions / np.sqrt(eigenvalues), directions[:, :0]
            factor = (directions * np.sqrt(eigenvalues)).T
            projection = moments @ cov_factor
            step = cov_factor @ projection
        else:
            joint = qr_triangle(
                np.column_stack([rows, rows @ theta - target])
                for rows, target in self._parts(mask)
            )
            factor, projection = joint[:, :-1], joint[:, -1]
            # A huge column must not hide the others, nor a vanished one be blown up.
            lengths = np.maximum(column_lengths(factor), np.sqrt(mask.sum()))
            cov_factor, null = split_directions(factor, VANISHED, lengths)
            step = cov_factor @ (projection @ (factor @ cov_factor))
        reached = theta - step
        if np.any(reached < self.lower) or np.any(reached > self.upper):
            reached = self._bounded(factor, factor @ theta - projection)
        residuals = self.residuals(reached)
        inside = residuals[mask]
        rss = float(inside @ inside)
        if tol < LOOSE and rss < DISTANT_START * before:
            return self.least_squares(reached, mask)
        shrunk = round(float(np.square(self.penalty_rows @ cov_factor).sum()))
        return Fit(
            reached, mask, residuals, self.matrix, cov_factor, null, rss, shrunk=shrunk
        )

    def polish(self, fit: Fit) -> Fit:
        # On many rows a fit starts from a sample's, so near that no digits were lost.
        return fit if self.has_many_rows else super().polish(fit)

    def _parts(self, mask: Array) -> Iterator[tuple[Array, Array]]:
        for block in blocks(*self.matrix.shape):
            (chosen,) = mask[block].nonzero()
            yield (
                self.matrix[block].take(chosen, axis=0),
                self.target[block].take(chosen),
            )
        if self.penalty is not None:
            yield self.penalty_rows, np.zeros(len(self.penalty))

    def _bounded(self, factor: Array, target: Array) -> Array:
        # The solver's tolerance is absolute; powers of two rescale without rounding.
        height = power_of_two(np.abs(target).max() or 1.0)
        lengths = column_lengths(factor)
        lengths = power_of_two(np.maximum(lengths, VANISHED * np.median(lengths)))
        units = height / lengths
        solved = lsq_linear(
            factor / lengths,
            target / height,
            (self.lower / units, self.upper / units),
            method="bvls",
            tol=1e-15,
            max_iter=PIVOTS_PER_COLUMN * len(units),
        )
        theta = np.clip(solved.x * units, self.lower, self.upper)
        on_bound = np.where(solved.active_mask < 0, self.lower, self.upper)
        return np.where(solved.active_mask == 0, theta, on_bound)
