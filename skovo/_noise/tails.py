"""Tell a tail of the noise from a second mode.

A tail thins out steadily. Bad rows form a mode of their own, or lie beyond a gap. So
the noise may end only at an antimode of the density of asinh z, for standardised errors
z. On that scale a wrong factor is a shift, as it is on the scale of log y.

Each choice of ends gives a mixture: Johnson's distribution between them, and a Gaussian
for each mode beyond. Mixtures are compared with every row assigned to one component,
which favours those that are well separated (Biernacki, Celeux and Govaert, 2000).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from skovo._noise.distribution import Johnson, likeliest_members
from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# The width of the bins of asinh z, and the bandwidth of its density estimate.
BIN_WIDTH, BANDWIDTH = 1 / 32, 0.3
# The largest z that counts in full, and the most modes told apart on each side.
FARTHEST, MOST_MODES = 1e30, 8
# The log prior odds against a mode of one row. Those against n rows are log n more, as
# in the BIC.
MODE_LOG_ODDS = 1.5
# Its width is known to be about the bandwidth, as if from this many rows.
PRIOR_ROWS = 6
# Each row of a mode also adds this much for each unit of the mode's width. Otherwise
# a broad hump in a real tail, as of hospital stays among medical costs, would be one.
BREADTH_LOG_ODDS = 0.4


class Tails(NamedTuple):
    """The z at which the noise ends on each side, and its distribution between them."""

    low: float
    high: float
    distribution: Johnson


def tails_of(
    z: Array, middle: float, rounding: float, most_modes: int = MOST_MODES
) -> Tails:
    """Return the extent of the noise in errors with this middle and rounding error."""
    # A large second mode draws the middle away from the fit, and inflates its spread.
    sample = thin(z, DETAIL_ROWS)
    spread = np.median(np.abs([sample, sample - middle]), axis=1).min()
    unit = np.hypot(spread / ndtri(0.75), rounding)
    places = np.arcsinh(((z - middle) / unit).clip(-FARTHEST, FARTHEST))
    bins = np.rint(places / BIN_WIDTH).astype(int)
    counts = np.bincount(bins - bins.min())
    grid = np.sinh((bins.min() + np.arange(len(counts))) * BIN_WIDTH)
    density = gaussian_filter1d(1.0 * counts, BANDWIDTH / BIN_WIDTH, mode="constant")
    rises = np.diff(density)
    antimodes = grid[1:-1][(rises[:-1] < 0) & (rises[1:] >= 0)]
    lows = np.r_[antimodes[antimodes < -0.5][::-1][:most_modes], -np.inf][::-1]
    highs = np.r_[antimodes[antimodes > 0.5][:most_modes], np.inf]

    values, counts = grid[counts > 0], counts[counts > 0]
    low, high = (ends.reshape(-1, 1) for ends in np.meshgrid(lows, highs))
    inside = counts * ((low < values) & (values <= high))
    roundings = (rounding / unit) ** 2 + (1 + values**2) * BIN_WIDTH**2 / 12
    nlls, fields = likeliest_members(values, inside, roundings)
    nlls -= inside.sum(axis=1) * np.log(inside.sum(axis=1))
    modes = np.searchsorted(np.r_[lows, highs], values)
    members = counts * (modes == np.unique(modes)[:, None])
    nlls += (inside @ members.T == 0) @ _mode_nlls(values, members, roundings)

    best = nan_last(nlls).argmin()
    location, width, mean, sd = fields[best].tolist()
    distribution = Johnson(middle + unit * location, unit * width, mean, sd)
    ends = middle + unit * low.item(best), middle + unit * high.item(best)
    return Tails(*ends, distribution)


def _mode_nlls(values: Array, members: Array, roundings: Array) -> Array:
    """Return the nll of each mode, given its count of rows at each value."""
    sizes, places = members.sum(axis=1), np.arcsinh(values)
    offsets = places - (members @ places / sizes)[:, None]
    squares = np.sum(members * (offsets**2 + roundings / (1 + values**2)), axis=1)
    widths = np.sqrt((squares + PRIOR_ROWS * BANDWIDTH**2) / (sizes - 1 + PRIOR_ROWS))
    each = np.log(np.sqrt(2 * np.pi) * widths / sizes) + BREADTH_LOG_ODDS * widths
    nlls = sizes * each + squares / (2 * widths**2) + members @ np.log(np.cosh(places))
    return nlls + MODE_LOG_ODDS + np.log(sizes)
