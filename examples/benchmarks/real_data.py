"""Compare the default fit with its peers on published curves, screens and tables.

The manual's page of benchmarks defines the figures and the layout of the folder.
"""

import warnings

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from sigmoid_peers import plain, rout, soft_l1
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor

PLANTINGS, PLANTED_SHARE = 5, 0.15


def ours(model, x, y):
    fit = OVORegressor(model).fit(x[:, None], y)
    return lambda new: fit.predict(new[:, None]), fit.outlier_mask_


FITTERS = {"skovo": ours, "ROUT": rout, "soft-L1": soft_l1}


def curve_figures(fitter, seed, frame):
    model, x, y = frame["model"].iloc[0], *frame[["x", "y"]].to_numpy(float).T
    flags = fitter(model, x, y)[1]
    by_level = pd.Series(flags).groupby(x).agg(["all", "size"])
    fitted = plain(model, x, y)[0](x)
    noise = np.linalg.norm(y - fitted) / np.sqrt(len(y) - 4)
    least, trials = max(8 * noise, np.ptp(fitted) / 4), []
    rng = np.random.default_rng(seed)
    for _ in range(PLANTINGS):
        good = rng.permutation(len(y)) >= round(PLANTED_SHARE * len(y))
        moved = y + rng.uniform(least, 2 * least, len(y)) * rng.choice([-1, 1], len(y))
        curve, found = fitter(model, x, np.where(good, y, moved))
        misses = curve(x[good]) - plain(model, x[good], y[good])[0](x[good])
        is_close = np.mean(misses**2) <= noise**2 / 4
        trials.append([is_close, found[~good].mean(), found[good].mean()])
    recovered, planted, wronged = np.mean(trials, axis=0)
    return {
        "Over-trimmed": flags.mean() > 0.1,
        "A level lost": (by_level["all"] & (by_level["size"] > 2)).any(),
        "Recovered": recovered,
        "Planted rows found": planted,
        "Good rows flagged": wronged,
    }


def screen_figures(fitter, number, wells):
    """``wells`` has the viabilities, indexed by rising dose."""
    copy = wells.groupby(level=0).cumcount().to_numpy()
    doses, values = wells.index.to_numpy(), wells.to_numpy()
    is_read = np.isfinite(values)
    x, y = doses[is_read], values[is_read]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve, flags = fitter("hill", x, y)
    drawn = curve(np.geomspace(x.min(), x.max(), 60))
    response = wells.dropna().groupby(level=0).median().iloc[-2:].max()
    is_active = np.median(y[: len(y) // 3]) - response > 0.4
    figures = {
        "Runaway": max(y.min() - drawn.min(), drawn.max() - y.max()) > 0.25,
        "Response lost": is_active and drawn[-1] - response > 0.25,
        "Over-trimmed": flags.mean() > 0.15,
    }
    if fitter is ours:
        figures["Not converged"] = any(w.category is ConvergenceWarning for w in caught)
    if copy.any():
        is_used = copy == number % (copy.max() + 1)
        train, test = is_read & is_used, is_read & ~is_used
        curve = fitter("hill", doses[train], values[train])[0]
        misses = np.abs(curve(doses[test]) - values[test])
        figures["Replicate error"] = np.fmin(misses, 1).mean()
    return figures


def compare(title, figures, sets):
    """Print the mean of each figure for each fitter."""
    means = {}
    for name, fitter in FITTERS.items():
        tasks = (delayed(figures)(fitter, *case) for case in enumerate(sets))
        means[name] = pd.DataFrame(Parallel(n_jobs=-1)(tasks), dtype=float).mean()
    table = pd.DataFrame(means).loc[means["skovo"].index]
    rows = [
        [name, *(cell(name, value) for value in values)]
        for name, values in table.iterrows()
    ]
    show(f"{title}: {len(sets):,} curves", ["Figure", *FITTERS], rows)


def cell(name, value):
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if "error" in name else f"{value:.1%}"


def read_screen(path):
    """Return each curve that has at least three quarters of its wells."""
    table = pd.read_csv(path, index_col=0, header=None)
    wells = table.iloc[1:].set_axis(table.iloc[0].to_numpy(float), axis=1)
    return [
        row
        for _, row in wells.astype(float).iterrows()
        if row.count() >= 0.75 * len(row)
    ]


def table_figures(path):
    data = pd.read_csv(path).to_numpy(float)
    X, y, folds = data[:, :-1], data[:, -1], KFold(shuffle=True, random_state=0)
    huber = make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000))
    own, peer = (
        cross_val_score(model, X, y, cv=folds, scoring="neg_mean_absolute_error").mean()
        for model in (OVORegressor(), huber)
    )
    return own / peer, OVORegressor().fit(X, y).outlier_mask_.mean()


def main(folder):
    curves = pd.read_csv(folder / "curves.csv").groupby("name", sort=False)
    compare("Published curves", curve_figures, [frame for _, frame in curves])
    for path in sorted(folder.glob("screen_*.csv")):
        compare(path.stem, screen_figures, read_screen(path))
    paths = sorted(folder.glob("tables/*.csv"))
    ratios, shares = np.transpose([table_figures(path) for path in paths])
    row = [f"{ratios.mean():.3f}", f"{ratios.max():.2f}", f"{shares.mean():.1%}"]
    header = ["Error / Huber's: mean", "Worst", "Rows flagged"]
    show(f"{len(paths)} tables", header, [row])


if __name__ == "__main__":
    args = options(__doc__, "real")
    if args.real is None:
        raise SystemExit("Give the folder of the data with --real.")
    main(args.real)
