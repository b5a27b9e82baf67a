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
from skovo._noise.ties import FEWEST_TIED, clipping, tied_rows, untied_side
from skovo._noise.variance import AlongColumn, OfFit
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.detect import OutlierTest
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.types import Array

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


def readmitted(
    problem: Problem, test: OutlierTest, level: float, noise: str
) -> OutlierTest:
    """Return the test's result, less the flags that the noise explains."""
    if test.fit.mask.all() or test.fit.dof < 1:
        return test
    tail = OUTSIDE_TAIL * max(level / NEUTRAL_LEVEL, 1)
    narrow, wide = -ndtri(np.array([max(level, OUTSIDE), tail]) / 2)
    if test.discrepancy and problem.n_columns == 1:
        # Replicates share their discrepancy, so it can't explain a row that is far from
        # its own kept replicates.
        x = problem.inputs[:, 0]
        is_alone = ~np.isin(x, x[test.fit.mask])
        narrow, wide = narrow * is_alone, wide * is_alone

    z, rounding = _standardised(problem, test, noise)
    is_in_tail, is_of_mean = _in_tails(problem, test, z, rounding)
    if (is_of_mean & ~test.fit.mask).any():
        # It no longer matters where in that tail the selection would have come to rest.
        test = test._replace(converged=True)
    cut_offs = np.where(is_in_tail, wide, narrow)
    is_explained = is_of_mean | (np.abs(z) < cut_offs)
    # A feature that the model misses may grow back row by row. Heavy tails may not.
    cut_offs = cut_offs if test.is_mostly_discrepancy else narrow
    for _ in range(ROWS_PER_CHANGE):
        fit = test.fit
        if not (count := np.count_nonzero(is_explained & ~fit.mask)):
            break
        fit = problem.least_squares(fit.theta, fit.mask | is_explained)
        test = test._replace(fit=fit)
        if fit.mask.all() or ROWS_PER_CHANGE * count <= problem.n_rows:
            break
        is_explained = np.abs(_standardised(problem, test, noise)[0]) < cut_offs
    return test


def _standardised(
    problem: Problem, test: OutlierTest, noise: str
) -> tuple[Array, float]:
    """Return y less the fit, and its rounding error, in standard deviations.

    It is NaN at the flagged rows of which it says nothing.
    """
    fit, (flagged,) = test.fit, np.nonzero(~test.fit.mask)
    # Noise that is only suspected is no reason to keep a row.
    kind = "constant" if test.is_plain else noise
    if kind == "auto" and test.is_mostly_discrepancy:
        # Along a column, a discrepancy seems small wherever its worst is flagged.
        kind = "of fit"
    found = likeliest_variance(problem, fit, test.noise, kind)
    # A function that suits the quiet rows can overshoot at the others, as on a peak.
    most = max(np.abs(fit.residuals[fit.mask]).max(), found.scale)
    sds = np.minimum(found.scale * found.relative_sds(problem, fit.theta), most)
    sds = np.maximum(sds, found.rounding)
    z, leverages = -fit.residuals / sds, fit.leverages(flagged)
    z[flagged] /= np.sqrt(1 + np.fmin(leverages, 1))
    if problem.is_linear:
        # At high leverage, the nearness of a plane to a row is only luck.
        high = min(HIGH_OVER_MEAN * problem.n_decided / problem.n_rows, 1)
        z[flagged[~(leverages < high)]] = np.nan
    z[~fit.mask & (clipping(problem.y) * z < 0)] = np.nan
    return z, test.noise.rounding / np.median(thin(sds[fit.mask], DETAIL_ROWS))


def _in_tails(
    problem: Problem, test: OutlierTest, z: Array, rounding: float
) -> tuple[Array, Array]:
    """Mark the rows within the tails of the noise, and those that the mean needs."""
    kept, is_tied = test.fit.mask, tied_rows(problem.y)
    inwards = untied_side(problem.y, is_tied)
    # Where the fit passes a floor, the rows on it are as near as they can be.
    is_on_floor, is_counted = is_tied & (inwards * z > 0), np.isfinite(z) & ~is_tied
    if np.count_nonzero(is_counted) <= FEWEST_TIED:
        return is_on_floor, is_on_floor
    low, high, distribution = tails_of(
        z[is_counted], np.nanmedian(thin(z, DETAIL_ROWS)), rounding
    )
    side = distribution.long_side
    if inwards and 2 * np.count_nonzero(is_tied & kept) > np.count_nonzero(kept):
        # The fit rests on a floor, so the other rows are the signal.
        side = inwards
    elif side and (test.is_mostly_discrepancy or _are_in_runs(problem, test)):
        side = 0
    is_in_tail = is_counted & (low < z) & (z < high)
    if isinstance(test.noise.variance, OfFit | AlongColumn):
        # Dividing by noise that varies smoothly would smear a mode into a tail.
        raw = -test.fit.residuals
        ends = tails_of(
            raw[is_counted], np.median(raw[is_counted]), test.noise.rounding
        )
        is_in_tail &= (ends.low < raw) & (raw < ends.high)
    return is_in_tail, is_on_floor | (is_in_tail & (side * z > 0))


def _are_in_runs(problem: Problem, test: OutlierTest) -> bool:
    if test.axis is None:
        return False
    order = np.argsort(problem.columns.column(test.axis), kind="stable")
    flags = test.fit.mask[order] - test.fit.mask.mean()
    return bool(flags[1:] @ flags[:-1] > IN_RUNS * (flags @ flags))
