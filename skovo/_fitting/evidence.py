"""How strongly the data speak for a group of outliers, and for one fit over another."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc, gammaln, stdtr

from skovo._fitting.problem import Fit, Problem
from skovo._typing import Array

# Chance can't explain a larger group than this, and its test costs the cube.
LARGEST_GROUP = 200
# Outliers are described by Student's t with this many degrees of freedom, ...
TAIL_DOF = 4.0
# ... up to this many scales, so that a sentinel costs every fit the same.
FARTHEST = 100.0
# Scales the median absolute deviation to a standard deviation.
MAD_TO_SD = 1.4826
ALPHA = 1.0
REMOTE = 1e-3


def log_choose(total: Array | float, count: Array | float) -> Array:
    return gammaln(total + 1) - gammaln(count + 1) - gammaln(total - count + 1)


def plausible_count(
    problem: Problem, fit: Fit, rows: Array, floor: float, level: float
) -> int:
    """Return how many of the flagged ``rows``, nearest first, chance could explain.

    Each leading group is tested against the inliers twice: for any shifts (an F test)
    and for one common shift (a t test). Both are corrected for the number of groups
    of that size that could have been picked.
    """
    rows = rows[:LARGEST_GROUP]
    if not len(rows):
        return 0
    spread = fit.jacobian[rows] @ fit.root
    factor = np.linalg.cholesky(np.eye(len(rows)) + spread @ spread.T)
    sides = np.column_stack([fit.residuals[rows], np.ones(len(rows))])
    # Entry j of each column is its surprise, given the inliers and the rows before j.
    surprise, shift = solve_triangular(factor, sides, lower=True, check_finite=False).T
    sizes, dof = np.arange(1, len(rows) + 1), fit.dof
    rss = max(fit.rss, dof * floor**2)
    added = np.cumsum(surprise**2)
    any_shift = fdtrc(sizes, dof, (added / sizes) / (rss / dof))
    common = np.cumsum(shift * surprise) ** 2 / np.cumsum(shift**2)
    left = dof + sizes - 1
    one_shift = 2 * stdtr(
        left, -np.sqrt(common * left / (rss + np.maximum(added - common, 0)))
    )
    inliers, rank = np.count_nonzero(fit.mask), fit.root.shape[1]
    groups = log_choose(inliers + sizes, sizes)
    if problem.is_linear and rank > 1:
        h = fit.leverages()
        h = np.where(fit.mask, h / np.maximum(1 - h, 1e-9), h)
        remote = (
            fdtrc(rank - 1, dof, np.maximum(h - 1 / inliers, 0) * dof / (rank - 1))
            < REMOTE
        )
        far, far_in = np.cumsum(remote[rows]), np.count_nonzero(remote & fit.mask)
        groups = log_choose(far_in + far, far) + log_choose(
            inliers - far_in + sizes - far, sizes - far
        )
    chance = np.log(np.fmin(any_shift, one_shift)) + groups
    plausible = np.flatnonzero(chance > np.log(ALPHA * level))
    return int(plausible[-1]) + 1 if len(plausible) else 0


def description_length(fit: Fit, floor: float) -> float:
    """Return minus the log-likelihood of Gaussian inliers and heavy-tailed outliers."""
    total, count = len(fit.mask), np.count_nonzero(fit.mask)
    scale = max(np.sqrt(fit.rss / max(fit.dof, 1)), floor, np.finfo(float).tiny)
    length = count * np.log(scale * np.sqrt(2 * np.pi * np.e)) + log_choose(
        total, count
    )
    outliers = np.nan_to_num(
        fit.residuals[~fit.mask], nan=np.inf, posinf=1e300, neginf=-1e300
    )
    if not len(outliers):
        return float(length)
    center = np.median(outliers)
    scattered, _ = _tail_length(outliers, scale)
    clustered, width = _tail_length(outliers - center, scale)
    # A cluster must pay for saying where it is.
    clustered += np.log(2 + 4 * abs(center) / width * np.sqrt(len(outliers)))
    return float(length + np.fmin(scattered, clustered))


def _tail_length(deviations: Array, least: float) -> tuple[float, float]:
    width = max(MAD_TO_SD * np.median(np.abs(deviations)), least)
    z = np.fmin(np.abs(deviations) / width, FARTHEST)
    peak = (
        gammaln((TAIL_DOF + 1) / 2)
        - gammaln(TAIL_DOF / 2)
        - np.log(TAIL_DOF * np.pi) / 2
    )
    each = np.log(width) - peak + (TAIL_DOF + 1) / 2 * np.log1p(z**2 / TAIL_DOF)
    return each.sum(), width
