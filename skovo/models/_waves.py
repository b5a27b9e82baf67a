"""Periodic curves."""

from functools import partial

import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import find_peaks, lombscargle, periodogram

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

# Beyond this many cycles for each value of x, a peak of the periodogram must be one
# that noise raises with only this probability.
CYCLES_PER_ROW, FALSE_ALARMS = 5, 0.01
# Its bins of x, its frequencies for each cycle, and the peaks that it offers.
MOST_BINS, OVERSAMPLING, PEAKS = 2**20, 4, 16
# The rows × frequencies at which it is then worked out exactly.
EXACT_ENTRIES = 2**17
# It leaves out an x that is this many ranges from the others.
FARTHEST = 100.0
# Outliers move a peak, so the starts lie these steps of frequency and radians from it.
DETUNINGS, TURNS = np.array([0, -1, 1]), np.array([[0.0], [-1.0], [1.0]])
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
    span, center = span_of(x), np.median(x)
    if low == high or not np.ptp(x):
        return table(np.ptp(y) / 2 or 1.0, span * np.geomspace(0.1, 2, 8), 0.0, low)
    # A sentinel in x would stretch the grid of frequencies.
    is_near = np.abs(x - center) <= FARTHEST * span
    x, y = x[is_near], np.clip(y[is_near], low, high)
    frequencies, shortlist = _shortlist(x, y)
    scan = partial(lombscargle, x - center, y, floating_mean=True)
    powers, step = np.zeros(len(frequencies) + 1), frequencies[1]
    powers[shortlist] = scan(2 * np.pi * frequencies[shortlist])
    peaks = find_peaks(powers)[0]
    peaks = peaks[np.argsort(-powers[peaks], kind="stable")[:count]]
    chosen = (frequencies[peaks, None] + step * DETUNINGS).ravel()
    chosen = chosen.clip(step, frequencies[-1])
    phases = np.pi / 2 - np.angle(scan(2 * np.pi * chosen, normalize="amplitude"))
    phases = (phases + TURNS - 2 * np.pi * chosen * center + np.pi) % (
        2 * np.pi
    ) - np.pi
    return table((high - low) / 2, 1 / chosen, phases, (low + high) / 2)


def _shortlist(x: Array, y: Array) -> tuple[Array, Array]:
    """Return all frequencies that x can resolve, and where a wave is likeliest.

    Rounding x to a fine grid lets one FFT rank them all (Press and Rybicki, 1989).
    """
    levels, y = np.unique(x), y - y.mean()
    gap = max(np.diff(levels).min(), np.ptp(x) / MOST_BINS)
    binned = np.bincount(np.rint((x - levels[0]) / gap).astype(int), y)
    size = 2 * next_fast_len(OVERSAMPLING * len(binned) // 2, real=True)
    frequencies, powers = periodogram(binned, 1 / gap, nfft=size, detrend=False)
    # Where y is noise, these have an exponential distribution with a mean of 1.
    powers /= powers.mean()
    is_offered = powers > np.log(len(powers) / FALSE_ALARMS)
    is_offered |= frequencies * np.ptp(x) <= CYCLES_PER_ROW * len(levels)
    offered = np.flatnonzero(is_offered)[1:]
    return frequencies, offered[np.argsort(-powers[offered])[: EXACT_ENTRIES // len(x)]]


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
