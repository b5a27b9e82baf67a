"""Groups of rows that may share one offset, as the tangent of a fit sees them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skovo._outliers.counting import log_choose
from skovo._problem.algebra import column_lengths, split_directions, triangle
from skovo._problem.problem import Problem
from skovo._typing import Array

# Runs begin and end at this many evenly spaced places; later steps find the very row.
MOST_EDGES = 64
# A direction or an offset that the rows decide this weakly is not decided.
UNDECIDED = 1e-8
# A group is worth a fit if its gain in log-likelihood pays for picking it, and this.
LEAST_GAIN = 2.0
# A run that is flagged already is doubted only by those with this share of its gain.
RIVALLING = 0.5
# The log-odds that a row stays where its place in X has put it.
LOYALTY = 3.0
# Fewer flags than this lie close together by chance too often.
FEWEST_TO_SPAN = 4


class Suspect(NamedTuple):
    """Masks of some rows and of a group among them, and how sure that group is."""

    rows: Array
    group: Array
    loyalty: float


def suspects(
    problem: Problem, residuals: Array, jacobian: Array, inliers: Array
) -> Iterator[Suspect]:
    """Yield the groups that seem to lie at an offset from the other rows.

    They are clusters in X, runs along a feature, or the rows on one side of the fit.
    """
    everyone = ~problem.wild & np.isfinite(residuals)
    # Other outliers don't blur the inliers, but a group may be flagged in part.
    for rows in [inliers] if inliers.all() else [inliers, everyone]:
        tangent = _Tangent(problem, residuals, jacobian, rows)
        if tangent.dof < 1:
            continue
        clusters = problem.clusters & tangent.rows
        clusters = clusters[tangent.gains(clusters) > LEAST_GAIN]
        for group in (*clusters, *tangent.runs(problem.orderings, inliers)):
            yield Suspect(rows, group, LOYALTY)
        for group in tangent.one_side():
            if (group & inliers).any():
                yield Suspect(rows, group, 0.0)
    # The fit may have let in part of a run, or gone through a clump within the run.
    span = _span(problem, everyone & ~inliers) & everyone
    for group in (span, span & inliers):
        if 1 < np.count_nonzero(group) <= problem.n_rows - problem.majority:
            yield Suspect(everyone, group, LOYALTY)


def _span(problem: Problem, flags: Array) -> Array:
    """Return the shortest run along any feature that holds all flags."""
    span = np.zeros_like(flags)
    if np.count_nonzero(flags) >= FEWEST_TO_SPAN and len(problem.orderings):
        ordered = flags[problem.orderings]
        starts = ordered.argmax(axis=1)
        stops = len(flags) - ordered[:, ::-1].argmax(axis=1)
        along = (stops - starts).argmin()
        span[problem.orderings[along, starts[along] : stops[along]]] = True
    return span


class _Tangent:
    """Least squares on some rows, with the model taken as linear about a fit."""

    def __init__(
        self, problem: Problem, residuals: Array, jacobian: Array, rows: Array
    ) -> None:
        self.largest = problem.n_rows - problem.majority
        self.rows = rows & np.isfinite(jacobian).all(axis=1)
        slopes = np.where(self.rows[:, None], jacobian, 0.0)
        slopes /= column_lengths(slopes)
        root, _ = split_directions(triangle([slopes]), UNDECIDED, rescale=False)
        self.basis = slopes @ root
        errors = np.where(self.rows, residuals, 0.0)
        self.errors = errors - self.basis @ (errors @ self.basis)
        self.dof = np.count_nonzero(self.rows) - root.shape[1] - 1

    def gains(self, groups: Array) -> Array:
        """Return the log-likelihood gained by giving each group an offset."""
        absorbed = np.sum((groups @ self.basis) ** 2, axis=1)
        return self._gains(groups @ self.errors, groups.sum(axis=1), absorbed)

    def one_side(self) -> list[Array]:
        """Return the lowest or the highest residuals, if they form a band apart."""
        ranking = np.flatnonzero(self.rows)[np.argsort(self.errors[self.rows])]
        ends = np.array([ranking, ranking[::-1]])[:, : self.largest]
        sizes = np.arange(1, ends.shape[1] + 1)
        absorbed = np.sum(self.basis[ends].cumsum(axis=1) ** 2, axis=2)
        gains = self._gains(self.errors[ends].cumsum(axis=1), sizes, absorbed)
        gains -= log_choose(len(ranking), sizes)
        if not (gains > LEAST_GAIN).any():
            return []
        end, last = np.unravel_index(np.nanargmax(gains), gains.shape)
        return [self._mask(ends[end, : last + 1])]

    def runs(self, orderings: Array, inliers: Array) -> list[Array]:
        """Return the runs that may explain the sharpest step along any feature.

        A step is clear long before it is clear which side of it is off the curve, so
        these are the best run in each direction, and the ends beyond their edges.
        """
        total = len(self.rows)
        end = min(total, MOST_EDGES)
        edges = np.linspace(0, total, end + 1).astype(int)
        # A run may wrap around, and so hold both ends.
        places = np.append(edges, total + edges[1 : end // 2 + 1])
        lengths = places - edges[:-1, None]
        first, last = np.nonzero((lengths > 1) & (lengths <= self.largest))
        if not len(orderings) or not len(first):
            return []
        terms = np.column_stack([self.errors, self.rows, self.basis])[orderings]
        parts = np.add.reduceat(terms, edges[:-1], axis=1)
        sums = np.zeros((len(orderings), len(places), terms.shape[2]))
        sums[:, 1:] = parts[:, np.arange(len(places) - 1) % end].cumsum(axis=1)
        products = sums[:, :, 2:] @ sums[:, :, 2:].transpose(0, 2, 1)
        squares = np.einsum("ijj->ij", products)
        pulls = sums[:, last, 0] - sums[:, first, 0]
        gains = self._gains(
            pulls,
            sums[:, last, 1] - sums[:, first, 1],
            squares[:, last] + squares[:, first] - 2 * products[:, first, last],
        )
        if not gains.max() > np.log(gains.size) + LEAST_GAIN:
            return []
        along = gains.max(axis=1).argmax()
        best = [(gains[along] * (sign * pulls[along] > 0)).argmax() for sign in (1, -1)]
        cuts = [*first[best], *last[best] % end]
        heads = (first == 0) & np.isin(last, cuts)
        tails = np.isin(first, cuts) & (last == end)
        twice = np.tile(orderings[along], 2)
        chosen = np.union1d(best, np.flatnonzero(heads | tails))
        groups = np.array(
            [self._mask(twice[places[first[j]] : places[last[j]]]) for j in chosen]
        )
        scores = gains[along, chosen]
        if (groups[scores.argmax()] & inliers).any():
            return list(groups)
        return list(groups[scores > RIVALLING * scores.max()])

    def _mask(self, members: Array) -> Array:
        group = np.zeros(len(self.rows), dtype=bool)
        group[members] = True
        return group & self.rows

    def _gains(self, pulls: Array, counts: Array, absorbed: Array) -> Array:
        """``absorbed`` is how many rows' worth of the offset the model can imitate."""
        weights = counts - absorbed
        shares = np.minimum(pulls**2 / weights / (self.errors @ self.errors), 1.0)
        decided = (counts > 1) & (weights > UNDECIDED * counts) & (shares > 0)
        return np.where(decided, -self.dof / 2 * np.log1p(UNDECIDED - shares), 0.0)
