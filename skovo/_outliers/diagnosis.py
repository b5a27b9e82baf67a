"""Signs in the residuals that the outlier test and the error bars don't apply."""

from typing import NamedTuple

import numpy as np

from skovo._outliers import scan
from skovo._outliers.outlier_test import noise_floor
from skovo._outliers.smooth_misfit import DOUBT, in_drift, smoothness
from skovo._problem.problem import Fit, Problem, magnitudes
from skovo._typing import Array

# Even noise gives a rank correlation of this many deviations once in 1,000 fits.
UNEVEN = 3.3
# The same trend among the kept and the flagged rows apart must reach this many.
CONFIRMED = 2.0
# Fewer flagged rows than this form a ramp by chance too often.
FEWEST_IN_DRIFT = 4


class Symptoms(NamedTuple):
    """Whether the noise changes size along the fit, and whether it has a shape."""

    is_uneven: bool = False
    is_correlated: bool = False


def diagnose(sample: Problem, problem: Problem, fit: Fit, level: float) -> Symptoms:
    """Examine on ``sample`` the residuals of a fit to ``problem``."""
    floor = noise_floor(problem, fit)
    if fit.dof < 1 or fit.rss <= fit.dof * floor**2:
        return Symptoms()
    residuals, mask = fit.residuals, fit.mask
    if sample is not problem:
        residuals = sample.residuals(fit.theta)
        mask = scan.plain_inliers(sample, residuals, level, floor)
    # Each feature is another chance to find a shape.
    chances = np.log(max(len(sample.orderings), 1))
    is_smooth = smoothness(sample, residuals, mask) > DOUBT + chances
    return Symptoms(
        is_uneven=_is_uneven(sample, residuals, mask),
        is_correlated=is_smooth or _flags_drift(sample, residuals, mask),
    )


def _is_uneven(problem: Problem, residuals: Array, mask: Array) -> bool:
    """Say whether the size of the residuals follows the fitted values."""
    fitted, sizes = residuals + problem.target, magnitudes(residuals)
    if problem.root_weights is not None:
        fitted /= problem.root_weights
    finite = np.isfinite(residuals)
    overall, kept, flagged = (
        _rank_agreement(sizes[rows], fitted[rows])
        for rows in (finite, mask, finite & ~mask)
    )
    # Outliers at one end make a trend too, but none among themselves or the others.
    within = np.sign(overall) * (kept + flagged)
    deviation = np.sqrt(np.count_nonzero(finite))
    trend = abs(overall) > UNEVEN * deviation and within > CONFIRMED * deviation
    return bool(trend or abs(kept) > UNEVEN * np.sqrt(np.count_nonzero(mask)))


def _rank_agreement(first: Array, second: Array) -> float:
    """Return Spearman's correlation times n − 1, which makes its variance n − 1."""
    left, right = _centred_ranks(first), _centred_ranks(second)
    length = np.sqrt((left @ left) * (right @ right))
    return float(left @ right / length) * (len(first) - 1) if length else 0.0


def _centred_ranks(values: Array) -> Array:
    # SciPy's `rankdata` would add a twentieth to the time of a small fit.
    ordered = np.sort(values)
    below, through = ordered.searchsorted(values), ordered.searchsorted(values, "right")
    return (below + through - len(values)) / 2


def _flags_drift(problem: Problem, residuals: Array, mask: Array) -> bool:
    """Say whether most flagged rows leave a curve in one variable without a jump."""
    if len(problem.orderings) != 1 or mask.all():
        return False
    (rows,) = problem.orderings
    ordered, flags = residuals[rows], ~mask[rows]
    ramp = ordered[flags][in_drift(ordered, flags)]
    if len(ramp) < max(FEWEST_IN_DRIFT, flags.sum() / 2):
        return False
    # The steps of scattered values have twice their variance.
    return bool(np.mean(np.diff(ramp) ** 2) < np.var(ramp, ddof=1) / 2)
