"""Parameters that act only in jumps, and curves that are abrupt at the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, t

from skovo import OVORegressor, curve_fit, fit_groups

x = np.arange(100.0)
X = x[:, None]


def step(x, before, after, edge):
    return np.where(x < edge, before, after)


def pulse(x, level, height, center, width):
    return level + height * (np.abs(x - center) < width / 2)


def sums_by_gap(y, *columns):
    """Return the least sum of squares with a step in each gap of x."""
    designs = (np.column_stack([x <= j, x > j, *columns]) * 1.0 for j in x[:-1])
    return np.array([np.linalg.lstsq(one, y, rcond=None)[1][0] for one in designs])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "p0"), [("step", None), (step, None), (step, [1, 2, 80])]
)
def test_the_edge_and_its_interval_are_those_of_trying_every_gap(model, p0, seed):
    y = np.random.default_rng(seed).normal(step(x, 1, 3, 40.5))
    fit, sums = OVORegressor(model, 0, p0=p0).fit(X, y), sums_by_gap(y)
    assert fit.params_[2] == pytest.approx(sums.argmin() + 0.5, abs=1e-4)
    assert not fit.notes_.keys() & {"not_identified", "not_converged"}
    for level in (0.8, 0.95):
        # Hansen's critical value is 7.35 at 95%.
        limit = -2 * np.log(1 - np.sqrt(level))
        limit *= (t.ppf((1 + level) / 2, 98) / norm.ppf((1 + level) / 2)) ** 2
        (gaps,) = np.nonzero(sums - sums.min() <= limit * sums.min() / 98)
        assert_allclose(fit.conf_int(level)[2], [gaps[0], gaps[-1] + 1], atol=1e-3)


def test_the_slope_follows_the_edge():
    y = np.random.default_rng(0).normal(step(x, 0, 3, 55.5) + 0.1 * x)
    fit, sums = OVORegressor("step + linear", 0).fit(X, y), sums_by_gap(y, x)
    assert fit.param_names_ == ["amplitude", "edge", "slope", "offset"]
    assert np.sum((y - fit.predict(X)) ** 2) == pytest.approx(sums.min())


@pytest.mark.parametrize(
    ("model", "rows"), [("step", 600), (step, 600), ("logistic", 600), (step, 30_000)]
)
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_tall_step_leaves_no_row_on_the_wrong_side(model, rows, origin):
    rng, x = np.random.default_rng(0), origin + np.arange(rows)
    last = rng.integers(0.2 * rows, 0.8 * rows)
    y, bad = rng.normal(step(x, 3, 11, x[last] + 0.5), 0.2), rng.random(rows) < 0.05
    bad[last - 1 : last + 3] = False
    fit = OVORegressor(model).fit(x[:, None], y + 30 * bad)
    assert_array_equal(fit.outlier_mask_, bad)
    assert x[last] < fit.params_[2] < x[last + 1]


def test_the_band_holds_both_levels_where_the_edge_may_lie():
    y = np.random.default_rng(0).normal(step(x, 0, 8, 40.5), 0.5)
    fit = pickle.loads(pickle.dumps(OVORegressor(step).fit(X, y)))
    lower, upper = fit.predict_interval([[39], [40.3], [40.7], [42]], kind="confidence")
    assert_array_equal(lower < 1, [True, True, True, False])
    assert_array_equal(upper > 7, [False, True, True, True])
    assert_allclose(fit.derive(lambda edge: edge / 10)[2:4], [4.0, 4.1])
    assert_allclose(curve_fit("step", x, y)[1], fit.covariance_, atol=1e-7)


def test_without_a_step_the_edge_is_not_reported_as_known():
    y = np.tile([0.0, 1, -1, 0.5, -0.5], 20) + 1e-3 * np.sin(x)
    built_in, own = (OVORegressor(model).fit(X, y) for model in ("step", step))
    assert "no_response" in built_in.notes_
    assert_allclose(built_in.conf_int()[2], [0, 99], atol=1e-6)
    assert np.isnan(own.stderr_[2])


def test_a_pulse_by_its_center_and_width():
    y = np.random.default_rng(0).normal(pulse(x, 1, 2, 45.5, 30), 0.1)
    fit = OVORegressor(pulse, 0).fit(X, y)
    assert_allclose(fit.predict(X), pulse(x, 1, 2, 45.5, 30), atol=0.1)


@pytest.mark.parametrize("model", ["step", step])
def test_a_shared_edge_is_the_best_for_all_groups(model):
    table = pd.DataFrame({"x": np.tile(x, 3), "group": np.repeat([0, 1, 2], 100)})
    y = np.random.default_rng(0).normal(step(table.x, 0, 1.2, 40.5))
    template = OVORegressor(model, 0, noise="constant")
    fits = fit_groups(template, table[["x"]], y, table.group, shared=["edge"])
    best = sum(map(sums_by_gap, y.reshape(3, -1))).argmin() + 0.5
    frame = fits.to_frame()
    assert_allclose(frame.edge, best, atol=1e-4)
    assert ((frame.edge_lower < best) & (best < frame.edge_upper)).all()


@pytest.mark.parametrize("model", ["hill", "hill5", "logistic", "step"])
@pytest.mark.parametrize("noise", [1e-6, 0.01])
def test_a_perfect_step_in_tiny_noise_is_not_fitted_flat(model, noise):
    dose = np.repeat(np.geomspace(0.1, 10, 10), 3)
    curve = step(dose, 0.0, 100.0, 3)
    y = np.random.default_rng(0).normal(curve, noise)
    fit = OVORegressor(model).fit(dose[:, None], y)
    assert_allclose(fit.predict(dose[:, None]), curve, atol=0.1)


def test_a_run_of_one_code_is_no_plateau():
    dose = np.geomspace(0.01, 100, 20)
    y = np.random.default_rng(0).normal(1 / (1 + dose), 0.01)
    y[-4:] = -9999
    fit = OVORegressor("hill").fit(dose[:, None], y)
    assert_array_equal(fit.outlier_mask_, y < -1)


def test_a_series_with_a_trend_a_season_spikes_and_a_shift():
    rng = np.random.default_rng(0)
    curve = step(x, 0, 2, 60.5) + np.sin(2 * np.pi * x / 12) + 0.02 * x
    bad = x % 13 == 4
    y = rng.normal(curve, 0.15) + bad * rng.uniform(3, 6, 100)
    fit = OVORegressor("step + sine + linear").fit(X, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.predict(X), curve, atol=0.2)
