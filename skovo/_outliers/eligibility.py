"""The path of least order values, and how far a fit falls short of it.

A likelihood pays by the log of the noise, so many quiet rows can outbid a peak or a
plateau. The order values show that trade whatever the distribution of the noise: the
fit that loses a peak is a little better than others at the majority, and far worse near
m.

Let s(p) be a fit's p-th smallest |residual| and L(p) the least of any fit known, each
with a tolerance added in quadrature. The fit's order-value ratio at p is

    s(p) / (gap(p) L(p)),   gap(p) = max(1, s(q + 1) / (SMALL_GAP s(q)) for q < p).

So rows beyond a gap count for less, however well another fit holds them. A large group
that lies at one distance beyond it doesn't count at all.
"""

import numpy as np

from skovo._noise.ties import clipping
from skovo._optimize.least_squares.batched import WORST_MISS
from skovo._optimize.local import LocalSolver
from skovo._optimize.residuals import levels
from skovo._problem.problem import Problem
from skovo._utils.numerics import magnitudes
from skovo._utils.types import Array

# Residuals under this fraction of the range of y count as equal, since no formula is
# exact. That range leaves out this fraction of the rows at each end.
TOLERANCE, TAIL = 0.03, 0.01
# A fit is far worse than another at this many times its order-value ratio.
MARGIN = 1.4
# Neighbouring order values differ by up to this factor by chance.
SMALL_GAP = 1.5
# Rows within this factor of the first beyond a gap lie at one distance, if they are
# this fraction of all: the few rows on a narrow peak may do so by chance.
TOGETHER, GROUP_FRACTION, STRAYS = 2.0, 0.12, 0.02
# Gaussian noise seldom goes beyond this many times the cut-off that holds half of it.
NOISE_REACH = 5.5
# The orders beyond the majority at which the path is solved, as fractions of the rows.
HIGHER_FRACTIONS = (0.8, 0.95, 1.0)
# With more parameters a solve takes as long as the search, so only this one is made.
MANY_PARAMS, WIDE_FRACTIONS = 15, (0.95,)


class Path:
    """The least order values met so far, for rows with this ``rounding_error``.

    Only the mask ``rows`` counts. Nor do rows of high leverage, since a fit can reach
    them at little cost to others.
    """

    def __init__(
        self, problem: Problem, rounding_error: float, rows: Array | bool = True
    ) -> None:
        layout, self.problem = problem.layout, problem
        is_counted = ~layout.is_sentinel & ~layout.high_leverage
        if np.count_nonzero(is_counted) <= problem.n_decided + 1:
            is_counted = ~layout.is_sentinel
        is_counted &= rows
        self.rows, self.clipping = np.flatnonzero(is_counted), clipping(problem.y)
        total = len(self.rows)
        # The least order at which the good rows may end, if all the far rows are good.
        self.majority = max(
            problem.majority - problem.n_rows + total, min(problem.n_decided + 1, total)
        )
        roots = np.median(problem.roots)
        y, skipped = np.sort(problem.y[self.rows]), int(TAIL * total)
        self.tolerance = (
            TOLERANCE * roots * (y[-1 - skipped] - y[skipped]) + rounding_error
        )
        self.least = np.full(total - self.majority + 1, np.inf)

    def solve(self, thetas: Array, solver: LocalSolver) -> list[Array]:
        """Return the order-value fits that the selection needs, and add them.

        None is needed if one of ``thetas`` holds every row. Otherwise that of the
        majority is, and those at higher orders if it may be far worse there.
        """
        if self._holds_every_row(thetas):
            return []
        solved = _solved(self.problem, thetas, self.problem.majority, solver)
        if solved and self._is_in_doubt(solved[0]):
            part = self.problem.subset(self.rows)
            for fraction in (
                WIDE_FRACTIONS if part.n_free > MANY_PARAMS else HIGHER_FRACTIONS
            ):
                order = max(int(fraction * part.n_rows), self.majority)
                solved += _solved(part, np.vstack([thetas, *solved]), order, solver)
            self.add(np.array(solved))
        return solved

    def add(self, thetas: Array) -> Array:
        """Lower the path to these fits, and return their s(p) / gap(p)."""
        abs_residuals = self._lower(thetas)
        steps = np.ones_like(abs_residuals)
        steps[:, 1:] = abs_residuals[:, 1:] / abs_residuals[:, :-1]
        gaps = np.fmax.accumulate(np.fmax(steps / SMALL_GAP, 1.0), axis=1)
        is_largest_yet = np.diff(gaps, prepend=1.0) > 0
        # A few strays in the gap don't set the group's distance.
        ahead = np.arange(abs_residuals.shape[1]) + int(STRAYS * len(self.rows))
        firsts = abs_residuals.take(ahead, axis=1, mode="clip")
        nearest = np.maximum.accumulate(np.where(is_largest_yet, firsts, 0.0), axis=1)
        is_together = abs_residuals < TOGETHER * nearest
        is_together &= is_together.sum(axis=1)[:, None] > GROUP_FRACTION * len(
            self.rows
        )
        heights = np.where(
            is_together,
            0.0,
            np.fmin(abs_residuals / gaps, WORST_MISS * abs_residuals[:, :1]),
        )
        # No fit can be blamed for a row at which it is undefined.
        return np.where(np.isinf(abs_residuals) & (gaps > 1), 0.0, heights)

    def is_eligible(self, heights: Array, kept: Array, nlls: Array) -> Array:
        """Say which fits flag no row at whose order they are far worse than the best.

        ``heights`` are what `add` returned, and ``kept`` the mask of each fit's rows.
        """
        ratios, counts = heights / self.least, kept[:, self.rows].sum(axis=1)
        is_flagged = np.arange(self.majority, len(self.rows) + 1) > counts[:, None]
        worst, of_flags = ratios.max(axis=1), np.fmax.reduce(ratios * is_flagged, 1)
        passes = ~(of_flags > MARGIN * np.fmin.reduce(worst))
        # A fit stays eligible if its successor has a clearly higher ratio.
        successor = np.flatnonzero(passes)[nlls[passes].argmin()]
        return passes | (np.sqrt(MARGIN) * worst < worst[successor])

    def _holds_every_row(self, thetas: Array) -> bool:
        """Add the fits, and say if one has all rows within the first one's noise."""
        abs_residuals = np.sqrt(self._lower(thetas) ** 2 - self.tolerance**2)
        is_near = len(self.rows) == self.problem.n_rows
        return (
            is_near and abs_residuals[:, -1].min() < NOISE_REACH * abs_residuals[0, 0]
        )

    def _is_in_doubt(self, theta: Array) -> bool:
        """Say whether a fit of the majority could be far worse than some other fit."""
        (heights,) = self.add(theta[None])
        noise = np.sqrt(heights[0] ** 2 - self.tolerance**2)
        return heights.max() > MARGIN * np.hypot(NOISE_REACH * noise, self.tolerance)

    def _lower(self, thetas: Array) -> Array:
        """Lower the path to these fits, and return their s(p)."""
        residuals = self.problem.residuals(thetas)
        # A fit that passes a clipped row doesn't miss it.
        residuals[self.clipping * residuals > 0] = 0.0
        abs_residuals = np.sort(magnitudes(residuals[:, self.rows]))
        abs_residuals = np.hypot(abs_residuals[:, self.majority - 1 :], self.tolerance)
        self.least = np.minimum(self.least, abs_residuals.min(axis=0))
        return abs_residuals


def _solved(
    problem: Problem, starts: Array, order: int, solver: LocalSolver
) -> list[Array]:
    """Return the solver's fit from the best start, or none if all are undefined.

    The test needs only a digit or two of each order value.
    """
    values = levels(problem, starts, np.array([order])) ** 2 / 2
    if not np.isfinite(values.min()):
        return []
    return [
        solver.loosened(values.min()).solve(problem, starts[values.argmin()], order).x
    ]
