"""The values of y at which many rows are tied: a floor, a ceiling or a code."""

import numpy as np

from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._typing import Array

# A value of y is a mass of its own if over this fraction and count of rows have it.
TIED_FRACTION, FEWEST_TIED = 0.1, 4
# It is a floor or a ceiling if under this fraction of the other rows lie beyond it.
STRAYS = 0.1


def tied_rows(y: Array) -> Array:
    """Return the mask of the rows at the commonest value, if that is a mass."""
    values, counts = np.unique(thin(y, PATTERN_ROWS), return_counts=True)
    is_mass = counts.max() > max(TIED_FRACTION * counts.sum(), FEWEST_TIED)
    return (y == values[counts.argmax()]) & is_mass


def open_side(y: Array, is_tied: Array) -> int:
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
