"""Periodic curves."""

from functools import partial

import numpy as np
from scipy.signal import find_peaks, lombscargle

from skovo._utils.types import Array
from skovo.models._guesses import (
    span_of,
    table,
)
from skovo.models._limits import (
    PLATEAU_RANGES,
    UNLIMITED,
    Pair,
    around,
    steepest_rate,
)
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import (
    HEIGHT,
    LARGEST_EXPONENT,
    LENGTH,
    LEVEL,
    NUMBER,
    RATE,
    Anchor,
    CanonicalForm,
    CurveParts,
    Traits,
)

# A periodogram looks for up to this many cycles for each value of x, and in all.
CYCLES_PER_ROW, MOST_CYCLES = 5, 1000
# Its frequencies for each cycle, the rows that it sees, and the peaks that it offers.
OVERSAMPLING, PERIODOGRAM_ROWS, PEAKS = 4, 400, 16
# The fraction of y that is clipped at each end, so that outliers raise no peak.
CLIPPED = 0.25
# A damped wave is sought in these first fractions of x, with this many peaks in each.
LIFETIMES, DAMPED_PEAKS = (1.0, 0.4, 0.15), 6
# It falls by these many factors of e over such a fraction.
DAMPINGS = np.array([0.3, 2.0])


def sine(
    x: Array, amplitude: float, period: float, phase: float, offset: float
) -> Array:
    return amplitude * np.sin(2 * np.pi * x / period + phase) + offset


def _sine_jacobian(
    x: Array, amplitude: float, period: float, phase: float, offset: float
) -> JacobianColumns:
    angle = 2 * np.pi * x / period
    by_phase = amplitude * np.cos(angle + phase)
    return [np.sin(angle + phase), -by_phase * angle / period, by_phase, 1.0]


def _sine_guess(x: Array, y: Array, count: int = PEAKS) -> Array:
    """Return the strongest peaks of the periodogram of y, with y's tails clipped."""
    low, high = np.quantile(y, [CLIPPED, 1 - CLIPPED])
    span = span_of(x)
    if low == high or not np.ptp(x):
        return table(np.ptp(y) / 2 or 1.0, span * np.geomspace(0.1, 2, 8), 0.0, low)
    levels, center = np.unique(x), np.median(x)
    highest = min(0.5 / np.diff(levels).min(), CYCLES_PER_ROW * len(levels) / span)
    step = 1 / (OVERSAMPLING * span)
    frequencies = np.arange(step, min(highest, MOST_CYCLES / span) + step / 2, step)
    frequencies = frequencies if len(frequencies) else np.array([step])
    # An irregular sample has no aliases of its own.
    rows = np.random.default_rng(0).permutation(len(x))[:PERIODOGRAM_ROWS]
    scan = partial(_periodogram, x[rows] - center, np.clip(y[rows], low, high))
    powers = scan(frequencies, "power")
    peaks = find_peaks(np.pad(powers, 1, constant_values=-1.0))[0] - 1
    peaks = peaks[np.argsort(-powers[peaks], kind="stable")[:count]]
    chosen = (frequencies[peaks, None] + step * np.array([0, -0.35, 0.35])).ravel()
    chosen = np.minimum(chosen, highest)
    phases = np.pi / 2 - np.angle(scan(chosen, "amplitude"))
    phases = (phases - 2 * np.pi * chosen * center + np.pi) % (2 * np.pi) - np.pi
    return table((high - low) / 2, 1 / chosen, phases, (low + high) / 2)


def _periodogram(x: Array, y: Array, frequencies: Array, kind: str) -> Array:
    # SciPy holds several arrays of rows × frequencies at once.
    parts = np.array_split(frequencies, 1 + len(x) * len(frequencies) // 2**16)
    options = {"normalize": kind, "floating_mean": True}
    return np.hstack([lombscargle(x, y, 2 * np.pi * part, **options) for part in parts])


def _sine_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    low, high = around(y, reach * PLATEAU_RANGES)
    # On a grid, a period under two steps is the alias of a longer one.
    shortest = 2 * np.diff(np.unique(x)).min(initial=np.inf) / reach
    periods = (shortest, 2 * reach * PLATEAU_RANGES * np.ptp(x))
    return [(0.0, (high - low) / 2), periods, UNLIMITED, (low, high)]


def damped_sine(
    x: Array, amplitude: float, rate: float, period: float, phase: float, offset: float
) -> Array:
    return np.exp(-rate * x) * sine(x, amplitude, period, phase, 0.0) + offset


def _damped_sine_jacobian(
    x: Array, amplitude: float, rate: float, period: float, phase: float, offset: float
) -> JacobianColumns:
    wave, by_period, by_phase, _ = _sine_jacobian(x, amplitude, period, phase, offset)
    decay = np.exp(-rate * x)
    by_rate = -amplitude * x * decay * wave
    return [decay * wave, by_rate, decay * by_period, decay * by_phase, 1.0]


def _damped_sine_guess(x: Array, y: Array) -> Array:
    starts = []
    for fraction in LIFETIMES:
        is_early = x <= np.quantile(x, fraction)
        waves = _sine_guess(x[is_early], y[is_early], DAMPED_PEAKS)
        center, span = np.median(x[is_early]), span_of(x[is_early])
        rates = np.minimum(DAMPINGS / span, LARGEST_EXPONENT / (abs(center) + span))
        heights = np.exp(rates * center) * waves[:, :1]
        starts.append(table(heights, rates, *waves.T[1:, :, None]))
    return np.vstack(starts)


def _damped_sine_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    fastest = steepest_rate(x, reach)
    return [UNLIMITED, (-fastest, fastest), *_sine_limits(x, y, reach)[1:]]


def _least_phase(params: Array) -> CanonicalForm:
    """Bring the phase, the last parameter but one, between −π and π."""
    shift = np.zeros(len(params))
    shift[-2] = -2 * np.pi * np.round(params[-2] / (2 * np.pi))
    return CanonicalForm(np.eye(len(params)), shift)


built_in(
    sine,
    _sine_jacobian,
    _sine_guess,
    Traits(
        roles=(HEIGHT, LENGTH, NUMBER, LEVEL),
        anchors=(Anchor("phase", 2, 1),),
        limits=_sine_limits,
        parts=CurveParts(comparisons_per_x=5),
        form=_least_phase,
    ),
    not_negative=("amplitude", "period"),
)
built_in(
    damped_sine,
    _damped_sine_jacobian,
    _damped_sine_guess,
    Traits(
        roles=(HEIGHT, RATE, LENGTH, NUMBER, LEVEL),
        anchors=(Anchor("decay", 0, 1), Anchor("phase", 3, 2)),
        limits=_damped_sine_limits,
        parts=CurveParts(comparisons_per_x=5),
        form=_least_phase,
    ),
    not_negative=("amplitude", "period"),
)
