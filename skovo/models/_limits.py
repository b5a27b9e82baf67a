"""Where a parameter of a built-in curve stops if the data can't decide it.

A plateau that the doses never reach, or a step between two of them, has its best fit at
infinity. Each function takes x and y and returns a (lower, upper) pair for every
parameter, so wide that curves beyond it hardly differ at the data. ``reach`` widens it.
"""

from typing import NamedTuple

import numpy as np

from skovo._typing import Array

Pair = tuple[float, float]

# A plateau lies within this many ranges of y from the data.
PLATEAU_RANGES = 5.0
# Between neighbouring x, a curve passes through at most this many of its widths.
WIDTHS_PER_GAP = 10.0
# A half-way dose may always lie this many times beyond the doses tested.
DOSE_FACTOR = 30.0
OPEN = (-np.inf, np.inf)


class Size(NamedTuple):
    """Limits on the magnitude of a parameter that may have either sign."""

    least: float
    most: float


def _around(values: Array, ranges: float) -> Pair:
    margin = ranges * (np.ptp(values) or np.abs(values).max() or 1.0)
    return values.min() - margin, values.max() + margin


def _steepest(x: Array, reach: float) -> float:
    gaps = np.diff(np.unique(x))
    return reach * WIDTHS_PER_GAP / np.quantile(gaps, 0.1) if len(gaps) else np.inf


def _log_doses(x: Array) -> Array:
    return np.log(x[x > 0]) if (x > 0).any() else np.zeros(1)


def _half_way(x: Array, reach: float) -> Pair:
    logs = _log_doses(x)
    margin = max(np.ptp(logs) / 2, np.log(DOSE_FACTOR)) + 2 * np.log(reach)
    return np.exp(logs.min() - margin), np.exp(logs.max() + margin)


def farrington(x: Array, y: Array, reach: float) -> list[Pair]:
    fastest = reach * WIDTHS_PER_GAP / np.exp(_log_doses(x).min())
    return [(0.0, fastest**2), (0.0, fastest), (0.0, fastest)]


def exponential(x: Array, y: Array, reach: float) -> list[Pair]:
    fastest = _steepest(np.unique(x)[:2], reach)
    fastest = max(fastest, _steepest(x, reach))
    return [OPEN, (-fastest, fastest), _around(y, reach * PLATEAU_RANGES)]


def logistic(x: Array, y: Array, reach: float) -> list[Pair]:
    plateau, widest = _around(y, reach * PLATEAU_RANGES), 2 * reach * np.ptp(x)
    width = Size(1 / _steepest(x, reach), widest)
    return [plateau, plateau, _around(x, reach / 2), width]


def hill(x: Array, y: Array, reach: float) -> list[Pair]:
    plateau = _around(y, reach * PLATEAU_RANGES)
    steepest = _steepest(_log_doses(x), reach)
    return [plateau, plateau, _half_way(x, reach), (-steepest, steepest)]


def michaelis_menten(x: Array, y: Array, reach: float) -> list[Pair]:
    return [OPEN, _half_way(x, reach)]


def gaussian(x: Array, y: Array, reach: float) -> list[Pair]:
    low, high = _around(y, reach * PLATEAU_RANGES)
    # A peak has two flanks to fit between neighbouring x.
    widths = (2 / _steepest(x, reach), 2 * reach * np.ptp(x))
    return [(low - high, high - low), _around(x, reach / 2), widths, (low, high)]


lorentzian = gaussian


def power(x: Array, y: Array, reach: float) -> list[Pair]:
    steepest = _steepest(_log_doses(x), reach)
    return [OPEN, (-steepest, steepest)]


def biexponential(x: Array, y: Array, reach: float) -> list[Pair]:
    rates = (0.0, exponential(x, y, reach)[1][1])
    # Decays of nearly one rate cancel with ever larger amplitudes of opposite sign.
    largest = reach * PLATEAU_RANGES * np.abs(y).max()
    starts_at_zero = abs(x.min()) * rates[1] <= reach * WIDTHS_PER_GAP
    amplitudes = (-largest, largest) if starts_at_zero else OPEN
    return [amplitudes, rates, amplitudes, rates]


def gompertz(x: Array, y: Array, reach: float) -> list[Pair]:
    top = _around(np.append(y, 0), reach * PLATEAU_RANGES)
    steepest = _steepest(x, reach)
    return [top, _around(x, reach / 2), (-steepest, steepest)]


def sine(x: Array, y: Array, reach: float) -> list[Pair]:
    low, high = _around(y, reach * PLATEAU_RANGES)
    # On a grid, a period under two steps is the alias of a longer one.
    shortest = 2 * np.diff(np.unique(x)).min(initial=np.inf) / reach
    periods = (shortest, 2 * reach * PLATEAU_RANGES * np.ptp(x))
    return [(0.0, (high - low) / 2), periods, OPEN, (low, high)]
