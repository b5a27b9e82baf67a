"""Take back the flagged rows that lie inside the band of the fit to the others.

The band is that of the error bars, which count any misfit as noise. Where the
test has cut deep into a long tail, with no gap before the cut, that tail grows back:
each row taken back widens the band. Rows beyond a gap stay flagged.
"""

import numpy as np
from scipy.special import ndtri

from skovo._inference.noise import noise_about
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.verdict import Verdict
from skovo._problem.problem import Problem
from skovo._typing import Array

# The band leaves out this share of Gaussian noise, or more at a higher level of test.
OUTSIDE = 0.03
# While more than this share of the rows are flagged, it leaves out only this share.
TAIL_SHARE, OUTSIDE_TAIL = 0.08, 1e-3
# If this share of the rows is flagged, every row in the wide band comes back, even if
# fewer than `TAIL_SHARE` then stay flagged.
DEEP_SHARE = 0.3
# A row of a table is far out in X at this many times the mean leverage, or at 1.
FAR_OVER_MEAN = 20
# A round must take back more than one in this many rows to be worth a refit. So no more
# rounds than this can be needed.
ROWS_PER_CHANGE = 500


def without_flags_in_band(
    problem: Problem, verdict: Verdict, level: float, noise: str
) -> Verdict:
    """Return the verdict, less the flags that lie inside the band."""
    tail = OUTSIDE_TAIL * max(level / NEUTRAL_LEVEL, 1)
    narrow, wide = -ndtri(np.array([max(level, OUTSIDE), tail]) / 2)
    total = problem.n_rows
    is_deep = np.count_nonzero(~verdict.fit.mask) > DEEP_SHARE * total
    spared = 0 if is_deep else int(TAIL_SHARE * total)
    for _ in range(ROWS_PER_CHANGE):
        fit, (flagged,) = verdict.fit, np.nonzero(~verdict.fit.mask)
        if not len(flagged) or fit.dof < 1:
            break
        rows, sizes = _nearest_first(problem, verdict, flagged, wide, noise)
        is_inside = sizes < narrow
        in_tail = np.flatnonzero(~_is_code(problem, fit.residuals, rows))
        is_inside[in_tail[: max(len(flagged) - spared, 0)]] = True
        if ROWS_PER_CHANGE * np.count_nonzero(is_inside) <= total:
            break
        mask = fit.mask.copy()
        mask[rows[is_inside]] = True
        refit = problem.least_squares(fit.theta, mask, rough=True)
        verdict = verdict._replace(fit=refit)
    return verdict


def _nearest_first(
    problem: Problem, verdict: Verdict, flagged: Array, reach: float, noise: str
) -> tuple[Array, Array]:
    """Return the flagged rows within ``reach`` deviations of the noise, nearest first.

    With them come their distances in deviations that include the error of the fit.
    """
    fit = verdict.fit
    # Noise that is only suspected is no reason to keep a row.
    kind = "constant" if verdict.is_plain else noise
    spread = noise_about(problem, fit, verdict.shape, verdict.is_plain, kind).variances
    sizes = np.abs(fit.residuals[flagged]) / np.sqrt(spread[flagged])
    (near,) = np.nonzero(sizes < reach)
    near = near[np.argsort(sizes[near])]
    leverages = fit.leverages(flagged[near])
    # Far out in X, the nearness of a plane to a row is only luck.
    far = min(FAR_OVER_MEAN * problem.n_decided / problem.n_rows, 1)
    is_usable = (leverages < far) | problem.has_local_minima
    if verdict.misfit and problem.n_columns == 1:
        # Replicates share their misfit, so it can't explain a row that is far from its
        # own kept replicates.
        x = problem.inputs[:, 0]
        is_usable &= ~np.isin(x[flagged[near]], x[fit.mask])
    sizes = sizes[near] / np.sqrt(1 + np.fmin(leverages, 1))
    return flagged[near[is_usable]], sizes[is_usable]


def _is_code(problem: Problem, residuals: Array, rows: Array) -> Array:
    """Say which rows have a value such as 0 for "missing", and so are in no tail.

    Where the fit passes such a value instead, it is a floor or a cap of good rows.
    """
    if not problem.is_censored[rows].any():
        return np.zeros(len(rows), dtype=bool)
    inwards = np.median(problem.y) - problem.y[rows]
    return problem.is_censored[rows] & (residuals[rows] * inwards > 0)
