"""The curves of a region at which some quantities are least and greatest.

Given the other variables, those in which the curve is linear range over an ellipsoid,
whose extremes have a closed form. The others evolve, as in differential evolution
(Storn and Price, 1997): it needs no slopes, and a step or a flat valley has none.
"""

import numpy as np

from skovo._inference.region import STEEPER, UNBOUNDED_FROM, Region
from skovo._utils.linalg import matvec, unit_rows
from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array, VectorFunction

GENERATIONS, CHILDREN = 12, 96
# The first curves go these fractions of the way to the extreme of the linearisation.
FIRST_FRACTIONS = np.array([0.5, 0.8, 0.97])
# A child moves by between these multiples of the difference between two other curves.
MOVES = (0.01, 2.0)
# Where a bound cuts an ellipsoid, these fractions of the way to its edge are tried.
EDGE_FRACTIONS = np.array([1.0, 0.9, 0.7, 0.4, 0.0])
# A difference over this fraction of an axis gives the slope along it.
NUDGE = 1e-3
# An end is unbounded if it gains this fraction of its reach in the outer half of u.
STILL_GROWING = 0.1


class Extremes:
    """For the least of each quantity, then for the greatest: the best θ found.

    ``quantities`` maps n values of θ to an array of shape (n, quantities). The region
    reaches out to t standard deviations, and ``seeds`` are θ to try first.
    """

    def __init__(
        self, region: Region, t: float, quantities: VectorFunction, seeds: Array
    ) -> None:
        self.region, self.t, self.quantities = region, t, quantities
        self.central = self._signed(region.theta[None])[0]
        self.values = np.fmax(self.central, -np.inf)
        self.thetas = np.tile(region.theta, (len(self.values), 1))
        # The best values among the curves in the inner half of the space.
        self.inner_values = self.values.copy()
        # Every curve that was found to fit, in u.
        self.members = np.zeros((1, len(region.theta)))
        self._add(np.vstack([region.theta, seeds, self._along_gradients()]))
        if len(region.seeds):
            steep = np.vstack([region.seeds, region.steepened(region.seeds, STEEPER)])
            self._add(region.with_best_placed(steep))
        rng = np.random.default_rng(0)
        is_linear = len(region.problem.linear) == len(region.theta)
        for _ in range(0 if is_linear else GENERATIONS):
            self._add(self._children(rng))

    @property
    def ends(self) -> Array:
        """The least and the greatest of each quantity, of shape (2, quantities)."""
        region, each = self.region, np.arange(len(self.values))
        least_gains = STILL_GROWING * (self.values - self.central)
        # A curve on a bound is far out in u, but moving it back changes nothing.
        u = region.transformation.from_theta(self.thetas).clip(
            -UNBOUNDED_FROM / 2, UNBOUNDED_FROM / 2
        )
        drawn_in = self._signed(region.transformation.to_theta(u))[each, each]
        is_unbounded = self.values - self.inner_values > least_gains
        is_unbounded &= ~(np.abs(self.values - drawn_in) <= least_gains)
        values = np.where(is_unbounded, np.inf, self.values)
        return values.reshape(2, -1) * [[-1], [1]]

    def _signed(self, thetas: Array) -> Array:
        values = self.quantities(thetas)
        return np.hstack([-values, values])

    def _along_gradients(self) -> Array:
        region = self.region
        nudged = region.problem.clip(region.theta + NUDGE * region.factor.T)
        derivatives = unit_rows((self._signed(nudged) - self.central).T)
        factors = region.transformation.factors
        moves = self.t * derivatives @ region.factor.T / factors.unit
        moves = np.where(factors.has_bound, moves, np.arcsinh(moves))
        stride = 1 + len(FIRST_FRACTIONS) * len(moves) // (2 * CHILDREN)
        moves = (FIRST_FRACTIONS[:, None, None] * moves).reshape(-1, moves.shape[1])
        return region.transformation.to_theta(
            moves[::stride].clip(-UNBOUNDED_FROM, UNBOUNDED_FROM)
        )

    def _children(self, rng: np.random.Generator) -> Array:
        best = self.region.transformation.from_theta(self.thetas)
        parents = best[rng.integers(len(best), size=CHILDREN)]
        first, second = self.members[
            rng.integers(len(self.members), size=(2, CHILDREN))
        ]
        sizes = MOVES[0] * (MOVES[1] / MOVES[0]) ** rng.random((CHILDREN, 1))
        # A little noise leads out of the plane that the members span.
        moves = (first - second) * rng.normal(1, 0.2, parents.shape)
        errors = np.fmin(
            self.region.stderr / self.region.transformation.factors.unit, 1.0
        )
        moves += rng.normal(0, MOVES[0], parents.shape) * errors
        return self.region.transformation.to_theta(
            (parents + sizes * moves).clip(-UNBOUNDED_FROM, UNBOUNDED_FROM)
        )

    def _add(self, thetas: Array) -> None:
        """Keep those that can fit, and move the best to the edge of their ellipsoid."""
        region = self.region
        centers, distances, axes = region.ellipsoids(thetas)
        if not (fits := distances < self.t).any():
            return
        centers, axes = centers[fits], axes[fits]
        axes *= np.sqrt(self.t**2 - distances[fits] ** 2)[:, None, None]
        self.members = np.vstack(
            [self.members, region.transformation.from_theta(centers)]
        )
        points = np.concatenate([centers[:, None], centers[:, None] + NUDGE * axes], 1)
        values = self._signed(points.reshape(-1, points.shape[2]))
        values = values.reshape(*points.shape[:2], -1)
        derivatives = zero_non_finite(values[:, 1:] - values[:, :1]) / NUDGE
        lengths = np.hypot.reduce(derivatives, axis=1, initial=0.0)
        forecasts = np.fmax(values[:, 0] + lengths, -np.inf)
        is_inner = (
            np.abs(self.members[-len(centers) :]).max(axis=1) < UNBOUNDED_FROM / 2
        )
        inner_values = forecasts.max(axis=0, where=is_inner[:, None], initial=-np.inf)
        self.inner_values = np.fmax(self.inner_values, inner_values)

        (which,) = np.nonzero(forecasts.max(axis=0) > self.values)
        best = forecasts.argmax(axis=0)[which]
        ways = zero_non_finite(derivatives[best, :, which] / lengths[best, which, None])
        self._try(which, centers[best], matvec(axes[best].swapaxes(1, 2), ways))

    def _try(self, which: Array, centers: Array, moves: Array) -> None:
        """Keep the end of each move, if it fits and betters ``which`` quantity."""
        problem = self.region.problem
        for fraction in EDGE_FRACTIONS:
            if not len(which):
                return
            thetas = problem.clip(centers + fraction * moves)
            fits = self.region.distances(thetas) < self.t * (1 + NUDGE)
            values = self._signed(thetas)[np.arange(len(which)), which]
            is_better = fits & (values > self.values[which])
            self.values[which[is_better]] = values[is_better]
            self.thetas[which[is_better]] = thetas[is_better]
            which, centers, moves = which[~fits], centers[~fits], moves[~fits]
