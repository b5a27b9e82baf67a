"""Tell a model's small, smooth misfit from outliers.

In a precise series the residuals are mostly the model's own error. Part of the range
can then be fitted far more closely than the whole, and the outlier test flags the
rest. But such residuals follow from their neighbours, where outliers jump, and a
slightly different fit takes them all in.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skovo._problem.algebra import solve_normal
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array

# Misfit is small if its standard deviation is within this share of the range of y.
SMALL_MISFIT = 0.01
# That range leaves out values this many spreads from the median, such as sentinels.
TAME = 5.0
# A residual is predicted from up to this many before it, each at this cost, ...
MOST_LAGS, LAG_COST = 3, 1.5
# ... and each only if there are this many rows to learn its weight from.
ROWS_PER_LAG = 5
# Smoothness must gain this much log-likelihood to count, ...
DOUBT = 3.0
# ... but up to this many rows can hardly show it, and get as much for a head start.
SHORT = 30
# A jump is a step of this many deviations, and the largest within this many rows.
JUMP, NEARBY = 4.5, 2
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
    flagged = ~fit.mask[problem.orderings]
    if not (flagged[:, 1:] & flagged[:, :-1]).any():
        return None
    low, middle, high = np.quantile(problem.target, [0.1, 0.5, 0.9])
    tame = problem.target[np.abs(problem.target - middle) <= TAME * (high - low)]
    scale = SMALL_MISFIT * np.ptp(tame) if len(tame) else 0.0
    return scale if fit.rss < fit.dof * scale**2 else None


def smoothness(problem: Problem, residuals: Array, mask: Array) -> float:
    """Return the log-likelihood gained by predicting residuals from neighbours."""
    count, orderings = int(mask.sum()), problem.orderings
    rows = orderings[mask[orderings]].reshape(len(orderings), count)
    errors = residuals[rows] / np.abs(residuals[mask]).max()
    dof = count - problem.n_free
    gain = 0.0
    for lags in range(1, min(MOST_LAGS, dof // ROWS_PER_LAG) + 1):
        windows = sliding_window_view(errors, lags + 1, axis=1)
        products = windows.transpose(0, 2, 1) @ windows
        moments = products[:, :-1, -1]
        weights = solve_normal(products[:, :-1, :-1], moments)
        left = 1 - np.sum(weights * moments, axis=1) / products[:, -1, -1]
        logs = np.log(np.maximum(left.min(initial=1.0), np.finfo(float).eps))
        gain = np.fmax(gain, -(dof - lags) / 2 * logs - lags * LAG_COST)
    return float(gain)


def allowance(problem: Problem, close: Fit, wide: Fit) -> float:
    """Return by how much the smooth misfit of ``wide`` shortens its description."""
    # Runs of outliers follow from their neighbours too, but they begin with a jump.
    gain = 0.0
    if not _begin_with_jumps(problem, close, wide):
        gain = smoothness(problem, wide.residuals, wide.mask)
    return gain + DOUBT if problem.n_rows <= SHORT else max(gain - DOUBT, 0.0)


def _begin_with_jumps(problem: Problem, close: Fit, wide: Fit) -> bool:
    """Say whether the runs that only ``wide`` keeps mostly jump from ``close``."""
    orderings = problem.orderings
    along = np.diff(close.mask[orderings], axis=1).sum(axis=1).argmin()
    rows = orderings[along, wide.mask[orderings[along]]]
    residuals, disputed = close.residuals[rows], ~close.mask[rows]
    # Steps between the means of two rows, which one noisy row can't fake or hide.
    pairs = sliding_window_view(np.pad(residuals, 1, mode="edge"), 2).mean(axis=1)
    steps = np.abs(pairs[2:] - pairs[:-2])
    # Replicates share their misfit, so the steps to compare lie further apart.
    replicates = problem.n_rows // len(np.unique(problem.features[:, along]))
    reach = NEARBY * replicates
    nearby = sliding_window_view(np.pad(steps, reach), 2 * reach + 1).max(axis=1)
    edges = np.diff(disputed)
    jumps = (steps == nearby) & (steps > JUMP * np.sqrt(close.rss / close.dof))
    # Noise can put the edge of a run one row away from its jump.
    at_edge = np.pad(np.convolve(jumps, np.ones(3), "same")[edges] > 0, 1)
    broken = (at_edge[:-1] | at_edge[1:])[np.append(0, edges.cumsum())]
    squares = np.where(disputed, residuals**2, 0.0)
    return bool(squares[broken].sum() > squares[~broken].sum())


def merely_drift(problem: Problem, close: Fit, wide: Fit) -> bool:
    """Say whether the rows that only ``wide`` keeps leave ``close`` without a jump.

    That holds where the noise is uneven too, as when ``close`` fits only the quiet
    tails of a peak.
    """
    if problem.positions is None:
        return False
    (rows,) = problem.orderings
    rows = rows[wide.mask[rows]]
    residuals, disputed = close.residuals[rows], ~close.mask[rows]
    total = residuals[disputed] @ residuals[disputed]
    if not 0 < wide.rss - close.rss < LEFT_OVER * total < np.inf:
        return False
    drifting = residuals[disputed][in_drift(residuals, disputed)]
    return bool(drifting @ drifting >= DRIFTING * total)


def misfit_scale(close: Fit, wide: Fit) -> float:
    """Return a noise at which the rows that only ``wide`` keeps are ordinary."""
    disputed = wide.residuals[wide.mask & ~close.mask]
    return float(np.abs(disputed).max() / ORDINARY)


def in_drift(residuals: Array, disputed: Array) -> Array:
    """Say for each disputed row whether its run of disputed rows has no jump."""
    steps = np.abs(np.diff(residuals, prepend=residuals[0], append=residuals[-1]))
    jumps = np.maximum(steps[:-1], steps[1:])[disputed]
    begins = np.diff(np.flatnonzero(disputed), prepend=-2) > 1
    firsts = np.flatnonzero(begins)
    furthest = np.maximum.reduceat(np.abs(residuals[disputed]), firsts)
    smooth = np.maximum.reduceat(jumps, firsts) <= LARGEST_STEP * furthest
    return smooth[np.cumsum(begins) - 1]
