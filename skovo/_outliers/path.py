"""The path of least order values, and how far a fit falls short of it.

A likelihood pays by the log of the noise, so many quiet rows can outbid a peak or a
plateau. The order values show that trade whatever the law of the noise: the fit that
drops a peak is a little better than others at the majority, and far worse near m.

Let s(p) be a fit's p-th smallest |residual| and L(p) the least of any fit known, each
with a tolerance added in quadrature. The fit's *regret* at p is

    s(p) / (drop(p) L(p)),   drop(p) = max(1, s(q + 1) / (SMALL_DROP s(q)) for q < p).

So rows beyond a drop count for less, however well another fit holds them. A large group
that lies at one distance beyond it doesn't count at all.
"""

import numpy as np

from skovo._least_squares.batched import WORST_MISS
from skovo._noise.ties import clipping
from skovo._numerics import magnitudes
from skovo._problem.problem import Problem
from skovo._typing import Array

# Residuals under this share of the range of y count as equal, since no formula is
# exact. That range leaves out this share of the rows at each end.
TOLERANCE, TAIL = 0.03, 0.01
# A fit is far worse than another at this many times its regret.
MARGIN = 1.4
# Neighbouring order values differ by up to this factor by chance.
SMALL_DROP = 1.5
# Rows within this factor of the first beyond a drop lie at one distance, if they are
# this share of all: the few rows on a narrow peak may do so by chance.
TOGETHER, GROUP_SHARE, STRAYS = 2.0, 0.12, 0.02
# Gaussian noise seldom goes beyond this many times the band that holds half of it.
NOISE_REACH = 5.5


class Path:
    """The least order values met so far. ``grain`` is the rounding error of a row.

    Only the mask ``rows`` counts. Nor do rows far out in X, since a fit can reach them
    at little cost to others.
    """

    def __init__(
        self, problem: Problem, grain: float, rows: Array | bool = True
    ) -> None:
        layout, self.problem = problem.layout, problem
        is_counted = ~layout.is_sentinel & ~layout.remote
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
        self.tolerance = TOLERANCE * roots * (y[-1 - skipped] - y[skipped]) + grain
        self.least = np.full(total - self.majority + 1, np.inf)

    def add(self, thetas: Array) -> Array:
        """Lower the path to these fits, and return their s(p) / drop(p)."""
        sizes = self._lower(thetas)
        steps = np.ones_like(sizes)
        steps[:, 1:] = sizes[:, 1:] / sizes[:, :-1]
        drops = np.fmax.accumulate(np.fmax(steps / SMALL_DROP, 1.0), axis=1)
        is_largest_yet = np.diff(drops, prepend=1.0) > 0
        # A few strays in the gap don't set the group's distance.
        ahead = np.arange(sizes.shape[1]) + int(STRAYS * len(self.rows))
        firsts = sizes.take(ahead, axis=1, mode="clip")
        nearest = np.maximum.accumulate(np.where(is_largest_yet, firsts, 0.0), axis=1)
        is_together = sizes < TOGETHER * nearest
        is_together &= is_together.sum(axis=1)[:, None] > GROUP_SHARE * len(self.rows)
        heights = np.where(
            is_together, 0.0, np.fmin(sizes / drops, WORST_MISS * sizes[:, :1])
        )
        # No fit can be blamed for a row at which it is undefined.
        return np.where(np.isinf(sizes) & (drops > 1), 0.0, heights)

    def is_eligible(self, heights: Array, kept: Array, costs: Array) -> Array:
        """Say which fits flag no row at whose order they are far worse than the best.

        ``heights`` are what `add` returned, and ``kept`` the mask of each fit's rows.
        """
        regrets, counts = heights / self.least, kept[:, self.rows].sum(axis=1)
        is_flagged = np.arange(self.majority, len(self.rows) + 1) > counts[:, None]
        worst, of_flags = regrets.max(axis=1), np.fmax.reduce(regrets * is_flagged, 1)
        passes = ~(of_flags > MARGIN * np.fmin.reduce(worst))
        # A fit stays eligible if the one that would win instead has clearly more
        # regret.
        successor = np.flatnonzero(passes)[costs[passes].argmin()]
        return passes | (np.sqrt(MARGIN) * worst < worst[successor])

    def holds_every_row(self, thetas: Array) -> bool:
        """Add the fits, and say if one has all rows within the first one's noise."""
        sizes = np.sqrt(self._lower(thetas) ** 2 - self.tolerance**2)
        is_near = len(self.rows) == self.problem.n_rows
        return is_near and sizes[:, -1].min() < NOISE_REACH * sizes[0, 0]

    def is_in_doubt(self, theta: Array) -> bool:
        """Say whether a fit of the majority could be far worse than some other fit."""
        (heights,) = self.add(theta[None])
        noise = np.sqrt(heights[0] ** 2 - self.tolerance**2)
        return heights.max() > MARGIN * np.hypot(NOISE_REACH * noise, self.tolerance)

    def _lower(self, thetas: Array) -> Array:
        """Lower the path to these fits, and return their s(p)."""
        residuals = self.problem.residuals(thetas)
        # A fit that passes a clipped row doesn't miss it.
        residuals[self.clipping * residuals > 0] = 0.0
        sizes = np.sort(magnitudes(residuals[:, self.rows]))
        sizes = np.hypot(sizes[:, self.majority - 1 :], self.tolerance)
        self.least = np.minimum(self.least, sizes.min(axis=0))
        return sizes
