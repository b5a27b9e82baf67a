"""A nonlinear model as a `Problem`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skovo._problem.function import BoundFunction
from skovo._problem.leverage import remote_rows
from skovo._problem.marquardt import ITERATIONS, ROUGH_ITERATIONS, marquardt
from skovo._problem.problem import Coordinates, Fit, Problem, order_statistic, thin
from skovo._solver.differences import difference_jacobian
from skovo._solver.subproblem import EPS
from skovo._typing import Array

# Relative steps of the search's forward differences, in order of preference. The
# first is about the root of the rounding error; the last suits a time stamp.
STEP_CHOICES = np.array([1e-7, 1e-4, 1e-10, 1e-13])
# A step will do if a third of it gives the same slope to this share.
STEADY_SLOPE = 1e-2
# A rough step never falls below this share of the size that the guess suggests.
SMALLEST_SIZE = 1e-3
# Limits need the range and the spacing of the data, not every row of it.
LIMIT_ROWS = 5000
# In a geometric series no step in log x is longer than this many usual ones.
LONGEST_STEP = 4.0


class Tuning(NamedTuple):
    """How to run least squares on a curve."""

    # The relative error of the function's values.
    precision: float = EPS
    # The most iterations of a final solve, each reported with its params and residuals.
    iterations: int = ITERATIONS
    report: Callable[[Array, Array], None] | None = None


class CurveProblem(Problem):
    """Residuals √w (f(x, params) − y), with θ the parameters that are not fixed.

    ``positions`` is x where it has one dimension, and None otherwise.
    """

    is_linear = False
    exploring = True
    # Values of x at a feature that earlier fits have missed.
    landmarks: Array | None = None
    tuning = Tuning()
    # Whether neither the user nor the model has said where to start.
    is_unguided = False
    # `limits(x, y, reach)` gives the box in which undecided parameters stop.
    limits: Callable[[Array, Array, float], Array] | None = None

    def __init__(
        self,
        function: BoundFunction,
        jac: Callable[..., Any] | None,
        y: Array,
        root_weights: Array | None,
        resolution: float,
        starts: Array,
        box: tuple[Array, Array],
    ) -> None:
        self.function, self.jac, self.resolution = function, jac, resolution
        self.y, self.root_weights = y, root_weights
        self.target = y if root_weights is None else y * root_weights
        lower, upper = box
        self.free = np.flatnonzero(lower < upper)
        self.lower, self.upper = lower[self.free], upper[self.free]
        selection = np.eye(len(lower))[:, self.free]
        offset = np.where(lower == upper, lower, 0.0)
        self.coordinates = Coordinates(offset, selection, selection.T, *box)
        self.starts = starts[:, self.free]
        self.typical = np.median(np.abs(self.starts), axis=0)
        self.typical[self.typical == 0] = 1.0
        self.steps = np.full(self.n_free, STEP_CHOICES[0])
        is_vector = np.shape(function.numbers) == (function.n_rows,)
        self.positions = function.numbers[function.rows] if is_vector else None
        self.inputs = self.features

    @cached_property
    def remote(self) -> Array:
        if self.positions is None or _is_geometric(self.positions):
            return np.zeros(self.n_rows, dtype=bool)
        offsets = self.positions - np.median(self.positions)
        reach = order_statistic(np.abs(offsets), self.majority) or 1.0
        line = np.column_stack(
            [np.ones(self.n_rows), np.clip(offsets / reach, -1e100, 1e100)]
        )
        return remote_rows(line, np.abs(offsets) <= reach)

    @property
    def features(self) -> Array:
        if self.positions is None:
            return np.empty((self.n_rows, 0))
        return self.positions[:, None]

    def predictions(self, theta: Array) -> Array:
        """Return √w f at θ, or a row of them for each row of θ."""
        params = self._params(theta)
        if theta.ndim == 1:
            values = self.function.one(params, self.exploring)
        else:
            values = self.function.many(params)
        return values if self.root_weights is None else values * self.root_weights

    def residuals(self, theta: Array) -> Array:
        return self.predictions(theta) - self.target

    def jacobian(self, theta: Array, rows: Array) -> Array:
        if self.jac is None:
            # Differences of residuals would drown in y while the fit is far off.
            values, box = self.predictions(theta), (self.lower, self.upper)
            return difference_jacobian(
                self.predictions, theta, values, box, rows, self.tuning.precision
            )
        matrix = self.function.derivatives(self.jac, self._params(theta))[:, self.free]
        if self.root_weights is not None:
            matrix *= self.root_weights[:, None]
        return matrix

    def linearise(self, thetas: Array) -> tuple[Array, Array]:
        values = self.predictions(thetas)
        slopes = self.slopes(thetas, values, np.arange(self.n_free))
        return values - self.target, slopes.transpose(0, 2, 1)

    def tune_steps(self, theta: Array) -> None:
        """Shorten the rough step of a parameter far larger than its own scale."""
        choices, count = STEP_CHOICES.copy(), len(STEP_CHOICES)
        choices[0] = max(choices[0], np.sqrt(self.tuning.precision))
        shares = np.concatenate([choices, choices / 3])[:, None]
        thetas = np.tile(theta, (2 * count, 1))
        every = np.arange(self.n_free)
        slopes = self.slopes(thetas, self.predictions(theta)[None], every, shares)
        doubt = np.abs(slopes[:count] - slopes[count:]).sum(axis=2)
        steady = doubt < STEADY_SLOPE * np.abs(slopes[:count]).sum(axis=2)
        self.steps = choices[steady.argmax(axis=0)]

    def slopes(
        self,
        thetas: Array,
        values: Array,
        variables: Array,
        shares: Array | None = None,
    ) -> Array:
        """Return forward differences, of shape (candidates, variables, rows).

        ``values`` are the predictions at ``thetas``, and each step is ``shares`` of
        its variable's size. A slope that is not finite is returned as 0.
        """
        shares = self.steps[variables] if shares is None else shares
        here = thetas[:, variables]
        lower, upper = self.lower[variables], self.upper[variables]
        sizes = np.maximum(np.abs(here), SMALLEST_SIZE * self.typical[variables])
        steps = np.where(upper - here >= here - lower, shares, -shares) * sizes
        there = np.minimum(np.maximum(here + steps, lower), upper)
        points = np.repeat(thetas[:, None], len(variables), axis=1)
        points[:, np.arange(len(variables)), variables] = there
        moved = self.predictions(points.reshape(-1, self.n_free))
        slopes = moved.reshape(*here.shape, -1)
        slopes -= values[:, None]
        slopes /= (there - here)[:, :, None]
        slopes[~np.isfinite(slopes)] = 0.0
        return slopes

    def least_squares(self, theta: Array, mask: Array, rough: bool = False) -> Fit:
        problem = self.blank_copy()
        problem.exploring = rough
        if rough:
            return marquardt(problem, theta, mask, rough, ROUGH_ITERATIONS)
        limit = self.tuning.iterations
        return marquardt(problem, theta, mask, rough, limit, self._report)

    def _report(self, theta: Array, residuals: Array) -> None:
        if self.tuning.report is not None:
            self.tuning.report(self._params(theta).copy(), residuals)

    def subset(self, rows: Array) -> "CurveProblem":
        part = self.blank_copy()
        # Unequal values, lest a neutral start hide how the rows depend on each other.
        uneven = self.starts[0] + self.typical / np.arange(7.0, 7 + self.n_free)
        probe = self._params(np.clip(uneven, self.lower, self.upper))
        part.function = self.function.subset(rows, probe)
        part._take_rows(rows)
        if self.positions is not None:
            part.positions = self.positions[rows]
        return part

    def reweighted(self, factors: Array, shift: Array | float = 0.0) -> "CurveProblem":
        twin = self.blank_copy()
        twin._reweigh(factors, shift)
        return twin

    def within(self, reach: float) -> "CurveProblem":
        if self.limits is None or self.positions is None:
            return self
        twin = self.blank_copy()
        rows = thin(np.arange(self.n_rows), LIMIT_ROWS)
        part = self if len(rows) == self.n_rows else self.subset(rows)
        tame = rows[~part.wild]
        box = self.limits(self.positions[tame], self.y[tame], reach)
        twin.lower, twin.upper = box[:, self.free]
        twin.starts = twin.inside(self.starts)
        return twin

    def _params(self, theta: Array) -> Array:
        offset = self.coordinates.offset
        if len(offset) == self.n_free:
            return theta
        params = np.tile(offset, (*theta.shape[:-1], 1))
        params[..., self.free] = theta
        return params


def _is_geometric(x: Array) -> bool:
    """Say whether x is a series such as dilutions, whose top end is not remote."""
    steps = np.diff(np.log(np.unique(x[x > 0])))
    if x.min() < 0 or not len(steps):
        return False
    return bool(steps.max() <= LONGEST_STEP * np.median(steps))
