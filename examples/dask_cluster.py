"""Fit thousands of curves and run a grid search on a Dask cluster, through joblib.

To use a real cluster, replace `Client(cluster)` with `Client("tcp://scheduler:8786")`.
"""

import argparse

import numpy as np
from distributed import Client, LocalCluster
from joblib import Parallel, delayed, parallel_config
from sklearn.model_selection import GridSearchCV

from skovo import OVORegressor
from skovo.datasets import load_serology

TIMES = np.linspace(0, 8, 80)


def fitted_rate(readings):
    # The curves are what is spread out, so each fit stays in its own worker.
    fit = OVORegressor("exponential", n_jobs=1).fit(TIMES[:, None], readings)
    return fit.params_[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args().tiny
    count = 8 if tiny else 2000

    rng = np.random.default_rng(0)
    rates = rng.uniform(0.3, 1.5, count)
    curves = 5 * np.exp(-rates[:, None] * TIMES) + rng.normal(0, 0.05, (count, 80))
    curves += 3 * (rng.random(curves.shape) < 0.1)
    X, y = load_serology(contaminated=True, return_X_y=True)
    grid = {"n_outliers": [0, 4] if tiny else range(9)}

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **local) as cluster,
        Client(cluster),
        parallel_config(backend="dask"),
    ):
        found = Parallel(n_jobs=-1)(delayed(fitted_rate)(curve) for curve in curves)
        search = GridSearchCV(OVORegressor("farrington", n_jobs=1), grid, n_jobs=-1)
        search.fit(X, y)

    error = np.median(abs(found / rates - 1))
    print(f"{count} curves: median error of the rate {error:.1%}")
    print("Grid search:", search.best_params_)


if __name__ == "__main__":
    main()
