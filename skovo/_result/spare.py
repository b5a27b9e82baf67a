"""Find the parts of a sum that the data don't need.

A part with a place or a rate of its own can settle on any bump in the noise, so its
amplitude seems significant (Davies, 1987). The parts are therefore judged by backward
elimination under the BIC, as `compare_models` would judge them.
"""

import numpy as np

from skovo._fit.stages import Solution
from skovo._noise.correlation import generalised_rss
from skovo._problem.predictors import BuiltInCurve, Predictor
from skovo._problem.problem import DESCENT_STEPS
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# No part that only fits noise has an amplitude of so many standard errors.
PLAINLY_NEEDED = 10.0


def spare_amplitudes(solution: Solution, ratios: Array) -> Array:
    """Mark the amplitudes of spare parts, given each parameter over its error."""
    is_spare = np.zeros(len(ratios), dtype=bool)
    parts = _doubtful_parts(solution.model, ratios)
    noise, fit = solution.uncertainty.noise, solution.uncertainty.reference
    if not parts or noise.dof < 1 or solution.is_exact:
        return is_spare
    rows = np.flatnonzero(fit.mask)
    problem, theta = solution.problem.subset(rows), fit.theta
    problem = problem.reweighted(1 / noise.relative_sds(problem, theta))
    problem = problem.within_limits(1.0)
    is_moved = problem.coordinates.inverse != 0

    def without(dropped: Array) -> tuple[Array, Array]:
        """Fit with each row of amplitudes at 0; return θ and −2 log-likelihood."""
        held = dropped @ is_moved.T
        starts = problem.clip(np.where(held, 0.0, theta))
        weights = np.ones((len(held), len(rows)))
        thetas, errors, jacobians = problem.with_linear(starts).weighted_fits(
            starts, weights, 2 * DESCENT_STEPS, held
        )
        sums = [
            generalised_rss(noise.correlation, problem.columns, one, jacobian[:, ~off])
            for one, jacobian, off in zip(errors, jacobians, held, strict=True)
        ]
        return thetas, nan_last(len(rows) * np.log(sums))

    for _ in range(len(parts)):
        trials = np.array([is_spare, *(is_spare | heights for heights, _ in parts)])
        thetas, deviances = without(trials)
        deviances[1:] -= np.log(len(rows)) * np.array([size for _, size in parts])
        if not (best := int(deviances.argmin())):
            break
        is_spare, theta = trials[best], thetas[best]
        del parts[best - 1]
    return is_spare


def _doubtful_parts(model: Predictor, ratios: Array) -> list[tuple[Array, int]]:
    """Return the amplitudes of each part that may be spare, and its free parameters."""
    if not (isinstance(model, BuiltInCurve) and model.traits.terms):
        return []
    (lower, upper), parts = model.bounds, []
    is_height = np.array([role.y_power > 0 for role in model.traits.roles])
    may_vanish = (lower <= 0) & (upper >= 0) & (lower < upper)
    may_vanish &= ~(np.abs(ratios) > PLAINLY_NEEDED)
    for term in model.traits.terms:
        is_own = np.isin(np.arange(len(ratios)), term.positions)
        heights, size = is_own & is_height, np.count_nonzero(is_own & (lower < upper))
        # The usual interval is right for a part that is linear, such as a slope.
        if may_vanish[heights].all() and size > heights.sum():
            parts.append((heights, int(size)))
    return parts
