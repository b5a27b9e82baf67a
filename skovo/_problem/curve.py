"""A nonlinear model as a `Problem`."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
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
from skovo._problem.formula import Formula
from skovo._problem.layout import CurveLayout
from skovo._problem.observations import Observations
from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS, SIZING_ROWS, thin
from skovo._typing import Array

# A search from a given start first stays within this factor of it.
NEAR = 10.0
# The residuals of an implicit model can shrink just because its shape grows, so only
# fits of about one size can be compared.
NEAR_IF_IMPLICIT = 2.0
# The rows of x kept for profile intervals, and the most parameters worth profiling.
PROFILE_ROWS, MOST_TO_PROFILE = 500, 12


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
        return self.iterations or ITERATIONS


DEFAULT_OPTIONS = CurveOptions()


class CurveProblem(Problem):
    """Residuals √w (f(x, params) − y), with θ the scaled parameters that aren't fixed.

    ``starts`` are values of θ, and ``given`` marks the variables that the user chose.
    """

    has_local_minima = True

    def __init__(
        self,
        formula: Formula,
        data: Observations,
        starts: Array,
        given: Array,
        options: CurveOptions = DEFAULT_OPTIONS,
    ) -> None:
        self._observe(data, formula.frame)
        self.formula, self.options = formula, options
        self.starts, self.given = starts, given
        self.coordinates, (self.lower, self.upper) = formula.coordinates, formula.box
        if np.ndim(formula.function.numbers) == 1 and self.n_columns:
            self.positions = formula.frame.x(data.columns.column(0))

    @cached_property
    def layout(self) -> CurveLayout:
        x = self.positions
        features = np.empty((self.n_rows, 0)) if x is None else x[:, None]
        return CurveLayout(features, self.target, self.majority)

    def predictions(self, theta: Array) -> Array:
        values = self.formula.values(theta)
        return values if self.root_weights is None else values * self.root_weights

    def jacobian(self, theta: Array, rows: Array) -> Array:
        if self.formula.jac is None:
            # Differences of residuals would drown in y while the fit is far off.
            values, rows = self.predictions(theta), thin(rows, SIZING_ROWS)
            return self._differences().jacobian(theta, values, rows)
        matrix, roots = self.formula.jacobian(theta), self.root_weights
        return matrix if roots is None else matrix * roots[:, None]

    def slopes(self, thetas: Array, values: Array, variables: Array) -> Array:
        if not self.formula.function.is_trusted:
            return self._differences().rough(thetas, values, variables)
        slopes = zero_non_finite(self.formula.slopes(thetas, variables))
        return slopes if self.root_weights is None else slopes * self.root_weights

    def _differences(self) -> Differences:
        return Differences(self.predictions, self.box, self.options.precision)

    def with_linear(self, probes: Array) -> "CurveProblem":
        twin, known = copy(self), self.formula.linear
        twin.is_surely_linear = known is not None
        twin.linear = (
            linear_variables(self.predictions, self.box, probes)
            if known is None
            else known
        )
        return twin

    def smoothest(self, theta: Array) -> Array:
        # The limits of a built-in wave leave no room for an alias.
        if self.formula.traits.is_built_in:
            return theta
        return smoothest(self.released(), self.formula, theta, bool(self.given.all()))

    def free_params(self, thetas: Any) -> Array:
        """Convert each variable to the user's units by itself, so it may be infinite.

        An anchored parameter stays at the frame's x.
        """
        coordinates, free = self.coordinates, self.formula.free
        return coordinates.offset[free] + coordinates.matrix.sum(axis=0) * thetas

    def usual_start(self, theta: Array) -> Array | None:
        turn, coordinates = self.formula.traits.usual_start, self.coordinates
        params = turn(coordinates.to_params(theta)) if turn else None
        if (
            params is None
            or (params.clip(coordinates.lower, coordinates.upper) != params).any()
        ):
            return None
        return self.clip(coordinates.from_params(params))

    def column_sizes(self, fit: Fit) -> Array:
        return column_lengths(np.nan_to_num(fit.jacobian[fit.mask]))

    def profile_sample(self, fit: Fit) -> tuple[Array, Array, Array] | None:
        if self.n_free > MOST_TO_PROFILE:
            return None
        rows, counts = fit.sample_by_leverage(PROFILE_ROWS)
        with np.errstate(all="ignore"):
            part = self.subset(rows)
        function = part.formula.function
        if function.rows is None:
            return part.inputs[:, 0], rows, np.sqrt(counts)
        # Where the rows depend on each other, no part of x gives the same curve.
        if function.n_rows > len(rows):
            return None
        as_given = np.argsort(function.rows)
        return function.numbers, rows[as_given], np.sqrt(counts[as_given])

    def least_squares(self, theta: Array, mask: Array, rough: bool = False) -> Fit:
        if rough:
            return marquardt(self, theta, mask, rough, ROUGH_ITERATIONS)
        limit = self.options.most_iterations(self.n_free)
        return marquardt(self, theta, mask, rough, limit, self._report)

    def _report(self, theta: Array, residuals: Array) -> None:
        if self.options.report is not None:
            self.options.report(
                self.coordinates.to_params(theta), residuals * self.unit
            )

    def subset(self, rows: Array) -> "CurveProblem":
        part = self.uncached_copy()
        part.formula = replace(
            self.formula, function=self.formula.function.subset(rows)
        )
        part._take_rows(rows)
        if self.positions is not None:
            part.positions = self.positions[rows]
        return part

    def within_limits(self, reach: float) -> "CurveProblem":
        if self.formula.traits.limits is None or self.positions is None:
            return self
        rows = thin(np.arange(self.n_rows), SHAPE_ROWS)
        part = self if len(rows) == self.n_rows else self.subset(rows)
        rows = rows[~part.layout.is_sentinel]
        roots = 1.0 if self.root_weights is None else self.root_weights[rows]
        x, y = self.positions[rows], self.target[rows] / roots
        twin = self.uncached_copy()
        twin.lower, twin.upper = self.formula.limits(
            x, y, reach, self.starts[0], self.given
        )
        twin.starts = twin.clip(self.starts)
        return twin

    def near_start(self, *others: Array) -> "CurveProblem":
        if self.formula.traits.is_built_in or not self.given.any():
            return self
        if np.isfinite(self.predictions(self.starts[0])).sum() < self.majority:
            return self
        thetas = np.array([self.starts[0], *others])
        # Linear variables are solved for, so they can't stray.
        sample = self.subset(thin(np.arange(self.n_rows), SIZING_ROWS))
        is_held = self.given & (thetas != 0).all(axis=0)
        is_held[sample.with_linear(thetas[-1:]).linear] = False
        factor = NEAR if np.ptp(self.y) else NEAR_IF_IMPLICIT
        ends = np.vstack([thetas / factor, thetas * factor])
        twin = self.uncached_copy()
        twin.lower = np.maximum(
            self.lower, np.where(is_held, ends.min(axis=0), -np.inf)
        )
        twin.upper = np.minimum(self.upper, np.where(is_held, ends.max(axis=0), np.inf))
        twin.is_near_start = True
        return twin

    def released(self) -> "CurveProblem":
        if not self.is_near_start:
            return self
        twin = self.uncached_copy()
        (twin.lower, twin.upper), twin.is_near_start = self.formula.box, False
        return twin
