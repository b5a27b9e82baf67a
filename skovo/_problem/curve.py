"""A nonlinear model as a `Problem`.

A built-in formula is evaluated on standardised data. A user's function always gets the
user's own x and parameters, and only θ and its values are scaled.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skovo._optimize.least_squares.batched import Stack
from skovo._optimize.least_squares.differences import Differences
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import (
    LOOSE,
    LOOSE_ITERATIONS,
    TIGHT_ITERATIONS,
    marquardt,
)
from skovo._optimize.least_squares.projection import linear_variables
from skovo._optimize.least_squares.scan import changes_in_jumps, is_flat
from skovo._problem.data import Data, Inputs
from skovo._problem.edges import with_best_edges
from skovo._problem.formula import Formula
from skovo._problem.function import BoundFormula, BoundFunction
from skovo._problem.layout import CurveLayout
from skovo._problem.problem import Kind, Problem
from skovo._problem.reparametrisation import Reparametrisation, scaled_box
from skovo._problem.sampling import SHAPE_ROWS, SIZING_ROWS, thin
from skovo._problem.standardisation import (
    Standardisation,
    for_built_in,
    power_of_two,
    unit_of,
)
from skovo._utils.numerics import EPS, zero_non_finite
from skovo._utils.types import Array, Box
from skovo.models._limits import Size
from skovo.models._model import Model
from skovo.models._traits import LARGEST_EXPONENT, Traits

# A search from a given start first stays within this factor of it.
NEAR = 10.0
# The residuals of an implicit model can shrink just because its shape grows, so only
# fits of about one size can be compared.
NEAR_IF_IMPLICIT = 2.0
# The rows kept for profile intervals, and the most parameters worth profiling.
PROFILE_ROWS, MOST_TO_PROFILE = 500, 12
# Points near the start at which a function shows whether it broadcasts.
PROBES = 6


class CurveOptions(NamedTuple):
    """How to run least squares."""

    # The relative error of the function's values.
    precision: float = EPS
    # Limits on a final solve, or 0; `report` gets each iterate's params and residuals.
    iterations: int = 0
    evaluations: int = 0
    report: Callable[[Array, Array], None] | None = None

    def most_iterations(self, n_free: int) -> int:
        """Return the limit on a final solve in this many variables."""
        if self.evaluations and not self.iterations:
            return self.evaluations // (n_free + 1)
        return self.iterations or TIGHT_ITERATIONS


class CurveProblem(Problem):
    """Residuals √w (f(x, params) − y), with θ the free parameters, scaled."""

    function: Any
    jac: Callable[..., Any] | None
    traits: Traits
    options: CurveOptions
    # The variables whose start the user chose.
    given: Array
    # The function's arguments are these where fixed, and θ × `units` at `free`.
    fixed: Array
    free: Array
    units: Array
    # The factor that brings its values into the problem's unit of y.
    gain: float

    def __init__(
        self,
        data: Data,
        standardisation: Standardisation,
        origins: Array,
        units: Array,
        bounds: Box,
    ) -> None:
        """Take in the rows, and the origin, unit and bounds of each parameter."""
        (self.free,) = np.nonzero(bounds[0] < bounds[1])
        lower, upper = scaled_box(origins, units, bounds)
        super().__init__(data, standardisation, (lower[self.free], upper[self.free]))
        self.coordinates = Reparametrisation.scaled(origins, units, bounds)._replace(
            anchors=standardisation.anchors, distance=standardisation.distance
        )
        if np.ndim(data.inputs.numbers) == 1 and self.n_columns:
            self.positions = standardisation.x(self.columns.column(0))

    @cached_property
    def layout(self) -> CurveLayout:
        x = self.positions
        features = np.empty((self.n_rows, 0)) if x is None else x[:, None]
        return CurveLayout(features, self.target, self.majority, self.y)

    @cached_property
    def multipliers(self) -> Array:
        """What turns the function's value at each row into a weighted prediction."""
        return self.roots * self.gain

    def arguments(self, theta: Array) -> Array:
        """Return the function's parameters at θ, or at each row of θ."""
        if len(self.fixed) == len(self.free):
            return theta * self.units
        arguments = np.tile(self.fixed, (*theta.shape[:-1], 1))
        arguments[..., self.free] = theta * self.units
        return arguments

    def free_params(self, thetas: Any) -> Array:
        """Convert each variable to the user's units by itself, so it may be infinite.

        An anchored parameter stays at the data.
        """
        coordinates = self.coordinates
        return coordinates.offset[self.free] + coordinates.matrix.sum(axis=0) * thetas

    def predictions(self, theta: Array) -> Array:
        evaluate = self.function.one if theta.ndim == 1 else self.function.many
        return evaluate(self.arguments(theta)) * self.multipliers

    def jacobian(self, theta: Array, rows: Array) -> Array:
        matrix = self.function.derivatives(self.jac, self.arguments(theta))
        return matrix[:, self.free] * self.units * self.multipliers[:, None]

    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        limit, report = LOOSE_ITERATIONS, None
        if tol < LOOSE:
            limit, report = self.options.most_iterations(self.n_free), self._report
        return with_best_edges(
            self, lambda start: marquardt(self, start, mask, tol, limit, report), theta
        )

    def _report(self, theta: Array, residuals: Array) -> None:
        if self.options.report is not None:
            params = self.coordinates.to_params(theta)
            self.options.report(params, residuals * self.unit)

    def subset(self: Kind, rows: Array) -> Kind:
        part: Any = self.uncached_copy()
        part.function = part.function.subset(rows)
        part._take_rows(rows)
        if self.positions is not None:
            part.positions = self.positions[rows]
        return part

    def in_variables(self, is_moving: Array, theta: Array) -> "CurveProblem":
        """Return the problem of a sum in some of its variables, with the rest at θ.

        The parts that don't move are taken out of y, and are not evaluated again.
        """
        assert self.traits.partial_sum is not None
        part = self.within(self.lower[is_moving], self.upper[is_moving])
        part.fixed, part.free = self.arguments(theta), self.free[is_moving]
        part.units, formula = self.units[is_moving], self.traits.partial_sum(part.free)
        part.linear, part.edges = (
            np.flatnonzero(np.isin(part.free, self.free[variables]))
            for variables in (self.linear, self.edges)
        )
        part.function, part.jac = self.function.of(formula), formula.jacobian
        if not is_moving.all():
            rest = self.predictions(theta) - part.predictions(theta[is_moving])
            part._reweigh(np.ones(self.n_rows), zero_non_finite(rest))
        part.layout, part.least_residual = self.layout, self.least_residual
        return part

    def profile_sample(self, fit: Fit) -> tuple[Array, Array, Array] | None:
        if self.n_free > MOST_TO_PROFILE:
            return None
        rows, counts = fit.sample_by_leverage(PROFILE_ROWS)
        return self.subset(rows)._as_sample(rows, np.sqrt(counts))

    def _as_sample(
        self, rows: Array, roots: Array
    ) -> tuple[Array, Array, Array] | None:
        return self.inputs[:, 0], rows, roots


class BuiltInProblem(CurveProblem):
    """That of a built-in curve, which knows its Jacobian, linear variables and limits.

    A user's own ``jac`` gives the Jacobian of least squares and of the error bars.
    """

    function: BoundFormula
    positions: Array

    def __init__(
        self,
        data: Data,
        model: Model,
        function: Callable[..., Any],
        jac: Callable[..., Any] | None,
        bounds: Box,
        may_move: bool,
    ) -> None:
        self.traits, self.jac, self.users_jac = model._traits, model.jac, jac
        x = data.columns.column(0)
        self.standardisation = for_built_in(self.traits, x, data.y, bounds, may_move)
        origins, units = self.standardisation.of_params(self.traits)
        super().__init__(data, self.standardisation, origins, units, bounds)
        self.function = BoundFormula(function, self.positions)
        self.fixed, self.units = (bounds[0] - origins) / units, np.ones(self.n_free)
        has_unit_of_y = any(role.y_power for role in self.traits.roles)
        self.gain = 1.0 if has_unit_of_y else 1 / self.y_unit
        self.edges = np.flatnonzero([self.traits.roles[j].is_edge for j in self.free])

    def jacobian(self, theta: Array, rows: Array) -> Array:
        if self.users_jac is None:
            return super().jacobian(theta, rows)
        function = BoundFunction(self.function.function, *Inputs.of_table(self.inputs))
        matrix = function.derivatives(self.users_jac, self.coordinates.to_params(theta))
        matrix = matrix @ self.coordinates.matrix_at(theta)
        return matrix * (self.roots / self.y_unit)[:, None]

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        return self.stack.derivatives(thetas, values, variables)

    @property
    def stack(self) -> Stack:
        assert self.jac is not None
        free, linear = tuple(self.free.tolist()), tuple(self.linear.tolist())
        curve = Formula(self.function.function, self.jac, free, linear)
        data = self.positions, self.multipliers, self.fixed
        return Stack(curve, data, self.target, self.box, self.least_residual)

    def with_linear(self, probes: Array) -> "BuiltInProblem":
        twin = copy(self)
        twin.linear = np.flatnonzero([self.traits.roles[j].y_power for j in self.free])
        return twin

    def usual_start(self, theta: Array) -> Array | None:
        turn, coordinates = self.traits.usual_start, self.coordinates
        params = turn(coordinates.to_params(theta)) if turn else None
        if params is None or np.any(
            (params < coordinates.lower) | (params > coordinates.upper)
        ):
            return None
        return self.clip(coordinates.from_params(params))

    def within_limits(self, reach: float) -> "BuiltInProblem":
        rows = thin(np.arange(self.n_rows), SHAPE_ROWS)
        part = self if len(rows) == self.n_rows else self.subset(rows)
        rows = rows[~part.layout.is_sentinel]
        y = self.target[rows] / self.roots[rows]
        twin = self.within(*self.limits(self.positions[rows], y, reach))
        twin.starts = twin.clip(self.starts)
        return twin

    def limits(self, x: Array, y: Array, reach: float) -> Box:
        """Return the bounds narrowed to the model's limits, which yield to a start."""
        assert self.traits.limits is not None
        pairs, units = self.traits.limits(x, y, reach), self.standardisation
        low, high = np.transpose(pairs)
        for anchor in (one for one in units.anchors if one.is_factor):
            # Beyond this the parameter would overflow where the user has it.
            span, j = units.x_unit if anchor.kind == "decay" else 1.0, anchor.partner
            most = reach * LARGEST_EXPONENT / (abs(units.distance) / span + 1)
            low[j], high[j] = max(low[j], -most), min(high[j], most)
        low, high = low[self.free], high[self.free]

        # Swapping the plateaus makes up for a wrong sign, unless bounds forbid it.
        bounds = self.coordinates.lower, self.coordinates.upper
        signs = np.sign(self.starts[0]) * (not np.isfinite(bounds).any())
        is_size = np.array([isinstance(pairs[j], Size) for j in self.free])
        low, high = (
            np.where(is_size & (signs <= 0), -high, low),
            np.where(is_size & (signs < 0), -low, high),
        )
        held = np.where(self.given, self.starts[0], np.nan)
        low = np.fmax(np.fmin(low, held), self.bounds[0])
        high = np.fmin(np.fmax(high, held), self.bounds[1])
        low, high = np.where(low < high, [low, high], self.bounds)
        return low, high


class FunctionProblem(CurveProblem):
    """That of a user's function, which the first of the ``starts`` sizes."""

    function: BoundFunction

    def __init__(
        self,
        data: Data,
        function: BoundFunction,
        jac: Callable[..., Any] | None,
        bounds: Box,
        starts: Array,
    ) -> None:
        start = starts[0]
        sizes = power_of_two(np.where(start == 0, 1.0, np.abs(start)))
        of_y = Standardisation(y_unit=unit_of(data.y))
        super().__init__(data, of_y, 0 * sizes, sizes, bounds)
        # Unequal values, lest a neutral start hide how the rows depend on each other.
        fractions = 1 / (7.0 + np.add.outer(np.arange(PROBES), np.arange(len(start))))
        probes = np.clip(start + sizes * fractions, *bounds)
        self.function, self.jac = replace(function, start=start, probes=probes), jac
        self.fixed, self.units, self.gain = bounds[0], sizes[self.free], 1 / self.y_unit
        self.starts = self.coordinates.from_params(starts)

    def jacobian(self, theta: Array, rows: Array) -> Array:
        if self.jac is not None:
            return super().jacobian(theta, rows)
        # Differences of residuals would drown in y while the fit is far off.
        values, rows = self.predictions(theta), thin(rows, SIZING_ROWS)
        return self._differences().jacobian(theta, values, rows)

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        return self._differences().first_order(thetas, values, variables)

    def _differences(self) -> Differences:
        precision = self.options.precision
        return Differences(self.predictions, self.box, precision, self.edges)

    def with_edges(self) -> "FunctionProblem":
        sample: Any = self
        if self.n_rows > SIZING_ROWS:
            sample = self.subset(thin(np.arange(self.n_rows), SIZING_ROWS))
        evaluate, start, box = sample.predictions, self.starts[0], self.box
        if not (is_idle := is_flat(evaluate, start, box)).any():
            return self
        # A start of ones has equal levels, and its edges lie beside the data.
        point = self.coordinates.from_params(sample.function.probes[0])
        point[is_idle] = start[is_idle]
        if (is_loose := is_idle & ~self.given).any() and sample.n_columns:
            fractions = np.arange(1, is_loose.sum() + 1) / (is_loose.sum() + 1)
            places = np.quantile(sample.inputs[:, 0], fractions)
            point[is_loose] = places / self.units[is_loose]
        point, twin = self.clip(point), copy(self)
        (idle,) = np.nonzero(is_idle & is_flat(evaluate, point, box))
        twin.edges = idle[
            [changes_in_jumps(evaluate, point, j, box) for j in idle.tolist()]
        ]
        return twin

    def with_linear(self, probes: Array) -> "FunctionProblem":
        twin = copy(self)
        twin.linear = linear_variables(self.predictions, self.box, probes)
        return twin

    def near_start(self, *others: Array) -> "FunctionProblem":
        if not self.given.any():
            return self
        if np.isfinite(self.predictions(self.starts[0])).sum() < self.majority:
            return self
        thetas, free = np.array([self.starts[0], *others]), self.within(*self.bounds)
        # Linear variables are solved for, so they can't stray.
        sample = free.subset(thin(np.arange(self.n_rows), SIZING_ROWS))
        is_held = self.given & (thetas != 0).all(axis=0)
        is_held[sample.with_linear(thetas[-1:]).linear] = False
        factor = NEAR if np.ptp(self.y) else NEAR_IF_IMPLICIT
        ends = np.where(is_held, np.vstack([thetas / factor, thetas * factor]), np.nan)
        twin = self.within(
            np.fmax(free.lower, ends.min(axis=0)), np.fmin(free.upper, ends.max(axis=0))
        )
        twin.is_near_start = True
        return twin

    def _as_sample(
        self, rows: Array, roots: Array
    ) -> tuple[Array, Array, Array] | None:
        # Where the rows depend on each other, no part of x gives the same curve.
        if self.function.rows is None or self.function.n_rows > len(rows):
            return None
        as_given = np.argsort(self.function.rows)
        return self.function.numbers, rows[as_given], roots[as_given]
