"""How often each kind of statement holds under each kind of noise."""

import warnings

import numpy as np
from common import options, show
from joblib import Parallel, delayed
from scipy.signal import lfilter

from skovo import OVORegressor, compare_models, fit_groups

RUNS, ROWS, REPLICATES = 300, 120, 4
# The standard deviation of a typical row, where the curves span about 5.
SIZE = 0.1


def drift(rng, x, curve):
    return 0.6 * lfilter([1], [1, -0.8], rng.normal(size=len(x) + 50))[50:]


def shared(rng, x, curve):
    levels = np.unique(x, return_inverse=True)[1]
    return rng.normal(0.9 * rng.normal(size=len(x))[levels], 0.45)


def counts(rng, x, curve):
    return (rng.poisson(curve / SIZE**2) * SIZE**2 - curve) / SIZE


NOISES = {
    "Even": lambda rng, x, curve: rng.normal(size=len(x)),
    "Poisson": counts,
    "Fanning": lambda rng, x, curve: rng.normal(0, 0.1 + np.abs(x - 5) / 3),
    "Skewed": lambda rng, x, curve: (rng.gamma(2, size=len(x)) - 2) / np.sqrt(2),
    "Drifting": drift,
    "Shared": shared,
}


def layout(noise, rows=ROWS):
    copies = REPLICATES if noise == "Shared" else 1
    return np.repeat(np.linspace(0, 10, rows // copies), copies)


def measured(noise, rng, x, curve):
    return curve + SIZE * NOISES[noise](rng, x, curve)


def peak(x, center):
    return np.exp(-0.5 * ((x - center) / 0.6) ** 2)


def covers(ends, truth):
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


def intervals(noise, rng, model="exponential"):
    """Judge the statements of one fit, and its width beside the textbook's."""
    x = layout(noise)
    curve, truth = 1 + 5 * np.exp(-0.3 * x), [5, 0.3, 1]
    if model == "linear":
        curve, truth = 1 + x / 2, [1, 0.5]
    X, y, new = x[:, None], *(measured(noise, rng, x, curve) for _ in range(2))
    fit, plain = (OVORegressor(model, count).fit(X, y) for count in ("auto", 0))
    is_steep = (x > 1) & (x < 5)
    return {
        "Parameters": covers(fit.conf_int().T, truth),
        "The curve": covers(fit.predict_interval(X, kind="confidence"), curve),
        "New rows": covers(fit.predict_interval(X), new),
        "Unknowns": covers(fit.invert(new[is_steep])[1:], x[is_steep]),
        "Good rows with p < 0.001": np.mean(fit.outlier_pvalues(X, new) < 1e-3),
        "Width over the textbook's": np.mean(
            np.diff(fit.conf_int()) / np.diff(plain.conf_int())
        ),
    }


def choices(noise, rng):
    """Choose between one peak and two. The second is absent or a tenth as high."""
    x, found = layout(noise), {}
    models = {1: OVORegressor("gaussian"), 2: OVORegressor("gaussian + gaussian")}
    for height, name in [(0, "A spare peak"), (0.5, "A real peak")]:
        y = measured(noise, rng, x, 1 + 5 * peak(x, 4) + height * peak(x, 7))
        comparison = compare_models(models, x, y)
        found[f"{name} is chosen"] = comparison.best == 2
        found[f"{name} gets `spare_part`"] = (
            "spare_part" in comparison.estimators[2].notes_
        )
    return found


def responses(noise, rng, series=10):
    """Test a screen of flat series, in which any discovery is false."""
    x = layout(noise)
    y = np.ravel([measured(noise, rng, x, 0 * x + 1) for _ in range(series)])
    labels = np.repeat(range(series), len(x))
    table = fit_groups(
        OVORegressor("logistic"), np.tile(x, series), y, labels
    ).to_frame()
    return {"A flat screen has a q ≤ 0.05": table["response_qvalue"].min() <= 0.05}


def run(noise, seed):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = ["exponential", "linear"][seed % 2]
        return (
            intervals(noise, rng, model) | choices(noise, rng) | responses(noise, rng)
        )


def main():
    tiny = options(__doc__).tiny
    parallel, columns = Parallel(n_jobs=1 if tiny else -1), {}
    for noise in list(NOISES)[: 1 if tiny else None]:
        runs = parallel(
            delayed(run)(noise, seed) for seed in range(1 if tiny else RUNS)
        )
        columns[noise] = np.mean([list(one.values()) for one in runs], axis=0)
    table = [
        [name, *(f"{column[j]:.1%}" for column in columns.values())]
        for j, name in enumerate(runs[0])
    ]
    show("Statements under each kind of noise", ["", *columns], table)


if __name__ == "__main__":
    main()
