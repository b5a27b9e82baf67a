"""Minimise a function of one variable that changes only in jumps.

It has no slope to follow. So a ladder of values is tried on each side of the start, and
the gaps between the best are divided until their jumps are pinned down.
"""

from typing import NamedTuple

import numpy as np

from skovo._utils.numerics import HALF_DIGITS, MOST_ROUNDS, nan_last
from skovo._utils.types import Array, Box, VectorFunction

# A ladder has this many rungs on each side, out to this factor beyond and within its
# start's size.
RUNGS, REACH = 64, 1e11
# A value whose deviance exceeds the least by this is in no confidence interval.
MARGIN = 30.0
# A round divides each of the widest gaps into this many.
DIVISIONS = 8
# The fraction of the range within the margin to which all gaps shrink, and that for a
# gap that holds the end of an interval.
COARSE, FINE = 2e-3, 1e-8
# Deviances that differ by less are the same, and this fraction of a move is nothing.
SLIGHT = 1e-6
# This fraction of a time stamp seldom passes a row.
NUDGE = 1e-12


class Scan(NamedTuple):
    """Values in rising order, and the deviance of each from the best.

    A first or last value that is infinite stands for all beyond its neighbour.
    """

    values: Array
    deviances: Array

    def interval(self, deviance: float) -> Array:
        """Return the least and the greatest value within this deviance."""
        (inside,) = np.nonzero(self.deviances <= deviance)
        return self.values.take([inside[0] - 1, inside[-1] + 1], mode="clip")

    def best(self, start: float, fraction: float) -> float:
        """Return a value on the best level stretch, the nearest one to ``start``."""
        is_best = self.deviances <= SLIGHT
        nearest = np.lexsort((np.abs(self.values - start), ~is_best))[0]
        stretches = np.cumsum(~is_best)
        own = self.values[is_best & (stretches == stretches[nearest])]
        value = own[0] + fraction * (own[-1] - own[0])
        return float(value if np.isfinite(value) else self.values[nearest])

    def envelope(self) -> "Scan":
        """Return only the values that some interval needs."""
        is_end = _is_end(self.deviances)
        is_needed = np.r_[True, is_end] | np.r_[is_end, True]
        return Scan(self.values[is_needed], self.deviances[is_needed])


def scan(
    deviances: VectorFunction, start: float, lower: float, upper: float, n_gaps: int
) -> Scan:
    """Try values between the bounds, dividing up to ``n_gaps`` gaps in each round.

    ``deviances`` are −2 log-likelihoods.
    """
    values = _ladder(start, lower, upper)
    found = nan_last(deviances(values))
    for _ in range(MOST_ROUNDS):
        is_near, widths = found <= found.min() + MARGIN, np.diff(values)
        has_jump = (is_near[:-1] | is_near[1:]) & (np.abs(np.diff(found)) > SLIGHT)
        least = np.where(_is_end(found), FINE, COARSE) * _span(values, has_jump)
        is_open = has_jump & (widths > least)
        gaps = np.argsort(-widths * is_open)[: min(is_open.sum(), n_gaps)]
        fractions = np.arange(1, DIVISIONS) / DIVISIONS
        new = np.setdiff1d(values[gaps, None] + widths[gaps, None] * fractions, values)
        if not len(new):
            break
        order = np.argsort(values := np.append(values, new))
        values, found = values[order], np.append(found, nan_last(deviances(new)))[order]
    ends = np.r_[lower, values, upper]
    return Scan(ends, np.nan_to_num(np.pad(found, 1, "edge") - found.min()))


def _span(values: Array, has_jump: Array) -> float:
    """Return the distance from the first of these gaps to the end of the last."""
    (gaps,) = np.nonzero(has_jump)
    return float(values[gaps[-1] + 1] - values[gaps[0]]) if len(gaps) else 0.0


def _is_end(deviances: Array) -> Array:
    """Mark the gaps across which a new low is reached, from either side."""
    rightwards = np.minimum.accumulate(deviances)
    leftwards = np.minimum.accumulate(deviances[::-1])[::-1]
    return (np.diff(rightwards) < -SLIGHT) | (np.diff(leftwards) > SLIGHT)


def _ladder(start: float, lower: float, upper: float) -> Array:
    size = abs(start) or 1.0
    moves = np.geomspace(min(size, 1.0) / REACH, max(size, 1.0) * REACH, RUNGS)
    return np.unique(np.clip(start + np.r_[-moves, 0.0, moves], lower, upper))


def is_flat(evaluate: VectorFunction, point: Array, box: Box) -> Array:
    """Mark the variables that change nothing when moved a little, to some side."""
    # Round values may put two jumps exactly at rows, one for a move to each side.
    point = np.clip(point * (1 + HALF_DIGITS), *box)
    moves = np.diag(np.where(point == 0, 1.0, point) * NUDGE)
    points = np.clip(point + np.vstack([0 * point, moves, -moves]), *box)
    values = evaluate(points)
    is_same = (values[1:] == values[0]).all(axis=1) & (points[1:] != point).any(axis=1)
    return is_same.reshape(2, -1).any(axis=0)


def changes_in_jumps(evaluate: VectorFunction, point: Array, j: int, box: Box) -> bool:
    """Say whether variable j changes the values, and yet has no slope anywhere."""
    rungs = _ladder(point[j], box[0][j], box[1][j])[1:-1]
    points = np.tile(point, (2 * len(rungs), 1))
    points[:, j] = np.r_[rungs, rungs - SLIGHT * (rungs - point[j])]
    if not len(points):
        return False
    values, beside = np.split(evaluate(points), 2)
    is_level = np.array_equal(values, beside, equal_nan=True)
    change = np.fmax.reduce(np.abs(values - values[len(values) // 2]), axis=None)
    return is_level and change > HALF_DIGITS * np.fmax.reduce(np.abs(values), axis=None)
