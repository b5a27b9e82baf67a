"""A cheap first round, which clears most data that have nothing to flag.

It drops the worst rows of the best fits, refits, and takes the F test of each set, with
Bonferroni's correction for the sets of its size (Gentleman and Wilk, 1975). The full
test needs far stronger evidence for a flag than this round lets pass.
"""

import numpy as np
from scipy.special import fdtrc, gammaln

from skovo._outliers.posterior import SCORING_TOLERANCE, CandidateSet, Posterior
from skovo._outliers.proposals import FEWEST_IN_MODE, neighbours
from skovo._problem.problem import TRIAL_STEPS
from skovo._utils.numerics import magnitudes
from skovo._utils.types import Array

# A set leaves doubt if its corrected p-value is under this many times the test's level.
DOUBT = 20.0
# So many counts are tried, from one row up to all that could be flagged.
COUNTS = 5
# A split of Gaussian errors in two explains 2 / π of their variance, give or take this
# much over the root of their number.
SPLIT_ERROR = 0.25


def leaves_doubt(posterior: Posterior, whole: CandidateSet, robust: Array) -> bool:
    """Say whether flags could be likelier than the ``whole`` set, which has none."""
    problem, data, total = posterior.problem, posterior.data, posterior.problem.n_rows
    # A run, a cluster or a far row costs less to flag than the F test assumes.
    is_suggested = not neighbours(posterior, whole, is_final=False).kept.all()
    if is_suggested or _has_two_modes(whole.errors) or not data.is_attached.all():
        return True
    counts = np.unique(np.geomspace(1, total - problem.majority, COUNTS).round())
    thetas, weights = np.array([whole.theta, robust]), 1 / whole.variance
    sizes = magnitudes(problem.residuals(thetas)) * np.sqrt(weights)
    ranks = np.argsort(np.argsort(-sizes, axis=1), axis=1)
    kept = (ranks[:, None] >= counts[:, None]).reshape(-1, total)
    starts, counts = thetas.repeat(len(counts), axis=0), np.tile(counts, len(thetas))
    _, residuals, _ = problem.weighted_fits(
        starts, kept * weights, TRIAL_STEPS, tol=SCORING_TOLERANCE
    )
    gains = sizes[0] @ sizes[0] / np.sum(weights * residuals**2, axis=1, where=kept) - 1
    dofs = total - problem.n_decided - counts
    pvalues = fdtrc(counts, dofs, np.maximum(gains, 0) * dofs / counts)
    ways = gammaln(total + 1) - gammaln(counts + 1) - gammaln(total - counts + 1)
    return not np.all(np.log(pvalues) + ways > np.log(DOUBT * posterior.level))


def _has_two_modes(errors: Array) -> bool:
    """Say whether a split of the errors explains more than it would of one mode.

    The F test has little power against a large group that is only a few σ off.
    """
    ordered, total = np.sort(errors - errors.mean()), len(errors)
    below = np.arange(1, total)
    between = np.cumsum(ordered)[:-1] ** 2 * total / (below * below[::-1])
    is_large = np.minimum(below, below[::-1]) >= FEWEST_IN_MODE
    explained = between.max(where=is_large, initial=0.0) / (ordered @ ordered)
    return not explained < 2 / np.pi + SPLIT_ERROR / np.sqrt(total)
