"""Simulate the outlier test's false alarms and power, and the intervals' coverage."""

import warnings

import numpy as np
from common import options, show
from joblib import Parallel, delayed
from scipy.stats import norm, t

from skovo import OVORegressor

CLEAN_RUNS, POWER_RUNS, COVERAGE_RUNS = 200, 100, 200
FEATURES = {"1 feature": 1, "4 features": 4}
CURVES = {
    "exponential": (lambda x, a, r, c: a * np.exp(-r * x) + c, [10, 0.8, 1]),
    "gaussian": (
        lambda x, a, m, w, c: a * np.exp(-(((x - m) / w) ** 2) / 2) + c,
        [40, 0, 0.5, 3],
    ),
    "logistic": (
        lambda x, lo, hi, m, w: lo + (hi - lo) / (1 + np.exp((m - x) / w)),
        [0, 40, 0, 0.4],
    ),
}
MODELS = (*FEATURES, *CURVES)
KINDS = ("one-sided", "two-sided", "end run", "inner run", "clump", "leverage")


def simulate(model, rows, kind, share, seed):
    """Return the estimator's model, X, y, the true curve and parameters, the bad rows.

    The noise is 1. Bad rows lie 8 or more from the curve: scattered (one- or
    two-sided), in a run along one feature, or in a clump. For a line the clump is 3
    deviations out in X, and for a curve anywhere in its range. Leverage points are
    moved by 10 in one feature.
    """
    rng = np.random.default_rng([seed, rows])
    count = round(share * rows)
    bad = np.arange(rows) < count
    X = rng.normal(size=(rows, FEATURES.get(model, 1)))
    if kind.endswith("run") or model in CURVES:
        X[:, 0] = rng.uniform(-2, 2, rows)
    if kind.endswith("run"):
        X[:, 0] = np.sort(X[:, 0])[::-1]
    if kind == "inner run":
        bad = np.roll(bad, rng.integers(1, rows - count))
    if kind == "clump" and model in CURVES:
        X[bad] = rng.uniform(-2, 2) + 0.1 * X[bad]
    elif kind == "clump":
        X[bad] *= 0.3
        X[bad, 0] += 3
    elif kind == "leverage":
        X[bad, 0] += 10
    if model in CURVES:
        formula, params = CURVES[model]
        curve = formula(X[:, 0], *params)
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


def uneven(model, kind, rows, seed):
    """Return whether clean data gets a flag, the share of outliers found, and coverage.

    The curve spans a factor of about 15. Its noise is 8% of it, Poisson's, or 2 in one
    half of x and 10 in the other. A twentieth of the rows then move 8 local deviations.
    """
    rng, x = np.random.default_rng([seed, rows]), np.linspace(0, 5, rows)
    if model == "linear":
        params, curve = [25, 70], 25 + 70 * x
    else:
        params = {"exponential": [300, 0.8, 15], "logistic": [20, 300, 2.5, 0.5]}[model]
        curve = CURVES[model][0](x, *params)
    sigma = {
        "proportional": 0.08 * curve,
        "Poisson": np.sqrt(curve),
        "two levels": np.where(x < 2.5, 2.0, 10.0),
    }[kind]
    y = rng.poisson(curve) * 1.0 if kind == "Poisson" else rng.normal(curve, sigma)
    fit = OVORegressor(model).fit(x[:, None], y)
    _, _, _, *ends, _ = zip(*fit.summary().table, strict=True)
    low, high = np.array(ends, dtype=float)
    lower, upper = fit.predict_interval(x[:, None])
    chances = norm.cdf(upper, curve, sigma) - norm.cdf(lower, curve, sigma)
    quiet, noisy = (0, -1) if sigma[0] < sigma[-1] else (-1, 0)
    bad = rng.permutation(rows) < rows / 20
    y[bad] = (curve + 8 * sigma * rng.choice([-1, 1], rows))[bad]
    found = OVORegressor(model).fit(x[:, None], y).outlier_mask_[bad].mean()
    inside = np.mean((low <= params) & (params <= high))
    return fit.n_outliers_ > 0, found, inside, chances[quiet], chances[noisy]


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
            # Far along x these curves are flat, and a cluster there just extends them.
            models = FEATURES if kind == "leverage" else MODELS
            shares = [
                mean(flags, POWER_RUNS, model, size, kind, share) for model in models
            ]
            cells = [f"{found:.1%}, {wronged:.1%}" for _, found, wronged in shares]
            cells += ["-"] * (len(MODELS) - len(cells))
            rows.append([kind, size, f"{share:.0%}", *cells])
    show(
        "Bad rows flagged, and clean rows flagged",
        ["Outliers", "Rows", "Share", *MODELS],
        rows,
    )

    rows = []
    for model in ("4 features", "exponential"):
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

    rows = [
        [kind, model, size]
        + [f"{share:.1%}" for share in mean(uneven, COVERAGE_RUNS, model, kind, size)]
        for kind in ("proportional", "Poisson", "two levels")
        for model in ("linear", "exponential", "logistic")
        for size in (40, 100)
    ]
    header = ["Noise", "Model", "Rows", "Clean sets flagged", "Outliers found"]
    covered = ["Parameters", "New rows, quiet end", "New rows, noisy end"]
    show("Uneven noise, at the default settings", header + covered, rows)


if __name__ == "__main__":
    main()
