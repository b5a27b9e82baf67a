"""The noise of the good rows: how its size varies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from skovo._least_squares.algebra import matvec
from skovo._outliers.data_scales import DataScales
from skovo._problem.categories import Factor, levels_of
from skovo._problem.problem import Problem
from skovo._typing import Array

KINDS = ("auto", "constant", "proportional", "poisson")

# A trend is a function of the size m = |fit| / max |fit| and the height u, which runs
# from 0 at the lowest fit to 1 at the highest. The variance goes from floor² where the
# trend is 0 to 1 where it is 1: in a straight line, or for `LINEAR` ones its root does.
TRENDS = {
    "constant": lambda m, u: np.ones_like(m),
    "proportional": lambda m, u: m * m,
    "poisson": lambda m, u: m,
    "growing": lambda m, u: np.fmax(u, 0.0),
    "shrinking": lambda m, u: np.fmax(1 - u, 0.0),
    "growing variance": lambda m, u: np.fmax(u, 0.0),
    "binomial": lambda m, u: np.fmax(4 * u * (1 - u), 0.0),
    # Only stored fits have these two.
    "rising": lambda m, u: u.clip(0, 1) ** 2,
    "falling": lambda m, u: (1 - u.clip(0, 1)) ** 2,
}
LINEAR = ("growing", "shrinking")
# Proportional and Poisson noise about an unknown zero of y.
COMMON = ("growing", "growing variance")
# What "auto" may find. None of it depends on the origin of y.
LEARNED = ("constant", *COMMON, "shrinking", "binomial")
# For each trend, the floors on offer and the prior cost of each. A floor of 0
# stands for the height of the lowest few rows, which suits any number of decades.
FLOORS = {
    "constant": {1.0: 0.0},
    "proportional": {0.3: 2.5, 0.1: 2.5, 0.03: 3.0, 3e-3: 3.0, 1e-12: 2.5},
    "poisson": {0.1: 3.0, 0.03: 3.0, 3e-3: 3.0},
    "growing": {0.3: 2.5, 0.1: 2.5, 0.03: 3.0, 5e-3: 3.0, 0.0: 3.0},
    "growing variance": {0.25: 3.0, 0.07: 3.0},
    "shrinking": {0.3: 3.25, 0.1: 4.0, 0.02: 5.0, 1e-3: 6.0},
    "binomial": {0.3: 3.5, 0.1: 4.5},
}
# Error bars need the floor more closely than flags do: most rows may lie on it.
FINE_FLOORS = {
    "growing": FLOORS["growing"]
    | dict.fromkeys([0.2, 0.14, 0.07, 0.045], 2.5)
    | dict.fromkeys([0.02, 0.013, 0.008], 3.0),
    "growing variance": FLOORS["growing variance"] | dict.fromkeys([0.17, 0.11], 3.0),
}
# Those rows are this share of all, and their floor lies in this range.
LOWEST_SHARE, LOWEST_FLOORS = 1 / 30, (1e-12, 5e-3)
# Noise may also step between two levels, at one of these quantiles of a column of X.
STEP_PLACES = np.linspace(0.15, 0.85, 29)
STEP_COST = 2.0
# The deviations on the two sides differ by at most this factor.
WIDEST_STEP = 8.0
# Or each level of a category has its own, known beforehand as if from this many rows.
LEVEL_ROWS = 2.0
# Uneven noise seldom grows beyond this share of the range of y.
USUAL_NOISE = 0.1
# Error bars lose little by a common trend that isn't there, so they pay this share.
TREND_COST_SHARE = 0.4
# A fit is flat if it changes by this share of the range of y.
FLAT = 1e-3


class Shape(NamedTuple):
    """How the variance of the weighted residuals varies, up to a factor.

    ``low`` and ``high`` are the range of the fit. Two trends are different. For "step"
    the deviation is 1 up to ``low`` in a ``column`` of X, and ``floor`` beyond. For
    "levels", ``levels`` has the fields of a `Factor` and then each level's variance.
    """

    trend: str = "constant"
    floor: float = 1.0
    low: float = 0.0
    high: float = 0.0
    column: int = 0
    levels: tuple[Any, ...] = ()

    def variance(self, fitted: Array, column_of: Callable[[int], Array]) -> Array:
        """Return each row's variance. ``column_of(j)`` gives column j of X."""
        if self.trend == "levels":
            *factor, variances = self.levels
            return np.array(variances)[levels_of(Factor(*factor), column_of)]
        if self.trend == "step":
            return np.where(column_of(self.column) > self.low, self.floor**2, 1.0)
        trend = TRENDS[self.trend](*_size_and_height(fitted, self.low, self.high))
        if self.trend in LINEAR:
            return (self.floor + (1 - self.floor) * trend) ** 2
        return self.floor**2 + (1 - self.floor**2) * trend

    def in_units(self, y_unit: float) -> "Shape":
        """Return the shape for fitted values that are ``y_unit`` times as large."""
        if self.trend == "step":
            return self
        return self._replace(low=self.low * y_unit, high=self.high * y_unit)


class Shapes:
    """The shapes on offer for one problem and one of the `KINDS` of noise."""

    def __init__(
        self, problem: Problem, data: DataScales, kind: str, for_errors: bool
    ) -> None:
        self.column_of, self.span = problem.columns.column, data.span
        self.usual_root = data.usual_root
        # The fit of an implicit model is its residual, which can't be its own noise.
        trends = [kind] if kind != "auto" else list(LEARNED)
        self.trends = trends if np.ptp(problem.y) else ["constant"]
        floors = FLOORS | (FINE_FLOORS if for_errors else {})
        self.options = [(name, floor) for name in self.trends for floor in floors[name]]
        self.costs = np.array([floors[name][floor] for name, floor in self.options])
        is_common = np.array([name in COMMON for name, _ in self.options])
        self.cost_shares = np.where(is_common & for_errors, TREND_COST_SHARE, 1.0)
        self.which = [self.trends.index(name) for name, _ in self.options]
        self.is_linear = np.array([name in LINEAR for name, _ in self.options])
        least = np.array([floor for _, floor in self.options])
        self.least = np.where(self.is_linear, least, least**2)[:, None]
        self.columns, self.edges = _step_places(
            problem.inputs, kind == "auto" and problem.has_axes
        )
        beyond = problem.inputs[:, self.columns] > self.edges
        self.factors = problem.factors if kind == "auto" else []
        members = [
            levels[:, None] == np.arange(len(factor.values) + 1)
            for factor, levels in self.factors
        ]
        self.members = 1.0 * np.hstack([np.zeros((problem.n_rows, 0)), *members])
        self.first_levels = np.cumsum([0] + [part.shape[1] for part in members])
        self.sides = np.array([~beyond, beyond], dtype=float)

    def choose(
        self, fitted: Array, squares: Array, shares: Array
    ) -> tuple[list[Shape], Array, Array]:
        """Return the likeliest shape for each fit, its variances and its prior cost.

        ``squares`` are the squared errors, and ``shares`` the degree of freedom that
        each row has to spare. Both are 0 for a flagged row.
        """
        low = fitted.min(axis=1, where=shares > 0, initial=np.inf, keepdims=True)
        high = fitted.max(axis=1, where=shares > 0, initial=-np.inf, keepdims=True)
        # The rounding error of a flat fit has no heights.
        high = np.maximum(high, low + FLAT * self.span)
        drivers = _size_and_height(fitted, low, high)
        trends = np.stack([TRENDS[name](*drivers) for name in self.trends], axis=1)
        heights = np.sort(np.where(shares > 0, drivers[1], 1.0))
        lowest = heights[:, int(np.ceil(LOWEST_SHARE * (heights.shape[1] - 1)))]
        least = np.where(
            self.least, self.least, lowest.clip(*LOWEST_FLOORS)[:, None, None]
        )
        variances = least + (1 - least) * trends[:, self.which]
        variances[:, self.is_linear] **= 2
        dof = shares.sum(axis=1, keepdims=True)
        levels = matvec(1 / variances, squares) / dof
        costs = (dof * np.log(levels) + matvec(np.log(variances), shares)) / 2
        size_costs = self._size_costs(levels, high - low)
        priors = self.costs + np.where(self.costs, size_costs, 0)
        step_costs, step_priors, ratios = self._steps(squares, shares)
        level_costs, level_priors, own = self._levels(squares, shares)
        priors = np.hstack([self.cost_shares * priors, step_priors, level_priors])
        chosen = np.fmin(
            np.hstack([costs, step_costs, level_costs]) + priors, np.inf
        ).argmin(axis=1)
        shapes, result = [], np.empty_like(fitted)
        for j, choice in enumerate(chosen):
            step, factor = (
                choice - len(self.options),
                choice - len(self.options) - len(self.edges),
            )
            if step < 0:
                trend, floor = self.options[choice]
                shape = Shape(
                    trend,
                    floor or float(least[j, choice, 0]),
                    float(low[j, 0]),
                    float(high[j, 0]),
                )
            elif factor < 0:
                floor, edge = float(ratios[j, step] ** 0.5), float(self.edges[step])
                shape = Shape("step", floor, edge, edge, int(self.columns[step]))
            else:
                each = own[j, slice(*self.first_levels[factor : factor + 2])]
                shape = Shape(
                    "levels", levels=(*self.factors[factor][0], tuple(each.tolist()))
                )
            result[j] = (
                variances[j, choice]
                if step < 0
                else shape.variance(fitted[j], self.column_of)
            )
            shapes.append(shape)
        return shapes, result, priors[np.arange(len(chosen)), chosen]

    def _levels(self, squares: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Return each factor's cost and prior cost, and each level's relative variance.

        The variances are integrated out under an inverse gamma law about the usual one.
        """
        if not self.factors:
            return squares[:, :0], squares[:, :0], squares
        dofs, sums, firsts = (
            shares @ self.members,
            squares @ self.members,
            self.first_levels[:-1],
        )
        logs = np.add.reduceat(xlogy(dofs, sums / (dofs + 1e-9)), firsts, axis=1)
        usual = np.exp(logs / shares.sum(axis=1, keepdims=True)).repeat(
            np.diff(self.first_levels), axis=1
        )
        prior, known = LEVEL_ROWS * usual, LEVEL_ROWS + dofs
        variances = (prior + sums) / known
        fitted = (dofs * (np.log(variances) - 1) + sums / variances) / 2
        whole = (
            known * np.log((prior + sums) / 2) - LEVEL_ROWS * np.log(prior / 2) - dofs
        ) / 2
        whole += gammaln(LEVEL_ROWS / 2) - gammaln(known / 2)
        costs, totals = np.add.reduceat([fitted, whole], firsts, axis=2)
        # Even noise is not charged for its one level.
        free = np.log(shares.sum(axis=1, keepdims=True)) / 2
        priors = np.fmax(totals - costs - free, 0.0) + STEP_COST + np.log(len(firsts))
        return costs, priors, variances / usual

    def _steps(self, squares: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Return each step's cost, its prior cost, and the ratio of its variances."""
        sums = np.concatenate([shares, squares]) @ self.sides
        dofs = sums[:, : len(shares)]
        levels = sums[:, len(shares) :] / dofs
        errors, levels = levels, np.maximum(levels, levels.max(axis=0) / WIDEST_STEP**2)
        ratios = levels[1] / levels[0]
        priors = STEP_COST + np.log(len(self.edges) or 1) + np.abs(np.log(ratios)) / 2
        priors += self._size_costs(levels.max(axis=0), self.span)
        # A level of noise that rests on a few rows can't be told from outliers.
        priors[dofs.min(axis=0) < 4] = np.inf
        return (
            (dofs * (np.log(levels) + errors / levels - 1)).sum(axis=0) / 2,
            priors,
            ratios,
        )

    def _size_costs(self, variances: Array, span: Array | float) -> Array:
        """Return the prior cost of noise that is this large where it is largest."""
        usual = (USUAL_NOISE * span * self.usual_root) ** 2
        return 2 * np.log1p((variances / usual) ** 2)


def _size_and_height(
    fitted: Array, low: Array | float, high: Array | float
) -> tuple[Array, Array]:
    largest = np.maximum(np.abs(low), np.abs(high)) + np.finfo(float).tiny
    size, height = np.abs(fitted) / largest, (fitted - low) / (high - low)
    return np.fmin(size, 1e100), np.fmax(np.fmin(height, 1e100), -1e100)


def _step_places(inputs: Array, is_wanted: bool) -> tuple[Array, Array]:
    """Return the column and the value of each place where the noise may step."""
    if not is_wanted:
        inputs = inputs[:, :0]
    edges = np.sort(inputs, axis=0)[(STEP_PLACES * (len(inputs) - 1)).astype(int)]
    is_new = np.diff(edges, axis=0, prepend=-np.inf) > 0
    places, columns = np.nonzero(is_new & (edges < inputs.max(axis=0)))
    return columns, edges[places, columns]
