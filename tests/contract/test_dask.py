import signal

import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from numpy.testing import assert_array_equal

from skovo import OVORegressor, fit_groups
from skovo.datasets import load_serology

TIMEOUT_SECONDS = 120


@pytest.fixture
def client():
    def give_up(*_):
        raise TimeoutError("The Dask cluster did not answer.")

    previous = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(TIMEOUT_SECONDS)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    try:
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
            Client(cluster) as client,
        ):
            yield client
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="The timeout needs SIGALRM.")
def test_search_runs_on_the_workers_and_equals_the_serial_one(client):
    X, y = load_serology(contaminated=True, return_X_y=True)
    serial = OVORegressor("farrington", 5, n_starts=400).fit(X, y)
    with parallel_config(backend="dask"):
        spread = OVORegressor("farrington", 5, n_starts=400, n_jobs=-1).fit(X, y)
    executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert sum(executed.values()) >= 2
    assert_array_equal(spread.raw_params_, serial.raw_params_)
    assert_array_equal(spread.params_, serial.params_)

    groups = X[:, 0] % 2
    with parallel_config(backend="dask"):
        fits = fit_groups(OVORegressor(), X, y, groups, n_jobs=-1)
    assert fits.to_frame().equals(fit_groups(OVORegressor(), X, y, groups).to_frame())
