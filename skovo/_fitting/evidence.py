"""How strongly the data speak for a group of outliers, and for one fit over another."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc, gammaln, stdtr

from skovo._fitting.problem import Fit, Problem
from skovo._typing import Array

# Chance can't explain a larger group than this, and its test costs the cube.
LARGEST_GROUP = 200
# Outliers are described by Student's t with this many degrees of freedom, ...
TAIL_DOF = 6.0
# ... up to this many scales, so that a sentinel costs every fit the same.
FARTHEST = 100.0
# A remote cluster is one suspect, so its shift costs what a t test at 1% asks: t²/2.
REMOTE_PLACE = 3.5
# The prior log-odds against there being any outlier; it holds false alarms down.
ANY_OUTLIER = 1.5
# Scales the median absolute deviation to a standard deviation.
MAD_TO_SD = 1.4826
ROOT_TWO_PI = np.sqrt(2 * np.pi)


def log_chances(problem: Problem, fit: Fit, rows: Array, floor: float) -> Array:
    """Return the log of the chance that clean data has each leading group of ``rows``.

    Each leading group is tested against the inliers for any shifts (an F test), for
    one common shift, and for one common size of shift (t tests). All are corrected
    for the number of such groups that could have been picked.
    """
    rows = rows[:LARGEST_GROUP]
    if not len(rows):
        return np.empty(0)
    spread, residuals = fit.jacobian[rows] @ fit.root, fit.residuals[rows]
    factor = np.linalg.cholesky(np.eye(len(rows)) + spread @ spread.T)
    sides = np.column_stack([residuals, np.ones(len(rows)), np.sign(residuals)])
    # Entry j of each is its surprise, given the inliers and the rows before j.
    solved = solve_triangular(factor, sides, lower=True, check_finite=False).T
    surprise, shifts = solved[0], solved[1:]
    sizes, dof = np.arange(1, len(rows) + 1), fit.dof
    rss, added = max(fit.rss, dof * floor**2), np.cumsum(surprise**2)
    any_shifts = fdtrc(sizes, dof, (added / sizes) / (rss / dof))
    explained = np.cumsum(shifts * surprise, axis=1) ** 2 / np.cumsum(shifts**2, axis=1)
    left, unexplained = dof + sizes - 1, rss + np.maximum(added - explained, 0.0)
    one_shift, one_size = 2 * stdtr(left, -np.sqrt(explained * left / unexplained))
    chance = np.fmin(np.fmin(any_shifts, one_shift), one_size * 2.0 ** (sizes - 1))

    far = np.cumsum(problem.remote[rows])
    far_inside = np.count_nonzero(problem.remote & fit.mask)
    groups = _log_groups(
        np.count_nonzero(fit.mask) + sizes, sizes, far_inside + far, far
    )
    return np.log(chance) + groups


def description_lengths(
    problem: Problem, residuals: Array, masks: Array, floor: float
) -> Array:
    """Return minus the log-likelihood of each row of ``residuals``.

    The rows in its mask are Gaussian. We also pay for saying which the others are,
    and for their residuals, with the remote ones as a group of their own.
    """
    blocks = _log_blocks(problem, masks)
    # A fit would gain more by passing through one sentinel than by any other merit.
    tame = ~problem.wild
    residuals, masks, remote = residuals[:, tame], masks[:, tame], problem.remote[tame]
    squares = np.where(masks, residuals**2, 0.0).sum(axis=1)
    dof = np.maximum(np.count_nonzero(masks, axis=1) - problem.n_free, 1)
    scales = np.sqrt(squares / dof)
    least = np.maximum(scales, max(floor, np.finfo(float).tiny))
    inliers = dof * (np.log(least * ROOT_TWO_PI) + (scales / least) ** 2 / 2)

    huge = FARTHEST * max(
        np.ptp(problem.target[tame]), least[np.isfinite(least)].max(initial=0.0)
    )
    residuals, flags = np.maximum(np.fmin(residuals, huge), -huge), ~masks
    outliers = _group_lengths(residuals, flags, least, blocks)
    if remote.any():
        near = _group_lengths(residuals[:, ~remote], flags[:, ~remote], least, blocks)
        far = _group_lengths(
            residuals[:, remote], flags[:, remote], least, blocks, REMOTE_PLACE
        )
        outliers = np.fmin(outliers, near + far)
    return np.fmin(inliers + outliers + ANY_OUTLIER * flags.any(axis=1), np.inf)


def _group_lengths(
    residuals: Array,
    flags: Array,
    scales: Array,
    blocks: Array | float,
    place: Array | float | None = None,
) -> Array:
    """Describe the flagged rows as scattered, or as a cluster on one side or both."""
    counts = np.count_nonzero(flags, axis=1)
    choice = _log_choose(flags.shape[1], counts)
    scattered, _ = _tail_lengths(residuals, flags, counts, scales)
    one_side, both_sides = (
        _cluster_lengths(values, flags, counts, scales, place)
        for values in (residuals, np.abs(residuals))
    )
    anywhere = np.fmin(scattered, both_sides + counts * np.log(2)) + choice
    lengths = np.fmin(anywhere, one_side + np.minimum(choice, blocks))
    return np.where(counts > 0, lengths, 0.0)


def _cluster_lengths(
    values: Array,
    flags: Array,
    counts: Array,
    scales: Array,
    place: Array | float | None,
) -> Array:
    """Describe the flagged values about their median, with the noise or more spread."""
    centers = _flagged_median(values, flags, counts)
    deviations = values - centers[:, None]
    loose, widths = _tail_lengths(deviations, flags, counts, scales)
    squares = np.where(flags, (deviations / scales[:, None]) ** 2, 0.0).sum(axis=1)
    tight = counts * np.log(scales * ROOT_TWO_PI) + squares / 2
    if place is None:
        # A cluster pays for saying where it is, to the precision that its rows need.
        place = np.log(2 + 4 * np.abs(centers) / widths * np.sqrt(counts))
    return np.fmin(loose, tight) + place


def _log_groups(
    total: Array | int, size: Array, far_total: Array | int, far: Array
) -> Array:
    """Return the log of the number of groups of ``size`` rows like this one.

    That X alone singles out ``far`` of them narrows the choice, which is what keeps a
    cluster of bad leverage points from passing as chance.
    """
    by_kind = _log_choose(far_total, far) + _log_choose(total - far_total, size - far)
    return np.minimum(
        _log_choose(total, size), by_kind + np.log1p(np.minimum(far_total, size))
    )


def _log_blocks(problem: Problem, masks: Array) -> Array | float:
    """Return the log of the number of masks with as few edges along some feature."""
    if not len(problem.orderings):
        return np.inf
    ordered = masks[:, problem.orderings]
    edges = np.count_nonzero(ordered[:, :, 1:] != ordered[:, :, :-1], axis=2).min(
        axis=1
    )
    choices = 2 * len(problem.orderings) * (edges + 1)
    # Past half of the gaps the count of masks falls again, which is no evidence.
    return np.log(choices) + _log_choose(
        problem.n_rows - 1, np.minimum(edges, problem.n_rows // 2)
    )


def _log_choose(total: Array | int, count: Array) -> Array:
    return gammaln(total + 1) - gammaln(count + 1) - gammaln(total - count + 1)


def _flagged_median(values: Array, flags: Array, counts: Array) -> Array:
    ordered = np.sort(np.where(flags, values, np.inf), axis=1)
    return ordered[np.arange(len(values)), counts // 2]


def _tail_lengths(
    deviations: Array, flags: Array, counts: Array, least: Array
) -> tuple[Array, Array]:
    sizes = np.abs(deviations)
    widths = np.maximum(MAD_TO_SD * _flagged_median(sizes, flags, counts), least)
    z = np.where(flags, np.fmin(sizes / widths[:, None], FARTHEST), 0.0)
    power = (TAIL_DOF + 1) / 2
    peak = gammaln(power) - gammaln(TAIL_DOF / 2) - np.log(TAIL_DOF * np.pi) / 2
    tails = power * np.log(1 + z**2 / TAIL_DOF).sum(axis=1)
    return counts * (np.log(widths) - peak) + tails, widths
