"""How often intervals cover, notes appear, and p-values fall below their level.

Doses are eight threefold dilutions from 10, and other x run evenly from 0 to 10. The
noise is 5% of the curve's range; uneven noise is 8% of the curve.
"""

import warnings

import numpy as np
from common import options, show
from curves import MODELS
from joblib import Parallel, delayed

from skovo import OVORegressor

RUNS = 200
# The true parameters, and the position of the one that must be positive.
CURVES = {
    "hill": ([0.1, 1, 0.2, 1.2], 2),
    "michaelis_menten": ([1, 1.5], 1),
    "gaussian": ([1, 5, 1.2, 0.1], 2),
    "exponential": ([1, 0.5, 0.1], 1),
    "biexponential": ([1, 1.5, 1, 0.15], 1),
}
# Each kind of Hill curve, as its parameters, and the note that it should get.
DOUBTFUL = {
    "Flat": (lambda rng: [1, 1, 1, 1], "no_response"),
    "EC50 at 3 times the top dose": (
        lambda rng: [0, 3, 30, rng.uniform(0.8, 2)],
        "beyond_range",
    ),
    "A step": (lambda rng: [0, 1, 10 ** rng.uniform(-1.3, 0), 30], "too_steep"),
    "Good and full": (
        lambda rng: [0, 1, 10 ** rng.uniform(-1.1, -0.3), rng.uniform(0.8, 2)],
        None,
    ),
}


def layout(name, rows):
    if name in ("hill", "michaelis_menten"):
        return np.repeat(10 / 3.0 ** np.arange(8), rows // 8)
    return np.linspace(0, 10, rows)


def fitted(name, x, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return OVORegressor(name).fit(x[:, None], y)


def covered(name, rows, is_even, seed):
    """Return which of the intervals and the tests are right on one data set."""
    rng, x = np.random.default_rng([seed, rows]), layout(name, rows)
    params, j = CURVES[name]
    curve = MODELS[name][0](x, *params)
    sigma = 0.05 * np.ptp(curve) if is_even else 0.08 * curve
    fit = fitted(name, x, rng.normal(curve, sigma))
    low, high = fit.conf_int().T
    inside = (low <= params) & (params <= high)
    alarms = fit.outlier_pvalues(x[:, None], rng.normal(curve, sigma))
    places = np.array([0.1, 0.5, 2.0])
    found = np.nan
    if name != "gaussian":
        try:
            _, lower, upper = fit.invert(
                MODELS[name][0](places, *params), kind="confidence"
            )
            found = np.mean(((lower <= places) & (places <= upper))[~np.isnan(lower)])
        except ValueError:
            pass
    return (
        inside[j],
        inside.mean(),
        found,
        np.mean(alarms < 0.05),
        np.mean(alarms < 0.01),
    )


def noted(kind, rows, seed):
    rng, x = np.random.default_rng([seed, rows]), layout("hill", rows)
    draw, code = DOUBTFUL[kind]
    curve = rng.choice([-1, 1]) * MODELS["hill"][0](x, *draw(rng))
    notes = fitted("hill", x, rng.normal(curve, 0.05)).notes_
    return code in notes, bool(notes)


def main():
    tiny = options(__doc__).tiny
    parallel = Parallel(n_jobs=1 if tiny else -1)

    def shares(function, *case):
        runs = parallel(
            delayed(function)(*case, seed) for seed in range(1 if tiny else RUNS)
        )
        means = np.ma.masked_invalid(runs).mean(axis=0).tolist()
        return ["-" if mean is None else f"{mean:.1%}" for mean in means]

    header = [
        "Model",
        "Rows",
        "Noise",
        "EC50, Km, width or rate",
        "All parameters",
        "`invert`",
        "p < 0.05",
        "p < 0.01",
    ]
    table = (
        [
            name,
            rows,
            "even" if is_even else "uneven",
            *shares(covered, name, rows, is_even),
        ]
        for name in CURVES
        for rows, is_even in ((16, True), (40, True), (16, False), (40, False))
    )
    show("Coverage of 95% intervals, and false alarms", header, table)
    table = (
        [kind, rows, *shares(noted, kind, rows)]
        for kind in DOUBTFUL
        for rows in (16, 40)
    )
    show("Notes on Hill curves", ["Curve", "Rows", "Its own note", "Any note"], table)


if __name__ == "__main__":
    main()
