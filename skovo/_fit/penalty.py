"""Choose the ridge penalty by the marginal likelihood of the kept rows (MacKay, 1992).

The penalty is a Gaussian prior on the coefficients. They and the size of the noise are
integrated out, for each of a grid of strengths. The penalty and the rows are then
chosen in turn, until each suits the other.
"""

from collections.abc import Callable

import numpy as np

from skovo._fit.settings import Settings
from skovo._fit.stages import Solution
from skovo._optimize.least_squares.fit import LEVERAGE_NEAR_1
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._problem.copies import original_rows
from skovo._problem.problem import Problem
from skovo._utils.linalg import row_squares
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

MOST_FITS = 4
# A penalty is too weak if it leaves this many parameters for each row.
MOST_DECIDED = 0.8
# The rows' mean leverage in the first fit: with more, outliers would be fitted too.
FIRST_LEVERAGE = 0.5
# The fraction of the rows that stays spare for further flags.
SPARE_FRACTION = 0.05
# A penalty stays unless another gains this much log-likelihood.
WORTH_A_FIT = 0.5

# The strengths on offer, as multiples of the problem's own.
FACTORS = np.logspace(-8, 5, 53)
# No prior is vaguer than this fraction of what the rows say, even the intercept's.
VAGUEST = 1e-14


def at_best_penalty(
    problem: Problem, fit_at: Callable[[float], Solution], settings: Settings
) -> Solution:
    """Return the fit at the best multiple of the problem's penalty.

    The first is weak: outliers call for a strong one, which would hide them.
    """
    if problem.penalty is None:
        return fit_at(1.0)
    nlls, leverages = _strengths(problem, np.ones(problem.n_rows, dtype=bool))
    place, tried = _likeliest(nlls, leverages <= MOST_DECIDED), set[int]()
    if settings.n_outliers != 0:
        place = min(place, int(np.count_nonzero(leverages > FIRST_LEVERAGE)))
    for _ in range(MOST_FITS):
        tried.add(place)
        solution = fit_at(float(FACTORS[place]))
        nlls, leverages = _strengths(problem, _checked_rows(solution))
        # The kept rows must outnumber the flagged ones plus the effective parameters.
        most = min(MOST_DECIDED, 2 * solution.inliers.mean() - 1 - SPARE_FRACTION)
        best = _likeliest(nlls, leverages <= max(most, leverages[place]))
        if best in tried or nlls[place] < nlls[best] + WORTH_A_FIT:
            break
        place = best
    return solution


def _likeliest(nlls: Array, is_allowed: Array) -> int:
    """Return where the least allowed nll is. Of equals, the strongest wins."""
    return len(nlls) - 1 - int(np.where(is_allowed, nlls, np.inf)[::-1].argmin())


def _checked_rows(solution: Solution) -> Array:
    """Return the kept rows that others vouch for, unless those are few.

    A bad row that alone decides a coefficient would argue for a weak penalty.
    """
    kept = solution.inliers & (
        solution.uncertainty.reference.leverages() < LEVERAGE_NEAR_1
    )
    return kept if 2 * kept.sum() > solution.inliers.sum() else solution.inliers


def _strengths(problem: Problem, kept: Array) -> tuple[Array, Array]:
    """Return the nll and the mean leverage at each of the `FACTORS`."""
    fit = problem.least_squares(np.zeros(problem.n_free), kept, TIGHT)
    # In these directions both the rows and the penalty are diagonal.
    prior = problem.penalty_rows @ fit.cov_factor
    way = fit.cov_factor @ np.linalg.eigh(prior.T @ prior)[1]
    basis, errors = fit.jacobian[kept] @ way, fit.residuals[kept]
    prior = problem.penalty_rows @ way
    seen, held = row_squares(basis.T), np.outer(FACTORS, row_squares(prior.T))
    # Measuring from the fit in hand keeps the digits of a small sum.
    shrunk = problem.penalty_rows @ fit.theta
    pulls = errors @ basis + np.outer(FACTORS, shrunk @ prior)
    sums = (
        fit.rss + FACTORS * (shrunk @ shrunk) - (pulls**2 / (seen + held)).sum(axis=1)
    )
    sums = np.maximum(sums, VAGUEST * fit.rss + problem.least_residual**2)
    volumes = np.log((seen + held) / (held + VAGUEST * seen)).sum(axis=1)
    count = np.count_nonzero(kept[original_rows(problem)[0]])
    nlls = (count - 1) * np.log(sums) + volumes
    leverages = (seen / (seen + held)).sum(axis=1) / count
    return nan_last(nlls / 2), leverages
