"""Profile intervals: how far each variable can go while the others make up for it.

Each end has a trace, and one batch follows them all. A trace marches outwards, in steps
that don't depend on the level, until it leaves the region, and then halves its last
step. So two levels visit the same points until one lies between them, and their
intervals are nested even where a descent falls short.
"""

from functools import cached_property

import numpy as np

from skovo._inference.region import FARTHEST, STEEPER, Region
from skovo._typing import Array

MOST_ROUNDS = 60
# A march aims to gain this many deviations a step, and takes back one of twice that.
STRIDE = 2.5
# The factors by which a step may grow and shrink.
GROWTH, SHRINKAGE = 2.0, 0.1
# The longest first step in u, and the longest later one.
LONGEST_FIRST, LONGEST_STEP = 1.5, 1.0
# A height that has gone this far in u, and no longer moves the curve, is unbounded.
FAR_HEIGHT = 4.0
# An end is interpolated once the distance is straight to this many deviations.
TOLERANCE = 0.008
# A step of this share of the way already gone is too short to matter.
NEGLIGIBLE = 1e-4
# A seed this many deviations further than the nearest leads to no end of a height.
SEED_REACH = 6.0


def profile_ends(
    region: Region, t: float, is_wanted: Array | bool = True
) -> tuple[Array, Array]:
    """Return the ends, of shape (2, variables), and the θ visited inside the region.

    At an end of variable j, the distance is ``t * region.noise[j]``.
    """
    traces = _Traces(region, t)
    traces.going &= np.resize(is_wanted, len(traces.going))
    for _ in range(MOST_ROUNDS):
        if not traces.going.any():
            break
        traces.advance(np.flatnonzero(traces.going))
    return traces.ends.reshape(2, -1), np.vstack(traces.visited)


class _Traces:
    """For each end: a point inside, in u, and a point beyond once one has been met."""

    def __init__(self, region: Region, t: float) -> None:
        problem, size = region.problem, len(region.theta)
        self.region, self.t, self.noise = region, t, np.tile(region.noise, 2)
        self.held = np.tile(np.eye(size, dtype=bool), (2, 1))
        self.sides = np.repeat([-1.0, 1.0], size)
        self.edges = np.append(problem.lower, problem.upper)
        self.ends, self.visited = self.edges.copy(), [region.theta[None]]
        self.going = self.edges != np.tile(region.theta, 2)
        self.inner, self.outer = np.zeros((2, 2 * size, size))
        # Their distances in deviations; NaN for an outer point not yet met.
        self.near, self.far = np.zeros(2 * size), np.full(2 * size, np.nan)
        self.is_linear = np.isin(np.arange(size), problem.linear)
        # After a longer step, the descents would start too far off. But the place of a
        # built-in curve is followed easily, and may have far to go.
        is_place = problem.formula.free == problem.formula.traits.parts.place
        self.longest = np.tile(np.where(is_place, np.inf, LONGEST_STEP), 2)

        scaled = region.factor / region.unit[:, None]
        slopes = np.nan_to_num(scaled @ scaled.T / np.sum(scaled**2, axis=1)[:, None])
        self.headings = np.where(self.held, 1.0, np.tile(slopes, (2, 1)))
        self.headings *= self.sides[:, None]
        reach = STRIDE * np.where(region.stderr > 0, region.stderr / region.unit, 1.0)
        first = np.where(region.has_wall, reach, np.arcsinh(reach))
        self.steps = np.tile(np.minimum(first, LONGEST_FIRST), 2)

    def advance(self, live: Array) -> None:
        """Visit one more point of each of these traces."""
        region, t, own = self.region, self.t, self.held[live]
        inner, near, far = self.inner[live], self.near[live], self.far[live]
        is_marching = np.isnan(far)
        thetas, lengths = region.nearest(self._starts(live), own)
        there, distances = region.from_theta(thetas), lengths / self.noise[live]
        moves, gains = np.abs(there - inner)[own], distances - near

        is_slight = moves <= NEGLIGIBLE * np.abs(inner[own])
        is_taken = ~is_marching | (gains < 2 * STRIDE) | is_slight
        is_inside, is_beyond = is_taken & (distances < t), is_taken & (distances >= t)
        factors = np.clip(STRIDE / np.fmax(gains, 1e-9), SHRINKAGE, GROWTH)
        steps = np.minimum(moves * factors, self.longest[live])
        self.steps[live[is_marching]] = steps[is_marching]
        moved, passed = live[is_inside], live[is_beyond]
        self.headings[moved] = ((there - inner) / moves[:, None])[is_inside]
        self.inner[moved], self.near[moved] = there[is_inside], distances[is_inside]
        self.outer[passed], self.far[passed] = there[is_beyond], distances[is_beyond]
        self.visited.append(thetas[is_inside])

        is_open = (thetas[own] == self.edges[live]) | (np.abs(there[own]) > FARTHEST)
        if (is_steepening := own @ region.is_steepness & is_inside & is_marching).any():
            is_open |= is_steepening & region.is_a_step(thetas) & (gains < TOLERANCE)
        is_far = own @ self.is_linear & (np.abs(there[own]) > FAR_HEIGHT)
        is_open |= is_far & (gains < TOLERANCE)
        is_open &= is_inside & is_marching
        bends = distances - (near + far) / 2
        is_straight = np.abs(bends) < TOLERANCE
        is_found = ~is_marching & (is_straight | is_slight)
        self.going[live[is_found | is_open]] = False
        has_outer = ~np.isnan(self.far[live])
        self._interpolate(live[has_outer], np.where(is_straight, bends, 0.0)[has_outer])

    def _starts(self, live: Array) -> Array:
        """Return layers of starts, which share the next value of the held variable."""
        region, own = self.region, self.held[live]
        inner, outer = self.inner[live], self.outer[live]
        is_marching = np.isnan(self.far[live, None])
        ahead = self.steps[live, None] * self.headings[live]
        aims = inner + np.where(is_marching, ahead, (outer - inner) / 2)
        if region.is_straight:
            return region.to_theta(np.where(own, aims, [aims, inner]))
        layers = [aims, inner, np.where(is_marching, 0.0, outer)]
        starts = region.to_theta(np.where(own, aims, layers))
        if not len(region.seeds):
            return starts
        others = [region.steepened(starts[1], STEEPER**power) for power in (-1, 1)]
        best_seeds = self._best_seeds(starts[0], own)
        return np.concatenate([starts, np.where(own, starts[0], [*others, best_seeds])])

    def _best_seeds(self, aims: Array, own: Array) -> Array:
        """Return the seed that fits best with each aim's value of its held variable."""
        choices = [self.choices[j] for j in own.argmax(axis=1)]
        owners = np.repeat(np.arange(len(aims)), list(map(len, choices)))
        seeds = np.where(own[owners], aims[owners], np.vstack(choices))
        thetas, lengths = self.region.nearest(seeds[None], own[owners], iterations=0)
        ranking = np.lexsort([lengths, owners])
        return thetas[ranking[np.searchsorted(owners, np.arange(len(aims)))]]

    @cached_property
    def choices(self) -> list[Array]:
        """For each variable, the seeds that are worth trying while it is held."""
        region, seeds = self.region, self.region.seeds
        lengths = region.nearest(seeds[None], np.zeros(seeds.shape, bool), 0)[1]
        # Holding a height only takes a seed further away.
        is_near = lengths <= lengths.min() + SEED_REACH * region.noise.max()
        choices = []
        for held in np.eye(len(region.theta), dtype=bool):
            if self.is_linear[held].any():
                choices.append(seeds[is_near | np.isnan(lengths.min())])
            else:
                shapes = np.where(held | self.is_linear, 0.0, seeds)
                choices.append(seeds[np.unique(shapes, axis=0, return_index=True)[1]])
        return choices

    def _interpolate(self, live: Array, bends: Array) -> None:
        """Place the ends between the inner and the outer points, on a parabola."""
        region, inner, near = self.region, self.inner[live], self.near[live]
        rises = self.far[live] - near
        shares = (self.t - near) / rises
        shares -= np.clip(bends / rises, -1, 1) * shares * (1 - shares)
        crossings = inner + shares[:, None] * (self.outer[live] - inner)
        ends, sides = region.to_theta(crossings)[self.held[live]], self.sides[live]
        # At an overflow or the edge of the domain, fall back on the usual interval.
        usual = region.theta + self.t * sides[:, None] * region.stderr
        usual = region.problem.clip(usual)[self.held[live]]
        further = sides * np.fmax(sides * ends, sides * usual)
        self.ends[live] = np.where(np.isinf(self.far[live]), further, ends)
