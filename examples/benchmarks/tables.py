"""The count that a grid search picks on real tables, and fits under heavy tails."""

import numpy as np
import pandas as pd
from common import options, quietly, r_vector, run_r, show
from curves import MODELS
from joblib import Parallel, delayed
from reports import CURVES, layout
from sklearn.model_selection import GridSearchCV, KFold

from skovo import OVORegressor, fewest_outliers

SHARES, MOST_ROWS = [0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4], 600
RUNS, ROWS, COLUMNS = 200, 100, 5
NOISES = {
    "Gaussian": lambda rng, n: rng.normal(size=n),
    "Student, 3 degrees": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "Laplace": lambda rng, n: rng.laplace(size=n),
    "A tenth at +4": lambda rng, n: rng.normal(4.0 * (rng.permutation(n) < n / 10)),
}


def picked_shares(path, is_moved):
    """Return the shares picked by the best score and by `fewest_outliers`."""
    data = pd.read_csv(path).sample(frac=1, random_state=0).head(MOST_ROWS)
    X, y = data.iloc[:, :-1].to_numpy(float), data.iloc[:, -1].to_numpy(float, True)
    count = int(is_moved * len(y) / 10)
    y[:count] += y.std() * np.random.default_rng(0).uniform(5, 10, count)
    folds = KFold(shuffle=True, random_state=0)
    search = GridSearchCV(OVORegressor(), {"n_outliers": SHARES}, cv=folds, refit=False)
    results = quietly(search, X, y).cv_results_
    return SHARES[search.best_index_], SHARES[fewest_outliers(results)]


def searches(paths, parallel):
    for name, is_moved, low, high in (
        ("Untouched", False, 0.0, 0.1),
        ("A tenth moved", True, 0.1, 0.2),
    ):
        picks = np.array(parallel(delayed(picked_shares)(p, is_moved) for p in paths))
        counts = np.sum((low <= picks) & (picks <= high), axis=0)
        yield [name, f"{low:g} to {high:g}", *(f"{n} of {len(paths)}" for n in counts)]


def plane(kind, seed):
    """Every true coefficient is 0."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(ROWS, COLUMNS)), NOISES[kind](rng, ROWS)


def plane_figures(kind, seed):
    default, student = (
        quietly(OVORegressor(noise=noise), *plane(kind, seed))
        for noise in ("auto", "student")
    )
    covered = np.mean(np.prod(student.conf_int()[1:], axis=1) < 0)
    errors = [fit.params_ @ fit.params_ for fit in (default, student)]
    return *errors, covered, "heavy_tails" in default.notes_


def curve_coverage(kind, seed):
    x, truth = layout("exponential", 24), CURVES["exponential"][0]
    curve = MODELS["exponential"][0](x, *truth)
    y = curve + 0.03 * np.ptp(curve) * NOISES[kind](np.random.default_rng(seed), 24)
    fit = quietly(OVORegressor("exponential", noise="student"), x[:, None], y)
    lower, upper = fit.conf_int().T
    return np.mean((lower <= truth) & (truth <= upper))


def lmrob_error(kind, seeds):
    calls = (
        f"X <- matrix({r_vector(X.T.ravel())}, {ROWS})\ny <- {r_vector(y)}\n"
        "cat(sum(coef(suppressWarnings(lmrob(y ~ X)))^2), '\\n')\n"
        for X, y in (plane(kind, seed) for seed in seeds)
    )
    lines = run_r("robustbase", "set.seed(0)\n" + "".join(calls))
    return "-" if lines is None else f"{np.array(lines, float).mean():.3f}"


def tails(seeds, parallel):
    for kind in NOISES:
        runs = parallel(delayed(plane_figures)(kind, seed) for seed in seeds)
        default, student, covered, noted = np.mean(runs, axis=0)
        of_curves = np.mean(parallel(delayed(curve_coverage)(kind, j) for j in seeds))
        errors = f"{default:.3f}", f"{student:.3f}", lmrob_error(kind, seeds)
        yield [kind, *errors, *(f"{p:.1%}" for p in (covered, of_curves, noted))]


if __name__ == "__main__":
    args = options(__doc__, "real")
    parallel = Parallel(n_jobs=1 if args.tiny else -1)
    header = ["Noise", "Default", '`"student"`', "lmrob"]
    header += ["Slopes covered", "Decay covered", "Note given"]
    show("Heavy tails", header, tails(range(1 if args.tiny else RUNS), parallel))
    if args.real:
        header = ["Tables", "Sensible shares", "Best score", "`fewest_outliers`"]
        paths = sorted(args.real.glob("tables/*.csv"))
        show("The share that a search picks", header, searches(paths, parallel))
