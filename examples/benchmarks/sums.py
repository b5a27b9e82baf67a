"""Sums of curves with no start, and the choice between one part and two.

Peaks have heights of 0.3 to 1 and lie at least two widths apart, the wider's. A tenth
of the rows are spiked, by up to ten times the tallest peak. The units of x and y are
drawn from 1e-9 to 1e9, and recovery is judged as in curves.py.
"""

import warnings

import numpy as np
from common import options, show, timed
from scipy.optimize import least_squares

from skovo import OVORegressor, compare_models

RUNS = 200
SHAPES = {
    "gaussian": lambda z: np.exp(-z * z / 2),
    "lorentzian": lambda z: 1 / (1 + z * z),
}


def spectrum(shape, x, params):
    *peaks, slope, offset = params
    heights, centers, widths = np.reshape(peaks, (-1, 3)).T[:, :, None]
    return (heights * SHAPES[shape]((x - centers) / widths)).sum(0) + slope * x + offset


def draw_peaks(rng, count):
    """Return a row for each peak. Half of the neighbours are as close as allowed."""
    widths = rng.uniform(0.12, 0.5, count)
    least = 2 * np.maximum(widths[1:], widths[:-1])
    gaps = least + rng.uniform(0, 2, count - 1) * (rng.random(count - 1) < 0.5)
    centers = np.append(0, gaps.cumsum())
    centers += rng.uniform(1.5, 8.5 - centers[-1])
    heights = rng.uniform(0.3, 1, count) * rng.choice([1, 1, 1, -1])
    return np.column_stack([heights, centers, widths])


def spiked(rng, y, count, height):
    """Return y with spikes, all upwards or both ways, and the mask of the others."""
    clean = rng.permutation(len(y)) >= count
    sides = rng.choice([-1, 1], len(y)) if rng.random() < 0.5 else 1
    sizes = rng.uniform(0.3, rng.choice([1, 3, 10]), len(y))
    return y + ~clean * sides * sizes * height, clean


def recovered(shape, count, seed):
    rng = np.random.default_rng(seed)
    rows = rng.choice([100, 200, 400, 1500])
    x = np.linspace(0, 10, rows) if rng.random() < 0.7 else rng.uniform(0, 10, rows)
    params = [*draw_peaks(rng, count).ravel(), rng.normal(0, 0.05), rng.normal()]
    y = rng.normal(spectrum(shape, x, params), rng.uniform(0.005, 0.04))
    y, clean = spiked(rng, y, rows // 10, 1.0)
    best = least_squares(lambda p: (spectrum(shape, x, p) - y)[clean], params)
    spread = np.sqrt(2 * best.cost / (clean.sum() - len(params)))
    x_unit, y_unit = 10 ** rng.uniform(-9, 9, 2)
    X = (x[:, None] + rng.choice([0, 1e3])) * x_unit
    estimator = OVORegressor(" + ".join([shape] * count + ["linear"]))
    fit, seconds = timed(estimator.fit, X, y * y_unit)
    gaps = (fit.predict(X) / y_unit - y)[clean] - best.fun
    return np.sqrt(np.mean(gaps**2)) <= spread, seconds


def chooses_rightly(curve, count, seed):
    """Say whether the true count of parts wins, with one spike in the data."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 10, rng.choice([60, 120, 300]))
    if curve == "gaussian":
        truth = spectrum(curve, x, [*draw_peaks(rng, count).ravel(), 0, 1])
    else:
        rates = [rng.uniform(0.2, 0.4), rng.uniform(2, 4)][:count]
        truth = rng.uniform(0.5, 1, count) @ np.exp(-np.outer(rates, x)) + 1
    y, _ = spiked(rng, rng.normal(truth, 0.02), 1, 1.0)
    models = {n: OVORegressor(" + ".join([curve] * n)) for n in (1, 2)}
    found = compare_models(models, x, y)
    return found.best == count, found.to_frame()["aicc"].idxmin() == count


def choices(runs):
    rows = []
    for curve in ("gaussian", "exponential"):
        for count in (1, 2):
            wins = np.mean([chooses_rightly(curve, count, s) for s in range(runs)], 0)
            rows.append([curve, count, *(f"{share:.1%}" for share in wins)])
    header = ["Curve", "True parts", "Right by `best`", "By AICc alone"]
    show(f"One part or two, {runs} runs each", header, rows)


def seconds_for_peaks(count):
    """Return the time to fit this many Gaussian peaks to 2,000 rows, 3% of them bad."""
    rng, x = np.random.default_rng(0), np.linspace(0, count, 2000)
    centers = np.arange(count) + rng.uniform(0.25, 0.75, count)
    z = (x[:, None] - centers) / rng.uniform(0.08, 0.2, count)
    y = rng.normal(np.exp(-(z**2) / 2) @ rng.uniform(0.3, 1, count), 0.02)
    y += rng.random(2000) < 0.03
    return timed(OVORegressor("+".join(["gaussian"] * count)).fit, x[:, None], y)[1]


def main():
    runs = 1 if options(__doc__).tiny else RUNS
    warnings.simplefilter("ignore")
    rows = []
    for shape in SHAPES:
        for count in (2, 3):
            wins, seconds = np.transpose(
                [recovered(shape, count, s) for s in range(runs)]
            )
            rows.append(
                [shape, count, f"{wins.mean():.1%}", f"{np.median(seconds):.2f}"]
            )
    show(
        f"Peaks on a line, {runs} runs each",
        ["Shape", "Peaks", "Recovered", "Median seconds"],
        rows,
    )
    counts = (2,) if runs == 1 else (5, 10, 20)
    rows = [[count, f"{seconds_for_peaks(count):.1f}"] for count in counts]
    show("Many peaks", ["Peaks", "Seconds"], rows)
    choices(runs)


if __name__ == "__main__":
    main()
