"""A nonlinear model as a `Problem`."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skovo._least_squares.accurate import ITERATIONS, ROUGH_ITERATIONS, marquardt
from skovo._least_squares.algebra import column_lengths
from skovo._least_squares.differences import Differences
from skovo._least_squares.fit import Fit
from skovo._least_squares.projection import linear_variables
from skovo._numerics import EPS, zero_non_finite
from skovo._problem.aliases import smoothest
from skovo._problem.function import BoundFunction
from skovo._problem.layout import CurveLayout
from skovo._problem.problem import SIZING_ROWS, Coordinates, Problem
from skovo._problem.ranks import thin
from skovo._typing import Array

# Limits need the range and the spacing of the data, not every row of it.
LIMIT_ROWS = 5000
# The rows of x kept for profile intervals, and the most parameters worth profiling.
PROFILE_ROWS, MOST_TO_PROFILE = 500, 12
# A row stands alone at this leverage, if this many deviations beyond all other y.
LONE_LEVERAGE, LONE_DISTANCE = 0.99, 4.0


class CurveOptions(NamedTuple):
    """What is known about a curve beside its formula, and how to run least squares."""

    # The relative error of the function's values.
    precision: float = EPS
    # Limits on a final solve, or 0; `report` gets each iterate's params and residuals.
    iterations: int = 0
    evaluations: int = 0
    report: Callable[[Array, Array], None] | None = None
    # `limits(x, y, reach)` gives the box in which undecided parameters stop.
    limits: Callable[[Array, Array, float], Array] | None = None
    # Whether neither the user nor the model has said where to start.
    is_unguided: bool = False

    def most_iterations(self, n_free: int) -> int:
        """Return the limit on a final solve in this many variables."""
        if self.evaluations and not self.iterations:
            return self.evaluations // (n_free + 1)
        return self.iterations or ITERATIONS


DEFAULT_OPTIONS = CurveOptions()


class CurveProblem(Problem):
    """Residuals √w (f(x, params) − y), with θ the parameters that are not fixed.

    ``positions`` is x where it has one dimension, and None otherwise.
    """

    has_local_minima = True
    # Whether an exception from the function only marks the edge of its domain.
    exploring = True

    def __init__(
        self,
        function: BoundFunction,
        jac: Callable[..., Any] | None,
        y: Array,
        root_weights: Array | None,
        resolution: float,
        starts: Array,
        box: tuple[Array, Array],
        options: CurveOptions = DEFAULT_OPTIONS,
    ) -> None:
        self.options = options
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
        is_vector = np.shape(function.numbers) == (function.n_rows,)
        self.positions = function.numbers[function.rows] if is_vector else None
        self.inputs = (
            np.empty((len(y), 0)) if self.positions is None else self.positions[:, None]
        )

    @cached_property
    def layout(self) -> CurveLayout:
        return CurveLayout(self.inputs, self.target, self.majority)

    def predictions(self, theta: Array) -> Array:
        """Return √w f at θ, or a row of them for each row of θ."""
        params = self._params(theta)
        if theta.ndim == 1:
            values = self.function.one(params, self.exploring)
        else:
            values = self.function.many(params)
        return values if self.root_weights is None else values * self.root_weights

    def jacobian(self, theta: Array, rows: Array) -> Array:
        if self.jac is None:
            # Differences of residuals would drown in y while the fit is far off.
            values, rows = self.predictions(theta), thin(rows, SIZING_ROWS)
            return self._differences().jacobian(theta, values, rows)
        matrix = self.function.derivatives(self.jac, self._params(theta))[:, self.free]
        if self.root_weights is not None:
            matrix *= self.root_weights[:, None]
        return matrix

    def slopes(self, thetas: Array, values: Array, variables: Array) -> Array:
        if not self.function.is_trusted or self.jac is None:
            return self._differences().rough(thetas, values, variables)
        stack = self.function.many_derivatives(self.jac, self._params(thetas))
        slopes = zero_non_finite(stack.swapaxes(1, 2)[:, self.free[variables]])
        return slopes if self.root_weights is None else slopes * self.root_weights

    def _differences(self) -> Differences:
        return Differences(self.predictions, self.box, self.options.precision)

    def with_linear(self, probes: Array) -> "CurveProblem":
        """Return the problem, knowing the variables that are linear at ``probes``."""
        twin = copy(self)
        twin.linear = linear_variables(self.predictions, self.box, probes)
        return twin

    def smoothest(self, theta: Array) -> Array:
        return smoothest(self, theta) if self.options.is_unguided else theta

    def refit_starts(self, raw: Array, robust: Array) -> list[Array]:
        # A minimax fit can lie in another basin than the least-squares fit does, and
        # a single start leads to the fit that SciPy would find.
        return [*self.starts[: len(self.starts) == 1], robust, raw]

    def column_sizes(self, fit: Fit) -> Array:
        return column_lengths(np.nan_to_num(fit.jacobian[fit.mask]))

    def lone_rows(self, fit: Fit) -> Array:
        rows = np.flatnonzero(fit.mask)
        if self.has_many_rows or fit.dof < 1:
            return rows[:0]
        is_alone = fit.leverages(rows) > LONE_LEVERAGE
        if is_alone.all() or not is_alone.any():
            return rows[:0]
        y = self.y[rows]
        errors = self.fitted(self.residuals(fit.theta))[rows] - y
        beyond = np.maximum(y - y[~is_alone].max(), y[~is_alone].min() - y)
        noise = np.sqrt(errors @ errors / fit.dof)
        return rows[is_alone & (beyond > LONE_DISTANCE * noise)]

    def profile_sample(self, fit: Fit) -> tuple[Array, Array, Array] | None:
        if self.n_free > MOST_TO_PROFILE:
            return None
        rows, counts = fit.sample_by_leverage(PROFILE_ROWS)
        with np.errstate(all="ignore"):
            function = self.subset(rows).function
        # Where the rows depend on each other, no part of x gives the same curve.
        is_whole = function.n_rows > len(rows)
        return None if is_whole else (function.numbers, rows, np.sqrt(counts))

    def least_squares(self, theta: Array, mask: Array, rough: bool = False) -> Fit:
        problem = self.uncached_copy()
        problem.exploring = rough
        if rough:
            return marquardt(problem, theta, mask, rough, ROUGH_ITERATIONS)
        limit = self.options.most_iterations(self.n_free)
        return marquardt(problem, theta, mask, rough, limit, self._report)

    def _report(self, theta: Array, residuals: Array) -> None:
        if self.options.report is not None:
            self.options.report(self._params(theta).copy(), residuals)

    def subset(self, rows: Array) -> "CurveProblem":
        part = self.uncached_copy()
        # Unequal values, lest a neutral start hide how the rows depend on each other.
        uneven = self.starts[0] + self.typical / np.arange(7.0, 7 + self.n_free)
        probe = self._params(np.clip(uneven, self.lower, self.upper))
        part.function = self.function.subset(rows, probe)
        part._take_rows(rows)
        if self.positions is not None:
            part.positions = self.positions[rows]
        return part

    def reweighted(self, factors: Array, shift: Array | float = 0.0) -> "CurveProblem":
        twin = self.uncached_copy()
        twin._reweigh(factors, shift)
        return twin

    def within_limits(self, reach: float) -> "CurveProblem":
        if self.options.limits is None or self.positions is None:
            return self
        twin = self.uncached_copy()
        rows = thin(np.arange(self.n_rows), LIMIT_ROWS)
        part = twin if len(rows) == self.n_rows else self.subset(rows)
        rows = rows[~part.layout.is_sentinel]
        box = self.options.limits(self.positions[rows], self.y[rows], reach)
        twin.lower, twin.upper = box[:, self.free]
        twin.starts = twin.clip(self.starts)
        return twin

    def _params(self, theta: Array) -> Array:
        offset = self.coordinates.offset
        if len(offset) == self.n_free:
            return theta
        params = np.tile(offset, (*theta.shape[:-1], 1))
        params[..., self.free] = theta
        return params
