"""Costs, counts and demand: whether the default keeps the total and finds the codes."""

import numpy as np
import pandas as pd
from common import options, quietly, show
from joblib import Parallel, delayed
from sklearn.linear_model import HuberRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor

RUNS, SIZES, CODED = 200, (30, 50, 100, 200), 0.03
# Each has a mean of 0.
NOISES = {
    "Lognormal": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    "Chi-square, 1 degree": lambda rng, n: rng.chisquare(1, n) - 1,
}


def table_row(path):
    """The last column is y. A code is 100 times its largest value."""
    data = pd.read_csv(path).to_numpy(float)
    X, y = data[:, :-1], data[:, -1]
    is_code = np.random.default_rng(1).random(len(y)) < CODED
    is_code[0] = True
    plain = quietly(OVORegressor(), X, y)
    coded = quietly(OVORegressor(), X, np.where(is_code, 100 * y.max(), y))
    huber = quietly(make_pipeline(StandardScaler(), HuberRegressor(max_iter=999)), X, y)
    totals = [
        fit.predict(X[rows]).sum() / y[rows].sum()
        for fit, rows in ((plain, ...), (coded, ~is_code), (huber, ...))
    ]
    flagged, found = plain.outlier_mask_.mean(), coded.outlier_mask_[is_code].mean()
    return [path.stem, *(f"{t:.2f}" for t in totals), f"{flagged:.2%}", f"{found:.0%}"]


def plane_figures(kind, rows, seed):
    """Return the fraction flagged, and whether the interval holds the intercept."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    fit = quietly(OVORegressor(), X, X.sum(axis=1) + NOISES[kind](rng, rows))
    return fit.outlier_mask_.mean(), np.prod(fit.conf_int()[0]) < 0


def planes(seeds, parallel):
    for kind in NOISES:
        means = (
            np.mean(parallel(delayed(plane_figures)(kind, n, j) for j in seeds), axis=0)
            for n in SIZES
        )
        yield [kind, *(f"{flagged:.1%}; {covered:.0%}" for flagged, covered in means)]


if __name__ == "__main__":
    args = options(__doc__, "real")
    parallel = Parallel(n_jobs=1 if args.tiny else -1)
    rows = planes(range(1 if args.tiny else RUNS), parallel)
    show("Flagged; covered", ["Noise", *(f"{n} rows" for n in SIZES)], rows)
    if args.real:
        header = ["Table", "Total", "With codes", "Huber's", "Flagged", "Codes found"]
        paths = sorted(args.real.glob("skewed/*.csv"))
        show("Skewed tables", header, parallel(map(delayed(table_row), paths)))
