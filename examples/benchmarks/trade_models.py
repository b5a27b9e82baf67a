"""The model and the rough start for each kind of measurement in `trades.py`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import medfilt
from scipy.special import expit

# The places and half-widths of the Raman lines, by sample. The rest are carbons.
RAMAN_LINES = {
    "graphene_full": {1585: 12, 2455: 30, 2685: 18},
    "graphene_Gstar": {2455: 30},
    "graphene_2D": {2685: 18},
    "flake": {1585: 8, 2685: 15},
    "humour": {800: 100},
    "si_narrow": {520: 3},
    "si_wide": {520: 3},
}
CARBON_LINES = {1350: 80, 1590: 40}


class Setup(NamedTuple):
    """A curve in the columns X. skovo gets no start if it has the curve by name."""

    X: np.ndarray
    curve: Callable
    start: list
    name: str | None = None
    # A built-in curve or a sum that could stand in for the function and its start.
    rival: str | None = None

    def values(self, params):
        return self.curve(self.X[:, 0] if self.X.shape[1] == 1 else self.X, *params)


def plane(X):
    def curve(x, intercept, *slopes):
        return intercept + x.reshape(len(x), -1) @ slopes

    return Setup(X, curve, [0.0] * (X.shape[1] + 1), "linear")


def harmonics(turns, count):
    waves = np.exp(2j * np.pi * turns * np.arange(1, count + 1))
    return np.hstack([waves.imag, waves.real])


def cauchy_shape(z):
    return 1 / (1 + z * z)


def spectrum(X, y, lines, shape=cauchy_shape, peak="lorentzian"):
    """Lines on a sloping background."""
    middle, floor = X.mean(), np.percentile(y, 10)

    def curve(x, level, tilt, *rest):
        total = level + tilt * (x - middle)
        for height, place, width in zip(*[iter(rest)] * 3, strict=True):
            total = total + height * shape((x - place) / width)
        return total

    start = [floor, 0.0]
    for place, width in lines.items():
        top = medfilt(y)[np.abs(X[:, 0] - place) <= width].max()
        start += [top - floor, place, width]
    return Setup(X, curve, start, rival=f"{peak} + " * len(lines) + "linear")


def one_line(X, y):
    def curve(x, amplitude, center, width, offset):
        return offset + amplitude * cauchy_shape((x - center) / width)

    heights = y - np.median(y)
    top = np.abs(heights).argmax()
    start = [heights[top], X[top, 0], np.ptp(X) / 100, np.median(y)]
    return Setup(X, curve, start, "lorentzian")


def rise(name, X, y):
    def curve(x, bottom, top, midpoint, width):
        return top - (top - bottom) * expit((midpoint - x) / width)

    ends = np.percentile(y, [5, 95])
    halfway = np.argsort(np.abs(y - ends.mean()))[:3]
    return Setup(X, curve, [*ends, np.median(X[halfway]), np.ptp(X) / 20], "logistic")


def qubit(name, X, y):
    def relaxation(t, amplitude, rate, offset):
        return offset + amplitude * np.exp(-rate * t)

    def fringe(t, amplitude, lifetime, frequency, phase, offset):
        beat = amplitude * np.cos(2 * np.pi * frequency * t + phase)
        return relaxation(t, beat, 1 / lifetime, offset)

    rest, duration = np.median(y), np.ptp(X)
    if name.startswith("spec"):
        return one_line(X, y)
    if name.startswith("T1"):
        return Setup(X, relaxation, [y[0] - rest, 3 / duration, rest], "exponential")
    # The last four rows are points of calibration.
    swing = y[:-4] - y[:-4].mean()
    cycles = np.abs(np.fft.rfft(swing, 1024)).argmax() / 1024
    frequency = cycles / (X[1, 0] - X[0, 0])
    start = [swing[0], duration / 2, frequency, 0.0, rest]
    return Setup(X, fringe, start, rival="damped_sine")


def transit(name, X, y):
    def curve(hours, flux, depth, middle, duration, ingress):
        covered = (duration / 2 - np.abs(hours - middle)) / ingress
        return flux - depth * covered.clip(0, 1)

    depth, duration, ingress = (0.015, 4, 0.6) if "k2" in name else (0.025, 1.8, 0.4)
    return Setup(X, curve, [1.0, depth, 0.0, duration, ingress])


def battery(name, X, y):
    def curve(cycle, capacity, rate, loss, loss_rate):
        return capacity * np.exp(rate * cycle) + loss * np.exp(loss_rate * cycle)

    return Setup(X, curve, [1.1, -1e-4, -0.01, 3e-3])


def matches(name, X, y):
    def projection(rows, *h):
        u, v, is_second = rows.T
        first, second = (h[j] * u + h[j + 1] * v + h[j + 2] for j in (0, 3))
        return np.where(is_second, second, first) / (h[6] * u + h[7] * v + 1)

    return Setup(X, projection, list(np.eye(3).ravel()[:8]))


def seasons(name, X, y):
    years = X - X.mean().round()
    trend = [years, years**2] if name == "co2" else [years]
    return plane(np.hstack([*trend, harmonics(X, 2)]))


def gamma(name, X, y):
    lines = {X[len(X) // 2, 0]: 0.7}
    return spectrum(X, y, lines, lambda z: np.exp(-z * z / 2), "gaussian")


SETUPS = {
    "airsensor": lambda name, X, y: plane(X),
    "battery": battery,
    "cepheid": lambda name, X, y: plane(X),
    "gamma": gamma,
    "gnss": seasons,
    "matches": matches,
    "qpcr": rise,
    "qubit": qubit,
    "raman": lambda name, X, y: spectrum(X, y, RAMAN_LINES.get(name, CARBON_LINES)),
    "rrlyrae": lambda name, X, y: plane(harmonics(X, 5 if "ab" in name else 3)),
    "silicon": lambda name, X, y: one_line(X, y),
    "transit": transit,
    "wind": rise,
    "wind_hard": rise,
}
