"""The values of y at which many rows are tied, and the step to which y was rounded."""

import numpy as np

from skovo._problem.problem import STORED
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._utils.numerics import ROUNDING
from skovo._utils.types import Array

# A value of y is a mass of its own if over this fraction and count of rows have it.
TIED_FRACTION, FEWEST_TIED = 0.1, 4
# A value is a floor or a ceiling if under this fraction of the rows lie beyond it.
STRAYS = 0.1

# Rounding can move a row this many steps from a fit to other rounded rows.
NEAR_STEPS = 3.0
# A step of rounding is believed if this many gaps between values are its multiples, to
# this fraction of it. Euclid's method looks for it in at most this many rounds.
FEWEST_GAPS, CLEAR_STEP, MOST_DIVISIONS = 3, 0.01, 8


def tied_rows(y: Array) -> Array:
    """Return the mask of the rows at the commonest value, if that is a mass."""
    values, counts = np.unique(thin(y, PATTERN_ROWS), return_counts=True)
    is_mass = counts.max() > max(TIED_FRACTION * counts.sum(), FEWEST_TIED)
    return (y == values[counts.argmax()]) & is_mass


def untied_side(y: Array, is_tied: Array) -> int:
    """Return 1 if the tied rows are a floor of y, −1 for a ceiling, and otherwise 0."""
    if is_tied.all() or not is_tied.any():
        return 0
    lean = np.sign(y[~is_tied] - y[is_tied][0]).mean()
    return int(np.sign(lean) * (abs(lean) > 1 - 2 * STRAYS))


def clipping(y: Array) -> Array:
    """Return 1 at the rows that a ceiling has clipped, −1 for a floor, and otherwise 0.

    They are tied at the end where y thins out, as on the top of a peak, and are only
    bounds. A mass at the other end, such as costs of 0, holds true values.
    """
    low, middle, high = np.quantile(y, [0.0, 0.5, 1.0])
    side = np.sign((high - middle) - (middle - low))
    is_clipped = y == (high if side > 0 else low)
    return side * is_clipped * (np.count_nonzero(is_clipped) > FEWEST_TIED)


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
    step, tolerance = gaps.min(), error
    for _ in range(MOST_DIVISIONS):
        multiples = np.round(gaps / step)
        left = np.abs(gaps - multiples * step)
        tolerances = error + multiples * tolerance
        if np.median(tolerances) > CLEAR_STEP * step:
            break
        (off,) = np.nonzero(left > tolerances)
        if not len(off):
            return float(step)
        least = off[left[off].argmin()]
        step, tolerance = left[least], tolerances[least]
    return 0.0


def are_whole(y: Array) -> bool:
    """Say whether most of several distinct values could be counts."""
    values = np.unique(y)
    is_whole = np.abs(values - values.round()) <= ROUNDING * np.abs(values)
    return bool(
        np.ptp(values) > 0.5 and np.mean(is_whole & (np.abs(values) < 1e9)) > 0.5
    )
