"""Profile intervals: how far each variable can go while the others make up for it.

Each end has a trace, and one batch follows them all, for all the fits that stack. A
trace marches outwards, in steps that don't depend on the level, until it leaves the
region, and then halves its last step. So two levels visit the same points until one
lies between them, and their intervals are nested even where a descent falls short.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skovo._inference.region import STEEPER, UNBOUNDED_FROM, Region
from skovo._inference.transformation import PROFILE_STEPS, Transformation, nearest
from skovo._utils.stacking import kind_of, stacked, taken
from skovo._utils.types import Array
from skovo._utils.warnings import warn

MOST_VISITS = 60
# A step aims to gain this many standard deviations, and is taken back at twice that.
STRIDE = 2.5
# The factors by which a step may grow and shrink.
GROWTH, SHRINKAGE = 2.0, 0.1
# The longest first step in u, and the longest later one.
LONGEST_FIRST, LONGEST_STEP = 1.5, 1.0
# A height that has gone this far in u, and no longer moves the curve, is unbounded.
FAR_HEIGHT = 4.0
# An end is interpolated once the distance is straight to this many standard deviations.
TOLERANCE = 0.008
# A step of this fraction of the way already gone is too short to matter.
NEGLIGIBLE = 1e-4
# While a height is held, seeds within this many standard deviations of the best count.
SEED_REACH = 6.0
# The rows of all the fits in one batch, which bound its memory.
BATCH_ROWS = 2048
OUT_OF_ROUNDS = (
    "A profile ran out of rounds before it found an end of an interval, which may be "
    "too far out. The data may not decide every parameter: fix or bound some."
)


class Request(NamedTuple):
    """A profile to trace. At an end of variable j, the distance is t × its noise."""

    region: Region
    t: float
    is_wanted: Array | bool = True


class Profile(NamedTuple):
    """The ends, of shape (2, variables), and the θ visited inside the region."""

    ends: Array
    visited: Array


def profile_ends(region: Region, t: float) -> Profile:
    """Return the profile of every variable of one fit."""
    return profiles([Request(region, t)])[0]


def profiles(requests: list[Request]) -> list[Profile]:
    """Return each profile, which is the same whatever else is traced with it."""
    kinds, found = dict[Hashable, list[int]](), dict[int, Profile]()
    for j, (region, _, _) in enumerate(requests):
        key = kind_of(region.problem.stack), region.is_straight
        kinds.setdefault(key, []).append(j)
    for places in kinds.values():
        size = max(BATCH_ROWS // requests[places[0]].region.problem.n_rows, 1)
        for top in range(0, len(places), size):
            batch = places[top : top + size]
            traced = _Traces([requests[j] for j in batch]).run()
            found.update(zip(batch, traced, strict=True))
    return [found[j] for j in range(len(requests))]


class _Traces:
    """For each end: a point inside, in u, and a point beyond once one has been met.

    A fit has a trace down each variable, and then one up each. ``owners`` says whose
    each trace is. What depends on the curve alone is read from the ``first`` region.
    """

    def __init__(self, requests: list[Request]) -> None:
        self.regions = regions = [request.region for request in requests]
        self.first, count, size = regions[0], len(regions), len(regions[0].theta)
        self.stack = stacked([region.problem.stack for region in regions], 1)
        transformation = stacked([region.transformation for region in regions], 1)
        self.transformation, factors = transformation, transformation.factors
        self.least = np.array([region.errors @ region.errors for region in regions])
        self.owners = owners = np.repeat(np.arange(count), 2 * size)
        self.held = np.tile(np.eye(size, dtype=bool), (2 * count, 1))
        self.sides = np.tile(np.repeat([-1.0, 1.0], size), count)

        def each(rows: Array | list[Array]) -> Array:
            """Return, from a row for each fit, the entry of each trace's variable."""
            return np.reshape(rows, (count, size))[owners][self.held]

        self.t = np.array([request.t for request in requests])[owners]
        self.noise = each([region.noise for region in regions])
        self.stderr = each([region.stderr for region in regions])
        self.origins, unit = each(transformation.theta), each(factors.unit)
        self.edges = np.where(
            self.sides < 0, each(transformation.lower), each(transformation.upper)
        )
        self.ends = self.edges.copy()
        self.visited = [(np.arange(count), transformation.theta.reshape(count, size))]
        self.going = self.edges != self.origins
        self.going &= each([np.broadcast_to(one.is_wanted, size) for one in requests])
        self.inner, self.outer = np.zeros((2, len(owners), size))
        # Their distances in standard deviations; NaN for an outer point not yet met.
        self.near, self.far = np.zeros(len(owners)), np.full(len(owners), np.nan)
        self.is_linear = np.isin(np.arange(size), self.first.problem.linear)
        # After a longer step, the descents would start too far off. But the place of a
        # built-in curve is followed easily, and may have far to go.
        self.longest = np.where(self.held @ self.first.is_place, np.inf, LONGEST_STEP)

        derivatives = np.vstack(
            [np.tile(_linear_headings(one), (2, 1)) for one in regions]
        )
        self.headings = np.where(self.held, 1.0, derivatives) * self.sides[:, None]
        reach = STRIDE * np.where(self.stderr > 0, self.stderr / unit, 1.0)
        first = np.where(each(factors.has_bound), reach, np.arcsinh(reach))
        self.steps = np.minimum(first, LONGEST_FIRST)

    def run(self) -> list[Profile]:
        for _ in range(MOST_VISITS):
            if not self.going.any():
                break
            self.advance(np.flatnonzero(self.going))
        if self.going.any():
            warn(OUT_OF_ROUNDS, ConvergenceWarning)
        owners, thetas = map(np.concatenate, zip(*self.visited, strict=True))
        ends = self.ends.reshape(len(self.regions), 2, -1)
        return [Profile(own, thetas[owners == j]) for j, own in enumerate(ends)]

    def advance(self, live: Array) -> None:
        """Visit one more point of each of these traces."""
        owners, t, own = self.owners[live], self.t[live], self.held[live]
        inner, near, far = self.inner[live], self.near[live], self.far[live]
        is_marching, transformation = np.isnan(far), taken(self.transformation, owners)
        layers = self._starts(live, transformation)
        contests = np.tile(np.arange(len(live)), len(layers))
        thetas, lengths = self._nearest(owners, own, np.concatenate(layers), contests)
        there, distances = transformation.from_theta(thetas), lengths / self.noise[live]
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
        self.visited.append((owners[is_inside], thetas[is_inside]))

        is_unbounded = (thetas[own] == self.edges[live]) | (
            np.abs(there[own]) > UNBOUNDED_FROM
        )
        is_idle = is_inside & is_marching & (gains < TOLERANCE)
        for j in np.flatnonzero(own @ self.first.is_steepness & is_idle):
            is_unbounded[j] |= self.regions[owners[j]].is_a_step(thetas[j])
        is_unbounded |= (
            own @ self.is_linear & (np.abs(there[own]) > FAR_HEIGHT) & is_idle
        )
        is_unbounded &= is_inside & is_marching
        bends = distances - (near + far) / 2
        is_straight = np.abs(bends) < TOLERANCE
        is_found = ~is_marching & (is_straight | is_slight)
        self.going[live[is_found | is_unbounded]] = False
        has_outer = ~np.isnan(self.far[live])
        self._interpolate(live[has_outer], np.where(is_straight, bends, 0.0)[has_outer])

    def _nearest(
        self,
        owners: Array,
        held: Array,
        starts: Array,
        contests: Array,
        iterations: int = PROFILE_STEPS,
    ) -> tuple[Array, Array]:
        fits = taken((self.stack, self.transformation), owners)
        thetas, sums = nearest(*fits, starts, held, contests, iterations)
        return thetas, np.sqrt(np.maximum(sums - self.least[owners], 0))

    def _starts(self, live: Array, transformation: Transformation) -> Array:
        """Return layers of starts, which share the next value of the held variable."""
        own, inner, outer = self.held[live], self.inner[live], self.outer[live]
        is_marching = np.isnan(self.far[live, None])
        ahead = self.steps[live, None] * self.headings[live]
        aims = inner + np.where(is_marching, ahead, (outer - inner) / 2)
        if self.first.is_straight:
            return transformation.to_theta(np.where(own, aims, [aims, inner]))
        layers = [aims, inner, np.where(is_marching, 0.0, outer)]
        starts = transformation.to_theta(np.where(own, aims, layers))
        if not len(self.first.seeds):
            return starts
        others = [
            transformation.clip(starts[1] * self.first.steepening(STEEPER**power))
            for power in (-1, 1)
        ]
        best_seeds = self._best_seeds(self.owners[live], starts[0], own)
        return np.concatenate([starts, np.where(own, starts[0], [*others, best_seeds])])

    def _best_seeds(self, owners: Array, aims: Array, own: Array) -> Array:
        """Return the seed that fits best with each aim's value of its held variable."""
        pairs = zip(owners, own.argmax(axis=1), strict=True)
        choices = [self.choices[owner][variable] for owner, variable in pairs]
        which = np.repeat(np.arange(len(aims)), list(map(len, choices)))
        seeds = np.where(own[which], aims[which], np.vstack(choices))
        return self._nearest(owners, own, seeds, which, iterations=0)[0]

    @cached_property
    def choices(self) -> list[list[Array]]:
        """For each fit and variable, the seeds worth trying while that is held."""
        seeds = np.vstack([region.seeds for region in self.regions])
        counts = [len(region.seeds) for region in self.regions]
        owners = np.repeat(np.arange(len(counts)), counts)
        held, alone = np.zeros(seeds.shape, bool), np.arange(len(seeds))
        _, lengths = self._nearest(owners, held, seeds, alone, iterations=0)
        each = zip(self.regions, np.split(lengths, np.cumsum(counts)[:-1]), strict=True)
        return [self._choices(region, own) for region, own in each]

    def _choices(self, region: Region, lengths: Array) -> list[Array]:
        # A seed that fits badly with its heights free fits no better with one held.
        is_far = lengths > lengths.min() + SEED_REACH * region.noise.max()
        seeds, choices = region.seeds, []
        for held in np.eye(len(region.theta), dtype=bool):
            if self.is_linear[held].any():
                choices.append(seeds[~is_far])
            else:
                shapes = seeds[:, ~(held | self.is_linear)]
                places = {shape.tobytes(): j for j, shape in enumerate(shapes)}
                choices.append(seeds[list(places.values())])
        return choices

    def _interpolate(self, live: Array, bends: Array) -> None:
        """Place the ends between the inner and the outer points, on a parabola."""
        transformation = taken(self.transformation, self.owners[live])
        own = self.held[live]
        inner, near, sides = self.inner[live], self.near[live], self.sides[live]
        rises = self.far[live] - near
        fractions = (self.t[live] - near) / rises
        fractions -= np.clip(bends / rises, -1, 1) * fractions * (1 - fractions)
        ends = transformation.to_theta(
            inner + fractions[:, None] * (self.outer[live] - inner)
        )[own]
        # At an overflow or the edge of the domain, fall back on the usual interval.
        usual = self.origins[live] + self.t[live] * sides * self.stderr[live]
        usual = np.minimum(sides * usual, sides * self.edges[live])
        further = sides * np.fmax(sides * ends, usual)
        self.ends[live] = np.where(np.isinf(self.far[live]), further, ends)


def _linear_headings(region: Region) -> Array:
    """Return, for each variable, how the others move with it in u near the fit."""
    scaled = region.factor / region.transformation.factors.unit[:, None]
    return np.nan_to_num(scaled @ scaled.T / np.sum(scaled**2, axis=1)[:, None])
