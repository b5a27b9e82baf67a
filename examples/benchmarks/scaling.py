"""Time and accuracy from 100 rows to 10 million, beside other robust fitters."""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import run_r, show, timed
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from skovo import OVORegressor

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
