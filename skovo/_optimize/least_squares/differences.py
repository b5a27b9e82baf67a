"""Finite differences that stay in the box and find their own step.

A first step is a fraction of its variable. It is too long for a time stamp, and too
short for a variable that happens to be near 0. So each slope gets an estimate of its
error, from rounding and from curvature, and a poor one is tried again with the step
that balances the two. Nothing is remembered between calls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skovo._utils.numerics import EPS, FEW_ROUNDS, zero_non_finite
from skovo._utils.types import Array, Box, VectorFunction

# A slope is tried again if its relative error is above this: accurate, and loose.
WANTED_ERROR, LOOSE_ERROR = 1e-8, 1e-3
# A retry that is worse than this has only found some distant effect of the variable.
USELESS_ERROR = 0.1
# A few retries of this factor span twelve orders of magnitude either way.
LARGEST_RESCALING = 1e4
# A first-order step is within these fractions of its variable, or of this least size.
LOOSE_FRACTIONS, LEAST_SIZE = (1e-7, 0.1), 1e-3


class _Probe(NamedTuple):
    """Slopes, their relative errors, and the factors that would mend their steps."""

    derivatives: Array
    errors: Array
    factors: Array


class Differences(NamedTuple):
    """The derivatives of ``evaluate``, which maps a stack of points to their values.

    ``precision`` is the relative error of those values. The variables ``edges`` act
    only in jumps, which a difference would take for a slope, so their derivative is 0.
    """

    evaluate: VectorFunction
    box: Box
    precision: float = EPS
    edges: Array = np.empty(0, dtype=int)

    def jacobian(
        self, x: Array, values: Array, rows: Array | slice = slice(None)
    ) -> Array:
        """Return the (m, n) Jacobian at x to second order, as judged on ``rows``."""
        is_free = self.box[0] < self.box[1]
        is_free[self.edges] = False
        (free,) = is_free.nonzero()
        rounding = self.precision * np.abs(values[rows]).max()
        # Balances rounding against curvature when a variable's size is also its scale.
        fraction = self.precision ** (1 / 3)

        def probe(which: Array, steps: Array) -> _Probe:
            found = self._two_sided(x, values, rows, free[which], steps, rounding)
            # A variable at 1e-30 may well be one of size 1 that has come close to 0.
            unseen = np.isinf(found.errors) & (found.factors > 1)
            found.factors[unseen] = np.maximum(found.factors, fraction / steps)[unseen]
            return found

        columns = np.zeros((len(x), len(values)))
        if len(free):
            steps = fraction * np.where(x == 0, 1.0, np.abs(x))[free]
            columns[free] = _refined(probe, steps, WANTED_ERROR)
        return columns.T

    def first_order(self, points: Array, values: Array, variables: Array) -> Array:
        """Return derivatives of shape (points, variables, m), with 0 for NaN.

        The curvature is not measured. A step counts as too long if it changes the
        values by much of their range.
        """
        owners, places = np.divmod(
            np.arange(len(points) * len(variables)), len(variables)
        )
        moved = variables[places]
        top, bottom = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
        rounding = self.precision * np.maximum(top, -bottom)
        spread = np.where(top > bottom, top - bottom, np.nan)
        fractions = np.fmin(
            np.fmax(np.sqrt(rounding / spread), LOOSE_FRACTIONS[0]), LOOSE_FRACTIONS[1]
        )
        sizes = np.abs(points[owners, moved])

        def probe(which: Array, steps: Array) -> _Probe:
            owner = owners[which]
            offsets, changes = self._changes(points[owner], moved[which], steps, 1)
            changes = changes[0] - values[owner]
            largest = np.fmax.reduce(np.abs(changes), axis=1)
            curvature = largest / spread[owner]
            # A variable that moves nothing is far more often idle than too small.
            hidden = np.where(sizes[which] < LEAST_SIZE, rounding[owner] / largest, 0.0)
            factors = _clipped(fractions[owner] / curvature)
            return _Probe(changes / offsets[0], curvature + hidden, factors)

        steps = fractions[owners] * np.maximum(sizes, LEAST_SIZE)
        wanted = np.maximum(LOOSE_ERROR, 10 * fractions[owners])
        derivatives = zero_non_finite(_refined(probe, steps, wanted))
        if len(self.edges):
            derivatives[np.isin(moved, self.edges)] = 0.0
        return derivatives.reshape(len(points), len(variables), -1)

    def _two_sided(
        self,
        x: Array,
        values: Array,
        rows: Array | slice,
        variables: Array,
        steps: Array,
        value_error: float,
    ) -> _Probe:
        points = np.broadcast_to(x, (len(variables), len(x)))
        offsets, changes = self._changes(points, variables, steps, 2)
        changes -= values
        near, far = offsets
        first, second = changes[:, :, rows] / offsets
        fractions = np.array([far / near, -near / far]) / (far - near)
        derivatives = np.einsum("ij,ijk->jk", fractions[..., 0], changes)

        # The two sides cancel if the step is wider than a peak, so each counts alone.
        signal = np.maximum(np.abs(first), np.abs(second)).max(axis=1)
        noise = value_error / np.abs(near[:, 0])
        bend = np.abs(first - second).max(axis=1)
        rounding = noise / signal
        curvature = (np.maximum(bend - 4 * noise, 0.0) / signal) ** 2
        factors = np.where(signal == 0, np.inf, np.cbrt(rounding / (2 * curvature)))
        if (broken := ~np.isfinite(signal)).any():
            # At the edge of the function's domain, one side may still be finite.
            first, second = changes / offsets
            one_sided = np.where(np.isfinite(first), first, second)
            derivatives = np.where(np.isfinite(derivatives), derivatives, one_sided)
            factors[broken] = 0.0
        errors = rounding + curvature
        return _Probe(
            derivatives, np.where(np.isnan(errors), np.inf, errors), _clipped(factors)
        )

    def _changes(
        self, points: Array, variables: Array, steps: Array, count: int
    ) -> tuple[Array, Array]:
        """Move one variable of each point ``count`` times; return moves and values.

        Two moves go to either side, or both away from a bound.
        """
        each = np.arange(len(points))
        x = points[each, variables]
        (lower, upper) = (side[variables] for side in self.box)
        steps = np.maximum(steps, 16 * EPS * np.abs(x))
        below, above = x - lower, upper - x
        room = np.minimum(steps, np.maximum(below, above) / 2)
        moves = np.where(above >= below, room, -room)[None]
        if count == 2:
            is_central = np.minimum(below, above) >= steps
            moves = np.where(is_central, [steps, -steps], [moves[0], 2 * moves[0]])
        nodes = points[None].repeat(count, axis=0)
        nodes[:, each, variables] = there = np.minimum(
            np.maximum(x + moves, lower), upper
        )
        values = self.evaluate(nodes.reshape(-1, points.shape[1]))
        return (there - x)[..., None], values.reshape(count, len(points), -1)


def _refined(
    probe: Callable[[Array, Array], _Probe], steps: Array, wanted: Array | float
) -> Array:
    """Return the best derivatives that ``probe(which, steps)`` gives in a few tries."""
    pending = np.arange(len(steps))
    derivatives, least, factors = probe(pending, steps)
    is_poor = least > wanted
    for _ in range(FEW_ROUNDS):
        if not is_poor.any():
            break
        # A step that is already about right can't be bettered.
        is_poor &= np.abs(np.log(factors)) > 1
        if not len(pending := pending[is_poor]):
            break
        steps = (steps * factors)[is_poor]
        found, errors, factors = probe(pending, steps)
        better = errors < np.minimum(least[pending], USELESS_ERROR)
        derivatives[pending[better]] = found[better]
        least[pending[better]] = errors[better]
        is_poor = errors > np.broadcast_to(wanted, least.shape)[pending]
    return derivatives


def _clipped(factors: Array) -> Array:
    return np.minimum(np.maximum(factors, 1 / LARGEST_RESCALING), LARGEST_RESCALING)
