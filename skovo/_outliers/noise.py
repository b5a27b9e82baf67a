"""The noise of the good rows: how its size varies, and its tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from skovo._least_squares.algebra import matvec
from skovo._outliers.data_scales import DataScales
from skovo._problem.layout import MOST_FEATURES_TO_ORDER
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
# For each trend, the floors on offer and the prior cost of each.
FLOORS = {
    "constant": {1.0: 0.0},
    "proportional": {0.3: 2.5, 0.1: 2.5, 0.03: 3.0, 3e-3: 3.0, 1e-6: 2.5},
    "poisson": {0.1: 3.0, 0.03: 3.0, 3e-3: 3.0},
    "growing": {0.3: 2.5, 0.1: 2.5, 0.03: 3.0, 5e-3: 3.0, 3e-4: 3.5, 1e-5: 3.0},
    "growing variance": {0.25: 3.0, 0.07: 3.0},
    "shrinking": {0.3: 3.25, 0.1: 4.0, 0.02: 5.0, 1e-3: 6.0},
    "binomial": {0.3: 3.5, 0.1: 4.5},
}
# Noise may also step between two levels, at one of these quantiles of a column of X.
STEP_PLACES = np.linspace(0.15, 0.85, 29)
STEP_COST = 2.0
# Uneven noise seldom grows beyond this share of the range of y.
USUAL_NOISE = 0.1
# Error bars lose little by a common trend that isn't there, so they pay this share.
TREND_COST_SHARE = 0.4
# Degrees of freedom of Student's t, and their prior cost over Gaussian tails.
TAIL_DOFS, TAIL_COSTS = np.array([8.0, 4.0]), np.array([2.0, 6.0])
# A fit is flat if it changes by this share of the range of y.
FLAT = 1e-3
# A fit to counts can dip below zero, which no Poisson mean can.
LEAST_MEAN = 0.01


class Shape(NamedTuple):
    """How the variance of the weighted residuals varies, up to a factor.

    ``low`` and ``high`` are the range of the fit. The trend "step" is different: the
    deviation is 1 up to ``low`` in a ``column`` of X, and ``floor`` beyond.
    """

    trend: str = "constant"
    floor: float = 1.0
    low: float = 0.0
    high: float = 0.0
    column: int = 0

    def variance(self, fitted: Array, column_of: Callable[[int], Array]) -> Array:
        """Return each row's variance. ``column_of(j)`` gives column j of X."""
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
        self.options = [(name, floor) for name in self.trends for floor in FLOORS[name]]
        self.costs = np.array([FLOORS[name][floor] for name, floor in self.options])
        is_common = np.array([name in COMMON for name, _ in self.options])
        self.cost_shares = np.where(is_common & for_errors, TREND_COST_SHARE, 1.0)
        self.which = [self.trends.index(name) for name, _ in self.options]
        self.is_linear = np.array([name in LINEAR for name, _ in self.options])
        floors = np.array([floor for _, floor in self.options])
        self.least = np.where(self.is_linear, floors, floors**2)[:, None]
        self.columns, self.edges = _step_places(problem.inputs, kind == "auto")
        beyond = problem.inputs[:, self.columns] > self.edges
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
        variances = self.least + (1 - self.least) * trends[:, self.which]
        variances[:, self.is_linear] **= 2
        dof = shares.sum(axis=1, keepdims=True)
        levels = matvec(1 / variances, squares) / dof
        costs = (dof * np.log(levels) + matvec(np.log(variances), shares)) / 2
        size_costs = self._size_costs(levels, high - low)
        priors = self.costs + np.where(self.costs, size_costs, 0)
        step_costs, step_priors, ratios = self._steps(squares, shares)
        priors = np.hstack([self.cost_shares * priors, step_priors])
        chosen = np.fmin(np.hstack([costs, step_costs]) + priors, np.inf).argmin(axis=1)
        shapes, result = [], np.empty_like(fitted)
        for j, choice in enumerate(chosen):
            if (step := choice - len(self.options)) < 0:
                trend, floor = self.options[choice]
                shape = Shape(trend, floor, float(low[j, 0]), float(high[j, 0]))
                result[j] = variances[j, choice]
            else:
                floor, edge = float(ratios[j, step] ** 0.5), float(self.edges[step])
                shape = Shape("step", floor, edge, edge, int(self.columns[step]))
                result[j] = shape.variance(fitted[j], self.column_of)
            shapes.append(shape)
        return shapes, result, priors[np.arange(len(chosen)), chosen]

    def _steps(self, squares: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Return each step's cost, its prior cost, and the ratio of its variances."""
        sums = np.concatenate([shares, squares]) @ self.sides
        dofs = sums[:, : len(shares)]
        levels = sums[:, len(shares) :] / dofs
        ratios = levels[1] / levels[0]
        priors = STEP_COST + np.log(len(self.edges) or 1) + np.abs(np.log(ratios)) / 2
        priors += self._size_costs(levels.max(axis=0), self.span)
        # A level of noise that rests on a few rows can't be told from outliers.
        priors[dofs.min(axis=0) < 4] = np.inf
        return (dofs * np.log(levels)).sum(axis=0) / 2, priors, ratios

    def _size_costs(self, variances: Array, span: Array | float) -> Array:
        """Return the prior cost of noise that is this large where it is largest."""
        usual = (USUAL_NOISE * span * self.usual_root) ** 2
        return 2 * np.log1p((variances / usual) ** 2)


def tail_costs(squares: Array, counts: Array) -> Array:
    """Return what allowing heavy tails adds to the cost of Gaussian errors; often 0.

    ``squares`` are squared standardised errors, each of which stands ``counts`` times.
    """
    total = counts.sum(axis=1, keepdims=True)
    squares = squares / matvec(squares[:, None], counts / total)
    squares, dofs = squares[:, None], TAIL_DOFS[:, None]
    spread = dofs - 2
    for _ in range(3):
        weighted = (dofs + 1) * squares / (1 + squares / spread)
        spread = matvec(weighted, counts / total)[..., None]
    peak = gammaln((TAIL_DOFS + 1) / 2) - gammaln(TAIL_DOFS / 2)
    costs = (TAIL_DOFS + 1) / 2 * matvec(np.log1p(squares / spread), counts)
    costs += total * (np.log(spread[..., 0] / 2) / 2 - peak - 0.5) + TAIL_COSTS
    return -np.logaddexp.reduce(-np.fmin(costs, np.inf), axis=1, initial=0.0)


def poisson_costs(y: Array, means: Array) -> Array:
    """Return minus the log of the probability of each count."""
    means = np.maximum(means, LEAST_MEAN)
    return np.where(y < 0, np.inf, means - xlogy(y, means) + gammaln(np.abs(y) + 1))


def _size_and_height(
    fitted: Array, low: Array | float, high: Array | float
) -> tuple[Array, Array]:
    largest = np.maximum(np.abs(low), np.abs(high)) + np.finfo(float).tiny
    size, height = np.abs(fitted) / largest, (fitted - low) / (high - low)
    return np.fmin(size, 1e100), np.fmax(np.fmin(height, 1e100), -1e100)


def _step_places(inputs: Array, is_wanted: bool) -> tuple[Array, Array]:
    """Return the column and the value of each place where the noise may step."""
    if not is_wanted or inputs.shape[1] > MOST_FEATURES_TO_ORDER:
        inputs = inputs[:, :0]
    edges = np.sort(inputs, axis=0)[(STEP_PLACES * (len(inputs) - 1)).astype(int)]
    is_new = np.diff(edges, axis=0, prepend=-np.inf) > 0
    places, columns = np.nonzero(is_new & (edges < inputs.max(axis=0)))
    return columns, edges[places, columns]
