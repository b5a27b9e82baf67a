"""A cheap first round, which clears most data that have nothing to flag.

It asks for any sign of what the full test could find: uneven noise, a discrepancy, or
rows whose removal lowers the sum of squares. The last is the F test of the worst rows,
with Bonferroni's correction for the sets of their size (Gentleman and Wilk, 1975). The
full test needs far stronger evidence than this round lets pass.
"""

import numpy as np
from scipy.special import fdtrc, gammaln

from skovo._noise.model import NoiseModel
from skovo._outliers.data_scales import DataScales
from skovo._outliers.detect import OutlierTest
from skovo._outliers.eligibility import NOISE_REACH
from skovo._outliers.posterior import SCORING_TOLERANCE
from skovo._problem.problem import DESCENT_STEPS, TRIAL_STEPS, Problem
from skovo._utils.numerics import magnitudes
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array

# A set leaves doubt if its corrected p-value is under this many times the test's level.
DOUBT = 20.0
# So many counts are tried, from one row up to all that could be flagged.
COUNTS = 5
# Noise may be uneven, or neighbours alike, at these many standard errors.
UNEVEN, ALIKE = 1.75, 1.8
# Two fits draw one curve if their differences add up to under this many variances.
SAME_CURVE = 0.1
# Replicates may share an error below this p-value.
LACK = 0.2
# In their logarithm, squared residuals count as at least this fraction of the mean.
LEAST_SQUARE = 0.02


def cleared(problem: Problem, thetas: Array, level: float) -> OutlierTest | None:
    """Return least squares on every row, unless the robust ``thetas`` leave doubt."""
    sizes = magnitudes(problem.residuals(thetas))
    reach = NOISE_REACH * order_statistic(sizes[0], problem.majority)
    has_choice = problem.majority < problem.n_rows and problem.penalty is None
    if not (has_choice and sizes.max(axis=1).min() < reach):
        return None
    starts = thetas[[np.square(sizes).sum(axis=1).argmin(), 0]]
    every = np.ones((len(starts), problem.n_rows))
    (theta, _), (residuals, others), _ = problem.weighted_fits(
        starts, every, DESCENT_STEPS, tol=SCORING_TOLERANCE
    )
    # Of two basins, the full test would choose by more than the sum of squares.
    apart = np.sum((residuals - others) ** 2) / np.mean(residuals**2)
    if not apart < SAME_CURVE or _has_pattern(problem, residuals):
        return None
    if _least_pvalue(problem, np.array([theta, thetas[0]])) < DOUBT * level:
        return None
    # Clusters, bounds and far rows are cheaper to flag than their number suggests.
    data = DataScales(problem, thetas[0])
    if (
        data.clipping.any()
        or problem.layout.clusters.any()
        or not data.is_attached.all()
    ):
        return None
    fit = problem.least_squares(theta, every[0] > 0)
    noise = NoiseModel(rounding=data.rounding)
    return OutlierTest(fit, np.nan, noise, 0.0, np.arange(0), None, True, [])


def _has_pattern(problem: Problem, residuals: Array) -> bool:
    """Say whether the residuals' size follows the fit or X, or neighbours are alike."""
    total, columns = (
        problem.n_rows,
        problem.inputs.T[: problem.has_axes * problem.n_columns],
    )
    fitted = problem.fitted(residuals)
    residuals = residuals / np.sqrt(np.mean(residuals**2))
    orders = np.argsort(columns, kind="stable")
    # Least squares makes neighbours unlike, by about one for each parameter.
    alike = np.sum(residuals[orders[:, 1:]] * residuals[orders[:, :-1]], axis=1)
    alike = (alike + problem.n_decided / max(len(columns), 1)) / np.sqrt(total)
    trends = np.vstack([fitted, np.argsort(orders)])
    sizes = np.array([residuals**2, np.log(residuals**2 + LEAST_SQUARE)])
    uneven = np.abs(np.nan_to_num(np.corrcoef(sizes, trends)[:2, 2:])) * np.sqrt(total)
    # Each column is another chance, which the full test charges for too.
    allowance = np.log(max(len(columns), 1)) / 2
    if not (uneven.max() < UNEVEN + allowance and np.all(alike < ALIKE + allowance)):
        return True
    return any(_lack_of_fit(x, residuals, problem.n_decided) < LACK for x in columns)


def _lack_of_fit(x: Array, residuals: Array, n_decided: int) -> float:
    """Return the p-value of the means of replicates against their own scatter."""
    _, levels, counts = np.unique(x, return_inverse=True, return_counts=True)
    dofs = len(counts) - n_decided, len(x) - len(counts)
    if min(dofs) < 1:
        return 1.0
    between = np.sum(np.bincount(levels, residuals) ** 2 / counts)
    return float(fdtrc(*dofs, between / (len(x) - between) * dofs[1] / dofs[0]))


def _least_pvalue(problem: Problem, thetas: Array) -> float:
    """Test the worst rows of each fit, against least squares, which is the first."""
    total, sizes = problem.n_rows, magnitudes(problem.residuals(thetas))
    counts = np.unique(np.geomspace(1, total - problem.majority, COUNTS).round())
    ranks = np.argsort(np.argsort(-sizes, axis=1), axis=1)
    kept = (ranks[:, None] >= counts[:, None]).reshape(-1, total)
    starts, counts = thetas.repeat(len(counts), axis=0), np.tile(counts, len(thetas))
    residuals = problem.weighted_fits(
        starts, 1.0 * kept, TRIAL_STEPS, tol=SCORING_TOLERANCE
    )[1]
    gains = sizes[0] @ sizes[0] / np.sum(residuals**2, axis=1, where=kept) - 1
    dofs = total - problem.n_decided - counts
    pvalues = fdtrc(counts, dofs, np.maximum(gains, 0) * dofs / counts)
    ways = gammaln(total + 1) - gammaln(counts + 1) - gammaln(total - counts + 1)
    return float(np.exp(np.nan_to_num(np.log(pvalues) + ways, nan=-np.inf).min()))
