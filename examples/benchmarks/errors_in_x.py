"""Errors in x: agreement and time beside odrpack, and slopes under outliers."""

import tracemalloc
from importlib.util import find_spec
from itertools import product

import numpy as np
from common import options, quietly, show, timed

from skovo import OVORegressor

CURVES = {
    "linear": (lambda x, a, b: a + b * x, [1, 1.5]),
    "exponential": (lambda x, a, k, c: a * np.exp(-k * x) + c, [5, 0.8, 1]),
}


def beside_odrpack(sizes):
    from odrpack import odr_fit

    lines, rng = [], np.random.default_rng(0)
    for (name, (f, truth)), rows in product(CURVES.items(), sizes):
        true = rng.uniform(0, 5, rows)
        x, y = rng.normal(true, 0.1), rng.normal(f(true, *truth), 0.1)
        peer, seconds = timed(odr_fit, lambda x, p, f=f: f(x, *p), x, y, truth)
        fit = OVORegressor(name, 0).fit(x[:, None], y, x_weight=1.0)
        default = timed(OVORegressor(name).fit, x[:, None], y, x_weight=1.0)[1]
        tracemalloc.start()
        OVORegressor(name).fit(x[:, None], y, x_weight=1.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        gaps = fit.params_ / peer.beta - 1, fit.stderr_ / peer.sd_beta - 1
        costs = f"{default / seconds:.1f}", f"{peak / 1e6:.0f}"
        lines.append(
            [name, f"{rows:,}", *(f"{abs(g).max():.0e}" for g in gaps), *costs]
        )
    header = ["Model", "Rows", "Parameters differ", "Errors differ", "Time ratio", "MB"]
    show("Beside odrpack", header, lines)


def under_outliers(seeds):
    lines = []
    for rows, sigma_x in product((30, 100, 1000), (0.3, 0.7)):
        runs, count = [], rows // 10
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            true = rng.normal(5, 2, rows)
            x, y = rng.normal(true, sigma_x), rng.normal(1 + 1.5 * true, 0.5)
            y[:count] += rng.choice([-1, 1], count) * rng.uniform(8, 15, count)
            x[-count:] += rng.uniform(6, 12, count)
            fit = OVORegressor().fit(x[:, None], y, x_weight=(0.5 / sigma_x) ** 2)
            lower, upper = fit.conf_int()[1]
            exact = quietly(OVORegressor(), x[:, None], y)
            runs.append([fit.coef_[0], lower < 1.5 < upper, exact.coef_[0]])
        slope, covered, flattened = np.mean(runs, axis=0)
        lines.append(
            [rows, sigma_x, f"{slope:.2f}", f"{covered:.0%}", f"{flattened:.2f}"]
        )
    header = ["Rows", "σ of x", "Mean slope", "Covered", "With x taken as exact"]
    show("A true slope of 1.5, with a fifth of the rows wrong", header, lines)


if __name__ == "__main__":
    tiny = options(__doc__).tiny
    if find_spec("odrpack"):
        beside_odrpack([100] if tiny else [100, 10_000, 100_000, 1_000_000])
    under_outliers(1 if tiny else 200)
