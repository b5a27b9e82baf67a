"""The curves that fit the data: those within t deviations of the fitted one.

The distance between two curves is the length of their weighted difference at the data.
Unlike estimate ± t × error, the region follows the bends of the model, and is the same
in any parametrisation (Bates and Watts, 1988, chapter 6).
"""

from copy import copy
from functools import cached_property

import numpy as np

from skovo._least_squares.algebra import RIDGE, matvec, unit_rows
from skovo._least_squares.batched import Curves, Descents
from skovo._least_squares.projection import basis_at
from skovo._numerics import zero_non_finite
from skovo._problem.curve import CurveProblem
from skovo._problem.ranks import evenly
from skovo._typing import Array

# The steps of a descent, and the gain in log-likelihood at which it ends.
ITERATIONS, SETTLED = 10, 0.01
# After this many steps, only the best of the starts that compete goes on.
HEATS = 4
# A variable's unit is never less than this share of its standard error.
LEAST_UNIT = 1e-3
# A variable that has gone this many units, or factors, is unbounded.
FARTHEST = np.log(1e6)
# The tangent will do if, this many deviations out, the curve leaves it by this share.
TRIED_REACH, BEND, TRIED_ROWS = 2.0, 0.25, 8
# Curves this many times steeper may lie in another basin.
STEEPER = 5.0
# This many times past the limit at which a fit would stop, a curve is a pure step.
STEP_REACH = 3.0


class Region:
    """The residuals of ``problem`` are 0 at its first start; the others are guesses.

    ``factor`` is a root of the covariance, and ``noise`` the deviation that gives each
    variable its error. In the coordinates u, the usual valleys are straight. A variable
    with a bound, such as an EC50, moves by factors from that wall. Any other moves in
    standard errors at first, and by factors further out.
    """

    def __init__(self, problem: CurveProblem, factor: Array, noise: Array) -> None:
        self.theta = theta = problem.starts[0]
        # An amplitude may have to change by many factors, which no step would manage.
        self.problem = problem.with_linear(theta[None])
        self.factor, self.noise = factor, noise
        self.stderr = stderr = np.hypot.reduce(factor, axis=1, initial=0.0)
        lower, upper = problem.box
        self.sides = np.where(np.isfinite(lower), 1.0, -1.0)
        walls = np.where(self.sides > 0, lower, upper)
        self.has_wall = np.isfinite(walls) & (theta != walls)
        self.walls = np.where(self.has_wall, walls, 0.0)
        # Where a curve is a step, the standard errors are no guide to a first move.
        sizes = np.maximum(np.abs(theta), 1.0)
        unit = np.where(stderr > 0, np.clip(sizes, LEAST_UNIT * stderr, stderr), sizes)
        self.unit = np.where(self.has_wall, np.abs(theta - self.walls), unit)
        traits, free = problem.formula.traits, problem.formula.free
        # The variable that says how abruptly a built-in curve changes, if it has one.
        self.is_steepness = free == traits.parts.steepness

    @cached_property
    def _tangent(self) -> Array:
        """The change of the curve along each column of the factor."""
        every = np.arange(self.problem.n_rows)
        return zero_non_finite(self.problem.jacobian(self.theta, every) @ self.factor)

    @cached_property
    def is_straight(self) -> bool:
        """Whether the curve keeps to its tangent, out to the ends of each variable."""
        if len(self._metric[1]) < len(self.theta):
            return False
        # The ways to the ends of the band, at some rows, catch what those would miss.
        rows = evenly(self.problem.n_rows, TRIED_ROWS)
        ways = np.vstack([self.factor, self._tangent[self.problem.sequence[rows]]])
        ways = TRIED_REACH * unit_rows(np.vstack([ways, -ways]))
        thetas = self.problem.clip(self.theta + ways @ self.factor.T)
        misses = self._whitened(self.problem.residuals(thetas) - ways @ self._tangent.T)
        return bool(np.linalg.norm(misses, axis=1).max() < BEND * TRIED_REACH)

    @cached_property
    def seeds(self) -> Array:
        """Curves all over the range of x, which may fit without being near."""
        guesses, formula = self.problem.starts[1:], self.problem.formula
        if not len(guesses):
            return guesses
        is_place = formula.free == formula.traits.parts.place
        far_off = self.to_theta(np.outer([-1, 1], is_place) * FARTHEST / 2)
        steep = self.steepened(np.vstack([self.theta, guesses]), STEEPER)
        return np.vstack([guesses, far_off, steep])

    def steepened(self, thetas: Array, factor: float) -> Array:
        """Return the curves made steeper by this factor, if they have a steepness."""
        factors = np.where(self.is_steepness, factor, 1.0)
        return self.problem.clip(
            thetas / factors if self._has_width else thetas * factors
        )

    def within_limits(self, t: float) -> "Region":
        """Return the region whose plateaus and heights stop where those of a fit do.

        Beyond the last x, the curves that fit may otherwise go to any height at all.
        """
        problem, x, twin = self.problem, self.problem.positions, copy(self)
        if problem.formula.traits.limits is None or x is None:
            return self
        roots = 1.0 if problem.root_weights is None else problem.root_weights
        reach = t * np.median(self.noise) / roots * np.array([[-1], [1]])
        y = (problem.target / roots + reach).ravel()
        limits = problem.formula.limits(
            np.tile(x, 2), y, 1.0, self.theta, problem.given
        )
        is_linear = np.isin(np.arange(len(self.theta)), problem.linear)
        twin.problem = problem.uncached_copy()
        twin.problem.lower, twin.problem.upper = np.where(
            is_linear, limits, problem.box
        )
        return twin

    @cached_property
    def _metric(self) -> tuple[Array, Array, float]:
        """The directions of the tangent, the noise in each, and that in any other."""
        directions, sizes, _ = np.linalg.svd(self._tangent, full_matrices=False)
        count = min(
            np.count_nonzero(sizes > 1e-8 * sizes.max(initial=0)), len(self.theta)
        )
        return directions[:, :count], sizes[:count], float(np.median(self.noise))

    def _whitened(self, changes: Array) -> Array:
        """Return changes of the curve in deviations, whatever gave the covariance."""
        directions, sizes, usual = self._metric
        along = changes @ directions * (1 / sizes - 1 / usual)
        return changes / usual + along @ directions.T

    def distances(self, thetas: Array) -> Array:
        """Return how many deviations each curve lies from the fitted one."""
        return np.linalg.norm(self._whitened(self.problem.residuals(thetas)), axis=1)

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
            # Rows of this root have the units of the variables, and columns are axes.
            root = turns / np.sqrt(np.maximum(sizes, RIDGE))[:, None]
            misses = self._whitened(problem.target - basis.base)
            along = matvec(root.swapaxes(1, 2), matvec(columns, misses))
            root = zero_non_finite(root * basis.units[..., None] / lengths)
            centers[:, linear] = basis.origin + matvec(root, along)
            axes[:, :, linear] = root.swapaxes(1, 2)
        centers = problem.clip(centers)
        return centers, self.distances(centers), axes

    @property
    def _has_width(self) -> bool:
        return self.problem.formula.traits.parts.has_width

    def is_a_step(self, thetas: Array) -> Array:
        """Say which curves are steeper than the fit, and a pure step at the data."""
        traits, x = self.problem.formula.traits, self.problem.positions
        if not self.is_steepness.any() or traits.limits is None or x is None:
            return np.zeros(len(thetas), dtype=bool)
        limits = traits.limits(x, self.problem.y, STEP_REACH)[traits.parts.steepness]
        sizes = np.abs(thetas[:, self.is_steepness.argmax()])
        fitted = abs(self.theta[self.is_steepness.argmax()])
        if self._has_width:
            return sizes < min(limits[0], fitted)
        return sizes > max(limits[1], fitted)

    def to_theta(self, u: Array) -> Array:
        others = self.theta + self.unit * np.sinh(u)
        return self.problem.clip(np.where(self.has_wall, self._off_wall(u), others))

    def from_theta(self, theta: Array) -> Array:
        errors = np.arcsinh((theta - self.theta) / self.unit)
        return np.where(self.has_wall, self._in_factors(theta), errors)

    def nearest(
        self, starts: Array, held: Array, iterations: int = ITERATIONS
    ) -> tuple[Array, Array]:
        """Descend towards the fitted curve; return the best θ and their distances.

        ``starts`` has layers, which compete. ``held`` marks the variables of each row
        of a layer that stay as they are.
        """
        layers, count, size = starts.shape
        starts, held = starts.reshape(-1, size), np.tile(held, (layers, 1))
        problem, is_logged = self.problem, self.has_wall.copy()
        is_logged[problem.linear] = False

        def outwards(points: Array) -> Array:
            return np.where(is_logged, self._off_wall(points), points)

        def slopes(points: Array, values: Array, variables: Array) -> Array:
            thetas = outwards(points)
            rates = np.where(is_logged, np.abs(thetas - self.walls), 1.0)
            return problem.slopes(thetas, values, variables) * rates[:, variables, None]

        points, lower, upper = (
            np.where(is_logged, self._in_factors(values), values)
            for values in (starts, *problem.box)
        )
        fits = Descents(
            Curves(lambda u: problem.predictions(outwards(u)), slopes, problem.linear),
            points,
            problem.target,
            np.ones(problem.n_rows),
            (np.where(held, points, lower), np.where(held, points, upper)),
            settled=SETTLED,
            floor=problem.least_residual,
        )

        def lengths() -> Array:
            norms = np.linalg.norm(fits.values - problem.target, axis=1)
            return np.fmin(norms, np.inf).reshape(layers, count)

        fits.run(min(iterations, HEATS))
        fits.going &= (lengths() <= lengths().min(axis=0)).ravel()
        fits.run(iterations - HEATS)
        best = np.arange(count) + count * lengths().argmin(axis=0)
        thetas = np.where(held, starts, problem.clip(outwards(fits.thetas)))
        return thetas[best], lengths().min(axis=0)

    def _off_wall(self, u: Array) -> Array:
        return self.walls + self.sides * self.unit * np.exp(self.sides * u)

    def _in_factors(self, theta: Array) -> Array:
        ratios = np.fmax(self.sides * (theta - self.walls) / self.unit, 1e-300)
        return self.sides * np.log(ratios)
