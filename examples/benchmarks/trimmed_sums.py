"""Least trimmed squares beside R's ltsReg, and the two criteria under a given count."""

from itertools import product

import numpy as np
from common import options, r_vector, run_r, show, timed

from skovo import OVORegressor

LTS = """
X <- matrix({X}, ncol = {columns}, byrow = TRUE); y <- {y}
set.seed(0); invisible(ltsReg(X[1:20, 1], y[1:20]))
start <- Sys.time(); fit <- ltsReg(X, y, mcd = FALSE)
seconds <- as.numeric(Sys.time() - start, units = "secs")
squares <- sort((y - cbind(1, X) %*% fit$raw.coefficients)^2)
cat(format(sum(squares[1:fit$quan]) / 2, digits = 14), seconds, fit$quan, "\\n")
"""


def table(rows, columns, damage, rng):
    """Return X, and a y whose first fifth is bad. Every true coefficient is 1."""
    X, count = rng.normal(size=(rows, columns)), rows // 5
    y = rng.normal(X.sum(axis=1))
    if damage == "scattered":
        y[:count] += rng.choice([-1, 1], count) * rng.uniform(5, 15, count)
    elif damage == "shifted":
        y[:count] += 5
    else:
        X[:count, 0] += 6
    return X, y


def beside_r(sizes, seeds):
    lines = []
    for rows, columns in sizes:
        runs = []
        for seed in range(seeds):
            X, y = table(rows, columns, "leverage", np.random.default_rng(seed))
            fit, seconds = timed(OVORegressor(criterion="trimmed_sum").fit, X, y)
            script = LTS.format(X=r_vector(X.ravel()), columns=columns, y=r_vector(y))
            peer = run_r("robustbase", script) or [f"nan nan {fit.order_}"]
            value, taken, order = map(float, peer[0].split())
            assert order == fit.order_
            runs.append([fit.order_value_ / value, seconds / taken])
        ratios, times = np.transpose(runs)
        counts = np.sum(ratios < 1 - 1e-9), np.sum(ratios > 1 + 1e-9)
        medians = f"{ratios.mean():.4f}", f"{np.median(times):.1f}"
        lines.append([f"{rows:,} × {columns}", *counts, *medians])
    header = ["Size", "Lower", "Higher", "Mean ratio of sums", "Ratio of times"]
    show(f"The trimmed sum over that of ltsReg, on {seeds} tables", header, lines)


def under_a_count(seeds):
    lines = []
    for damage, fraction in product(("scattered", "shifted", "leverage"), (0.2, 0.3)):
        errors = []
        for seed in range(seeds):
            X, y = table(100, 3, damage, np.random.default_rng(seed))
            fits = [
                OVORegressor(n_outliers=fraction, criterion=name).fit(X, y)
                for name in ("order_value", "trimmed_sum")
            ]
            fits.append(OVORegressor(n_outliers=0).fit(X[20:], y[20:]))
            errors.append([np.sum((one.params_ - [0, 1, 1, 1]) ** 2) for one in fits])
        *own, least = np.sqrt(np.mean(errors, axis=0))
        lines.append([damage, f"{fraction:.0%}", *(f"{e / least:.2f}" for e in own)])
    header = ["A fifth of the rows", "Trimmed", "Order value", "Trimmed sum"]
    show("Error of params_, over that with the bad rows known", header, lines)


if __name__ == "__main__":
    tiny = options(__doc__).tiny
    sizes = [(30, 2), (100, 5), (1000, 5), (300, 20), (20_000, 10)]
    beside_r(sizes[:1] if tiny else sizes, 1 if tiny else 10)
    under_a_count(1 if tiny else 100)
