"""Estimate the variance function by its restricted likelihood, for a batch of fits.

A row with the squared residual e² and the leverage h has 1 − h degrees of freedom to
spare. Up to a constant, minus the log-likelihood of variances v is then

    ½ (Σ (1 − h)) log(Σ e² / v) + ½ Σ (1 − h) log v.

Each family offers its likeliest member, with minus the log of that member's prior
probability. The least sum of the two wins.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from skovo._noise.variance import (
    NAMED_POWERS,
    AlongColumn,
    ByCategory,
    Constant,
    OfFit,
    VarianceFunction,
)
from skovo._problem.problem import Problem
from skovo._utils.linalg import matvec
from skovo._utils.lockstep import shared
from skovo._utils.numerics import SQUARABLE, nan_last
from skovo._utils.types import Array

# The log prior odds against noise that follows a column, and a category.
COLUMN_LOG_ODDS, CATEGORY_LOG_ODDS = 3.0, 2.0
# Noise that follows the fit has standard deviations at least this many times apart.
LEAST_RATIO = 3.3
# Its floor is at least the height of this fraction of the rows, within these limits. A
# lower one would let the curve pass through the lowest row and call its noise 0.
LOWEST_FRACTION, LOWEST_FLOORS = 1 / 30, (1e-12, 5e-3)
# The floor starts at the best of this many values, and is then updated this many times.
FLOOR_STARTS, FLOOR_UPDATES = 5, 2
# Along a column, the log of the variance is a random walk over bins of this many rows,
# or more. Its standard deviation from one end to the other is one of these.
BIN_ROWS, MOST_BINS = 8, 8
DRIFTS = np.array([2.0, 5.0])
# The variance of each level of a category is known beforehand as if from so many rows.
LEVEL_ROWS = 2.0
# Uneven noise seldom grows beyond this fraction of the range of y.
USUAL_NOISE = 0.1
# A row of high leverage has at most this many times the variance of any other.
MOST_EXTRAPOLATED = 4.0
# A fit is flat if it changes by this fraction of the range of y.
FLAT = 1e-3


class Forms(NamedTuple):
    """Variances (floor + (1 − floor) t)^power, for some t that runs from 0 to 1.

    The log prior odds against each grow at some rate with the log of the
    ratio of the standard deviations at its two ends.
    """

    powers: Array
    nlls: Array
    rates: Array


# With u the height of the fit within its range, t is u (twice), 1 − u and 4 u (1 − u).
# So none depends on the origin of y. The first two grow with the fit.
LEARNED = Forms(*np.array([[2, 1, 2, 1], [2.6, 3.0, 2.8, 2.6], [0.1, 0.1, 0.55, 0.9]]))


class Offer(NamedTuple):
    """For each fit: a family's best member, its nll, and that of its prior."""

    nlls: Array
    priors: Array
    function: Callable[[int], VarianceFunction]


class VarianceFitter:
    """The variance functions on offer for one problem, and one kind of noise.

    The ``kind`` is a value of the argument ``noise``, or "of fit" to learn only those
    functions that follow the fitted value.

    ``span`` is the range of y, and ``usual_root`` the √w of a typical row. The
    functions are fitted to the rows that are ``is_near`` in X: those of high leverage
    would excuse themselves by their own noise. The noise may follow any of ``columns``.
    """

    def __init__(
        self,
        problem: Problem,
        kind: str,
        span: float,
        usual_root: float,
        is_near: Array,
        columns: list[int],
    ) -> None:
        self.column_of, self.kind = problem.columns.column, kind
        self.span, self.usual_root, self.is_near = span, usual_root, is_near
        is_auto = kind == "auto"
        # The fit of an implicit model is its residual, which can't be its own noise.
        self.follows_fit = kind != "constant" and bool(np.ptp(problem.y))
        self.bins = _Bins(problem.inputs, columns) if is_auto and columns else None
        self.factors = problem.factors if is_auto else []
        members = [np.eye(len(one.values) + 1)[levels] for one, levels in self.factors]
        self.members = np.hstack([np.zeros((problem.n_rows, 0)), *members])
        self.first_levels = np.cumsum([0] + [part.shape[1] for part in members])

    def fit(
        self, fitted: Array, squares: Array, dofs: Array
    ) -> tuple[list[VarianceFunction], Array, Array]:
        """Return each fit's likeliest function, its variances and its prior nll.

        ``squares`` are the squared residuals, and ``dofs`` the degree of freedom that
        each row has to spare. Both are 0 for a flagged row.
        """
        near = squares * self.is_near, dofs * self.is_near
        offers = self._offers(fitted, *near)
        functions: list[VarianceFunction] = [Constant()] * len(fitted)
        variances, priors = np.ones_like(fitted), np.zeros(len(fitted))
        if not offers:
            return functions, variances, priors
        totals = nan_last(np.array([offer.nlls + offer.priors for offer in offers]))
        is_named = self.kind in NAMED_POWERS
        is_worth = is_named | (totals.min(axis=0) < _nlls(*near, 1.0))
        for j in np.flatnonzero(is_worth).tolist():
            offer = offers[totals[:, j].argmin()]
            function = offer.function(j)
            values = function(fitted[j], self.column_of)
            values = np.minimum(values, MOST_EXTRAPOLATED * values[self.is_near].max())
            nlls = _nlls(squares[j], dofs[j], np.array([values, variances[j]]))
            if is_named or nlls[0] + offer.priors[j] < nlls[1]:
                functions[j] = function
                variances[j] = values
                priors[j] = offer.priors[j]
        return functions, variances, priors

    def best_of_each(
        self, fitted: Array, squares: Array, dofs: Array
    ) -> list[tuple[VarianceFunction, float]]:
        """Return each family's best function for one fit, with its prior nll."""
        offers = self._offers(fitted[None], squares[None], dofs[None])
        return [(offer.function(0), offer.priors.item()) for offer in offers]

    def _offers(self, fitted: Array, squares: Array, dofs: Array) -> list[Offer]:
        offers = []
        if self.follows_fit:
            offers.append(self._of_fit(fitted, squares, dofs))
        if self.bins is not None and self.bins.columns.size:
            offers.append(self._along_column(self.bins, squares, dofs))
        if self.factors:
            offers.append(self._by_category(squares, dofs))
        return offers

    def _of_fit(self, fitted: Array, squares: Array, dofs: Array) -> Offer:
        power = NAMED_POWERS.get(self.kind)
        nlls, priors, forms, floors, ends = _likeliest_forms(
            fitted, squares, dofs, self.span, self.usual_root, power=power
        )

        def function(j: int) -> OfFit:
            form, floor, (low, high) = forms[j], floors.item(j), ends[j].tolist()
            rise = 1 - floor
            if form == 3:
                return OfFit(low, high, (floor, 4 * rise, -4 * rise), (0.0, 1.0))
            terms = floor**2, 2 * floor * rise, rise**2
            if (power or LEARNED.powers[form]) != 2:
                terms = floor, rise, 0.0
            limits = -SQUARABLE if power else 0.0, SQUARABLE
            return OfFit(*((high, low) if form == 2 else (low, high)), terms, limits)

        return Offer(nlls, priors, function)

    def _along_column(self, bins: "_Bins", squares: Array, dofs: Array) -> Offer:
        """Smooth the log variances of the bins of the column where they differ most."""
        each, size = np.arange(len(dofs)), bins.size
        sums, counts = ([squares, dofs] @ bins.members).reshape(2, len(each), -1, size)
        means = sums / np.maximum(counts, 1e-9)
        chosen = nan_last(xlogy(counts, means).sum(axis=2)).argmin(axis=1)
        nlls, priors, logs = _likeliest_walks(
            sums[each, chosen], counts[each, chosen], self.span * self.usual_root
        )

        def function(j: int) -> AlongColumn:
            knots, own = bins.knots[chosen[j]], logs[j]
            is_used = ~np.isnan(knots)
            parts = knots[is_used].tolist(), (own - own.max())[is_used].tolist()
            return AlongColumn(bins.columns.item(chosen[j]), *map(tuple, parts))

        return Offer(nlls, priors + np.log(len(bins.columns)), function)

    def _by_category(self, squares: Array, dofs: Array) -> Offer:
        """Integrate each variance out, under an inverse gamma prior about the usual."""
        firsts, total = self.first_levels[:-1], dofs.sum(axis=1, keepdims=True)
        dofs, sums = dofs @ self.members, squares @ self.members
        logs = np.add.reduceat(xlogy(dofs, sums / (dofs + 1e-9)), firsts, axis=1)
        usual = np.exp(logs / total).repeat(np.diff(self.first_levels), axis=1)
        prior, known = LEVEL_ROWS * usual, LEVEL_ROWS + dofs
        variances = (prior + sums) / known
        fitted = (dofs * (np.log(variances) - 1) + sums / variances) / 2
        whole = known * np.log((prior + sums) / 2) - LEVEL_ROWS * np.log(prior / 2)
        whole = (whole - dofs) / 2 + gammaln(LEVEL_ROWS / 2) - gammaln(known / 2)
        nlls, totals = np.add.reduceat([fitted, whole], firsts, axis=2)
        # The nll of a constant leaves out the integral over its level; so does this.
        priors = np.fmax(totals - nlls - np.log(total) / 2, 0.0)
        priors += CATEGORY_LOG_ODDS + np.log(len(firsts))
        best = np.arange(len(nlls)), nan_last(nlls + priors).argmin(axis=1)

        def function(j: int) -> ByCategory:
            i = best[1][j]
            each = (variances[j] / usual[j])[slice(*self.first_levels[i : i + 2])]
            return ByCategory(tuple(self.factors[i][0]), tuple(each.tolist()))

        return Offer(nlls[best], priors[best], function)


def _nlls(squares: Array, dofs: Array, variances: Array | float) -> Array:
    """Return minus the restricted log-likelihood of the variances."""
    total = dofs.sum(axis=-1)
    level = np.sum(squares / variances, axis=-1) / total
    return (total * np.log(level) + np.sum(dofs * np.log(variances), axis=-1)) / 2


def size_nlls(variances: Array, span: Array | float) -> Array:
    """Return the prior nll of noise that is this large where it is largest."""
    return 2 * np.log1p((variances / (USUAL_NOISE * span) ** 2) ** 2)


@shared
def _likeliest_forms(
    fitted: Array,
    squares: Array,
    dofs: Array,
    span: float,
    usual_root: float,
    *,
    power: float | None,
) -> tuple[Array, ...]:
    """Return each fit's nll, prior, form and floor, and the ends of its range.

    A noise that the user has named has only the form with this ``power``.
    """
    low = fitted.min(axis=1, where=dofs > 0, initial=np.inf, keepdims=True)
    high = fitted.max(axis=1, where=dofs > 0, initial=-np.inf, keepdims=True)
    # Otherwise the rounding error of a flat fit would pass for its range.
    high = np.maximum(high, low + FLAT * span)
    spans = (high - low) * usual_root
    if power:
        low, high = 0 * low, np.maximum(np.abs(low), np.abs(high))
    u = np.fmax(np.fmin((fitted - low) / (high - low), SQUARABLE), -SQUARABLE)
    if power:
        forms, t = Forms(*np.array([[power], [0.0], [0.0]])), np.abs(u)[:, None]
    else:
        forms = LEARNED
        t = np.maximum(np.stack([u, u, 1 - u, 4 * u * (1 - u)], axis=1), 0.0)
    floors, nlls, levels = _likeliest_floors(t, forms.powers, squares, dofs)
    priors = forms.nlls - forms.rates * forms.powers / 2 * np.log(floors)
    priors += size_nlls(levels, spans)
    best = np.arange(len(u)), nan_last(nlls + priors).argmin(axis=1)
    return nlls[best], priors[best], best[1], floors[best], np.hstack([low, high])


@shared
def _likeliest_walks(sums: Array, counts: Array, span: float) -> tuple[Array, ...]:
    """Return each fit's nll, prior and log variances, given its sums in each bin."""
    size = sums.shape[1]
    steps, rates = np.diff(np.eye(size), axis=0), (size - 1) / DRIFTS**2
    walks = rates[:, None, None] * (steps.T @ steps)
    # The log of a mean square of d degrees of freedom has a precision near d / 2.
    precision = counts[:, None, :, None] / 2 * np.eye(size) + walks
    moments = xlogy(counts / 2, sums / np.maximum(counts, 1e-9))[:, None, :, None]
    logs = np.linalg.solve(precision, moments)[..., 0]
    total = counts.sum(axis=1, keepdims=True)
    levels = matvec(np.exp(-logs), sums) / total
    nlls = (total * np.log(levels) + matvec(logs, counts)) / 2
    # Laplace's approximation to the integral over the walk, but for its level.
    priors = np.sum(logs * matvec(walks, logs), axis=2) - np.log(total / 2)
    priors += np.linalg.slogdet(precision)[1] - (size - 1) * np.log(rates)
    priors = priors / 2 + COLUMN_LOG_ODDS
    priors += size_nlls(levels * np.exp(logs.max(axis=2)), span)
    best = np.arange(len(sums)), nan_last(nlls + priors).argmin(axis=1)
    return nlls[best], priors[best], logs[best]


def _likeliest_floors(
    t: Array, powers: Array, squares: Array, dofs: Array
) -> tuple[Array, Array, Array]:
    """Return each fit's and form's floor, its nll, and the variance where t is 1."""
    total, is_squared = dofs.sum(axis=1)[:, None, None], powers == 2
    squares, dofs = squares[:, None], dofs[:, None]

    def scored(floors: Array) -> tuple[Array, Array, Array, Array]:
        bases = floors[..., None] + (1 - floors[..., None]) * t[:, :, None]
        precisions = 1 / bases
        precisions[:, is_squared] **= 2
        levels = matvec(precisions, squares) / total
        nlls = total * np.log(levels) + powers[:, None] * matvec(np.log(bases), dofs)
        return nlls / 2, levels, bases, precisions

    rank = int(np.ceil(LOWEST_FRACTION * (t.shape[2] - 1)))
    lowest = np.partition(np.where(dofs[:, :1] > 0, t, 1.0), rank)[..., [rank]]
    lowest, highest = lowest.clip(*LOWEST_FLOORS), LEAST_RATIO ** (-2 / powers[:, None])
    # The logs of the starts are themselves geometric: most floors are fairly high.
    steps = (np.log(lowest) / np.log(highest)) ** np.linspace(0, 1, FLOOR_STARTS)
    starts = highest**steps
    best = nan_last(scored(starts)[0]).argmin(axis=2)[..., None]
    floors = np.take_along_axis(starts, best, axis=2)
    for _ in range(FLOOR_UPDATES):
        # The floor moves until the rows on it are as well described as the others.
        _, levels, bases, precisions = scored(floors)
        on_floor = floors[..., None] / bases
        seen = matvec(on_floor * precisions, squares) / levels
        expected = matvec(on_floor, dofs)
        ratios = seen / expected * (total - expected) / (total - seen)
        floors = floors * ratios ** (1 / powers[:, None])
        floors = np.fmin(np.fmax(floors, lowest), highest)
    nlls, levels, _, _ = scored(floors)
    return floors[..., 0], nlls[..., 0], levels[..., 0]


class _Bins:
    """Bins of about equally many rows along each column of three or more values."""

    def __init__(self, inputs: Array, columns: list[int]) -> None:
        total, inputs = len(inputs), inputs[:, columns]
        self.size = size = int(np.clip(total // BIN_ROWS, 2, MOST_BINS))
        ordered = np.sort(inputs, axis=0)
        n_values = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
        (used,) = np.nonzero(n_values > 2)
        self.columns = np.array(columns)[used]
        # Equal values share the bin of their middle rank, so some bins may be empty.
        members = np.zeros((total, len(self.columns), size))
        self.knots = np.empty((len(self.columns), size))
        for i, j in enumerate(used):
            x, sorted_x = inputs[:, j], ordered[:, j]
            ranks = sorted_x.searchsorted(x) + sorted_x.searchsorted(x, "right") - 1
            members[np.arange(total), i, ranks * size // (2 * total)] = 1.0
            counts = members[:, i].sum(axis=0).astype(int)
            middles = sorted_x[np.cumsum(counts) - (counts + 1) // 2 - (counts == 0)]
            self.knots[i] = np.where(counts > 0, middles, np.nan)
        self.members = members.reshape(total, -1)
