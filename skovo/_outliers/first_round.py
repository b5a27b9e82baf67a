"""A cheap first round, which clears most data that have nothing to flag.

It drops the worst rows of the best fits, refits, and takes the F test of each set, with
Bonferroni's correction for the sets of its size (Gentleman and Wilk, 1975). The full
test needs far stronger evidence for a flag than this round lets pass.
"""

import numpy as np
from scipy.special import fdtrc, gammaln

from skovo._outliers.posterior import SCORING_TOLERANCE, CandidateSet, Posterior
from skovo._problem.problem import TRIAL_STEPS
from skovo._utils.numerics import magnitudes
from skovo._utils.types import Array

# A set leaves doubt if its corrected p-value is under this many times the test's level.
DOUBT = 20.0
# So many counts are tried, from one row up to all that could be flagged.
COUNTS = 5


def leaves_doubt(posterior: Posterior, whole: CandidateSet, robust: Array) -> bool:
    """Say whether flags could be likelier than the ``whole`` set, which has none."""
    problem, data, total = posterior.problem, posterior.data, posterior.problem.n_rows
    # Runs, clusters, bounds and far rows cost less to flag than their number suggests.
    is_special = data.clipping.any() or not data.is_attached.all()
    has_runs = whole.discrepancy and posterior.discrepancy.is_series
    if is_special or has_runs or problem.layout.clusters.any():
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
