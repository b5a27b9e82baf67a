"""Notes on a curve that explains nothing, or that the x tested can't show whole."""

import numpy as np
from scipy.special import stdtrit

from skovo._fit.stages import Solution
from skovo._noise.variance import variances
from skovo._optimize.least_squares.fit import SIGNIFICANT
from skovo._problem.adequacy import TEST_LEVEL, flat_line, pattern
from skovo._problem.problem import TRIAL_STEPS, Problem
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._result.response import pvalue_under_noise
from skovo._result.result import Result
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array
from skovo.models._traits import CurveParts

# Sums of squares that differ by this many variances are those of one curve.
SAME = 1e-3
# A plateau is seen if the curve gets this near to it, as a fraction of its whole
# change.
NEAR_PLATEAU = 0.3
# An x is on a plateau if it is nearer than this fraction, and than this many standard
# deviations.
ON_PLATEAU, ON_PLATEAU_NOISE = 0.05, 2.0
# A second start has a slope this many times gentler.
GENTLER = 3.0
NO_RESPONSE = {
    "no_response": "No response: a flat line fits as well as the curve does. "
    "Don't report where or how steeply it changes."
}


def curve_notes(solution: Solution, result: Result) -> dict[str, str]:
    """Return ``poor_fit``, ``no_response``, ``beyond_range`` and ``too_steep``."""
    problem, kept = solution.problem, solution.inliers
    if solution.uncertainty.noise.dof < 1:
        return {}
    if not solution.model.traits.is_built_in:
        # An implicit model has no y to explain.
        return _beside_flat_line(solution, 1) if np.ptp(problem.y) else {}
    parts, x = solution.model.traits.parts, np.unique(problem.columns.column(0)[kept])
    if notes := _beside_flat_line(
        solution, solution.model.comparisons(solution.problem, solution.inliers)
    ):
        return notes
    if parts.progress is None:
        return {}
    progress = parts.progress(x, result.params)
    is_free = np.less(*solution.model.bounds)
    gaps = (progress.min(), 1 - progress.max())
    unseen = [
        solution.model.names[j]
        for j, gap in zip(parts.plateaus, gaps, strict=True)
        if j is not None and is_free[j] and gap > NEAR_PLATEAU
    ]
    place, steepness = parts.place, parts.steepness
    if place is not None and is_free[place]:
        # A dose of 0 is endlessly far below the others.
        tested = x[x > problem.coordinates.lower[place]]
        if _may_lie_beyond(problem, solution, parts, tested):
            unseen.insert(0, solution.model.names[place])
    if unseen:
        notes["beyond_range"] = (
            f"Beyond the range tested: {', '.join(unseen)}. The data from x = {x[0]:g} "
            f"to {x[-1]:g} show only a part of the curve, and the rest is "
            "extrapolated. Test a wider range, or fix a plateau that you know."
        )
    if steepness is not None and is_free[steepness]:
        fitted = problem.fitted(problem.residuals(solution.theta))[kept]
        change = np.ptp(fitted) / np.ptp(progress)
        sds = solution.uncertainty.noise.relative_sds(problem, solution.theta)[kept]
        noise = result.scale / problem.y_unit * np.sqrt(np.mean(sds**2))
        margin = min(ON_PLATEAU, ON_PLATEAU_NOISE * noise / change)
        # Only the baseline of a peak is a plateau: a row at its top shows its width.
        offsets = (
            progress if parts.comparisons_per_x else np.fmin(progress, 1 - progress)
        )
        if np.count_nonzero(offsets > margin) < parts.points_needed:
            notes["too_steep"] = (
                "The change is steeper than the values of x tested can show: too few "
                f"of them fall on it. Don't report {solution.model.names[steepness]}, "
                "and add points where the change happens."
            )
    return notes


def _beside_flat_line(solution: Solution, comparisons: int) -> dict[str, str]:
    """Return ``poor_fit`` or ``no_response``, if a constant fits as well."""
    problem, uncertainty = solution.problem, solution.uncertainty
    if problem.is_linear and not problem.is_bounded:
        return {}
    fit = uncertainty.reference
    flat = flat_line(problem, fit, uncertainty.roots)
    if flat.is_beaten(problem.n_free, fit.dof, comparisons):
        is_noise = (
            solution.model.traits.is_built_in
            and pvalue_under_noise(solution) >= TEST_LEVEL
        )
        return dict(NO_RESPONSE) if is_noise else {}
    # The search of a built-in curve can be trusted, unless bounds hinder it.
    is_free = solution.model.traits.is_built_in and not _is_constrained(solution)
    is_worse = (
        -flat.gain
        > (SIGNIFICANT if solution.model.traits.is_built_in else SAME) * flat.variance
    )
    if is_worse or (not is_free and not problem.is_linear and pattern(problem, fit)):
        return {
            "poor_fit": "The fit does no better than a flat line, so don't use it. "
            "Check that the bounds allow the curve that the data show, and its "
            "direction; give a better p0; or try another model."
        }
    return dict(NO_RESPONSE) if solution.model.traits.is_built_in else {}


def _is_constrained(solution: Solution) -> bool:
    """Say whether the fit has bounds beyond the model's natural ones."""
    (lower, upper), fitted = solution.model.natural_bounds, solution.problem.coordinates
    return bool(np.any((fitted.lower > lower) | (fitted.upper < upper)))


def _may_lie_beyond(
    problem: Problem, solution: Solution, parts: CurveParts, x: Array
) -> bool:
    """Say whether the 95% profile interval of the curve's place leaves the range."""
    coordinates, uncertainty = problem.coordinates, solution.uncertainty
    place = coordinates.to_params(solution.theta)[parts.place]
    if not len(x) or not x[0] < place < x[-1]:
        return True
    rows = thin(np.flatnonzero(solution.inliers), PATTERN_ROWS)
    part, thetas = (
        problem.within(*problem.bounds).subset(rows),
        np.tile(solution.theta, (5, 1)),
    )
    # How the place moves θ; it has a variable of its own.
    per_place = coordinates.inverse[:, parts.place]
    thetas[1:] += np.outer(x[[0, -1, 0, -1]] - place, per_place)
    if parts.steepness is not None:
        is_steepness = coordinates.matrix[parts.steepness] != 0
        thetas[3:, is_steepness] *= GENTLER ** (1 if parts.has_width else -1)
    held = np.outer(np.arange(5) > 0, per_place != 0)
    is_at_end = ((part.clip(thetas) == thetas) | ~held).all(axis=1)[1:]
    thetas = part.clip(thetas)
    weights = np.tile(
        1 / variances(part, solution.theta, uncertainty.noise.variance), (5, 1)
    )
    # A plateau must move far when the place does, which few steps would manage.
    residuals = part.with_linear(thetas).weighted_fits(
        thetas, weights, TRIAL_STEPS, held
    )[1]
    sums = nan_last(np.sum(weights * residuals**2, axis=1))
    dof = max(len(rows) - problem.n_free, 1)
    rise = sums[1:].min(initial=np.inf, where=is_at_end) / sums[0] - 1
    return bool(rise * dof < stdtrit(dof, 0.975) ** 2)
