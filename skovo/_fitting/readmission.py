"""Readmit the flagged rows that the noise explains.

The selection takes the noise to be nearly Gaussian, so it cuts deep into a long tail.
Trimming both tails alike biases nothing, but one long tail is part of the mean. This
stage estimates the whole distribution. Like the error bars, it counts any model
discrepancy as noise.
"""

import numpy as np
from scipy.special import ndtri

from skovo._noise.estimate import likeliest_variance
from skovo._noise.tails import tails_of
from skovo._noise.ties import FEWEST_TIED, clipping, open_side, tied_rows
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.verdict import Verdict
from skovo._problem.problem import Problem
from skovo._typing import Array

# Any row returns inside the cut-off that leaves out the first fraction of Gaussian
# noise, and a row in a tail inside that of the second. A higher level raises both.
OUTSIDE, OUTSIDE_TAIL = 0.03, 1e-3
# A row of a table has high leverage at this many times the mean leverage, or at 1.
HIGH_OVER_MEAN = 20
# Flags are a feature of the curve, and no tail, if neighbours' correlate this much.
IN_RUNS = 0.5
# A round must readmit more than one in this many rows to be worth another. So no more
# rounds than this can be needed.
ROWS_PER_CHANGE = 2000


def readmitted(problem: Problem, verdict: Verdict, level: float, noise: str) -> Verdict:
    """Return the test's result, less the flags that the noise explains."""
    if verdict.fit.mask.all() or verdict.fit.dof < 1:
        return verdict
    tail = OUTSIDE_TAIL * max(level / NEUTRAL_LEVEL, 1)
    narrow, wide = -ndtri(np.array([max(level, OUTSIDE), tail]) / 2)
    if verdict.misfit and problem.n_columns == 1:
        # Replicates share their discrepancy, so it can't explain a row that is far from
        # its own kept replicates.
        x = problem.inputs[:, 0]
        is_alone = ~np.isin(x, x[verdict.fit.mask])
        narrow, wide = narrow * is_alone, wide * is_alone

    z, rounding = _standardised(problem, verdict, noise)
    is_in_tail, is_of_mean = _in_tails(problem, verdict, z, rounding)
    if (is_of_mean & ~verdict.fit.mask).any():
        # It no longer matters where in that tail the selection would have come to rest.
        verdict = verdict._replace(is_settled=True)
    cut_offs = np.where(is_in_tail, wide, narrow)
    is_explained = is_of_mean | (np.abs(z) < cut_offs)
    # A feature that the model misses may grow back row by row. Heavy tails may not.
    cut_offs = cut_offs if verdict.is_mostly_misfit else narrow
    for _ in range(ROWS_PER_CHANGE):
        fit = verdict.fit
        if not (count := np.count_nonzero(is_explained & ~fit.mask)):
            break
        fit = problem.least_squares(fit.theta, fit.mask | is_explained, rough=True)
        verdict = verdict._replace(fit=fit)
        if fit.mask.all() or ROWS_PER_CHANGE * count <= problem.n_rows:
            break
        is_explained = np.abs(_standardised(problem, verdict, noise)[0]) < cut_offs
    return verdict


def _standardised(
    problem: Problem, verdict: Verdict, noise: str
) -> tuple[Array, float]:
    """Return y less the fit, and its rounding error, in standard deviations.

    It is NaN at the flagged rows of which it says nothing.
    """
    fit, (flagged,) = verdict.fit, np.nonzero(~verdict.fit.mask)
    # Noise that is only suspected is no reason to keep a row.
    kind = "constant" if verdict.is_plain else noise
    if kind == "auto" and verdict.is_mostly_misfit:
        # Along a column, the misfit would seem small wherever its worst is flagged.
        kind = "of fit"
    found = likeliest_variance(problem, fit, verdict.noise, kind)
    sds = np.maximum(
        found.scale * found.relative_sds(problem, fit.theta), found.rounding
    )
    z, leverages = -fit.residuals / sds, fit.leverages(flagged)
    z[flagged] /= np.sqrt(1 + np.fmin(leverages, 1))
    if not problem.has_local_minima:
        # At high leverage, the nearness of a plane to a row is only luck.
        high = min(HIGH_OVER_MEAN * problem.n_decided / problem.n_rows, 1)
        z[flagged[~(leverages < high)]] = np.nan
    z[~fit.mask & (clipping(problem.y) * z < 0)] = np.nan
    return z, verdict.noise.rounding / np.median(sds[fit.mask])


def _in_tails(
    problem: Problem, verdict: Verdict, z: Array, rounding: float
) -> tuple[Array, Array]:
    """Mark the rows within the tails of the noise, and those that the mean needs."""
    kept, is_tied = verdict.fit.mask, tied_rows(problem.y)
    inwards = open_side(problem.y, is_tied)
    # Where the fit passes a floor, the rows on it are as near as they can be.
    is_on_floor, is_counted = is_tied & (inwards * z > 0), np.isfinite(z) & ~is_tied
    if np.count_nonzero(is_counted) <= FEWEST_TIED:
        return is_on_floor, is_on_floor
    low, high, distribution = tails_of(z[is_counted], np.nanmedian(z), rounding)
    side = distribution.long_side
    if inwards and 2 * np.count_nonzero(is_tied & kept) > np.count_nonzero(kept):
        # The fit rests on a floor, so the other rows are the signal.
        side = inwards
    elif side and (verdict.is_mostly_misfit or _are_in_runs(problem, verdict)):
        side = 0
    is_in_tail = is_counted & (low < z) & (z < high)
    return is_in_tail, is_on_floor | (is_in_tail & (side * z > 0))


def _are_in_runs(problem: Problem, verdict: Verdict) -> bool:
    if verdict.axis is None:
        return False
    order = np.argsort(problem.columns.column(verdict.axis), kind="stable")
    flags = verdict.fit.mask[order] - verdict.fit.mask.mean()
    return bool(flags[1:] @ flags[:-1] > IN_RUNS * (flags @ flags))
