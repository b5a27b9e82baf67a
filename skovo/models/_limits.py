"""Where a parameter of a built-in curve stops if the data can't decide it.

A plateau that the doses never reach, or a step between two of them, has its best fit at
infinity. A curve's limits take x and y and return a (lower, upper) pair for every
parameter, so wide that curves beyond it hardly differ at the data. ``reach`` widens it.
"""

from typing import NamedTuple

import numpy as np

from skovo._utils.numerics import EPS
from skovo._utils.types import Array

Pair = tuple[float, float]

# A plateau lies within this many ranges of y from the data.
PLATEAU_RANGES = 5.0
# Between neighbouring x, a curve passes through at most this many of its widths.
WIDTHS_PER_GAP = 10.0
# A half-way dose may always lie this many times beyond the doses tested.
DOSE_FACTOR = 30.0
UNLIMITED = (-np.inf, np.inf)


class Size(NamedTuple):
    """Limits on the magnitude of a parameter that may have either sign."""

    least: float
    most: float


def around(values: Array, ranges: float) -> Pair:
    """Return the range of the values, with this many ranges added on each side."""
    margin = ranges * (np.ptp(values) or np.abs(values).max() or 1.0)
    return values.min() - margin, values.max() + margin


def steepest_rate(x: Array, reach: float) -> float:
    """Return the inverse of the narrowest width that the spacing of x could show."""
    gaps = np.diff(np.unique(x))
    return reach * WIDTHS_PER_GAP / np.quantile(gaps, 0.1) if len(gaps) else np.inf


def sharpness(x: Array, y: Array) -> float:
    """Return how many times steeper a step must be to look abrupt in so little noise.

    Half a gap from its middle, its exponential tail is then lost in that noise.
    """
    noise = np.median(np.abs(np.diff(y[np.argsort(x, kind="stable")], append=np.inf)))
    ratio = np.fmin(np.ptp(y) / noise, 1 / EPS)
    return float(np.fmax(2 * np.log(ratio) / WIDTHS_PER_GAP, 1.0))


def log_doses(x: Array) -> Array:
    """Return the logs of the x above 0."""
    return np.log(x[x > 0]) if (x > 0).any() else np.zeros(1)


def half_way(x: Array, reach: float) -> Pair:
    """Return the limits of the dose at which a curve is half-way up."""
    logs = log_doses(x)
    margin = max(np.ptp(logs) / 2, np.log(DOSE_FACTOR)) + 2 * np.log(reach)
    return np.exp(logs.min() - margin), np.exp(logs.max() + margin)
