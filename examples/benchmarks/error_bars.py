"""How often 95% intervals cover under awkward noise, and for derived quantities."""

import warnings

import numpy as np
from common import options, show
from curves import MODELS
from joblib import Parallel, delayed
from reports import CURVES, layout
from scipy.signal import lfilter
from scipy.stats import t

from skovo import OVORegressor

RUNS = 400
# The noise of a plane in three Gaussian columns. The second column's slope is judged.
NOISES = {
    "even Gaussian": lambda rng, x: rng.normal(size=len(x)),
    "lognormal": lambda rng, x: rng.lognormal(size=len(x)),
    "deviation abs(x)": lambda rng, x: rng.normal(0, np.abs(x)),
    "deviation exp(0.6 x)": lambda rng, x: rng.normal(0, np.exp(0.6 * x)),
}
QUANTITIES = {
    "pEC50": ("hill", lambda ec50: -np.log10(ec50)),
    "EC90": ("hill", lambda ec50, slope: ec50 * 9 ** (1 / slope)),
    "Span": ("hill", lambda top, bottom: top - bottom),
    "Vmax / Km": ("michaelis_menten", lambda vmax, km: vmax / km),
    "Half-life": ("exponential", lambda rate: np.log(2) / rate),
    "Width at half height": ("gaussian", lambda width: 2.3548 * width),
    "Area": ("gaussian", lambda amplitude, width: 2.5066 * amplitude * width),
    "Fast share": (
        "biexponential",
        lambda amplitude1, amplitude2: amplitude1 / (amplitude1 + amplitude2),
    ),
}


def fitted(X, y, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return OVORegressor(*arguments).fit(X, y)


def plain_errors(X, y):
    """Return the slopes of least squares, and their textbook and HC3 errors."""
    design = np.column_stack([np.ones(len(y)), X])
    inverse = np.linalg.pinv(design)
    residuals = y - design @ inverse @ y
    variance = residuals @ residuals / (len(y) - len(inverse))
    deleted = residuals / (1 - np.einsum("ij,ji->i", design, inverse))
    errors = np.sqrt([variance * np.sum(inverse**2, axis=1), inverse**2 @ deleted**2])
    return (inverse @ y)[1:], *errors[:, 1:]


def uneven(kind, rows, seed):
    rng = np.random.default_rng([seed, rows])
    X = rng.normal(size=(rows, 3))
    y = X[:, 0] + X[:, 2] + NOISES[kind](rng, X[:, 1])
    fit, (slopes, *errors) = fitted(X, y), plain_errors(X, y)
    peers = np.abs(slopes[1]) < t.ppf(0.975, rows - 4) * np.array(errors)[:, 1]
    is_noted = not fit.notes_.keys().isdisjoint({"uneven_noise", "correlated_noise"})
    return np.prod(fit.conf_int()[2]) < 0, *peers, is_noted


def serial(rows, correlation, seed):
    rng, x = np.random.default_rng([seed, rows]), np.arange(float(rows))
    noise = lfilter([1], [1, -correlation], rng.normal(size=rows + 200))[200:]
    y = 0.05 * x + 3 * np.sqrt(1 - correlation**2) * noise
    fit, (slope, error, _) = fitted(x[:, None], y), plain_errors(x, y)
    low, high = fit.conf_int()[1]
    is_covered = abs(slope[0] - 0.05) < 1.96 * error[0]
    return low < 0.05 < high, is_covered, "correlated_noise" in fit.notes_


def derived(quantity, rows, seed):
    """The noise is 5% of the curve's range, and one row in 16 is 10 deviations off."""
    name, function = QUANTITIES[quantity]
    rng, x = np.random.default_rng([seed, rows]), layout(name, rows)
    params = CURVES[name][0]
    curve = MODELS[name][0](x, *params)
    noise = rng.normal(size=rows)
    noise[rng.choice(np.arange(2, rows), rows // 16, replace=False)] += 10
    fit = fitted(x[:, None], curve + 0.05 * np.ptp(curve) * noise, name)
    named = dict(zip(fit.param_names_, params, strict=True))
    arguments = function.__code__.co_varnames
    truth = function(*(named[argument] for argument in arguments))
    found = fit.derive(function)
    lower, upper = fit.predict_interval(x[:, None], kind="confidence")
    reach = t.ppf(0.975, rows - len(params) - fit.n_outliers_) * found.stderr
    return (
        found.lower <= truth <= found.upper,
        abs(found.value - truth) <= reach,
        np.mean((lower <= curve) & (curve <= upper)),
    )


def generous(distance, seed):
    """Trim 4 of 21 rows in three columns, where 4 lie this many deviations off."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(21, 3)), rng.normal(size=21)
    y[:4] += distance * np.array([1, 1, 1, -1])
    fit = fitted(X, y, "linear", 4)
    slopes, errors, _ = plain_errors(X[fit.inlier_mask_], y[fit.inlier_mask_])
    covered = np.prod(fit.conf_int()[1:], axis=1) < 0
    return covered.mean(), np.mean(np.abs(slopes) < t.ppf(0.975, 13) * errors)


def main():
    tiny = options(__doc__).tiny
    parallel = Parallel(n_jobs=1 if tiny else -1)

    def table(function, cases):
        for case in cases:
            seeds = range(1 if tiny else RUNS)
            runs = parallel(delayed(function)(*case, seed) for seed in seeds)
            yield [*case, *(f"{share:.1%}" for share in np.mean(runs, axis=0))]

    header = ["Noise", "Rows", "skovo", "Least squares", "With HC3", "Note given"]
    cases = [(kind, rows) for kind in NOISES for rows in (40, 100, 500)]
    show("A slope under uneven or skewed noise", header, table(uneven, cases))
    header = ["Rows", "Lag-1 correlation", "skovo", "Least squares", "Note given"]
    cases = [(rows, r) for rows in (100, 300, 10_000) for r in (0, 0.2, 0.5, 0.8)]
    show("The trend of a time series", header, table(serial, cases))
    header = ["Quantity", "Rows", "`derive`", "Value ± t errors", "Band"]
    cases = [(quantity, rows) for quantity in QUANTITIES for rows in (16, 48)]
    show("Derived quantities", header, table(derived, cases))
    header = ["Their distance", "skovo", "Least squares on the 17 kept"]
    show("A count of 4 in 21 rows", header, table(generous, [(0,), (3,), (5,), (10,)]))


if __name__ == "__main__":
    main()
