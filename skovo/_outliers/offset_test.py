"""Decide whether a group of rows at an offset explains the data better than a fit."""

import numpy as np
from scipy.special import stdtr

from skovo._outliers import evidence
from skovo._outliers.counting import log_groups_like
from skovo._outliers.offset_fit import OffsetFit, fit_offset
from skovo._outliers.smooth_misfit import DOUBT, smoothness
from skovo._outliers.suspects import suspects
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array

# The best group is looked at again, from its own fit, if it loses by less than this.
PROMISING = 5.0
# The near edge of a group, two of its widths from its centre, must be this many
# deviations out. A nearer one is the tail of the noise rather than a set of outliers.
LEAST_GAP = 3.5
# Groups picked by looking at y, of every size and kind, get this share of the level.
PICKED_SHARE = 0.1


def find_offset_group(
    problem: Problem, fit: Fit, level: float, floor: float
) -> OffsetFit | None:
    """Return the significant group that describes all rows best, if ``fit`` loses."""
    tried: set[bytes] = set()
    found = _fit_suspects(problem, fit, fit.jacobian, floor, tried)
    if not found:
        return None
    (to_beat,) = evidence.description_lengths(
        problem, fit.residuals[None], fit.mask[None], floor
    )
    length, best = min(found, key=_length)
    if length < to_beat + PROMISING and not np.array_equal(best.mask, fit.mask):
        jacobian = problem.jacobian(best.theta, np.flatnonzero(best.mask))
        found += _fit_suspects(problem, best, jacobian, floor, tried)
    for length, group in sorted(found, key=_length):
        if length >= to_beat:
            break
        significant = _stands_out(problem, group, level)
        if significant and not _is_bend(problem, group, fit, to_beat - length):
            return group
    return None


def _fit_suspects(
    problem: Problem,
    fit: Fit | OffsetFit,
    jacobian: Array,
    floor: float,
    tried: set[bytes],
) -> list[tuple[float, OffsetFit]]:
    """Fit the suspects that are not yet in ``tried``, and add them to it."""
    found = []
    for suspect in suspects(problem, fit.residuals, jacobian, fit.mask):
        if (key := suspect.group.tobytes()) in tried:
            continue
        tried.add(key)
        if group := fit_offset(problem, fit.theta, suspect, floor):
            length = evidence.offset_length(problem, group, floor)
            found.append((float(np.fmin(length, np.inf)), group))
    return found


def _length(scored: tuple[float, OffsetFit]) -> float:
    return scored[0]


def _stands_out(problem: Problem, group: OffsetFit, level: float) -> bool:
    """Apply a t test, corrected for the groups that could have been picked."""
    size = abs(group.offset)
    chance = np.log(2 * stdtr(group.dof, -size / group.error))
    chance += log_groups_like(problem, group.group, -np.log(PICKED_SHARE))
    gap = size + group.error - 2 * group.width
    return chance < np.log(level) and gap >= LEAST_GAP * group.scale


def _is_bend(problem: Problem, group: OffsetFit, fit: Fit, lead: float) -> bool:
    """Say whether the group leads ``fit`` only by laying a step over a smooth bend."""
    errors = group.residuals - group.offset * group.group
    left = smoothness(problem, errors, group.mask | group.group)
    return left > DOUBT and smoothness(problem, fit.residuals, fit.mask) - left > lead
