"""Time and accuracy from 100 rows to 10 million, beside other robust fitters."""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import median_time, run_r, show, timed
from scipy.optimize import least_squares
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from skovo import OVORegressor, outlier_path
from skovo.datasets import load_serology

# Rows, features and seeds.
SIZES = [
    (2000, 10, 10),
    (20_000, 10, 10),
    (5000, 50, 10),
    (10**6, 10, 3),
    (10**7, 10, 3),
]
# Each peer, and the most entries of X on which it finishes in reasonable time.
PEERS = {
    "RANSAC": (partial(RANSACRegressor, random_state=0), 10**7),
    "Huber": (HuberRegressor, 10**7),
    "Theil–Sen": (partial(TheilSenRegressor, random_state=0), 200_000),
}
LTS = """
d <- matrix(readBin("{path}", "double", {size}), ncol = {columns}, byrow = TRUE)
start <- Sys.time(); fit <- ltsReg(d[, -ncol(d)], d[, ncol(d)])
cat(as.numeric(Sys.time() - start, units = "secs"), coef(fit), fill = 9999)
"""


def leverage_data(rows, features, seed):
    """A tenth of the rows get +10 on one feature, and a tenth +10 to +30 on y."""
    rng, tenth = np.random.default_rng(seed), rows // 10
    X = rng.standard_normal((rows, features))
    y = 1 + X.sum(axis=1) + rng.standard_normal(rows)
    X[:tenth, 0] += 10
    y[tenth : 2 * tenth] += rng.uniform(10, 30, tenth)
    return X, y


def linear(tiny):
    warnings.simplefilter("ignore")
    table, names = [], [*PEERS, "ltsReg", "lstsq"]
    for rows, features, seeds in [(200, 2, 1)] if tiny else SIZES:
        runs = [
            _linear_run(*leverage_data(rows, features, seed)) for seed in range(seeds)
        ]
        medians = {name: np.median([run[name] for run in runs], 0) for name in runs[0]}
        seconds, error = medians.pop("skovo")
        worst = max(run["skovo"][1] for run in runs)
        cells = {n: f"{seconds / t:.3g}; {e:.4g}" for n, (t, e) in medians.items()}
        own = [f"{rows:,} × {features}", f"{seconds:.2g}", f"{error:.2f}, {worst:.2f}"]
        table.append(own + [cells.get(name, "-") for name in names])
    header = ["X", "skovo: seconds", "Error ratio: median, worst", *names]
    show("Leverage data (a peer: our time over its; its error)", header, table)


def _linear_run(X, y):
    """Return each fitter's time, and its error over that of the clean rows' fit."""
    fit, seconds = timed(OVORegressor().fit, X, y)
    found = {"skovo": (seconds, fit.params_)}
    for name, (peer, most) in PEERS.items():
        if X.size <= most:
            fit, seconds = timed(peer().fit, X, y)
            fit = getattr(fit, "estimator_", fit)
            found[name] = (seconds, np.append(fit.intercept_, fit.coef_))
    if len(X) <= 20_000 and (line := _lts(X, y)):
        seconds, *params = map(float, line[0].split())
        found["ltsReg"] = (seconds, np.array(params))
    A, clean = np.column_stack([np.ones(len(y)), X]), slice(len(y) // 5, None)
    solution, seconds = timed(np.linalg.lstsq, A, y, rcond=None)
    found["lstsq"] = (seconds, solution[0])
    best = np.linalg.norm(np.linalg.lstsq(A[clean], y[clean], rcond=None)[0] - 1)
    return {
        name: (took, np.linalg.norm(params - 1) / best)
        for name, (took, params) in found.items()
    }


def _lts(X, y):
    with tempfile.TemporaryDirectory() as folder:
        path, table = Path(folder) / "data", np.column_stack([X, y])
        table.tofile(path)
        return run_r(
            "robustbase",
            LTS.format(path=path.as_posix(), size=table.size, columns=table.shape[1]),
        )


def memory(tiny):
    table = []
    for rows in [2000] if tiny else [10**6, 10**7]:
        X, y = leverage_data(rows, 10, 0)
        tracemalloc.start()
        OVORegressor().fit(X, y)
        table.append(
            [f"{rows:,} × 10", f"{tracemalloc.get_traced_memory()[1] / X.nbytes:.2f}"]
        )
        tracemalloc.stop()
    show("Memory", ["X", "Peak extra memory / size of X"], table)


def logistic(x, bottom, top, midpoint, width):
    return bottom + (top - bottom) / (1 + np.exp(-(x - midpoint) / width))


def logistic_data(rows, seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 10, rows)
    y = logistic(x, 1, 5, 5, 1) + rng.normal(0, 0.1, rows)
    y[rng.choice(rows, rows // 5, replace=False)] += rng.uniform(1.5, 4, rows // 5)
    return x, y


def curves(tiny):
    table, start = [], [0.5, 4, 4, 2]
    for rows, seeds, repeats in (
        [(100, 1, 1)] if tiny else [(100, 10, 5), (100_000, 3, 3)]
    ):
        runs = []
        for seed in range(seeds):
            x, y = logistic_data(rows, seed)
            calls = [
                partial(OVORegressor(logistic, p0=start).fit, x[:, None], y),
                partial(OVORegressor("logistic").fit, x[:, None], y),
                partial(
                    least_squares,
                    lambda p, x=x, y=y: logistic(x, *p) - y,
                    start,
                    loss="soft_l1",
                ),
            ]
            runs.append([median_time(call, repeats) for call in calls])
        own, named, peer = np.median(runs, axis=0)
        table.append(
            [
                f"{rows:,}",
                f"{peer * 1e3:.1f}",
                f"{own / peer:.1f}",
                f"{named / peer:.1f}",
            ]
        )
    header = [
        "Rows",
        "soft-L1, ms",
        "skovo, own function / soft-L1",
        "skovo, by name / soft-L1",
    ]
    show("A logistic curve with 20% outliers", header, table)


def paths(tiny):
    x, y = logistic_data(100, 0)
    cases = {
        "measles": ("farrington", *load_serology(contaminated=True, return_X_y=True)),
        "logistic, 100 rows": ("logistic", x[:, None], y),
        "leverage data, 50 × 3": ("linear", *leverage_data(50, 3, 0)),
        "leverage data, 20,000 × 10": ("linear", *leverage_data(20_000, 10, 0)),
    }
    table = []
    for name, (model, X, y) in cases.items():
        path, shared = timed(
            outlier_path, OVORegressor(model), X, y, [4, 5] if tiny else None
        )
        apart = sum(
            timed(OVORegressor(model, count).fit, X, y)[1] for count in path.n_outliers
        )
        table.append(
            [name, len(path.n_outliers), f"{shared:.2f}", f"{shared / apart:.2f}"]
        )
    show("The path", ["Data", "Counts", "Seconds", "Path / separate fits"], table)
