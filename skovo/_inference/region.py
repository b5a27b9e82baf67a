"""The confidence region of a curve (Bates and Watts, 1988, chapter 6).

With S(θ) the sum of squares and s the noise, it holds the θ at which

    τ(θ) = √(S(θ) − S(θ̂)) / s ≤ t.

Unlike estimate ± t × error, it follows the bends of the model, and is the same in any
parametrisation. Where the covariance is a sandwich, τ is rescaled to agree with it near
the fit (Chandler and Bate, 2007).
"""

from copy import copy
from functools import cached_property

import numpy as np

from skovo._inference.transformation import Factors, Transformation, nearest
from skovo._optimize.least_squares.projection import basis_at
from skovo._problem.curve import BuiltInProblem, CurveProblem
from skovo._utils.linalg import RIDGE, matvec, row_squares, unit_rows
from skovo._utils.numerics import HALF_DIGITS, zero_non_finite
from skovo._utils.ranks import evenly
from skovo._utils.types import Array

# A variable's unit is never less than this fraction of its standard error.
LEAST_UNIT = 1e-3
# A variable that has gone this many units, or factors, is unbounded.
UNBOUNDED_FROM = np.log(1e6)
# The delta method will do if it errs by this fraction, this many standard deviations
# out, at this many rows.
TRIED_REACH, BEND, TRIED_ROWS = 2.0, 0.25, 8
# Curves this many times steeper may lie in another basin.
STEEPER = 5.0
# This many times past the limit at which a fit would stop, a curve is a pure step.
STEP_REACH = 3.0
# A peak is a needle if this many of its widths fit in the range, and one between two x.
NEEDLES_PER_RANGE = 30
# A step beside an x is this fraction of the gap away, and this many times steeper.
BESIDE, SHARPER = 0.005, 25.0


class Region:
    """The first start of ``problem`` is its least-squares fit; the others are guesses.

    ``factor`` is a factor of the covariance, and ``noise`` the standard deviation that
    gives each variable its error.
    """

    def __init__(self, problem: CurveProblem, factor: Array, noise: Array) -> None:
        self.theta = theta = problem.starts[0]
        # An amplitude may have to change by many factors, which no step would manage.
        self.problem = problem.with_linear(theta[None])
        self.factor, self.noise, self.errors = factor, noise, problem.residuals(theta)
        self.stderr = stderr = np.hypot.reduce(factor, axis=1, initial=0.0)
        lower, upper = problem.box
        sides = np.where(np.isfinite(lower), 1.0, -1.0)
        origins = np.where(sides > 0, lower, upper)
        has_bound = np.isfinite(origins) & (theta != origins)
        origins = np.where(has_bound, origins, 0.0)
        # Where a curve is a step, the standard errors are no guide to a first move.
        sizes = np.maximum(np.abs(theta), 1.0)
        unit = np.where(stderr > 0, np.clip(sizes, LEAST_UNIT * stderr, stderr), sizes)
        unit = np.where(has_bound, np.abs(theta - origins), unit)
        factors = Factors(has_bound, origins, sides, unit)
        self.transformation = Transformation(theta, factors, lower, upper)
        traits, free = problem.traits, problem.free
        # The variables, if any, for where and how abruptly a built-in curve changes.
        self.is_place = free == traits.parts.place
        self.is_steepness = free == traits.parts.steepness

    @cached_property
    def _linear_changes(self) -> Array:
        """The change of the curve along each column of the factor."""
        every = np.arange(self.problem.n_rows)
        return zero_non_finite(self.problem.jacobian(self.theta, every) @ self.factor)

    @cached_property
    def is_straight(self) -> bool:
        """Whether the curve is about linear, out to the ends of each variable."""
        if len(self._metric[1]) < len(self.theta):
            return False
        # The ways to the ends of the band, at some rows, catch what those would miss.
        rows = evenly(self.problem.n_rows, TRIED_ROWS)
        ways = np.vstack(
            [self.factor, self._linear_changes[self.problem.sequence[rows]]]
        )
        ways = TRIED_REACH * unit_rows(np.vstack([ways, -ways]))
        thetas = self.problem.clip(self.theta + ways @ self.factor.T)
        misses = self._whitened(
            self.problem.residuals(thetas) - self.errors - ways @ self._linear_changes.T
        )
        return bool(np.linalg.norm(misses, axis=1).max() < BEND * TRIED_REACH)

    @cached_property
    def seeds(self) -> Array:
        """Curves all over the range of x, which may fit without being near."""
        guesses = self.problem.starts[1:]
        if not len(guesses):
            return guesses
        far_off = self.transformation.to_theta(
            np.outer([-1, 1], self.is_place) * UNBOUNDED_FROM / 2
        )
        steep = self.steepened(np.vstack([self.theta, guesses]), STEEPER)
        return np.vstack([guesses, far_off, steep])

    def steepening(self, factor: float) -> Array:
        """Return what multiplies θ to make a curve steeper, if it has a steepness."""
        return np.where(self.is_steepness, 1 / factor if self._has_width else factor, 1)

    def steepened(self, thetas: Array, factor: float) -> Array:
        """Return the curves made steeper by this factor."""
        return self.problem.clip(thetas * self.steepening(factor))

    def within_limits(self, t: float) -> "Region":
        """Return the region whose plateaus and heights stop where those of a fit do.

        Beyond the last x, the curves that fit may otherwise go to any height at all. So
        may a peak that fits between two x, and needles like that are left out.
        """
        problem, x, twin = self.problem, self.problem.positions, copy(self)
        if not isinstance(problem, BuiltInProblem) or x is None:
            return self
        reach = t * np.median(self.noise) / problem.roots * np.array([[-1], [1]])
        y = (problem.target / problem.roots + reach).ravel()
        limits = problem.limits(np.tile(x, 2), y, 1.0)
        is_linear = np.isin(np.arange(len(self.theta)), problem.linear)
        lower, upper = np.where(is_linear, limits, problem.box)
        needle = np.ptp(x) / min(len(np.unique(x)), NEEDLES_PER_RANGE)
        is_width = [problem.traits.roles[j].is_peak_width for j in problem.free]
        narrowest = np.where(is_width, np.minimum(self.theta / 2, needle), -np.inf)
        twin.problem = problem.within(np.maximum(lower, narrowest), upper)
        twin.transformation = self.transformation._replace(
            lower=twin.problem.lower, upper=twin.problem.upper
        )
        return twin

    @cached_property
    def _metric(self) -> tuple[Array, Array, float]:
        """The Jacobian's directions, the noise in each, and that in any other."""
        directions, sizes, _ = np.linalg.svd(self._linear_changes, full_matrices=False)
        count = min(
            np.count_nonzero(sizes > HALF_DIGITS * sizes.max(initial=0)),
            len(self.theta),
        )
        return directions[:, :count], sizes[:count], float(np.median(self.noise))

    def _whitened(self, changes: Array) -> Array:
        """Return changes of the curve in units of τ, whatever gave the covariance."""
        directions, sizes, usual = self._metric
        along = changes @ directions * (1 / sizes - 1 / usual)
        return changes / usual + along @ directions.T

    def distances(self, thetas: Array) -> Array:
        """Return τ at each θ."""
        sums = row_squares(self._whitened(self.problem.residuals(thetas)))
        return np.sqrt(np.maximum(sums - np.sum(self._whitened(self.errors) ** 2), 0.0))

    def ellipsoids(self, thetas: Array) -> tuple[Array, Array, Array]:
        """Solve for the linear variables; return θ, its distance, and their axes.

        A move along an axis adds 1 to the square of the distance.
        """
        problem, linear = self.problem, self.problem.linear
        centers = thetas.copy()
        axes = np.zeros((len(thetas), len(linear), thetas.shape[1]))
        if len(linear):
            basis = basis_at(problem.predictions, problem.box, thetas, linear)
            columns = zero_non_finite(self._whitened(basis.columns))
            lengths = np.linalg.norm(columns, axis=2, keepdims=True)
            columns = zero_non_finite(columns / lengths)
            sizes, turns = np.linalg.eigh(columns @ columns.swapaxes(1, 2))
            # Rows of this factor have the units of the variables, and columns are axes.
            cov_factor = turns / np.sqrt(np.maximum(sizes, RIDGE))[:, None]
            misses = self._whitened(problem.target - basis.base)
            along = matvec(cov_factor.swapaxes(1, 2), matvec(columns, misses))
            cov_factor = zero_non_finite(cov_factor * basis.units[..., None] / lengths)
            centers[:, linear] = basis.origin + matvec(cov_factor, along)
            axes[:, :, linear] = cov_factor.swapaxes(1, 2)
        centers = problem.clip(centers)
        return centers, self.distances(centers), axes

    @property
    def _has_width(self) -> bool:
        return self.problem.traits.parts.has_width

    @cached_property
    def _steepness_of_a_step(self) -> float | None:
        """The rate or the width from which a curve is a pure step at the data."""
        traits, x = self.problem.traits, self.problem.positions
        if not self.is_steepness.any() or traits.limits is None or x is None:
            return None
        limits = traits.limits(x, self.problem.y, STEP_REACH)[traits.parts.steepness]
        return float(limits[0 if self._has_width else 1])

    def is_a_step(self, theta: Array) -> bool:
        """Say whether a curve is steeper than the fit, and a pure step at the data."""
        if (limit := self._steepness_of_a_step) is None:
            return False
        size, fitted = np.abs([theta, self.theta])[:, self.is_steepness.argmax()]
        if self._has_width:
            return bool(size < min(limit, fitted))
        return bool(size > max(limit, fitted))

    def steps_beside(self, rows: Array) -> Array:
        """Return abrupt curves that change just before and just after these rows."""
        limit, x = self._steepness_of_a_step, self.problem.positions
        if limit is None or x is None or not self.is_place.any() or not np.ptp(x[rows]):
            return np.empty((0, len(self.theta)))
        step = np.where(self.is_steepness, np.copysign(limit, self.theta), self.theta)
        levels = np.unique(x[rows])
        places = levels[:-1, None] + np.diff(levels)[:, None] * [BESIDE, 1 - BESIDE]
        steps = np.where(self.is_place, places.reshape(-1, 1), step)
        return self.with_best_placed(self.steepened(steps, SHARPER))

    def with_best_placed(self, steep: Array) -> Array:
        """Return the curves, then each moved to fit best at its own steepness.

        A step may fit only with a row part of the way up it.
        """
        held = np.broadcast_to(self.is_steepness, steep.shape)
        return np.vstack([steep, self.nearest(steep, held)])

    def nearest(self, starts: Array, held: Array) -> Array:
        """Descend from each start towards the fitted curve, with ``held`` variables."""
        stack, each = self.problem.stack, np.arange(len(starts))
        return nearest(stack, self.transformation, starts, held, each)[0]
