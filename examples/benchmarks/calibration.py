"""Simulate the outlier test's false alarms and power, and the intervals' coverage."""

import warnings

import numpy as np
from common import options, show
from joblib import Parallel, delayed
from scipy.stats import t

from skovo import OVORegressor

CLEAN_RUNS, POWER_RUNS, COVERAGE_RUNS = 200, 40, 200
MODELS = ("1 feature", "4 features", "exponential")
KINDS = ("one-sided", "two-sided", "block", "tight cluster", "leverage")


def simulate(model, rows, kind, share, seed):
    """Return the estimator's model, X, y, the true curve and parameters, the bad rows.

    The noise is 1. Bad rows lie 8 or more from the curve: scattered (one- or
    two-sided), at the end of one feature's range (block), close together 3 deviations
    out in X (tight cluster), or moved by 10 in one feature (leverage).
    """
    rng = np.random.default_rng([seed, rows])
    bad = np.arange(rows) < round(share * rows)
    X = rng.normal(size=(rows, 4 if model == "4 features" else 1))
    if kind == "block" or model == "exponential":
        X[:, 0] = rng.uniform(-2, 2, rows)
    if kind == "block":
        X[:, 0] = np.sort(X[:, 0])[::-1]
    if kind == "tight cluster":
        X[bad] *= 0.3
    X[bad, 0] += {"tight cluster": 3, "leverage": 10}.get(kind, 0)
    if model == "exponential":
        params = np.array([10, 0.8, 1])
        curve = params[0] * np.exp(-params[1] * X[:, 0]) + params[2]
    else:
        model, params = "linear", np.ones(X.shape[1] + 1)
        curve = 1 + X.sum(axis=1)
    noise = rng.normal(size=rows)
    signs = rng.choice([-1, 1], rows) if kind == "two-sided" else 1
    shifts = noise - 10 if kind == "leverage" else signs * (8 + np.abs(noise))
    return model, X, curve + np.where(bad, shifts, noise), curve, params, bad


def flags(*case):
    model, X, y, _, _, bad = simulate(*case)
    flagged = OVORegressor(model).fit(X, y).outlier_mask_
    return flagged.any(), flagged[bad].sum() / max(bad.sum(), 1), flagged[~bad].mean()


def covers(model, rows, doubled, seed):
    model, X, y, curve, params, bad = simulate(model, rows, "one-sided", 0.1, seed)
    fit = OVORegressor(model, 2 * int(bad.sum()) if doubled else "auto").fit(X, y)
    reach = t.ppf(0.975, rows - fit.n_outliers_ - len(params)) * fit.stderr_
    fresh = curve + np.random.default_rng(seed).normal(size=rows)
    shares = [np.mean(np.abs(fit.params_ - params) <= reach)]
    for kind, target in (("confidence", curve), ("prediction", fresh)):
        lower, upper = fit.predict_interval(X, kind=kind)
        shares.append(np.mean((lower <= target) & (target <= upper)))
    return [*shares, fit.scale_]


def quietly(function, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args)


def main():
    tiny = options(__doc__).tiny
    parallel = Parallel(n_jobs=1 if tiny else -1)

    def mean(function, runs, *case):
        seeds = range(1 if tiny else runs)
        return np.mean(
            parallel(delayed(quietly)(function, *case, seed) for seed in seeds), axis=0
        )

    rows = [
        [
            f"{size:,}",
            *(
                f"{mean(flags, CLEAN_RUNS, model, size, '', 0)[0]:.1%}"
                for model in MODELS
            ),
        ]
        for size in (20, 50, 200, 10_000)
    ]
    show("Clean data sets with any flag", ["Rows", *MODELS], rows)

    rows = []
    for kind in KINDS:
        for size, share in ((50, 0.1), (50, 0.4), (200, 0.4)):
            # Far along x the exponential is flat, and a cluster there just extends it.
            models = MODELS if kind in KINDS[:3] else MODELS[:2]
            shares = [
                mean(flags, POWER_RUNS, model, size, kind, share) for model in models
            ]
            cells = [f"{found:.1%}, {wronged:.1%}" for _, found, wronged in shares]
            rows.append([kind, size, f"{share:.0%}", *[*cells, "-"][:3]])
    show(
        "Bad rows flagged, and clean rows flagged",
        ["Outliers", "Rows", "Share", *MODELS],
        rows,
    )

    rows = []
    for model in MODELS[1:]:
        for size in (40, 200, 2000):
            for doubled in (False, True):
                *shares, scale = mean(covers, COVERAGE_RUNS, model, size, doubled)
                count = "twice the true" if doubled else "auto"
                rows.append(
                    [
                        model,
                        f"{size:,}",
                        count,
                        *(f"{s:.1%}" for s in shares),
                        f"{scale:.2f}",
                    ]
                )
    header = ["Model", "Rows", "Count", "Parameters", "Curve", "New rows", "Mean scale"]
    show("Coverage of 95% intervals, with 10% outliers", header, rows)


if __name__ == "__main__":
    main()
