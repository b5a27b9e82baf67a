"""Fit thousands of curves and run a grid search on a Dask cluster, through joblib.

To use a real cluster, replace `Client(cluster)` with `Client("tcp://scheduler:8786")`.
"""

import argparse

from distributed import Client, LocalCluster
from joblib import parallel_config
from plate import simulated_plate
from sklearn.model_selection import GridSearchCV

from skovo import OVORegressor, fit_groups
from skovo.datasets import load_serology


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args().tiny
    count = 8 if tiny else 2000

    plate = simulated_plate(count)
    data = plate[["dose"]], plate["signal"], plate["compound"]
    X, y = load_serology(contaminated=True, return_X_y=True)
    grid = {"n_outliers": [0, 4] if tiny else range(9)}

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **local) as cluster,
        Client(cluster),
        parallel_config(backend="dask"),
    ):
        fits = fit_groups(OVORegressor("hill"), *data, n_jobs=-1)
        search = GridSearchCV(OVORegressor("farrington", n_jobs=1), grid, n_jobs=-1)
        search.fit(X, y)

    print(fits)
    print("Grid search:", search.best_params_)


if __name__ == "__main__":
    main()
