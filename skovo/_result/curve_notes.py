"""Notes on a curve that explains nothing, or that the x tested can't show whole."""

import numpy as np
from scipy.special import stdtrit

from skovo._fit.stages import Solution
from skovo._noise.variance import variances
from skovo._optimize.least_squares.fit import SIGNIFICANT
from skovo._problem.adequacy import TEST_LEVEL, flat_line, pattern
from skovo._problem.predictors import BuiltInCurve, LinearModel
from skovo._problem.problem import TRIAL_STEPS
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._result.response import pvalue_under_noise
from skovo._result.result import Result
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array
from skovo.models._traits import HEIGHT, CurveParts

# Sums of squares that differ by this many variances are those of one curve.
SAME = 1e-3
# A plateau is seen if the curve gets within this fraction of its change of it.
NEAR_PLATEAU = 0.3
# An x is on a plateau if it is within this fraction, and this many standard deviations.
ON_PLATEAU, ON_PLATEAU_NOISE = 0.05, 2.0
# A second start has a slope this many times gentler.
GENTLER = 3.0
# Terms cancel if each changes this many times as much as their sum.
CANCELLING = 4.0
NO_RESPONSE = (
    "No response: a flat line fits as well as the curve does. Don't report where or "
    "how steeply it changes."
)
POOR_FIT = (
    "The fit does no better than a flat line, so don't use it. Check that the bounds "
    "allow the curve that the data show, and its direction; give a better p0; or try "
    "another model."
)


def curve_notes(solution: Solution, result: Result) -> dict[str, str]:
    """Return the notes on the shape of a curve."""
    if solution.uncertainty.noise.dof < 1:
        return {}
    if not isinstance(solution.model, BuiltInCurve):
        return {"poor_fit": POOR_FIT} if _is_poor(solution) else _cancelling(solution)
    parts = solution.model.traits.parts
    if (notes := _beside_flat_line(solution)) or parts.progress is None:
        return notes or _cancelling(solution)
    x = np.unique(solution.problem.columns.column(0)[solution.inliers])
    progress = parts.progress(x, result.params)
    notes = _cancelling(solution) | _beyond_range(solution, x, progress)
    return notes | _too_steep(solution, result, progress)


def _is_poor(solution: Solution) -> bool:
    """Say whether a function or a bounded line has missed what a constant would fit."""
    problem, fit = solution.problem, solution.uncertainty.reference
    is_line = isinstance(solution.model, LinearModel)
    # An implicit model has no y to explain.
    if not np.ptp(problem.y) or (is_line and not problem.is_bounded):
        return False
    flat = flat_line(problem, fit, solution.uncertainty.roots)
    if flat.is_beaten(problem.n_free, fit.dof):
        return False
    is_worse = -flat.gain > SAME * flat.variance
    return is_worse or bool(not is_line and pattern(problem, fit))


def _beside_flat_line(solution: Solution) -> dict[str, str]:
    """Return ``poor_fit`` or ``no_response``, if a constant fits as well."""
    problem, fit = solution.problem, solution.uncertainty.reference
    flat = flat_line(problem, fit, solution.uncertainty.roots)
    if flat.is_beaten(problem.n_free, fit.dof, solution.comparisons):
        is_noise = pvalue_under_noise(solution) >= TEST_LEVEL
        return {"no_response": NO_RESPONSE} if is_noise else {}
    # The search of a built-in curve can be trusted, unless bounds hinder it.
    is_worse = -flat.gain > SIGNIFICANT * flat.variance
    if is_worse or (_is_constrained(solution) and pattern(problem, fit)):
        return {"poor_fit": POOR_FIT}
    return {"no_response": NO_RESPONSE}


def _cancelling(solution: Solution) -> dict[str, str]:
    """Return ``terms_cancel``, if terms of the curve change far more than it does."""
    model, traits = solution.model, solution.model.traits
    if not (traits.terms or traits.roles.count(HEIGHT) > 1):
        return {}
    rows, theta = thin(np.flatnonzero(solution.inliers), PATTERN_ROWS), solution.theta
    problem = solution.problem.subset(rows).with_linear(theta[None])
    values, (jacobian,) = problem.linearise(theta[None])
    terms = jacobian[:, problem.linear] * theta[problem.linear] / problem.roots[:, None]
    is_large = np.ptp(terms, axis=0) > CANCELLING * np.ptp(problem.fitted(values))
    if np.count_nonzero(is_large) < 2:
        return {}
    is_named = np.any(problem.coordinates.matrix[:, problem.linear[is_large]], axis=1)
    names = np.array(model.names)[model.reported(problem, theta)[1].reorder(is_named)]
    return {
        "terms_cancel": f"The terms with {', '.join(names)} are far larger than the "
        "curve, and cancel. It may fit well, but don't report their parameters. Use "
        "fewer terms, or bound the signs of their amplitudes."
    }


def _beyond_range(solution: Solution, x: Array, progress: Array) -> dict[str, str]:
    model, parts = solution.model, solution.model.traits.parts
    gaps = (progress.min(), 1 - progress.max())
    unseen = [
        model.names[j]
        for j, gap in zip(parts.plateaus, gaps, strict=True)
        if j is not None and model.is_free[j] and gap > NEAR_PLATEAU
    ]
    if (place := parts.place) is not None and model.is_free[place]:
        # A dose of 0 is endlessly far below the others.
        tested = x[x > solution.problem.coordinates.lower[place]]
        if _may_lie_beyond(solution, parts, tested):
            unseen.insert(0, model.names[place])
    if not unseen:
        return {}
    return {
        "beyond_range": f"Beyond the range tested: {', '.join(unseen)}. The data from "
        f"x = {x[0]:g} to {x[-1]:g} show only a part of the curve, and the rest is "
        "extrapolated. Test a wider range, or fix a plateau that you know."
    }


def _too_steep(solution: Solution, result: Result, progress: Array) -> dict[str, str]:
    model, problem, kept = solution.model, solution.problem, solution.inliers
    parts = model.traits.parts
    if parts.steepness is None or not model.is_free[parts.steepness]:
        return {}
    fitted = problem.fitted(problem.residuals(solution.theta))[kept]
    change = np.ptp(fitted) / np.ptp(progress)
    sds = solution.uncertainty.noise.relative_sds(problem, solution.theta)[kept]
    noise = result.scale / problem.y_unit * np.sqrt(np.mean(sds**2))
    margin = min(ON_PLATEAU, ON_PLATEAU_NOISE * noise / change)
    # Only the baseline of a peak is a plateau: a row at its top shows its width.
    offsets = progress if parts.comparisons_per_x else np.fmin(progress, 1 - progress)
    if np.count_nonzero(offsets > margin) >= parts.points_needed:
        return {}
    return {
        "too_steep": "The change is steeper than the values of x tested can show: too "
        f"few of them fall on it. Don't report {model.names[parts.steepness]}, and add "
        "points where the change happens."
    }


def _is_constrained(solution: Solution) -> bool:
    """Say whether the fit has bounds beyond the model's natural ones."""
    (lower, upper), fitted = solution.model.natural_bounds, solution.problem.coordinates
    return bool(np.any((fitted.lower > lower) | (fitted.upper < upper)))


def _may_lie_beyond(solution: Solution, parts: CurveParts, x: Array) -> bool:
    """Say whether the 95% profile interval of the curve's place leaves the range."""
    problem, variance = solution.problem, solution.uncertainty.noise.variance
    coordinates = problem.coordinates
    place = coordinates.to_params(solution.theta)[parts.place]
    if not len(x) or not x[0] < place < x[-1]:
        return True
    rows = thin(np.flatnonzero(solution.inliers), PATTERN_ROWS)
    part = problem.within(*problem.bounds).subset(rows)
    thetas = np.tile(solution.theta, (5, 1))
    # How the place moves θ; it has a variable of its own.
    per_place = coordinates.inverse[:, parts.place]
    thetas[1:] += np.outer(x[[0, -1, 0, -1]] - place, per_place)
    if parts.steepness is not None:
        is_steepness = coordinates.matrix[parts.steepness] != 0
        thetas[3:, is_steepness] *= GENTLER ** (1 if parts.has_width else -1)
    held = np.outer(np.arange(5) > 0, per_place != 0)
    is_at_end = ((part.clip(thetas) == thetas) | ~held).all(axis=1)[1:]
    thetas = part.clip(thetas)
    weights = np.tile(1 / variances(part, solution.theta, variance), (5, 1))
    # A plateau must move far when the place does, which few steps would manage.
    part = part.with_linear(thetas)
    _, residuals, _ = part.weighted_fits(thetas, weights, TRIAL_STEPS, held)
    sums = nan_last(np.sum(weights * residuals**2, axis=1))
    dof = max(len(rows) - problem.n_free, 1)
    rise = sums[1:].min(initial=np.inf, where=is_at_end) / sums[0] - 1
    return bool(rise * dof < stdtrit(dof, 0.975) ** 2)
