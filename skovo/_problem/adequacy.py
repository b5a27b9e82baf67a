"""Whether a fit explains its rows: beside a flat line, and by the pattern it leaves."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, fdtrc

from skovo._optimize.least_squares.fit import Fit
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._utils.types import Array

# Neighbouring residuals may share their sign this many standard deviations too often.
RUNS_LIMIT = 2.5
# The level of each test behind a note or an allowance: how often noise alone passes it.
TEST_LEVEL = 0.01
# That of a test of every row or every group: how often any one of them passes it.
FAMILY_LEVEL = 0.05
# A fit is poor if neighbouring residuals share this much of the variance of y.
POOR_FRACTION = 0.01
# On more rows than this, the outlier test finds any clear discrepancy by itself.
FEW_ROWS = 30


class FlatLine(NamedTuple):
    """A fit beside the best constant on the same rows."""

    # How far the fit lowers the sum of squares, and the variance of its residuals.
    gain: float
    variance: float
    # The constant's sum of squares.
    rss: float

    def pvalue(self, n_free: int, dof: int, comparisons: int = 1) -> float:
        """Return that of an F test, for a fit that had ``comparisons`` to be lucky."""
        size = max(n_free - 1, 1)
        ratio = max(self.gain, 0.0) / size / self.variance if self.gain else 0.0
        return float(np.minimum(comparisons * fdtrc(size, dof, ratio), 1.0))

    def is_beaten(self, n_free: int, dof: int, comparisons: int = 1) -> bool:
        """Say whether that test prefers the fit."""
        return self.pvalue(n_free, dof, comparisons) < TEST_LEVEL


def flat_line(problem: Problem, fit: Fit, roots: Array) -> FlatLine:
    """Compare a fit that has these √w with a constant."""
    y, weights = problem.y[fit.mask], roots[fit.mask] ** 2
    y -= y[0]
    rss = weights @ (y - np.average(y, weights=weights)) ** 2
    variance = np.divide(fit.rss, fit.dof) + problem.floor_of(fit) ** 2
    return FlatLine(rss - fit.rss, variance, float(rss))


def has_runs(residuals: Array) -> bool:
    """Say whether residuals in a row share their sign too often or too long."""
    # Outliers all on one side would look like a pattern, so signs are centred.
    signs = np.where(residuals > 0, 1.0, -1.0)
    longest = np.diff(np.flatnonzero(np.diff(signs, prepend=0, append=0))).max()
    is_long = len(signs) * ((1 + abs(signs.mean())) / 2) ** longest < TEST_LEVEL
    signs -= signs.mean()
    limit = RUNS_LIMIT * (signs @ signs) / np.sqrt(len(signs))
    return bool(is_long or signs[1:] @ signs[:-1] > limit)


def pattern(problem: Problem, fit: Fit) -> float:
    """Return the part of a fit's sum of squares that neighbours plainly share."""
    rows = thin(np.flatnonzero(fit.mask), PATTERN_ROWS)
    residuals = fit.residuals[rows][problem.subset(rows).sequence]
    shared = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    return float(fit.rss * shared) if shared > RUNS_LIMIT / np.sqrt(len(rows)) else 0.0


def is_autocorrelated(problem: Problem, fit: Fit) -> bool:
    """Say whether a curve's residuals are too smooth for noise (Durbin and Watson).

    The test is that of a beta distribution with the statistic's exact moments, so it
    serves on the few rows where no model of the discrepancy can be fitted.
    """
    rows = np.flatnonzero(fit.mask)
    if problem.positions is None or len(rows) > FEW_ROWS or fit.dof < 3:
        return False
    rows = rows[np.argsort(problem.positions[rows], kind="stable")]
    basis = np.nan_to_num(fit.jacobian[rows] @ fit.cov_factor)
    steps = np.diff(np.eye(len(rows)) - basis @ basis.T, axis=0) / 2
    errors, form = fit.residuals[rows], steps @ steps.T
    mean = np.trace(form) / fit.dof
    variance = 2 * (np.sum(form**2) / fit.dof - mean**2) / (fit.dof + 2)
    size = mean * (1 - mean) / variance - 1
    roughness = np.sum(np.diff(errors) ** 2) / (4 * errors @ errors)
    return bool(betainc(mean * size, (1 - mean) * size, roughness) < TEST_LEVEL)


def is_poor(problem: Problem, fit: Fit) -> bool:
    """Say whether a curve's fit leaves so much unexplained that a better may exist."""
    if not np.ptp(problem.y):
        # An implicit model has no y to explain.
        return False
    flat = flat_line(problem, fit, problem.roots)
    is_flat = not flat.is_beaten(problem.n_free, fit.dof)
    return (
        is_flat
        or bool(fit.null.size)
        or pattern(problem, fit) > POOR_FRACTION * flat.rss
    )
