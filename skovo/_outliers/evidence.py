"""How strongly the data speak for a group of outliers, and for one fit over another."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc, gammaln, stdtr

from skovo._outliers.counting import log_blocks, log_choose, log_groups, log_groups_like
from skovo._outliers.offset_fit import OffsetFit
from skovo._problem.problem import Fit, Problem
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
TINY = np.finfo(float).tiny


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
    groups = log_groups(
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
    blocks = log_blocks(problem, masks)
    # A fit would gain more by passing through one sentinel than by any other merit.
    tame = ~problem.wild
    residuals, masks, remote = residuals[:, tame], masks[:, tame], problem.remote[tame]
    squares = np.where(masks, residuals**2, 0.0).sum(axis=1)
    dof = np.maximum(np.count_nonzero(masks, axis=1) - problem.n_free, 1)
    least = np.maximum(np.sqrt(squares / dof), max(floor, TINY))
    inliers = _gaussian_lengths(squares, dof, floor)

    residuals, flags = _capped(problem, residuals, least), ~masks
    outliers = _group_lengths(residuals, flags, least, blocks)
    if remote.any():
        near = _group_lengths(residuals[:, ~remote], flags[:, ~remote], least, blocks)
        far = _group_lengths(
            residuals[:, remote], flags[:, remote], least, blocks, REMOTE_PLACE
        )
        outliers = np.fmin(outliers, near + far)
    return np.fmin(inliers + outliers + ANY_OUTLIER * flags.any(axis=1), np.inf)


def offset_length(problem: Problem, fit: OffsetFit, floor: float) -> float:
    """Return what `description_lengths` does, for a fit with an offset group."""
    tame = ~problem.wild
    residuals, mask, group = fit.residuals[tame], fit.mask[tame], fit.group[tame]
    squares = np.array(
        [np.sum(residuals[mask] ** 2), np.sum((residuals[group] - fit.offset) ** 2)]
    )
    dof = np.array([mask.sum() - problem.n_free, group.sum()])
    # The group has the same noise as the inliers, or pays for a wider one.
    pooled = _gaussian_lengths(squares.sum(), dof.sum(), floor)
    apart = _gaussian_lengths(squares, dof, np.array([floor, fit.scale])).sum()
    noise = min(pooled, apart + np.log(dof[1]))
    place = np.log(2 + 4 * abs(fit.offset) / fit.error)
    length = noise + place + log_groups_like(problem, fit.group) + ANY_OUTLIER
    strays = ~(mask | group)
    if strays.any():
        scales = np.array([fit.scale])
        blocks = log_blocks(problem, (fit.mask | fit.group)[None])
        residuals = _capped(problem, residuals[None], scales)
        length += _group_lengths(residuals, strays[None], scales, blocks)[0]
    return length


def _gaussian_lengths(squares: Array, dof: Array, floor: Array | float) -> Array:
    dof = np.maximum(dof, 1)
    least = np.maximum(np.sqrt(squares / dof), np.maximum(floor, TINY))
    return dof * np.log(least * ROOT_TWO_PI) + squares / least / least / 2


def _capped(problem: Problem, residuals: Array, scales: Array) -> Array:
    span = np.ptp(problem.target[~problem.wild])
    huge = FARTHEST * max(span, scales[np.isfinite(scales)].max(initial=0.0))
    return np.maximum(np.fmin(residuals, huge), -huge)


def _group_lengths(
    residuals: Array,
    flags: Array,
    scales: Array,
    blocks: Array | float,
    place: Array | float | None = None,
) -> Array:
    """Describe the flagged rows as scattered, or as a cluster on one side or both."""
    counts = np.count_nonzero(flags, axis=1)
    if not counts.any():
        return np.zeros(len(counts))
    choice = log_choose(flags.shape[1], counts)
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
