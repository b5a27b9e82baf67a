"""The built-in curves and their Jacobians. The curves broadcast over parameters."""

import numpy as np
from scipy.special import expit, xlogy

from skovo._typing import Array

# Below this, the recurrence for the moments cancels more digits than the series drops.
SERIES_LIMIT = 1e-3
# Beyond this a Gompertz curve is 0, and its lag would soon overflow.
LARGEST_LOG_LAG = 10.0


def _decay_moments(u: Array, count: int) -> list[Array]:
    """Return ∫₀¹ sⁿ exp(−u s) ds for n below ``count``, finite as u → 0."""
    small = np.abs(u) < SERIES_LIMIT
    safe = np.where(small, 1.0, u)
    change = np.expm1(-safe)
    moments = [-change / safe]
    for n in range(1, count):
        moments.append((n * moments[-1] - 1 - change) / safe)
    if not small.any():
        return moments
    return [
        np.where(
            small,
            1 / (n + 1) - u * (1 / (n + 2) - u * (0.5 / (n + 3) - u / (6 * (n + 4)))),
            moment,
        )
        for n, moment in enumerate(moments)
    ]


def farrington(x: Array, a: float, b: float, c: float) -> Array:
    """Share infected by age x under the force of infection (a x − c) e^(−b x) + c."""
    flat, ramp = _decay_moments(b * x, 2)
    return -np.expm1(-x * (a * x * ramp + c * (1 - flat)))


def farrington_jacobian(x: Array, a: float, b: float, c: float) -> Array:
    flat, ramp, square = _decay_moments(b * x, 3)
    spared = np.exp(-x * (a * x * ramp + c * (1 - flat)))
    by_b = x**2 * (c * ramp - a * x * square)
    return spared[:, None] * np.column_stack([x**2 * ramp, by_b, x * (1 - flat)])


def exponential(x: Array, amplitude: float, rate: float, offset: float) -> Array:
    return amplitude * np.exp(-rate * x) + offset


def exponential_jacobian(
    x: Array, amplitude: float, rate: float, offset: float
) -> Array:
    decay = np.exp(-rate * x)
    return np.column_stack([decay, -amplitude * decay * x, np.ones_like(x)])


def logistic(
    x: Array, bottom: float, top: float, midpoint: float, width: float
) -> Array:
    return bottom + (top - bottom) * expit((x - midpoint) / width)


def logistic_jacobian(
    x: Array, bottom: float, top: float, midpoint: float, width: float
) -> Array:
    z = (x - midpoint) / width
    share, rest = expit(z), expit(-z)
    by_midpoint = (bottom - top) * share * rest / width
    return np.column_stack([rest, share, by_midpoint, by_midpoint * z])


def _log_ratio(x: Array, ec50: float) -> Array:
    """Return log(x / ec50), with a dose of 0 at a finite but endless distance."""
    if np.count_nonzero(x) == x.size:
        return np.log(x) - np.log(ec50 + 1e-308)
    return _log_ratio(x + (x == 0), ec50) - 1e100 * (x == 0)


def hill(x: Array, bottom: float, top: float, ec50: float, slope: float) -> Array:
    return bottom + (top - bottom) * expit(slope * _log_ratio(x, ec50))


def hill_jacobian(
    x: Array, bottom: float, top: float, ec50: float, slope: float
) -> Array:
    log_ratio = _log_ratio(x, ec50)
    share, rest = expit(slope * log_ratio), expit(-slope * log_ratio)
    steepness = (top - bottom) * share * rest
    by_ec50 = -steepness * slope / ec50
    return np.array([rest, share, by_ec50, steepness * log_ratio]).T


def michaelis_menten(x: Array, vmax: float, km: float) -> Array:
    return vmax * (x / (km + x))


def michaelis_menten_jacobian(x: Array, vmax: float, km: float) -> Array:
    share = x / (km + x)
    return np.column_stack([share, -vmax * share / (km + x)])


def gaussian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude * np.exp(-0.5 * ((x - center) / width) ** 2) + offset


def gaussian_jacobian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    z = (x - center) / width
    bell = np.exp(-0.5 * z**2)
    by_center = amplitude * bell * z / width
    return np.column_stack([bell, by_center, by_center * z, np.ones_like(x)])


def lorentzian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    return amplitude / (1 + ((x - center) / width) ** 2) + offset


def lorentzian_jacobian(
    x: Array, amplitude: float, center: float, width: float, offset: float
) -> Array:
    z = (x - center) / width
    bell = 1 / (1 + z**2)
    by_center = 2 * amplitude * bell**2 * z / width
    return np.column_stack([bell, by_center, by_center * z, np.ones_like(x)])


def power(x: Array, factor: float, exponent: float) -> Array:
    return factor * x**exponent


def power_jacobian(x: Array, factor: float, exponent: float) -> Array:
    raised = x**exponent
    return np.column_stack([raised, factor * xlogy(raised, x)])


def biexponential(
    x: Array, amplitude1: float, rate1: float, amplitude2: float, rate2: float
) -> Array:
    return amplitude1 * np.exp(-rate1 * x) + amplitude2 * np.exp(-rate2 * x)


def biexponential_jacobian(
    x: Array, amplitude1: float, rate1: float, amplitude2: float, rate2: float
) -> Array:
    first, second = np.exp(-rate1 * x), np.exp(-rate2 * x)
    return np.column_stack(
        [first, -amplitude1 * first * x, second, -amplitude2 * second * x]
    )


def _gompertz_lag(x: Array, midpoint: float, rate: float) -> Array:
    return np.exp(np.minimum(-rate * (x - midpoint), LARGEST_LOG_LAG))


def gompertz(x: Array, top: float, midpoint: float, rate: float) -> Array:
    return top * np.exp(-_gompertz_lag(x, midpoint, rate))


def gompertz_jacobian(x: Array, top: float, midpoint: float, rate: float) -> Array:
    lag = _gompertz_lag(x, midpoint, rate)
    share = np.exp(-lag)
    steepness = top * share * lag
    return np.column_stack([share, -steepness * rate, steepness * (x - midpoint)])


def sine(
    x: Array, amplitude: float, period: float, phase: float, offset: float
) -> Array:
    return amplitude * np.sin(2 * np.pi * x / period + phase) + offset


def sine_jacobian(
    x: Array, amplitude: float, period: float, phase: float, offset: float
) -> Array:
    angle = 2 * np.pi * x / period
    by_phase = amplitude * np.cos(angle + phase)
    return np.column_stack(
        [np.sin(angle + phase), -by_phase * angle / period, by_phase, np.ones_like(x)]
    )
