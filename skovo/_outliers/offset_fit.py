"""Fit the model together with a group of rows that follow it at a constant offset.

A model bends towards such a group, or is left undecided where the group is all there
is, so that no single row stands out. With the offset as one more parameter, the
group's own shape helps to place the curve.
"""

from typing import NamedTuple

import numpy as np

from skovo._outliers.suspects import Suspect
from skovo._problem.marquardt import marquardt
from skovo._problem.problem import Problem, magnitudes
from skovo._typing import Array

# Fits, each followed by sorting the rows anew; most groups settle after one or two.
MOST_ROUNDS = 6
# Steps in each fit. A real group needs fewer; a false one creeps along a valley.
ITERATIONS = 8
# A row this many deviations from both the curve and its offset copy belongs to neither.
STRAY = 4.0
# An offset within this many deviations won't grow into a plain one.
HOPELESS = 2.5
# The group is weighted well enough if its spread is known to this factor.
SAME_SPREAD = 1.5


class OffsetFit(NamedTuple):
    """A fit to the rows in ``mask`` and, at ``offset``, to those in ``group``.

    ``error`` is the offset's standard error. ``scale`` and ``width`` are the noise of
    the two sets of rows.
    """

    theta: Array
    mask: Array
    group: Array
    residuals: Array
    offset: float
    error: float
    scale: float
    width: float
    dof: int


def fit_offset(
    problem: Problem, theta: Array, suspect: Suspect, floor: float
) -> OffsetFit | None:
    """Fit with an offset for the suspects, and sort the rows anew until they repeat.

    Returns None if no group is left that is set off from a majority.
    """
    group, mask = suspect.group, suspect.rows & ~suspect.group
    loyalty = suspect.loyalty * (1.0 * group - mask)
    point, spread = np.append(theta, 0.0), 1.0
    for _ in range(MOST_ROUNDS):
        fit = _fit_jointly(_Joint(problem, group, spread), point, mask, floor)
        if fit is None or not abs(fit.offset) + fit.error > HOPELESS * fit.scale:
            return None
        near = magnitudes(fit.residuals) / fit.scale
        shifted = magnitudes(fit.residuals - fit.offset) / fit.width
        odds = (near**2 - shifted**2) / 2 - np.log(fit.width / fit.scale) + loyalty
        group = (shifted < STRAY) & (odds > 0)
        mask = (near < STRAY) & ~group
        same = np.array_equal(mask, fit.mask) and np.array_equal(group, fit.group)
        if same and fit.width / fit.scale < SAME_SPREAD * spread:
            break
        point, spread = np.append(fit.theta, fit.offset), fit.width / fit.scale
    return fit if fit and np.count_nonzero(fit.mask) >= problem.majority else None


def _fit_jointly(
    joint: "_Joint", point: Array, mask: Array, floor: float
) -> OffsetFit | None:
    if np.count_nonzero(joint.group) < 2 or np.count_nonzero(mask) <= len(point):
        return None
    fit = marquardt(joint, point, mask | joint.group, True, ITERATIONS)
    theta, offset = fit.theta[:-1], fit.theta[-1]
    mask, group = mask & fit.mask, joint.group & fit.mask
    errors, freedom = fit.residuals / joint.weights, 1 - fit.leverages()
    scale, width = (
        np.fmax(np.sqrt(np.sum(errors[part] ** 2) / np.sum(freedom[part])), floor)
        for part in (mask, group)
    )
    error = max(np.sqrt(fit.rss / fit.dof), floor) * np.linalg.norm(fit.root[-1])
    residuals = errors + offset * joint.group
    return OffsetFit(
        theta, mask, group, residuals, offset, error, scale, max(width, scale), fit.dof
    )


class _Joint:
    """The residuals less an offset on a group, whose noise is ``spread`` times more."""

    def __init__(self, problem: Problem, group: Array, spread: float) -> None:
        self.problem, self.group = problem, group
        self.weights = np.where(group, 1 / spread, 1.0)
        self.lower = np.append(problem.lower, -np.inf)
        self.upper = np.append(problem.upper, np.inf)

    def residuals(self, point: Array, /) -> Array:
        theta, offset = point[:-1], point[-1]
        return self.weights * (self.problem.residuals(theta) - offset * self.group)

    def jacobian(self, point: Array, rows: Array, /) -> Array:
        slopes = self.problem.jacobian(point[:-1], rows)
        return self.weights[:, None] * np.column_stack([slopes, -1.0 * self.group])
