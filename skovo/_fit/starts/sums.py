"""Starts for a sum of curves: each part in turn, from what the others leave.

Spikes are left out first, lest a peak be spent on one. The sum is then built twice. The
Cauchy loss withstands the bad rows that remain, but may prefer a bend of the baseline
to a narrow peak; squares see any peak, but follow those rows. The outlier test chooses.
"""

from typing import NamedTuple

import numpy as np

from skovo._fit.starts.draws import draw
from skovo._fit.starts.robust_descent import TIE, RobustDescent, SquaresDescent
from skovo._problem.curve import CurveProblem
from skovo._problem.problem import DESCENT_STEPS, Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import FEW_ROUNDS, nan_last, running_median, zero_non_finite
from skovo._utils.ranks import distinct_best, evenly
from skovo._utils.types import Array
from skovo.models._traits import Term

# A spike lies this many usual steps of y from the median of this many neighbours.
SPIKE_STEPS, SPIKE_WINDOW = 4.0, 5
# The baseline from which features stand out joins the medians of this many stretches.
STRETCHES = 25
# A feature lies this many usual steps of y from that baseline. This many of the widest
# each add this many rows to the sample.
FEATURE_STEPS, MOST_FEATURES, ROWS_PER_FEATURE = 2.0, 12, 24
# The best starts of a part that descend.
DESCENTS = 4
# Random starts for a user's function, which has no grid.
DRAWS = 256
# Random combinations of the starts of all parts.
MIXTURES = 128


class Placed(NamedTuple):
    """A sum with some of its parts switched on."""

    loss: float
    theta: Array
    terms: list[Term]


def sum_starts(problem: CurveProblem, rng: np.random.Generator) -> Array:
    """Return the sum as each of the two losses builds it."""
    smooth = problem.subset(_without_spikes(problem))
    kinds = RobustDescent, SquaresDescent
    return np.array([_Builder(smooth, kind, rng).build() for kind in kinds])


def is_sum(problem: Problem) -> bool:
    """Say whether the problem is that of a sum of curves in one variable."""
    if not isinstance(problem, CurveProblem) or problem.positions is None:
        return False
    return bool(problem.traits.terms)


def feature_rows(problem: Problem) -> Array:
    """Return rows on and about the narrow features of y, which a sample would miss."""
    part = problem.subset(thin(np.arange(problem.n_rows), DETAIL_ROWS))
    order = part.sequence
    smooth, steps = _smoothed(part)
    stretches = np.array_split(np.arange(len(order)), STRETCHES)
    middles, levels = np.transpose(
        [(s.mean(), np.median(smooth[s])) for s in stretches]
    )
    heights = np.abs(smooth - np.interp(np.arange(len(order)), middles, levels))
    edges = np.diff(heights > FEATURE_STEPS * steps, prepend=False, append=False)
    first, last = np.flatnonzero(edges).reshape(-1, 2).T
    # Spikes that stand together are tall but few, so a run counts by its length.
    longest = np.argsort(first - last, kind="stable")[:MOST_FEATURES]
    spans = [
        order[max(low - SPIKE_WINDOW, 0) : high + SPIKE_WINDOW]
        for low, high in zip(first[longest], last[longest], strict=True)
    ]
    return np.hstack([order[:0], *(s[evenly(len(s), ROWS_PER_FEATURE)] for s in spans)])


def _smoothed(problem: Problem) -> tuple[Array, Array]:
    """Return, in order of x, a running median of y and the usual step of y."""
    order = problem.sequence
    y, roots = problem.y[order], problem.roots[order]
    steps = np.abs(np.diff(y, prepend=y[:2][-1])) * roots
    return running_median(y, SPIKE_WINDOW), np.median(steps) / roots


def _without_spikes(problem: CurveProblem) -> Array:
    order, (smooth, steps) = problem.sequence, _smoothed(problem)
    is_smooth = np.abs(problem.y[order] - smooth) <= SPIKE_STEPS * steps
    is_smooth &= ~problem.layout.is_sentinel[order]
    return np.sort(order[is_smooth] if is_smooth.sum() >= problem.majority else order)


class _Builder:
    def __init__(
        self,
        problem: CurveProblem,
        kind: type[RobustDescent],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.kind, self.rng = problem, kind, rng
        self.start = problem.starts[0]
        self.is_linear = np.isin(np.arange(problem.n_free), problem.linear)
        # A part with nothing to place, such as a line, is there from the outset.
        self.terms = [
            term
            for term in self.problem.traits.terms
            if (self._variables(term) & ~self.is_linear).any()
        ]

    def build(self) -> Array:
        placed = self._refitted(self.start, [])
        for _ in self.terms:
            waiting = {
                self._key(t): t for t in self.terms[::-1] if t not in placed.terms
            }
            trials = [self._added(placed, term) for term in waiting.values()]
            placed = min(trials, key=lambda trial: trial.loss)
        if len(self.terms) > 1:
            placed = min(placed, self._all_at_once(), key=lambda trial: trial.loss)
        for _ in range(FEW_ROUNDS):
            before = placed.loss
            # The last part was placed among all the others already.
            for term in placed.terms[:-1]:
                others = [one for one in placed.terms if one is not term]
                trial = self._added(self._refitted(placed.theta, others), term)
                placed = trial if trial.loss < placed.loss - TIE else placed
            if placed.loss == before:
                break
        return placed.theta

    def _variables(self, term: Term) -> Array:
        return np.isin(self.problem.free, term.positions)

    def _key(self, term: Term) -> tuple[object, bytes]:
        """Return what is equal for two terms that could take each other's place."""
        problem, coordinates = self.problem, self.problem.coordinates
        given = np.where(problem.given, self.start, np.inf)[self._variables(term)]
        sides = coordinates.lower[term.positions], coordinates.upper[term.positions]
        return term.kind, np.hstack([*sides, given]).tobytes()

    def _descent(self, theta: Array, terms: list[Term]) -> RobustDescent:
        """Return the descent in which the other terms are held, at a height of 0."""
        problem = self.problem
        is_off = np.zeros(problem.n_free, dtype=bool)
        for term in self.terms:
            is_off |= self._variables(term) & (term not in terms)
        held = problem.clip(np.where(self.is_linear, 0.0, theta))
        part = problem.within(*np.where(is_off, held, problem.box))
        part.layout = problem.layout
        return self.kind(part, problem.positions)

    def _refitted(self, theta: Array, terms: list[Term]) -> Placed:
        return self._best(self._descent(theta, terms), theta[None], theta[:0], terms)

    def _added(self, placed: Placed, term: Term) -> Placed:
        terms = [*placed.terms, term]
        descent = self._descent(placed.theta, terms)
        grid, splits = self._grid(placed.theta, term), self._splits(placed, term)
        return self._best(descent, grid, splits, terms)

    def _all_at_once(self) -> Placed:
        """Combine guesses at random: one part alone may settle between two steps."""
        empty = self._refitted(self.start, []).theta
        mixed = np.tile(empty, (MIXTURES, 1))
        for term in self.terms:
            picks = self.rng.choice(self._grid(empty, term), MIXTURES)
            mixed = np.where(self._variables(term), picks, mixed)
        return self._best(
            self._descent(empty, self.terms), mixed, mixed[:0], self.terms
        )

    def _best(
        self, descent: RobustDescent, grid: Array, splits: Array, terms: list[Term]
    ) -> Placed:
        """Descend from the best of the grid, and from every split."""
        pool = np.vstack([grid, splits.reshape(-1, grid.shape[1])])
        thetas, losses = descent.screen(descent.problem.clip(pool), self.rng)
        chosen = distinct_best(losses[: len(grid)], DESCENTS, 0.0)
        chosen = np.append(chosen, np.arange(len(grid), len(pool)))
        thetas, losses = descent.refine(thetas[chosen], DESCENT_STEPS, None)
        best = nan_last(losses).argmin()
        return Placed(losses[best], thetas[best], terms)

    def _grid(self, theta: Array, term: Term) -> Array:
        """Return θ with each of a term's guesses at what θ leaves unexplained."""
        problem, own = self.problem, self._variables(term)
        assert problem.positions is not None
        left = zero_non_finite(-problem.residuals(theta) / problem.roots)
        left /= self.problem.gain
        grid = self._with(theta, term, term.guess(problem.positions, left))
        grid = np.where(own & (problem.given | np.isnan(grid)), self.start, grid)
        if not term.is_built_in:
            drawn = draw(problem, grid, DRAWS, self.rng, None)
            grid = np.vstack([grid, np.where(own, drawn, theta)])
        return np.unique(grid, axis=0)

    def _splits(self, placed: Placed, term: Term) -> Array:
        """Return θ with a like part cut in two, of which the term takes one."""
        arguments, splits = self.problem.arguments(placed.theta), []
        for other in placed.terms:
            if term.halves is not None and other.kind is term.kind:
                pair = term.halves(arguments[other.positions])
                if self._key(other) != self._key(term):
                    pair = np.vstack([pair, pair[::-1]])
                halved = self._with(placed.theta, other, pair[::2])
                splits.append(self._with(halved, term, pair[1::2]))
        return np.vstack([placed.theta[None][:0], *splits])

    def _with(self, theta: Array, term: Term, values: Array) -> Array:
        """Return a θ for each row of values of a term's parameters."""
        problem = self.problem
        arguments = np.zeros((len(values), len(problem.fixed)))
        arguments[:, term.positions] = values
        return np.where(
            self._variables(term), arguments[:, problem.free] / problem.units, theta
        )
