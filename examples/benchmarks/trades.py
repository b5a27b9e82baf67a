"""Compare the default fit with SciPy's losses on spectra, light curves and sensors.

The manual's page of benchmarks defines the figures and the layout of the folder.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation
from trade_models import SETUPS, Setup

from skovo import OVORegressor

SEEDS, PLANTED_SHARE = 3, 0.1
LOSSES = {"Least squares": "linear", "soft-L1": "soft_l1", "Cauchy": "cauchy"}


class Series(NamedTuple):
    setup: Setup
    y: np.ndarray
    sigma: np.ndarray
    good: np.ndarray

    def errors(self, params):
        return (self.setup.values(params) - self.y) / self.sigma

    def descend(self, start, rows, loss="linear", scale=1.0):
        """Return SciPy's fit, with the parameters and residuals made of size 1."""
        units = np.abs(start) + (np.asarray(start) == 0)
        spread = np.std(self.y / self.sigma)

        def residuals(scaled):
            errors = self.errors(scaled * units)[rows] / spread
            return np.nan_to_num(errors, nan=1e9).clip(-1e9, 1e9)

        settings = {"f_scale": scale / spread, "x_scale": "jac", "max_nfev": 300}
        return units * least_squares(residuals, start / units, loss=loss, **settings).x

    def reference(self):
        """Return least squares on the good rows, and its noise at each row."""
        params = self.descend(self.setup.start, self.good)
        rms = np.sqrt(np.mean(self.errors(params)[self.good] ** 2))
        return self.setup.values(params), rms * self.sigma


def read(folder):
    """Yield each series of a known kind in which most rows are good."""
    for path in sorted(one for one in folder.glob("*.csv") if one.stem in SETUPS):
        for name, rows in pd.read_csv(path).groupby("name", sort=False):
            rows = rows.assign(sigma=rows.get("sigma", 1.0), label=rows.get("label", 0))
            X = rows.filter(regex="^x").to_numpy(float)
            y, sigma, label = rows[["y", "sigma", "label"]].to_numpy(float).T
            if np.mean(label == 0) > 0.5:
                yield Series(SETUPS[path.stem](str(name), X, y), y, sigma, label == 0)


def spoiled(series, seed):
    """Move some rows by 10 to 30 deviations: a run upwards, or scattered both ways."""
    rng, total = np.random.default_rng(seed), len(series.y)
    count = max(round(PLANTED_SHARE * total), 2)
    moves = rng.uniform(10, 30, count)
    if seed % 2:
        X = series.setup.X
        # Rows with several columns come in the order of time or phase.
        along = np.argsort(X[:, 0] * (X.shape[1] == 1), kind="stable")
        rows = along[rng.integers(total - count) + np.arange(count)]
    else:
        rows, moves = rng.permutation(total)[:count], moves * rng.choice([-1, 1], count)
    y = series.y.copy()
    y[rows] += moves * series.reference()[1][rows]
    return series._replace(y=y, good=y == series.y)


def ours(series, seed):
    X, curve, start, name, _ = series.setup
    model = OVORegressor(name or curve, p0=None if name else start, random_state=seed)
    weights = series.sigma**-2 if np.ptp(series.sigma) else None
    return model.fit(X, series.y, weights).predict(X), model.outlier_mask_


def scipys(series, loss):
    """Start from least squares, and set the scale of the loss twice."""
    params = series.descend(series.setup.start, slice(None))
    for _ in range(2 * (loss != "linear")):
        scale = median_abs_deviation(series.errors(params), scale="normal")
        try:
            params = series.descend(params, slice(None), loss, scale)
        except ValueError:
            break
    return series.setup.values(params)


def figures(series, seed=None):
    """Return a column of figures for each fitter; with a ``seed``, spoil rows first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = series if seed is None else spoiled(series, seed)
        curves, masks = zip(*(ours(series, j) for j in range(SEEDS)), strict=True)
        peers = {name: scipys(series, loss) for name, loss in LOSSES.items()}
        reference, noise = (values[series.good] for values in series.reference())
    good, table = series.good, {}
    for name, curve in {"skovo": curves[0], **peers}.items():
        misses = np.fmin(np.abs(curve[good] - reference), 1e100)
        table[name] = {
            "Right": np.mean((misses / noise) ** 2) <= 1,
            "Wrecked": np.any((misses > np.ptp(reference) / 5) & (misses > 3 * noise)),
        }
    table["skovo"] |= {
        "Over-trimmed": masks[0][good].mean() > 0.1,
        "Unstable": np.mean((np.ptp(curves, axis=0)[good] / noise) ** 2) > 0.25,
        "Bad rows found": np.nan if good.all() else masks[0][~good].mean(),
    }
    return pd.DataFrame(table, dtype=float)


def compare(title, cases):
    tables = Parallel(n_jobs=-1)(delayed(figures)(*case) for case in cases)
    means = pd.concat(tables).groupby(level=0, sort=False).mean()
    rows = [
        [name, *("-" if np.isnan(value) else f"{value:.1%}" for value in values)]
        for name, values in means.iterrows()
    ]
    show(f"{title}: {len(cases)} series", ["Figure", *means], rows)


def without_starts(title, cases):
    """Set the sums and `damped_sine` beside the owners' functions and starts."""
    cases = [case for case in cases if case[0].setup.rival]
    counts = [0, 0]
    for series, *seed in cases:
        named = series._replace(setup=series.setup._replace(name=series.setup.rival))
        for j, one in enumerate((series, named)):
            counts[j] += int(figures(one, *seed).loc["Right", "skovo"])
    header = ["Series", "Right with a start", "Right with none"]
    show(f"Peaks and fringes, {title}", header, [[len(cases), *counts]])


if __name__ == "__main__":
    args = options(__doc__, "trades")
    if args.trades is None:
        raise SystemExit("Give the folder of the data with --trades.")
    corpus = list(read(args.trades))
    clean = [series for series in corpus if series.good.all()]
    measured = [(series,) for series in corpus]
    planted = [(series, j) for j, series in enumerate(clean)]
    compare("As measured", measured)
    compare("With planted rows", planted)
    without_starts("as measured", measured)
    without_starts("with planted rows", planted)
