"""Widen the box of a curve as far as the data ask.

A built-in curve is first fitted inside its limits, and a function near its start.
"""

import numpy as np

from skovo._least_squares.fit import SIGNIFICANT, Fit
from skovo._problem.adequacy import is_poor
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._typing import Array

REACHES = (10.0, 1e2, 1e4, 1e8)
# The data decide a parameter whose standard error is below this share of its size.
DECIDED = 0.25


def at_limit(problem: Problem, limited: Problem, theta: Array) -> Array:
    """Return the mask of the variables held by a limit rather than by a bound."""
    low = (theta <= limited.lower) & (limited.lower > problem.lower)
    return low | ((theta >= limited.upper) & (limited.upper < problem.upper))


def widened(problem: Problem, limited: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return the narrowest limits that hold only undecided parameters, and the fit."""
    for reach in REACHES:
        held = at_limit(problem, limited, fit.theta)
        if not held.any():
            break
        variance = fit.rss / max(fit.dof, 1) + limited.floor_of(fit) ** 2
        slopes = np.nan_to_num(fit.jacobian[fit.mask])
        step_in_errors = fit.residuals[fit.mask] @ slopes @ fit.root
        stderr = np.sqrt(variance) * np.linalg.norm(fit.root, axis=1)
        size = np.minimum(np.abs(fit.theta), limited.upper - limited.lower)
        is_decided = not fit.null.size and (stderr < DECIDED * size)[held].any()
        if step_in_errors @ step_in_errors < SIGNIFICANT * variance and not is_decided:
            break
        wider = problem.within_limits(reach)
        trial = wider.least_squares(fit.theta, fit.mask)
        is_free = trial.converged and not at_limit(problem, wider, trial.theta).any()
        if fit.rss - trial.rss < SIGNIFICANT * variance and not (
            is_decided and is_free
        ):
            break
        limited, fit = wider, trial
    return limited, fit


def beyond_start(problem: Problem, near: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return ``near`` if a fit near the user's start will do, or a wider problem."""
    rows = thin(np.flatnonzero(fit.mask), DETAIL_ROWS)
    part = problem.subset(rows)
    free = part.least_squares(fit.theta, fit.mask[rows], rough=True)
    if not free.converged or is_poor(part, free):
        return problem, free
    held = fit.residuals[rows]
    variance = free.rss / max(free.dof, 1) + part.floor_of(free) ** 2
    has_left = at_limit(problem, near, free.theta).any()
    if has_left and held @ held - free.rss > SIGNIFICANT * variance:
        return problem.near_start(free.theta), free
    return near, free
