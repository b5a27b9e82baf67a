"""Small seeded versions of the simulations in examples/benchmarks/calibration.py."""

import numpy as np
import pytest
from benchmarks.published import DISEASES, PLANTED_AGES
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


def shares_flagged(model, cases):
    """Return the mean shares of the bad and of the clean rows that are flagged."""
    flags = [(OVORegressor(model).fit(X, y).outlier_mask_, bad) for X, y, bad in cases]
    return np.mean([(f[bad].mean(), f[~bad].mean()) for f, bad in flags], axis=0)


CURVES = {
    "exponential": lambda x: decay(x, 25, 0.65, 5),
    "gaussian": lambda x: 3 + 40 * np.exp(-(((x - 5) / 1.2) ** 2) / 2),
    "logistic": lambda x: 40 / (1 + np.exp(5 - x)),
}


@pytest.mark.parametrize(
    ("model", "rows", "start", "runs"),
    [
        ("exponential", 50, 0.3, 6),
        ("exponential", 2000, 0.8, 2),
        ("gaussian", 50, 0.3, 6),
        ("logistic", 50, 0.6, 6),
        ("logistic", 50, 0.0, 6),
    ],
)
def test_a_curve_does_not_bend_to_a_shifted_run(model, rows, start, runs):
    x = np.linspace(0, 10, rows)
    bad = np.isin(np.arange(rows) - round(start * rows), np.arange(0.2 * rows))
    noise = np.random.default_rng(0).normal(size=(runs, rows))
    ys = CURVES[model](x) + noise + np.resize([11, -11], (runs, 1)) * bad
    found, wronged = shares_flagged(model, [(x[:, None], y, bad) for y in ys])
    assert found >= 0.98
    assert wronged <= 0.01


def test_a_plane_does_not_tilt_to_a_clump_of_two_fifths():
    bad, cases = np.arange(200) < 80, []
    for seed in range(32):
        rng = np.random.default_rng(seed)
        X, noise = rng.normal(size=(200, 4)), rng.normal(size=200)
        X[bad] = [3, 0, 0, 0] + 0.3 * X[bad]
        cases.append((X, X.sum(axis=1) + np.where(bad, 8 + np.abs(noise), noise), bad))
    found, wronged = shares_flagged("linear", cases)
    assert found >= 0.9
    assert wronged <= 0.04


def test_a_sigmoid_does_not_take_a_dense_clump_for_its_plateau():
    bad, cases = np.arange(200) < 80, []
    for seed, center in enumerate([0.7, 1.5, 7.5, 8.0, 8.5, 9.0] * 2):
        rng = np.random.default_rng(seed)
        x = np.append(rng.normal(center, 0.25, 80), rng.uniform(0, 10, 120))
        noise = rng.normal(size=200)
        y = CURVES["logistic"](x) + np.where(bad, 8 + np.abs(noise), noise)
        cases.append((x[:, None], y, bad))
    found, wronged = shares_flagged("logistic", cases)
    assert found >= 0.98
    assert wronged <= 0.01


@pytest.mark.parametrize("first", [-10, 10])
def test_a_curve_bends_to_neither_of_two_shifted_ends(first):
    x, shifts = np.linspace(0, 10, 60), np.repeat([first, 0, 10], [10, 40, 10])
    ys = decay(x, 50, 0.5, 3) + shifts + np.random.default_rng(0).normal(size=(6, 60))
    cases = [(x[:, None], y, shifts != 0) for y in ys]
    found, wronged = shares_flagged("exponential", cases)
    assert found >= 0.95
    assert wronged <= 0.01


@pytest.mark.parametrize("model", ["gaussian", "logistic"])
def test_a_curve_does_not_go_through_a_clump(model):
    bad, cases = np.arange(50) < 20, []
    for seed, center in enumerate(np.linspace(0.5, 9.5, 7)):
        rng = np.random.default_rng(seed)
        x = np.append(rng.normal(center, 0.15, 20), np.linspace(0, 10, 30))
        noise = rng.normal(size=50)
        y = CURVES[model](x) + np.where(bad, 12 + noise / 2, noise)
        cases.append((x[:, None], y, bad))
    found, wronged = shares_flagged(model, cases)
    assert found >= 0.98
    assert wronged <= 0.01


@pytest.mark.parametrize("features", [1, 5])
def test_a_large_leverage_cluster_is_not_absorbed_on_few_rows(features):
    bad, cases = np.arange(50) < 15, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(50, features))
        y = X.sum(axis=1) + rng.normal(size=50)
        X[bad, 0] += 10
        cases.append((X, y, bad))
    found, wronged = shares_flagged("linear", cases)
    assert found >= 0.98
    assert wronged <= 0.01


def test_a_shifted_run_is_found_under_weights():
    rng = np.random.default_rng(0)
    x, sigma = np.linspace(-2, 2, 50), rng.uniform(0.2, 5, 50)
    bad = np.arange(50) >= 40
    y = x + 2 * x**2 + sigma * (rng.normal(size=50) + 12 * bad)
    fit = OVORegressor().fit(np.column_stack([x, x**2]), y, sample_weight=sigma**-2)
    assert np.count_nonzero(fit.outlier_mask_ != bad) <= 1


def test_a_category_is_not_flagged_with_the_outliers_beside_it():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, late = np.linspace(0, 1, 60), np.arange(60) >= 45
        y = x + 30 * late + rng.uniform(-1.7, 1.7, 60)
        y[41:45] += 12
        fit = OVORegressor().fit(np.column_stack([x, late]), y)
        assert np.flatnonzero(fit.outlier_mask_).tolist() == [41, 42, 43, 44]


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


@pytest.mark.parametrize("rows", [40, 150, 2000])
@pytest.mark.parametrize("bad", [[], [3, 9]])
def test_a_slight_bend_in_a_precise_line_is_not_trimmed(rows, bad):
    x = np.linspace(1, 10, rows)
    y = x + 2 * x / (25 + x) + np.random.default_rng(0).normal(0, 1e-4, rows)
    y[bad] += 3
    fit = OVORegressor().fit(x[:, None], y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == bad


@pytest.mark.parametrize(
    "shifts",
    [
        np.repeat([-10, 0, 10], [15, 70, 15]),
        np.repeat([0, 8, 16], [60, 20, 20]),
        np.append(np.zeros(700), np.linspace(8, 16, 300)),
    ],
    ids=["both ends", "staircase", "ramp"],
)
def test_runs_that_jump_off_a_precise_line_are_not_taken_for_misfit(shifts):
    x = np.linspace(0, 10, len(shifts))
    noise = np.random.default_rng(0).normal(size=(5, len(x)))
    cases = [(x[:, None], y, shifts != 0) for y in 100 * x + shifts + noise]
    found, wronged = shares_flagged("linear", cases)
    assert found >= 0.98
    assert wronged <= 0.01


def test_a_shifted_end_of_a_precise_series_is_trimmed():
    x = np.linspace(1, 10, 60)
    y = saturation(x, 60, 0.06) + np.random.default_rng(0).uniform(-0.01, 0.01, 60)
    y[48:] += 0.1
    fit = OVORegressor(saturation).fit(x[:, None], y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == list(range(48, 60))


@pytest.mark.parametrize("count", [6, 24])
def test_good_leverage_points_are_kept(count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    X[:count] += 15
    y = X.sum(axis=1) + rng.normal(size=60)
    assert OVORegressor().fit(X, y).n_outliers_ == 0
