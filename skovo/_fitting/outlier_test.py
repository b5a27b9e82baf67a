"""The test behind ``n_outliers="auto"``.

Rows are ranked by their studentised residual. Going outwards from the closest
majority, each is compared with the noise of the rows before it, and the first to fail
at its Benjamini–Hochberg level is flagged with all beyond it. The rest are refitted,
and the test repeats until the flags settle.

A small sample often has a majority that is tight by chance. So flagged rows are let
back in unless, as a group, they stand out more than the worst group of that size in
clean data would.
"""

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from skovo._fitting import evidence
from skovo._fitting.majorities import restore_majorities
from skovo._fitting.problem import (
    Fit,
    Problem,
    magnitudes,
    order_statistic,
)
from skovo._typing import Array

# The flags settle in two to four rounds; this only guards against a cycle.
MOST_ROUNDS = 30
# A row so remote that the fit is this unsure of it may not excuse itself any further.
MOST_LEVERAGE = 1e6
# Passes that set aside the rows too close to fail, so that fewer need sorting.
SHORTCUT_ROUNDS = 4
# Rounds that change under this share of the rows no longer move the fit.
NEGLIGIBLE_CHANGE = 1e-4


def find_inliers(problem: Problem, starts: Array, level: float) -> Fit:
    """Run the test from each start; return the fit that explains the data best."""
    verdicts: list[Fit] = []
    tried: set[bytes] = set()
    for theta in starts:
        mask = _first_inliers(problem, theta, level)
        if mask.tobytes() not in tried:
            tried.add(mask.tobytes())
            fit = problem.least_squares(theta, mask, rough=True)
            verdicts.append(_readmit(problem, settle(problem, fit, level), level))
            tried.add(verdicts[-1].mask.tobytes())
    if len(verdicts) == 1:
        return verdicts[0]
    return min(
        verdicts,
        key=lambda fit: evidence.description_length(fit, noise_floor(problem, fit)),
    )


def extend(problem: Problem, sample_fit: Fit, level: float) -> Fit:
    """Carry a verdict on a sample of the rows over to all of them."""
    theta = sample_fit.theta
    mask = _first_inliers(problem, theta, level)
    return settle(problem, problem.least_squares(theta, mask, rough=True), level)


def settle(problem: Problem, fit: Fit, level: float) -> Fit:
    """Test and refit until the flags repeat."""
    seen = [fit.mask]
    for _ in range(MOST_ROUNDS):
        theta = restore_majorities(problem, fit, fit.theta)
        mask = None if theta is None else _first_inliers(problem, theta, level)
        if mask is None or any(np.array_equal(mask, old) for old in seen):
            theta, mask = fit.theta, _inliers(problem, fit, level)
        if any(np.array_equal(mask, old) for old in seen):
            break
        changed = np.count_nonzero(mask != fit.mask)
        fit = problem.least_squares(theta, mask, rough=True)
        seen.append(mask)
        if changed < NEGLIGIBLE_CHANGE * problem.n_rows:
            break
    return fit


def noise_floor(problem: Problem, fit: Fit) -> float:
    """Return the least scale that counts as noise rather than as rounding error."""
    rows = np.flatnonzero(fit.mask)
    stored = (
        problem.resolution and problem.resolution * np.abs(problem.target[rows]).max()
    )
    return problem.noise(fit.theta, fit.jacobian, rows) + stored


def _readmit(problem: Problem, fit: Fit, level: float) -> Fit:
    """Let back in the groups of flagged rows that chance could explain."""
    for _ in range(MOST_ROUNDS):
        rows = np.flatnonzero(~fit.mask)
        if not len(rows) or fit.dof < 1:
            break
        leverages = np.fmin(fit.leverages(rows), MOST_LEVERAGE)
        nearest = np.argsort(magnitudes(fit.residuals[rows]) / np.sqrt(1 + leverages))
        usable = (leverages < MOST_LEVERAGE) & np.isfinite(fit.residuals[rows])
        rows = rows[nearest[usable[nearest]]]
        count = evidence.plausible_count(
            problem, fit, rows, noise_floor(problem, fit), level
        )
        if not count:
            break
        mask = fit.mask.copy()
        mask[rows[:count]] = True
        wider = settle(
            problem, problem.least_squares(fit.theta, mask, rough=True), level
        )
        if np.count_nonzero(wider.mask) <= np.count_nonzero(fit.mask):
            break
        fit = wider
    return fit


def _first_inliers(problem: Problem, theta: Array, level: float) -> Array:
    """Test the plain residuals of a θ that is not yet a least-squares fit."""
    sizes = magnitudes(problem.residuals(theta))
    return _scan(problem, sizes, sizes**2, problem.n_free, 0.0, level)


def _inliers(problem: Problem, fit: Fit, level: float) -> Array:
    sizes, floor = magnitudes(fit.residuals), noise_floor(problem, fit)
    squares = sizes**2
    rows: Array | slice = slice(None)
    if problem.is_crowded:
        rows = np.flatnonzero(squares > 4 * fit.rss / fit.dof)
    leverages, inside = np.fmin(fit.leverages(rows), MOST_LEVERAGE), fit.mask[rows]
    variances = np.where(
        inside, np.maximum(1 - leverages, 1 / MOST_LEVERAGE), 1 + leverages
    )
    sizes[rows] /= np.sqrt(variances)
    # What each row adds to the sum of squares: as it is, or if it were let in.
    squares[rows] /= np.where(inside, 1.0, variances)
    return _scan(problem, sizes, squares, fit.root.shape[1], floor, level)


def _scan(
    problem: Problem,
    sizes: Array,
    squares: Array,
    rank: int,
    floor: float,
    level: float,
) -> Array:
    """Return the rows before the first that fails against the noise of those before."""
    total, least = problem.n_rows, problem.majority
    safe = order_statistic(sizes, least)
    sure = sizes <= safe
    if problem.is_crowded:
        # No row within this many deviations of the rows before it can fail.
        lenient = -ndtri(level / 2)
        for _ in range(SHORTCUT_ROUNDS):
            safe = max(
                safe,
                lenient * np.sqrt(squares.sum(where=sure) / np.count_nonzero(sure)),
            )
            sure = sizes <= safe
    rest = np.flatnonzero(~sure)
    if not len(rest):
        return sure
    rest = rest[np.argsort(sizes[rest])]
    counts = np.arange(total - len(rest), total)
    dof = np.maximum(counts - rank, 1)
    sums = np.cumsum(np.concatenate([[squares.sum(where=sure)], squares[rest[:-1]]]))
    ratios = sizes[rest] / np.maximum(np.sqrt(sums / dof), floor)
    beyond_doubt = ~(ratios < -stdtrit(dof[0], level / (2 * total)))
    end = beyond_doubt.argmax() if beyond_doubt.any() else len(rest)
    chances = 2 * stdtr(dof[:end], -ratios[:end])
    fails = chances <= level * (total - counts[:end]) / total
    sure[rest[: fails.argmax() if fails.any() else end]] = True
    return sure
