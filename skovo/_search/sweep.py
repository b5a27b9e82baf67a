"""Which rows lie inside the band |r| ≤ h, along a line in the space of parameters."""

import numpy as np

from skovo._typing import Array

# The rate of a row that the line doesn't move: it is inside everywhere or nowhere.
STILL = 1e-150


def band_intervals(
    residuals: Array, rates: Array, least_rates: Array, band: Array | float
) -> tuple[Array, Array]:
    """Return the t at which each residual + t × rate enters and leaves the band.

    A rate up to ``least_rates`` is rounding error.
    """
    slowness = -1 / np.where(np.abs(rates) <= least_rates, STILL, rates)
    middle, reach = residuals * slowness, band * np.abs(slowness)
    return middle - reach, np.add(middle, reach, out=middle)
