"""Widen the box of a curve as far as the data ask.

A built-in curve is first fitted inside its limits, and a function near its start.
"""

import numpy as np

from skovo._optimize.least_squares.fit import SIGNIFICANT, Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._problem.adequacy import is_poor
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin

REACHES = (10.0, 1e2, 1e4, 1e8)
# The data decide a parameter whose standard error is below this fraction of its size.
DECIDED = 0.25


def widened(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return the narrowest limits that hold only unidentified parameters; refit."""
    for reach in REACHES:
        held = problem.at_limit(fit.theta)
        if not held.any():
            break
        variance = problem.noise_variance(fit)
        derivatives = np.nan_to_num(fit.jacobian[fit.mask])
        step_in_errors = fit.residuals[fit.mask] @ derivatives @ fit.cov_factor
        stderr = np.sqrt(variance) * np.linalg.norm(fit.cov_factor, axis=1)
        size = np.minimum(np.abs(fit.theta), problem.upper - problem.lower)
        is_decided = not fit.null.size and (stderr < DECIDED * size)[held].any()
        if step_in_errors @ step_in_errors < SIGNIFICANT * variance and not is_decided:
            break
        wider = problem.within_limits(reach)
        trial = wider.least_squares(fit.theta, fit.mask, TIGHT)
        is_free = trial.converged and not wider.at_limit(trial.theta).any()
        is_no_better = fit.rss - trial.rss < SIGNIFICANT * variance
        if is_no_better and not (is_decided and is_free):
            break
        problem, fit = wider, trial
    return problem, fit


def beyond_start(near: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return ``near`` if a fit near the user's start will do, or a wider problem."""
    problem, rows = near.released(), thin(np.flatnonzero(fit.mask), DETAIL_ROWS)
    part = problem.subset(rows)
    free = part.least_squares(fit.theta, fit.mask[rows])
    if not free.converged or is_poor(part, free):
        return problem, free
    held = fit.residuals[rows]
    is_better = held @ held - free.rss > SIGNIFICANT * part.noise_variance(free)
    if is_better and near.at_limit(free.theta).any():
        return problem.near_start(free.theta), free
    return near, free
