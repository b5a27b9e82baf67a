"""Tell sentinels, such as 9999 or 1e30, from the upper end of a wide-ranging column."""

import numpy as np

from skovo._typing import Array

# A sentinel is at least this many times the largest ordinary value.
LEAST_GAP = 100.0
# The gap must also be wider than the spread of this share of the values below it.
TOP_SHARE = 0.25


def ordinary_limits(ordered: Array, fewest: int, least_gap: float = LEAST_GAP) -> Array:
    """Return the largest ordinary magnitude in each column, which is sorted.

    At least ``fewest`` of a column are ordinary. The tail of a peak or of a decay has
    wide gaps too, but there the values below a gap are further apart still.
    """
    places = np.arange(fewest - 1, len(ordered) - 1)
    last, first = ordered[places], ordered[places + 1]
    zeros = np.count_nonzero(ordered == 0, axis=0)
    back = np.ceil(TOP_SHARE * np.maximum(places[:, None] - zeros, 0)).astype(int)
    lower = np.take_along_axis(ordered, places[:, None] - back, axis=0)
    with np.errstate(all="ignore"):
        is_gap = (back > 0) & (first / last > np.maximum(last / lower, least_gap))
    # The large entries are the ordinary ones if they outnumber the small ones other
    # than 0, or if they vary while the small ones are all one value.
    is_gap &= places[:, None] + 1 - zeros >= len(ordered) - 1 - places[:, None]
    least = np.where(ordered > 0, ordered, np.inf).min(axis=0)
    is_gap &= (last > least) | (first == ordered[-1])
    limits = np.where(is_gap, last, np.inf).min(axis=0, initial=np.inf)
    return np.minimum(limits, ordered[-1])
