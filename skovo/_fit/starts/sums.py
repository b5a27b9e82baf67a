"""Starts for a sum of curves: each part in turn, from what the others leave.

Spikes are left out first, lest a peak be spent on one. The sum is then built twice. The
Cauchy loss withstands the bad rows that remain, but may prefer a bend of the baseline
to a narrow peak; squares see any peak, but follow those rows. The outlier test chooses.

This is matching pursuit (Mallat and Zhang, 1993) with backfitting. A part is placed
with only its neighbours free to move, so the work for each part is about the same.
"""

from typing import NamedTuple

import numpy as np

from skovo._fit.starts.draws import draw
from skovo._fit.starts.robust_descent import (
    TIE,
    RobustDescent,
    Scored,
    SquaresDescent,
    joined,
)
from skovo._problem.curve import CurveProblem
from skovo._problem.problem import DESCENT_STEPS, Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.linalg import column_lengths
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
DESCENTS = 8
# The whole sums that each loss offers to the outlier test.
RUNNERS_UP = 32
# The parts that are fitted anew with one that is added or taken away.
NEIGHBOURS = 5
# Among more parts, this many guesses that fit best alone are tried with those.
SHORTLIST = 24
# Random starts for a user's function, which has no grid.
DRAWS = 256
# Random combinations of the starts of all parts.
MIXTURES = 128


class Placed(NamedTuple):
    """A sum with some of its parts switched on."""

    loss: float
    theta: Array
    terms: list[Term]


def sum_starts(problem: CurveProblem, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the sum as each of the two losses builds it, and the runners-up."""
    smooth = problem.subset(_without_spikes(problem))
    builders = [_Builder(smooth, kind, rng) for kind in (RobustDescent, SquaresDescent)]
    best = np.array([builder.build() for builder in builders])
    return best, np.vstack([builder.runners_up() for builder in builders])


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
        self.whole_sums: list[Scored] = []
        self.is_linear = np.isin(np.arange(problem.n_free), problem.linear)
        # A part with nothing to place, such as a line, is there from the outset.
        self.terms = [
            term
            for term in self.problem.traits.terms
            if (self._variables(term) & ~self.is_linear).any()
        ]

    def build(self) -> Array:
        empty = placed = self._refitted(self._off(self.start, self.terms), [], [])
        for _ in self.terms:
            waiting = {
                self._key(t): t for t in self.terms[::-1] if t not in placed.terms
            }
            trials = [self._added(placed, term) for term in waiting.values()]
            placed = min(trials, key=lambda trial: trial.loss)
        if len(self.terms) > 1:
            placed = min(placed, self._all_at_once(empty), key=lambda trial: trial.loss)
        for _ in range(FEW_ROUNDS):
            if len(self.terms) > NEIGHBOURS + 1:
                placed = self._refitted(placed.theta, placed.terms, placed.terms)
            before = placed.loss
            # The last part was placed among all the others already.
            for term in placed.terms[:-1]:
                trial = self._added(self._without(placed, term), term)
                placed = trial if trial.loss < placed.loss - TIE else placed
            if placed.loss == before:
                break
        return placed.theta

    def runners_up(self) -> Array:
        """Return the best sums met: the very best may have spent a part on outliers."""
        thetas, losses = joined(self.whole_sums)
        return thetas[distinct_best(losses, RUNNERS_UP, 0.0)]

    def _variables(self, *terms: Term) -> Array:
        is_own = np.zeros(len(self.problem.fixed), dtype=bool)
        is_own[[j for term in terms for j in term.positions]] = True
        return is_own[self.problem.free]

    def _key(self, term: Term) -> tuple[object, bytes]:
        """Return what is equal for two terms that could take each other's place."""
        problem, coordinates = self.problem, self.problem.coordinates
        given = np.where(problem.given, self.start, np.inf)[self._variables(term)]
        sides = coordinates.lower[term.positions], coordinates.upper[term.positions]
        return term.kind, np.hstack([*sides, given]).tobytes()

    def _off(self, theta: Array, terms: list[Term]) -> Array:
        """Return θ with these terms at a height of 0."""
        is_height = self._variables(*terms) & self.is_linear
        return self.problem.clip(np.where(is_height, 0.0, theta))

    def _descent(self, theta: Array, moving: list[Term]) -> tuple[RobustDescent, Array]:
        """Return the descent in which the other terms are held, and its variables."""
        is_moving = self._variables(*moving) | ~self._variables(*self.terms)
        part = self.problem.in_variables(is_moving, theta)
        return self.kind(part, part.positions), is_moving

    def _neighbours(self, theta: Array, term: Term, others: list[Term]) -> list[Term]:
        """Return those of the ``others`` that change most where a term does."""
        derivatives = np.abs(self.problem.linearise(theta[None])[1][0])
        derivatives /= column_lengths(derivatives)
        overlaps = derivatives[:, self._variables(term)].sum(axis=1) @ derivatives
        scores = np.array([overlaps[self._variables(one)].mean() for one in others])
        return [others[j] for j in np.argsort(-scores, kind="stable")[:NEIGHBOURS]]

    def _refitted(self, theta: Array, terms: list[Term], moving: list[Term]) -> Placed:
        return self._best(theta[None], 1, terms, moving)

    def _without(self, placed: Placed, term: Term) -> Placed:
        moving = others = [one for one in placed.terms if one is not term]
        if len(others) > NEIGHBOURS:
            moving = self._neighbours(placed.theta, term, others)
        return self._refitted(self._off(placed.theta, [term]), others, moving)

    def _added(self, placed: Placed, term: Term) -> Placed:
        grid, moving = self._grid(placed.theta, term), placed.terms
        if len(moving) > NEIGHBOURS:
            grid = self.problem.clip(grid)
            descent, is_moving = self._descent(grid[0], [term])
            grid[:, is_moving], losses = descent.screen(grid[:, is_moving], self.rng)
            grid = grid[distinct_best(losses, SHORTLIST, 0.0)]
            moving = self._neighbours(grid[0], term, moving)
        pool = np.vstack([grid, self._splits(placed.theta, term, moving)])
        return self._best(pool, len(grid), [*placed.terms, term], [*moving, term])

    def _all_at_once(self, empty: Placed) -> Placed:
        """Combine guesses at random: one part alone may settle between two steps."""
        mixed = np.tile(empty.theta, (MIXTURES, 1))
        for term in self.terms:
            picks = self.rng.choice(self._grid(empty.theta, term), MIXTURES)
            mixed = np.where(self._variables(term), picks, mixed)
        return self._best(mixed, MIXTURES, self.terms, self.terms)

    def _best(
        self, pool: Array, n_guesses: int, terms: list[Term], moving: list[Term]
    ) -> Placed:
        """Descend from the best of the first ``n_guesses``, and from all the others.

        The θ of the pool differ only in the ``moving`` terms.
        """
        pool = self.problem.clip(pool)
        descent, is_moving = self._descent(pool[0], moving)
        if not is_moving.any():
            return Placed(np.inf, pool[0], terms)
        thetas, losses = descent.screen(pool[:, is_moving], self.rng)
        chosen = distinct_best(losses[:n_guesses], DESCENTS, 0.0)
        chosen = np.append(chosen, np.arange(n_guesses, len(pool)))
        thetas, losses = descent.refine(thetas[chosen], DESCENT_STEPS, None)
        found = Scored(pool[chosen], nan_last(losses))
        found.thetas[:, is_moving], best = thetas, found.losses.argmin()
        if len(terms) == len(self.terms):
            self.whole_sums.append(found)
        return Placed(found.losses[best], found.thetas[best], terms)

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

    def _splits(self, theta: Array, term: Term, others: list[Term]) -> Array:
        """Return θ with a like part cut in two, of which the term takes one."""
        arguments, splits = self.problem.arguments(theta), []
        for other in others:
            if term.halves is not None and other.kind is term.kind:
                pair = term.halves(arguments[other.positions])
                if self._key(other) != self._key(term):
                    pair = np.vstack([pair, pair[::-1]])
                halved = self._with(theta, other, pair[::2])
                splits.append(self._with(halved, term, pair[1::2]))
        return np.vstack([theta[None][:0], *splits])

    def _with(self, theta: Array, term: Term, values: Array) -> Array:
        """Return a θ for each row of values of a term's parameters."""
        problem = self.problem
        arguments = np.zeros((len(values), len(problem.fixed)))
        arguments[:, term.positions] = values
        return np.where(
            self._variables(term), arguments[:, problem.free] / problem.units, theta
        )
