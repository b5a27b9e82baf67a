"""Tell a model's small, smooth misfit from outliers.

In a precise series the residuals are mostly the model's own error. Part of the range
can then be fitted far more closely than the whole, and the outlier test flags the
rest. But such rows drift away from the curve, where outliers jump, and a slightly
different curve takes them all in.
"""

import numpy as np

from skovo._fitting.problem import Fit, Problem
from skovo._typing import Array

# Misfit is small if its standard deviation is within this share of the range of y.
SMALL_MISFIT = 0.01
# That range leaves out values this many spreads from the median, such as sentinels.
FAR_OUT = 5.0
# In a drift no step is above this share of the furthest residual; at a jump one is.
LARGEST_STEP = 0.6
# Drifts must make up this share of the disputed rows' squared residuals, ...
DRIFTING = 0.9
# ... of which the wider fit may leave this share. A rigid curve leaves about half.
LEFT_OVER = 0.15
# The worst misfit then counts as this many deviations, which no test flags.
ORDINARY = 2.0


def coarse_scale(problem: Problem, fit: Fit) -> float | None:
    """Return the scale of a misfit that could lie behind the flags, if one could."""
    if problem.positions is None:
        return None
    flagged = ~fit.mask[problem.orderings[0]]
    if not (flagged[1:] & flagged[:-1]).any():
        return None
    low, middle, high = np.quantile(problem.target, [0.1, 0.5, 0.9])
    tame = problem.target[np.abs(problem.target - middle) <= FAR_OUT * (high - low)]
    scale = SMALL_MISFIT * np.ptp(tame) if len(tame) else 0.0
    return scale if fit.rss < fit.dof * scale**2 else None


def misfit_scale(problem: Problem, close: Fit, wide: Fit) -> float | None:
    """Return a noise that keeps the rows only in ``wide``, if they merely drift."""
    (rows,) = problem.orderings
    rows = rows[wide.mask[rows]]
    residuals, disputed = close.residuals[rows], ~close.mask[rows]
    total = residuals[disputed] @ residuals[disputed]
    if not 0 < wide.rss - close.rss < LEFT_OVER * total < np.inf:
        return None
    drifting = rows[disputed][_in_drift(residuals, disputed)]
    if np.sum(close.residuals[drifting] ** 2) < DRIFTING * total:
        return None
    return float(np.abs(wide.residuals[drifting]).max() / ORDINARY)


def _in_drift(residuals: Array, disputed: Array) -> Array:
    """Say for each disputed row whether its run of disputed rows has no jump."""
    steps = np.abs(np.diff(residuals, prepend=residuals[0], append=residuals[-1]))
    jumps = np.maximum(steps[:-1], steps[1:])[disputed]
    begins = np.diff(np.flatnonzero(disputed), prepend=-2) > 1
    firsts = np.flatnonzero(begins)
    furthest = np.maximum.reduceat(np.abs(residuals[disputed]), firsts)
    smooth = np.maximum.reduceat(jumps, firsts) <= LARGEST_STEP * furthest
    return smooth[np.cumsum(begins) - 1]
