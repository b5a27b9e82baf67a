"""The step to which y was rounded."""

import numpy as np

from skovo._numerics import ROUNDING
from skovo._problem.problem import STORED
from skovo._typing import Array

# Rounding can move a row this many steps from a fit to other rounded rows.
NEAR_STEPS = 3.0
# A step of rounding is believed if this many gaps between values are its multiples, to
# this share of it. Euclid's method looks for it in at most this many rounds.
FEWEST_GAPS, CLEAR_STEP, MOST_DIVISIONS = 3, 0.01, 8


def rounding_step(y: Array, misses: Array, resolution: float) -> float:
    """Return the step to which y seems to have been rounded, or 0.

    ``misses`` are the distances from a fit, with 0 for its closest majority. Outliers
    need not keep to the step. Rows near the fit must: a line on evenly spaced x has
    equal steps too, without any rounding.
    """
    error = (STORED + 2 * resolution) * np.abs(y).max()
    values, counts = np.unique(y, return_counts=True)
    recurring = counts[counts > 1].sum() - counts.max()
    if recurring >= max(np.count_nonzero(counts == 1), 1):
        # Values that recur are plain evidence, however few they are. The commonest is
        # none, since it may be a floor.
        return _common_step(values[counts > 1], error, 1)
    step = _common_step(y[misses == 0], error)
    return step and _common_step(y[misses <= NEAR_STEPS * step], error)


def _common_step(values: Array, error: float, fewest: int = FEWEST_GAPS) -> float:
    """Return the largest step of which all gaps are multiples, by Euclid's method."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 2 * error]
    if len(gaps) < fewest:
        return 0.0
    step, doubt = gaps.min(), error
    for _ in range(MOST_DIVISIONS):
        multiples = np.round(gaps / step)
        left, doubts = np.abs(gaps - multiples * step), error + multiples * doubt
        if np.median(doubts) > CLEAR_STEP * step:
            break
        (off,) = np.nonzero(left > doubts)
        if not len(off):
            return float(step)
        least = off[left[off].argmin()]
        step, doubt = left[least], doubts[least]
    return 0.0


def are_whole(y: Array) -> bool:
    """Say whether most of several distinct values could be counts."""
    values = np.unique(y)
    is_whole = np.abs(values - values.round()) <= ROUNDING * np.abs(values)
    return bool(
        np.ptp(values) > 0.5 and np.mean(is_whole & (np.abs(values) < 1e9)) > 0.5
    )
