"""Notes on what the x that were tested can't show of a built-in curve."""

import numpy as np
from scipy.special import fdtrc, stdtrit

from skovo._fitting.stages import Solution
from skovo._fitting.weighting import variances
from skovo._inputs.problems import Task
from skovo._problem.batch import weighted_fits
from skovo._problem.problem import Problem
from skovo._problem.ranks import thin
from skovo._report.outcome import Estimate
from skovo._typing import Array
from skovo.models._traits import CurveParts

# A response counts if noise alone would give as much with this chance.
RESPONSE_LEVEL = 0.01
# A plateau is seen if the curve gets this near to it, as a share of its whole change.
NEAR_PLATEAU = 0.3
# An x is on a plateau if it is nearer than this share, and than this many deviations.
ON_PLATEAU, ON_PLATEAU_NOISE = 0.05, 2.0
# Rows and steps that tell whether the midpoint could be at an end of the range.
MOST_ROWS, ITERATIONS = 2000, 6
# A second start has a slope this many times gentler.
GENTLER = 3.0


def curve_notes(task: Task, solution: Solution, estimate: Estimate) -> dict[str, str]:
    """Return the notes ``no_response``, ``beyond_range`` and ``too_steep``."""
    problem, kept = task.problem, solution.inliers
    if (
        not task.traits.is_built_in
        or problem.positions is None
        or solution.uncertainty.dof < 1
    ):
        return {}
    parts, x = task.traits.parts, np.unique(problem.positions[kept])
    if _is_flat(problem, solution, max(parts.chances_per_x * len(x), 1)):
        return {
            "no_response": "No response: a flat line fits as well as the curve does. "
            "Don't report where or how steeply it changes."
        }
    if parts.progress is None:
        return {}
    notes, progress = {}, parts.progress(x, estimate.params)
    is_free = ~estimate.is_fixed
    gaps = (progress.min(), 1 - progress.max())
    unseen = [
        task.names[j]
        for j, gap in zip(parts.plateaus, gaps, strict=True)
        if j is not None and is_free[j] and gap > NEAR_PLATEAU
    ]
    place, steepness = parts.place, parts.steepness
    if (
        place is not None
        and is_free[place]
        and _may_lie_beyond(problem, solution, parts, x)
    ):
        unseen.insert(0, task.names[place])
    if unseen:
        notes["beyond_range"] = (
            f"Beyond the range tested: {', '.join(unseen)}. The data from x = {x[0]:g} "
            f"to {x[-1]:g} show only a part of the curve, and the rest is "
            "extrapolated. Test a wider range, or fix a plateau that you know."
        )
    if steepness is not None and is_free[steepness]:
        fitted = problem.fitted(problem.residuals(solution.theta))[kept]
        change = np.ptp(fitted) / np.ptp(progress)
        noise = solution.uncertainty.scale / task.response.median_root_weight()
        margin = min(ON_PLATEAU, ON_PLATEAU_NOISE * noise / change)
        # The top of a peak is no plateau.
        offsets = progress if parts.chances_per_x else np.fmin(progress, 1 - progress)
        if np.count_nonzero(offsets > margin) < parts.points_needed:
            notes["too_steep"] = (
                "The change is steeper than the values of x tested can show: too few "
                f"of them fall on it. Don't report {task.names[steepness]}, and add "
                "points where the change happens."
            )
    return notes


def _is_flat(problem: Problem, solution: Solution, chances: int) -> bool:
    """Say whether an F test finds the curve no better than a constant."""
    fit, weights = solution.uncertainty.reference, solution.uncertainty.root_weights**2
    y, weights = problem.y[fit.mask], np.broadcast_to(weights, fit.mask.shape)[fit.mask]
    gain = weights @ (y - np.average(y, weights=weights)) ** 2 - fit.rss
    variance = fit.rss / fit.dof + problem.noise_floor(fit) ** 2
    size = max(problem.n_free - 1, 1)
    return not chances * fdtrc(size, fit.dof, gain / size / variance) < RESPONSE_LEVEL


def _may_lie_beyond(
    problem: Problem, solution: Solution, parts: CurveParts, x: Array
) -> bool:
    """Say whether the 95% profile interval of the curve's place leaves the range."""
    coordinates, uncertainty = problem.coordinates, solution.uncertainty
    params = coordinates.to_params(solution.theta)
    # A dose of 0 is endlessly far below the others.
    ends = x[x > coordinates.lower[parts.place]]
    if not len(ends) or not ends[0] < params[parts.place] < ends[-1]:
        return True
    rows = thin(np.flatnonzero(solution.inliers), MOST_ROWS)
    part = problem.subset(rows)
    starts = np.tile(params, (5, 1))
    starts[1:, parts.place] = ends[[0, -1, 0, -1]]
    if parts.steepness is not None:
        starts[3:, parts.steepness] *= GENTLER ** (1 if parts.has_width else -1)
    thetas = part.clip(coordinates.from_params(starts))
    held = np.outer(np.arange(5) > 0, coordinates.matrix[parts.place] != 0)
    weights = np.tile(1 / variances(part, solution.theta, uncertainty.shape), (5, 1))
    residuals = weighted_fits(part, thetas, weights, ITERATIONS, held)[1]
    sums = np.fmin(np.sum(weights * residuals**2, axis=1), np.inf)
    dof = max(len(rows) - problem.n_free, 1)
    is_at_end = (
        coordinates.to_params(thetas)[1:, parts.place] == starts[1:, parts.place]
    )
    rise = sums[1:].min(initial=np.inf, where=is_at_end) / sums[0] - 1
    return bool(rise * dof < stdtrit(dof, 0.975) ** 2)
