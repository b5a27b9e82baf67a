"""How strongly the data speak for a group of outliers, and for one fit over another."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc, gammaln, stdtr

from skovo._fitting.problem import Fit, Problem
from skovo._typing import Array

# Chance can't explain a larger group than this, and its test costs the cube.
LARGEST_GROUP = 200
# Counting every group as a separate chance overstates them at least by this factor.
OVERCOUNT = 5.0
# Outliers are described by Student's t with this many degrees of freedom, ...
TAIL_DOF = 6.0
# ... up to this many scales, so that a sentinel costs every fit the same.
FARTHEST = 100.0
# Rows that share a remote place are suspect before y is seen, by up to this much.
SUSPICION = 5
# Scales the median absolute deviation to a standard deviation.
MAD_TO_SD = 1.4826


def plausible_count(
    problem: Problem, fit: Fit, rows: Array, floor: float, level: float
) -> int:
    """Return how many of the flagged ``rows``, nearest first, chance could explain.

    Each leading group is tested against the inliers for any shifts (an F test), for
    one common shift, and for one common size of shift (t tests). All are corrected
    for the number of such groups that could have been picked.
    """
    rows = rows[:LARGEST_GROUP]
    if not len(rows):
        return 0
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
    plausible = np.flatnonzero(np.log(chance) + groups > np.log(OVERCOUNT * level))
    return int(plausible[-1]) + 1 if len(plausible) else 0


def description_lengths(
    problem: Problem, residuals: Array, masks: Array, floor: float
) -> Array:
    """Return minus the log-likelihood of each row of ``residuals``.

    The rows in its mask are Gaussian. The others are heavy-tailed, around the curve
    or around a common shift, and we also pay for saying which rows they are.
    """
    counts = np.count_nonzero(masks, axis=1)
    outside = problem.n_rows - counts
    squares = np.where(masks, residuals**2, 0.0).sum(axis=1)
    dof = np.maximum(counts - problem.n_free, 1)
    scales = np.sqrt(squares / dof)
    least = np.maximum(scales, max(floor, np.finfo(float).tiny))
    lengths = dof * (np.log(least * np.sqrt(2 * np.pi)) + (scales / least) ** 2 / 2)
    far = np.count_nonzero(problem.remote & ~masks, axis=1)
    groups = _log_groups(problem.n_rows, outside, np.count_nonzero(problem.remote), far)

    huge = np.sqrt(np.finfo(float).max)
    residuals = np.maximum(np.fmin(residuals, huge), -huge)
    centers = _median_outside(residuals, masks, outside)
    scattered, _ = _tail_lengths(residuals, masks, outside, least)
    shifted, widths = _tail_lengths(residuals - centers[:, None], masks, outside, least)
    alike = np.where(masks, 0.0, ((residuals - centers[:, None]) / least[:, None]) ** 2)
    shifted = np.fmin(
        shifted, outside * np.log(least * np.sqrt(2 * np.pi)) + alike.sum(axis=1) / 2
    )
    # A cluster must pay for saying where it is.
    shifted += np.log(2 + 4 * np.abs(centers) / widths * np.sqrt(outside))
    shifted += np.minimum(groups, _log_blocks(problem, masks))
    shifted -= np.clip(far - 1, 0, SUSPICION)
    lengths += np.where(outside > 0, np.fmin(scattered + groups, shifted), 0.0)
    return np.fmin(lengths, np.inf)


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


def _median_outside(values: Array, masks: Array, outside: Array) -> Array:
    ordered = np.sort(np.where(masks, np.inf, values), axis=1)
    return ordered[np.arange(len(values)), outside // 2]


def _tail_lengths(
    deviations: Array, masks: Array, outside: Array, least: Array
) -> tuple[Array, Array]:
    sizes = np.abs(deviations)
    widths = np.maximum(MAD_TO_SD * _median_outside(sizes, masks, outside), least)
    z = np.where(masks, 0.0, np.fmin(sizes / widths[:, None], FARTHEST))
    power = (TAIL_DOF + 1) / 2
    peak = gammaln(power) - gammaln(TAIL_DOF / 2) - np.log(TAIL_DOF * np.pi) / 2
    return outside * (np.log(widths) - peak) + power * np.log1p(z**2 / TAIL_DOF).sum(
        axis=1
    ), widths
