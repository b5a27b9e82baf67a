"""How often the search finds the best optimum, beside MASS::lqs and SciPy."""

import csv

import numpy as np
from common import run_r, show, timed
from published import farrington, problems
from scipy.optimize import differential_evolution

from skovo import OVORegressor

SEEDS = 10
LQS = """
d <- read.csv("{path}"); X <- as.matrix(d[, -ncol(d)]); y <- d[, ncol(d)]
invisible(lqs(X, y))
for (seed in 1:{seeds}) {{
  set.seed(seed); start <- Sys.time()
  fit <- lqs(X, y, method = "lqs", quantile = {order})
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  cat(format(sort(abs(fit$residuals))[{order}], digits = 12), seconds, "\\n")
}}
"""


def classic(folder, tiny):
    """Each set is a CSV whose last column is y; optima.csv holds the exact optima."""
    seeds, rows, totals = 1 if tiny else SEEDS, [], []
    with (folder / "optima.csv").open() as file:
        sets = list(csv.DictReader(file))
    for row in sets:
        path, limit = folder / f"{row['name']}.csv", 1.0001 * float(row["abs_residual"])
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        X, y = table[:, :-1], table[:, -1]
        runs = [
            timed(OVORegressor(random_state=seed).fit, X, y) for seed in range(seeds)
        ]
        ours = np.array([[np.sqrt(2 * fit.order_value_), took] for fit, took in runs])
        lines = run_r("MASS", LQS.format(path=path, seeds=seeds, order=row["order"]))
        peer = np.loadtxt(lines or ["nan nan"], ndmin=2)
        totals.append(
            [[np.mean(r[:, 0] <= limit), np.median(r[:, 1])] for r in (ours, peer)]
        )
        flagged = " ".join(map(str, np.flatnonzero(runs[0][0].outlier_mask_) + 1))
        rows.append([row["name"], *_cells(totals[-1]), flagged])
    means, sums = np.mean(totals, axis=0), np.sum(totals, axis=0)
    rows.append(["all", *_cells(zip(means[:, 0], sums[:, 1], strict=True)), ""])
    header = ["Set", "skovo exact", "ms", "lqs exact", "ms", "Rows flagged, from 1"]
    show("Classic sets", header, rows)


def serology(tiny):
    ours, peer = [], []
    for X, y, row in problems(tiny):
        count, limit = row["count"], 1.001 * row["best_known"]

        def order_value(params, x=X[:, 0], y=y, count=count):
            return np.sort((farrington(x, *params) - y) ** 2 / 2)[-1 - count]

        for seed in range(1 if tiny else SEEDS):
            fit, took = timed(
                OVORegressor("farrington", count, random_state=seed).fit, X, y
            )
            ours.append([fit.order_value_ <= limit, took])
            box = [(0, 1), (1e-6, 2), (0, 1)]
            found, took = timed(differential_evolution, order_value, box, seed=seed)
            peer.append([found.fun <= limit, took])
    rows = [
        [name, *_cells([np.mean(runs, axis=0)])]
        for name, runs in (("skovo", ours), ("differential_evolution", peer))
    ]
    show("Serology", ["Solver", "Best known value", "Mean ms"], rows)


def _cells(pairs):
    for share, seconds in pairs:
        yield from (
            ("-", "-")
            if np.isnan(seconds)
            else (f"{share:.1%}", f"{seconds * 1e3:.0f}")
        )
