"""Choose the likeliest shape of the noise: a trend, a step, or a level a category."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from skovo._least_squares.algebra import matvec
from skovo._numerics import nan_last
from skovo._outliers.data_scales import DataScales
from skovo._outliers.shape import LINEAR, TRENDS, Shape, size_and_height
from skovo._problem.problem import Problem
from skovo._typing import Array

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
# For a floor of 0: the lowest rows are this share of all, and the floor has this range.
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
# Error bars lose little by assuming a `COMMON` trend that isn't there, so for them such
# a trend has only this share of its prior cost.
TREND_COST_SHARE = 0.4
# A fit is flat if it changes by this share of the range of y.
FLAT = 1e-3


class _Offer(NamedTuple):
    """The costs of some shapes (columns) for each fit (rows), and their prior costs."""

    costs: Array
    priors: Array
    # Builds the shape in a given row and column.
    shape: Callable[[int, int], Shape]


class Shapes:
    """The shapes on offer for one problem and one kind of noise."""

    def __init__(
        self, problem: Problem, data: DataScales, kind: str, for_errors: bool
    ) -> None:
        self.column_of, self.data = problem.columns.column, data
        is_auto = kind == "auto"
        # The fit of an implicit model is its residual, which can't be its own noise.
        trends = list(LEARNED) if is_auto else [kind]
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

        has_steps = is_auto and problem.has_axes
        self.columns, self.edges = _step_places(problem.inputs, has_steps)
        self.beyond = 1.0 * (problem.inputs.T[self.columns] > self.edges[:, None]).T

        self.factors = problem.factors if is_auto else []
        members = [np.eye(len(one.values) + 1)[levels] for one, levels in self.factors]
        self.members = np.hstack([np.zeros((problem.n_rows, 0)), *members])
        self.first_levels = np.cumsum([0] + [part.shape[1] for part in members])

    def choose(
        self, fitted: Array, squares: Array, shares: Array
    ) -> tuple[list[Shape], Array, Array]:
        """Return the likeliest shape for each fit, its variances and its prior cost.

        ``squares`` are the squared errors, and ``shares`` the degree of freedom that
        each row has to spare. Both are 0 for a flagged row.
        """
        trends, variances = self._trends(fitted, squares, shares)
        offers = [trends, self._steps(squares, shares)]
        if self.factors:
            offers.append(self._levels(squares, shares))
        firsts = [0, *accumulate(offer.costs.shape[1] for offer in offers)]
        priors = np.concatenate([offer.priors for offer in offers], axis=1)
        costs = np.concatenate([offer.costs for offer in offers], axis=1) + priors
        chosen = nan_last(costs).argmin(axis=1)
        shapes, result = [], np.empty_like(fitted)
        for j, choice in enumerate(chosen.tolist()):
            kind = bisect(firsts, choice) - 1
            shapes.append(offers[kind].shape(j, choice - firsts[kind]))
            if offers[kind] is trends:
                result[j] = variances[j, choice]
            else:
                result[j] = shapes[j].variance(fitted[j], self.column_of)
        return shapes, result, priors[np.arange(len(chosen)), chosen]

    def _trends(
        self, fitted: Array, squares: Array, shares: Array
    ) -> tuple[_Offer, Array]:
        """Return the trends, and the variances that each gives to each fit's rows."""
        low = fitted.min(axis=1, where=shares > 0, initial=np.inf, keepdims=True)
        high = fitted.max(axis=1, where=shares > 0, initial=-np.inf, keepdims=True)
        # Otherwise the rounding error of a flat fit would pass for its range.
        high = np.maximum(high, low + FLAT * self.data.span)
        drivers = size_and_height(fitted, low, high)
        trends = np.stack([TRENDS[name](*drivers) for name in self.trends], axis=1)
        heights = np.sort(np.where(shares > 0, drivers[1], 1.0))
        lowest = heights[:, int(np.ceil(LOWEST_SHARE * (heights.shape[1] - 1)))]
        lowest = lowest.clip(*LOWEST_FLOORS)
        least = np.where(self.least, self.least, lowest[:, None, None])
        variances = least + (1 - least) * trends[:, self.which]
        variances[:, self.is_linear] **= 2
        dof = shares.sum(axis=1, keepdims=True)
        levels = matvec(1 / variances, squares) / dof
        costs = (dof * np.log(levels) + matvec(np.log(variances), shares)) / 2
        spans = (high - low) * self.data.usual_root
        of_size = np.where(self.costs, size_costs(levels, spans), 0)

        def shape(j: int, i: int) -> Shape:
            trend, floor = self.options[i]
            return Shape(trend, floor or lowest.item(j), low.item(j), high.item(j))

        priors = self.cost_shares * (self.costs + of_size)
        return _Offer(costs, priors, shape), variances

    def _steps(self, squares: Array, shares: Array) -> _Offer:
        terms = np.concatenate([shares, squares])
        beyond = terms @ self.beyond
        sums = np.array([terms.sum(axis=1, keepdims=True) - beyond, beyond])
        dofs = sums[:, : len(shares)]
        errors = sums[:, len(shares) :] / dofs
        levels = np.maximum(errors, errors.max(axis=0) / WIDEST_STEP**2)
        costs = np.sum(dofs * (np.log(levels) + errors / levels - 1), axis=0) / 2
        ratios = np.sqrt(levels[1] / levels[0])
        priors = STEP_COST + np.log(len(self.edges) or 1) + np.abs(np.log(ratios))
        priors += size_costs(levels.max(axis=0), self.data.weighted_span)
        # A level of noise that rests on a few rows can't be told from outliers.
        priors[dofs.min(axis=0) < 4] = np.inf

        def shape(j: int, i: int) -> Shape:
            edge = self.edges.item(i)
            return Shape("step", ratios.item(j, i), edge, edge, self.columns.item(i))

        return _Offer(costs, priors, shape)

    def _levels(self, squares: Array, shares: Array) -> _Offer:
        """Integrate each variance out, under an inverse gamma law about the usual."""
        dofs, sums = shares @ self.members, squares @ self.members
        firsts, dof = self.first_levels[:-1], shares.sum(axis=1, keepdims=True)
        logs = np.add.reduceat(xlogy(dofs, sums / (dofs + 1e-9)), firsts, axis=1)
        usual = np.exp(logs / dof).repeat(np.diff(self.first_levels), axis=1)
        prior, known = LEVEL_ROWS * usual, LEVEL_ROWS + dofs
        variances = (prior + sums) / known
        fitted = (dofs * (np.log(variances) - 1) + sums / variances) / 2
        whole = known * np.log((prior + sums) / 2) - LEVEL_ROWS * np.log(prior / 2)
        whole = (whole - dofs) / 2 + gammaln(LEVEL_ROWS / 2) - gammaln(known / 2)
        costs, totals = np.add.reduceat([fitted, whole], firsts, axis=2)
        # The cost of even noise leaves out the integral over its level, so this does
        # too.
        priors = np.fmax(totals - costs - np.log(dof) / 2, 0.0)

        def shape(j: int, i: int) -> Shape:
            each = (variances[j] / usual[j])[slice(*self.first_levels[i : i + 2])]
            return Shape("levels", levels=(*self.factors[i][0], tuple(each.tolist())))

        return _Offer(costs, priors + STEP_COST + np.log(len(firsts)), shape)


def size_costs(variances: Array, span: Array | float) -> Array:
    """Return the prior cost of noise that is this large where it is largest."""
    return 2 * np.log1p((variances / (USUAL_NOISE * span) ** 2) ** 2)


def _step_places(inputs: Array, is_wanted: bool) -> tuple[Array, Array]:
    """Return the column and the value of each place where the noise may step."""
    if not is_wanted:
        inputs = inputs[:, :0]
    edges = np.sort(inputs, axis=0)[(STEP_PLACES * (len(inputs) - 1)).astype(int)]
    is_new = np.diff(edges, axis=0, prepend=-np.inf) > 0
    places, columns = np.nonzero(is_new & (edges < inputs.max(axis=0)))
    return columns, edges[places, columns]
