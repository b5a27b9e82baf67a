"""Farrington's (1990) model of the fraction infected by each age."""

import numpy as np

from skovo._utils.types import Array
from skovo.models._guesses import positive, table
from skovo.models._limits import WIDTHS_PER_GAP, Pair, log_doses
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import RATE, Role, Traits

# Below this, the recurrence for the moments cancels more digits than the series drops.
SERIES_LIMIT = 1e-3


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
    """Fraction infected by age x, at a force of infection (a x − c) e^(−b x) + c."""
    flat, ramp = _decay_moments(b * x, 2)
    return -np.expm1(-x * (a * x * ramp + c * (1 - flat)))


def _farrington_jacobian(x: Array, a: float, b: float, c: float) -> JacobianColumns:
    flat, ramp, square = _decay_moments(b * x, 3)
    spared = np.exp(-x * (a * x * ramp + c * (1 - flat)))
    by_b = x**2 * (c * ramp - a * x * square)
    return [spared * x**2 * ramp, spared * by_b, spared * x * (1 - flat)]


def _farrington_guess(x: Array, y: Array) -> Array:
    age = np.median(positive(x))
    rate, total, late = np.meshgrid(
        np.geomspace(0.5, 20, 6) / age, np.geomspace(0.25, 8, 6), [0.03, 0.3, 1.5]
    )
    # a / b² is the total force of infection in childhood.
    return table(total * rate**2, rate, late / age)


def _farrington_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    fastest = reach * WIDTHS_PER_GAP / np.exp(log_doses(x).min())
    return [(0.0, fastest**2), (0.0, fastest), (0.0, fastest)]


built_in(
    farrington,
    _farrington_jacobian,
    _farrington_guess,
    Traits(
        roles=(Role(x_power=-2), RATE, RATE),
        limits=_farrington_limits,
    ),
    not_negative=("a", "b", "c"),
)
