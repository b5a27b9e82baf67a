"""Small seeded versions of the simulations in examples/benchmarks/calibration.py."""

import numpy as np
import pytest
from serology import DISEASES, PLANTED_AGES
from simulate import decay

from skovo import OVORegressor
from skovo.datasets import load_serology


@pytest.mark.parametrize(
    ("model", "rows"), [("linear", 20), ("linear", 500), ("exponential", 70)]
)
def test_clean_data_is_seldom_flagged(model, rows):
    alarms = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 6, rows)
        y = (x if model == "linear" else decay(x, 5, 0.8, 1)) + rng.normal(0, 0.1, rows)
        alarms.append(OVORegressor(model).fit(x[:, None], y).n_outliers_ > 0)
    assert np.mean(alarms) <= 0.05


@pytest.mark.parametrize("kind", ["one-sided", "block", "tight cluster", "leverage"])
@pytest.mark.parametrize("share", [0.1, 0.4])
def test_outliers_are_found_and_clean_rows_spared(kind, share):
    rows, found, wronged = 100, [], []
    bad = np.arange(rows) < share * rows
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(rows, 2))
        if kind == "block":
            X[:, 0] = np.linspace(-2, 2, rows)
        if kind == "tight cluster":
            X[bad] = [3, 0] + 0.3 * X[bad]
        noise = rng.normal(size=rows)
        y = X.sum(axis=1) + np.where(bad, 8 + np.abs(noise), noise)
        if kind == "leverage":
            X[bad, 0] += 10
            y = X.sum(axis=1) + noise - 10 * bad
        flags = OVORegressor().fit(X, y).outlier_mask_
        found.append(flags[bad].mean())
        wronged.append(flags[~bad].mean())
    assert np.mean(found) >= 0.98
    assert np.mean(wronged) <= 0.01


@pytest.mark.parametrize("disease", DISEASES)
@pytest.mark.parametrize("contaminated", [True, False])
def test_serology(disease, contaminated):
    X, y = load_serology(disease, contaminated=contaminated, return_X_y=True)
    ages = set(X[OVORegressor("farrington").fit(X, y).outlier_mask_, 0])
    planted = PLANTED_AGES if contaminated else set()
    assert planted <= ages
    assert len(ages - planted) <= 2


def saturation(x, level, rate):
    return level * (1 - np.exp(-rate * x))


@pytest.mark.parametrize("rows", [14, 40, 150])
@pytest.mark.parametrize("bad", [[], [3, 9]])
def test_smooth_misfit_is_not_trimmed(rows, bad):
    x = np.linspace(1, 10, rows)
    y = 100 * x / (25 + x)
    y[bad] += 10
    fit = OVORegressor(saturation).fit(x[:, None], y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == bad


def test_a_shifted_end_of_a_precise_series_is_trimmed():
    x = np.linspace(1, 10, 60)
    y = saturation(x, 60, 0.06) + np.random.default_rng(0).uniform(-0.01, 0.01, 60)
    y[48:] += 0.1
    fit = OVORegressor(saturation).fit(x[:, None], y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == list(range(48, 60))


def test_good_leverage_points_are_kept():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    X[:6] += 15
    y = X.sum(axis=1) + rng.normal(size=60)
    assert OVORegressor().fit(X, y).n_outliers_ == 0
