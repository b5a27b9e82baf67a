"""Trimming around scikit-learn's regressors, beside other remedies for bad labels.

The manual's page of benchmarks defines the figures and the layout of the folder.
"""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LassoLarsIC, RANSACRegressor
from sklearn.metrics import mean_absolute_error
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor

BOOSTING = HistGradientBoostingRegressor(max_iter=50, learning_rate=0.15, max_depth=4)
REGRESSORS = (
    BOOSTING,
    ExtraTreesRegressor(20, min_samples_leaf=2, random_state=0),
    make_pipeline(StandardScaler(), KNeighborsRegressor(8)),
    make_pipeline(StandardScaler(), LassoLarsIC()),
)
FEWEST_ROWS, MOST_ROWS = 200, 1000


def remedies(regressor):
    """Yield the name and the estimator of each remedy."""
    yield "skovo", OVORegressor(regressor)
    yield "The regressor alone", clone(regressor)
    yield (
        "RANSAC around it",
        RANSACRegressor(regressor, min_samples=0.3, max_trials=14, random_state=0),
    )
    if find_spec("cleanlab"):
        from cleanlab.regression.learn import CleanLearning

        yield "cleanlab's `CleanLearning`", CleanLearning(clone(regressor), seed=0)
    if isinstance(regressor, HistGradientBoostingRegressor):
        yield "skovo, boosting only", OVORegressor(regressor)
        absolute = clone(regressor).set_params(loss="absolute_error")
        yield "Boosting with an absolute loss", absolute


def flags_of(fit, rows):
    if hasattr(fit, "get_label_issues"):
        return fit.get_label_issues()["is_label_issue"].to_numpy()
    return ~getattr(fit, "inlier_mask_", np.ones(rows, bool))


def figures(regressor, X, y, n_bad, new, truth):
    """Return a row for each remedy. The bad rows come first."""
    known = clone(regressor).fit(X[n_bad:], y[n_bad:])
    least, rows = mean_absolute_error(truth, known.predict(new)), []
    for name, estimator in remedies(regressor):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                estimator.fit(X, y)
            except ValueError:
                if not isinstance(estimator, RANSACRegressor):
                    raise
                # It found no consensus.
                estimator = clone(regressor).fit(X, y)
        ratio = mean_absolute_error(truth, estimator.predict(new)) / least
        rejected = flags_of(estimator, len(y))[n_bad:].mean()
        rows.append([name, n_bad == 0, min(ratio, 2), ratio > 1.5, rejected > 0.1])
    return rows


def real_tasks(folder, fewest):
    for path in sorted(folder.glob("tables/*.csv")):
        data = pd.read_csv(path).sample(frac=1, random_state=0).head(MOST_ROWS)
        if len(data) < fewest:
            continue
        train, test = np.split(data.to_numpy(float), [len(data) * 2 // 3])
        y = train[:, -1]
        for share, wrong in (
            (0, y),
            (0.15, 10 * y),
            (0.2, 0 * y),
            (0.3, y + 5 * y.std()),
        ):
            count = round(share * len(y))
            target = np.append(wrong[:count], y[count:])
            for regressor in REGRESSORS:
                yield regressor, train[:, :-1], target, count, test[:, :-1], test[:, -1]


def simulated(name, regressor, rows, seed):
    """Return a task in which 15% of the labels have changed places."""
    rng, count = np.random.default_rng(seed), rows * 15 // 100
    if name.startswith("Sparse"):
        X = rng.normal(size=(rows + 1000, 2 * rows))
        y = rng.normal(X[:, :5] @ [3, 2, -2, 1.5, 1], 0.5)
    else:
        X = rng.uniform(-3, 3, (rows + 1000, 3))
        y = rng.normal(np.sin(X[:, 0]) * np.sin(X[:, 1]), 0.1)
    y[:count] = np.roll(y[:count], 1)
    return regressor, X[:rows], y[:rows], count, X[rows:], y[rows:]


def scored(tasks):
    results = Parallel(n_jobs=-1)(delayed(figures)(*task) for task in tasks)
    columns = ["name", "is_clean", "error", "wrecked", "trimmed"]
    return pd.DataFrame([row for rows in results for row in rows], columns=columns)


def real(folder, tiny):
    tasks = list(real_tasks(folder, 0 if tiny else FEWEST_ROWS))[: 2 if tiny else None]
    rows = [
        [
            name,
            f"{part['error'].mean():.2f}",
            f"{part['error'][part['is_clean']].mean():.2f}",
            f"{part['wrecked'].mean():.1%}",
            f"{part['trimmed'].mean():.1%}",
        ]
        for name, part in scored(tasks).groupby("name", sort=False)
    ]
    header = ["Remedy", "Error ratio", "On untouched tables", "Wrecked", "Over-trimmed"]
    show(f"{len(tasks)} fits to real tables", header, rows)


def swapped(tiny):
    cases = {
        "Product of sines, boosting": (HistGradientBoostingRegressor(), 1000),
        "Product of sines, forest": (REGRESSORS[1], 1000),
        "Product of sines, kernel ridge": (KernelRidge(0.1, kernel="rbf"), 1000),
        "Sparse, lasso, 200 × 400": (Lasso(0.1), 200),
        "Sparse, lasso, 100 × 200": (Lasso(0.1), 100),
    }
    means = {
        name: scored(simulated(name, *case, seed) for seed in range(1 if tiny else 10))
        .groupby("name", sort=False)["error"]
        .mean()
        for name, case in list(cases.items())[-1 if tiny else 0 :]
    }
    table = pd.DataFrame(means).T.drop(columns="skovo, boosting only", errors="ignore")
    rows = [[name, *(f"{x:.2f}" for x in row)] for name, *row in table.itertuples()]
    show("Error ratios with swapped labels", ["Case", *table.columns], rows)


if __name__ == "__main__":
    args = options(__doc__, "real")
    swapped(args.tiny)
    if args.real is not None:
        real(args.real, args.tiny)
