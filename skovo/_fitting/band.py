"""Take back the flagged rows that lie inside the band of the fit to the others.

Where the test has cut deep into a long tail, with no gap before the cut, that tail
grows back: each row taken back widens the band. Rows beyond a gap stay flagged.
"""

import numpy as np
from scipy.special import ndtri

from skovo._fitting.weighting import variances
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.verdict import Verdict
from skovo._problem.problem import Problem
from skovo._typing import Array

# The band leaves out this share of Gaussian noise, or more at a higher level of test.
OUTSIDE = 0.03
# While more than this share of the rows are flagged, it leaves out only this share.
TAIL_SHARE, OUTSIDE_TAIL = 0.08, 1e-3
# A cut of this share says nothing of where a tail ends, so the wide band alone decides.
DEEP_SHARE = 0.3
# A Gaussian's deviation over its median size.
PER_MEDIAN = 1.4826
# A row is far out in X at this many times the mean leverage, or at a leverage of 1.
FAR_LEVERAGE = 20
MOST_ROUNDS = 30
# Among many rows, this share may sit on the edge without the cost of another refit.
FEW = 2e-3


def without_flags_in_band(problem: Problem, verdict: Verdict, level: float) -> Verdict:
    """Return the verdict, less the flags that lie inside the band."""
    tail = OUTSIDE_TAIL * max(level / NEUTRAL_LEVEL, 1)
    narrow, wide = -ndtri(np.array([max(level, OUTSIDE), tail]) / 2)
    if verdict.misfit:
        # The misfit widens the band, yet a row in it may be far from its neighbours.
        narrow, wide = 0.0, narrow
    far = min(FAR_LEVERAGE * problem.n_free / problem.n_rows, 1)
    spared = int(TAIL_SHARE * problem.n_rows)
    if np.count_nonzero(~verdict.fit.mask) > DEEP_SHARE * problem.n_rows:
        spared = 0
    for _ in range(MOST_ROUNDS):
        fit, (flagged,) = verdict.fit, np.nonzero(~verdict.fit.mask)
        if not len(flagged) or fit.dof < 1:
            break
        sizes = _deviations(problem, verdict, flagged)
        (near,) = np.nonzero(sizes < wide)
        # Far out in X, the nearness of the fit to a row is only luck.
        near = near[fit.leverages(flagged[near]) < far]
        count = max(int(np.sum(sizes[near] < narrow)), len(flagged) - spared)
        rows = flagged[near[np.argsort(sizes[near])[:count]]]
        if len(rows) <= FEW * problem.n_rows:
            break
        mask = fit.mask.copy()
        mask[rows] = True
        verdict = verdict._replace(
            fit=problem.least_squares(fit.theta, mask, rough=True)
        )
    return verdict


def _deviations(problem: Problem, verdict: Verdict, rows: Array) -> Array:
    """Return how far these rows lie from the fit, in deviations of the kept rows."""
    fit = verdict.fit
    if verdict.shape.trend == "constant":
        return np.abs(fit.residuals[rows]) / np.sqrt(fit.rss / fit.dof)
    sizes = np.abs(fit.residuals) / np.sqrt(
        variances(problem, fit.theta, verdict.shape)
    )
    # Plain least squares misses the quietest rows by far more than their noise.
    kept = sizes[fit.mask]
    return sizes[rows] / np.minimum(
        PER_MEDIAN * np.median(kept), np.sqrt(kept @ kept / fit.dof)
    )
