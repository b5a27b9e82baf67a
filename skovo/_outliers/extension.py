"""Carry what was decided on a sample of the rows over to all of them."""

import numpy as np
from scipy.special import ndtr

from skovo._noise.distribution import poisson_nlls, tail_nlls
from skovo._noise.tails import BIN_WIDTH
from skovo._optimize.least_squares.fit import Fit
from skovo._outliers.contamination import level_nlls, scatter_nlls
from skovo._outliers.distances import distance_nlls
from skovo._outliers.posterior import CandidateSet, Posterior
from skovo._problem.categories import levels_of
from skovo._problem.edges import placed
from skovo._problem.problem import Problem
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import MOST_ROUNDS, magnitudes, nan_last
from skovo._utils.types import Array

# Standardised residuals z are counted in bins of log(1 + |z|), up to this z.
LAST_BIN = 1e12
# The cuts on offer: every bin's edge between these two z, then at this stride.
CLOSEST_CUT, LAST_FINE_CUT, COARSE_STRIDE = 2.5, 20.0, 16
# The fraction flagged may exceed that in the sample by this much.
SAMPLING_ERROR = 0.05
# Refits end when only this fraction of the rows cross the cut, each by a slight move.
FEW_CHANGES, SLIGHT_MOVE = 1e-3, 0.5
# A flagged row of more leverage is a sentinel in X, and the fit's error is no excuse.
MOST_LEVERAGE = 1e6


def extend(
    posterior: Posterior, found: CandidateSet, problem: Problem, start: Array
) -> tuple[Fit, float, bool]:
    """Cut all rows, under the sample's variance function and discrepancy.

    Returns least squares on the rows that pass, from ``start``, the nll, and whether
    the cut came to rest.
    """
    theta, even, nll = start, problem, 0.0
    if not found.is_plain:
        sample = posterior.problem
        shift = _shift(posterior, found, sample, found.variance)
        evened = sample.reweighted(found.variance**-0.5, shift)
        theta = evened.least_squares(found.theta, found.kept).theta
        even, nll = _evened(posterior, found, problem, theta)
    span = posterior.data.weighted_span / np.sqrt(np.median(found.variance))
    # The rows that the sample lacks may lie on the wrong side of its edges.
    theta = placed(even, theta, scale := found.noise.scale, is_robust=True)
    residuals = even.residuals(theta)
    floor = np.median(posterior.data.floors / found.variance) / scale**2

    # Only the sample's flags were checked against the order values, so the cut of all
    # rows may be no closer to the fit than the sample's, nor flag many more.
    sizes = np.fmin(found.studentised, LAST_BIN)
    ends = (
        np.quantile(sizes[found.kept], 0.998),
        np.quantile(np.r_[sizes[~found.kept], LAST_BIN], 0.05),
    )
    closest = max(min(ends), CLOSEST_CUT)
    fewest = max(found.kept.mean() - SAMPLING_ERROR, 0.0)

    categories = [
        levels_of(factor, problem.columns.column)
        for factor, _ in posterior.problem.factors
        if factor.is_dummies
    ]

    def cut(residuals: Array) -> tuple[Array, float]:
        sizes = magnitudes(thin(residuals, DETAIL_ROWS)) / scale
        least = max(closest, np.quantile(np.fmin(sizes, LAST_BIN), fewest))
        kept, nll = _cut(residuals, scale, floor, span, posterior.level, least)
        if found.is_poisson:
            # Low counts are too skewed for any cut in standard deviations.
            rows, errors = ~kept, residuals / even.roots
            means = problem.y[rows] + errors[rows]
            limit = np.log(len(kept) / posterior.level)
            kept[rows] = poisson_nlls(problem.y[rows], means) < limit
        for levels in categories:
            kept = problem.with_majorities(kept, residuals, levels)
        return kept, nll

    kept, cut_nll = cut(residuals)
    counts = set[int]()
    for _ in range(MOST_ROUNDS):
        fit, before = even.least_squares(theta, kept), residuals
        restored = even.recentred(fit.theta, kept, fit)
        theta = fit.theta if restored is None else restored
        residuals = _deleted(even, fit) if restored is None else even.residuals(theta)
        kept, cut_nll = cut(residuals)
        (changed,) = np.nonzero(kept != fit.mask)
        moves = np.abs(residuals[changed] - before[changed]) / scale
        is_few = len(changed) <= FEW_CHANGES * len(kept)
        # Two cuts that score alike can alternate for ever, so a repeated count ends it.
        counts.add(int(fit.mask.sum()))
        has_returned = not is_few and kept.sum() in counts
        if converged := has_returned or (is_few and bool(np.all(moves < SLIGHT_MOVE))):
            break
    if even is not problem:
        start = start.copy()
        start[problem.edges] = fit.theta[problem.edges]
        fit = problem.least_squares(start, fit.mask)
    return fit, nll + cut_nll + problem.n_rows * np.log(scale), converged


def _evened(
    posterior: Posterior, found: CandidateSet, problem: Problem, theta: Array
) -> tuple[Problem, float]:
    """Return the problem with even noise and no discrepancy, and the nll's change."""
    residuals = problem.residuals(theta)
    shift: Array | float = 0.0
    # The noise follows the curve with its discrepancy, whose size follows the noise.
    for _ in range(3 if found.discrepancy else 1):
        variance = found.noise.variance(
            problem.fitted(residuals + shift), problem.columns.column
        )
        shift = _shift(posterior, found, problem, variance)
    return problem.reweighted(variance**-0.5, shift), np.log(variance).sum() / 2


def _shift(
    posterior: Posterior, found: CandidateSet, problem: Problem, variance: Array
) -> Array | float:
    """Return what takes the discrepancy out of the residuals."""
    if not found.discrepancy:
        return 0.0
    usual = np.exp(np.log(found.variance[found.kept]).mean())
    relative_size = posterior.discrepancy.relative_size(problem.roots, variance, usual)
    return -relative_size * posterior.discrepancy.at(found.heights, problem.columns)


def _deleted(problem: Problem, fit: Fit) -> Array:
    """Return the residuals, with the flagged ones shrunk for the error of the fit."""
    rows = problem.rows_with_leverage()
    rows, residuals = rows[~fit.mask[rows]], fit.residuals.copy()
    leverages = fit.leverages(rows)
    residuals[rows] /= np.sqrt(1 + np.where(leverages < MOST_LEVERAGE, leverages, 0.0))
    return residuals


def _cut(
    residuals: Array,
    scale: float,
    floor: float,
    span: float,
    level: float,
    closest: float,
) -> tuple[Array, float]:
    """Return the rows within the cut that is likeliest, and its nll.

    The nll is that of a histogram of the residuals, in units of ``scale``.
    """
    logs = np.empty(len(residuals), np.float32)
    np.abs(np.divide(residuals, scale, out=logs, casting="same_kind"), out=logs)
    np.log1p(np.fmin(logs, LAST_BIN, out=logs), out=logs)
    bins = np.divide(logs, BIN_WIDTH, out=logs).astype(np.int16)
    counts = np.bincount(2 * bins + (residuals > 0))
    (used,) = np.nonzero(counts)
    counts, places = counts[used], used // 2
    sizes = np.expm1((places + 0.5) * BIN_WIDTH)
    ends = np.log1p([closest, max(closest, LAST_FINE_CUT)]) / BIN_WIDTH
    first, last = ends.astype(int)
    cuts = np.r_[first:last, last : places[-1] : COARSE_STRIDE, places[-1] + 1]
    inside = counts * (places < cuts[:, None])
    outside, total = counts - inside, inside.sum(axis=1)
    squares = np.broadcast_to(sizes**2 + floor, inside.shape)
    variance = np.sum(inside * squares, axis=1) / total
    nlls = total * np.log(2 * np.pi * np.e * variance) / 2
    gaps = np.broadcast_to(np.where(used % 2, sizes, -sizes), inside.shape)
    nlls += tail_nlls(gaps, inside, np.array(floor))
    noise = np.broadcast_to(np.sqrt(variance)[:, None], inside.shape)
    nlls += distance_nlls(gaps, noise, outside, span / scale, level)
    nlls += scatter_nlls(len(bins) - total, len(bins))
    nlls += level_nlls(len(bins) - total, level)
    # Among equal cuts the widest wins.
    best = len(cuts) - 1 - nan_last(nlls)[::-1].argmin()
    # Cutting into the Gaussian's own tail lowers the nll a little. So the cut moves
    # out to the first bin that has over twice the rows that the noise explains.
    edges = np.expm1(np.arange(places[-1] + 2) * BIN_WIDTH) / np.sqrt(variance[best])
    expected = -2 * total[best] * np.diff(ndtr(-edges))
    is_bad = np.bincount(places, counts) > 2 * expected
    is_bad[: cuts[best]] = False
    cut = is_bad.argmax() if is_bad.any() else len(is_bad)
    return bins < cut, float(nlls[best])
