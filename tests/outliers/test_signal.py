"""Simulated data of the kinds on which a robust fit can mistake signal for outliers."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from simulate import lstsq, plane
from sklearn.linear_model import HuberRegressor

from skovo import OVORegressor, curve_fit


def hill(x, bottom, top, ec50, slope):
    return bottom + (top - bottom) / (1 + (ec50 / x) ** slope)


def flagged(fit):
    return np.flatnonzero(fit.outlier_mask_).tolist()


def fit_hill(dose, y, **settings):
    return OVORegressor("hill", **settings).fit(dose[:, None], y)


def test_a_screen_keeps_its_responses_and_no_curve_runs_away():
    dose, heavily_trimmed = 40 / 2.0 ** np.arange(16)[::-1], []
    between = np.geomspace(dose[0], dose[-1], 60)[:, None]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        truth = hill(dose, 0, 1, 10 ** rng.uniform(-1, 3), -rng.uniform(1, 6))
        y = truth + 0.03 * rng.standard_t(5, 16)
        fit = fit_hill(dose, y)
        drawn = fit.predict(between)
        assert y.min() - 0.25 < drawn.min() <= drawn.max() < y.max() + 0.25
        assert drawn[-1] == pytest.approx(truth[-1], abs=0.25)
        heavily_trimmed.append(fit.n_outliers_ > 2)
    assert np.mean(heavily_trimmed) <= 0.02


@pytest.mark.parametrize("seed", range(8))
def test_a_response_at_the_top_dose_alone_is_kept(seed):
    dose = np.repeat(np.geomspace(1e-3, 1e3, 7), 4)
    y = hill(dose, 20, 100, 800, -2.5) + np.random.default_rng(seed).normal(0, 2, 28)
    fit = fit_hill(dose, y)
    assert not fit.outlier_mask_[-4:].any()
    assert fit.predict([[1e3]]) == pytest.approx(y[-4:].mean(), abs=1)


def test_a_lone_response_is_kept_with_a_note():
    dose = np.geomspace(0.01, 100, 12)
    y = np.append(np.random.default_rng(0).normal(1, 0.02, 11), 0.2)
    fit = fit_hill(dose, y)
    assert flagged(fit) == []
    assert "11" in fit.notes_["rests_on_one_row"]


@pytest.mark.parametrize("seed", range(5))
def test_dead_wells_lose_to_their_live_replicates(seed):
    dose = np.repeat(np.geomspace(1e-3, 1e3, 7), 10)
    y = hill(dose, 20, 100, 900, -2)
    y += np.random.default_rng(seed).normal(0, np.where(dose == 1e3, 6, 1.5))
    y[-2:] = 0
    assert flagged(fit_hill(dose, y)) == [68, 69]


@pytest.mark.parametrize("seed", range(5))
def test_replicates_that_miss_the_formula_together_stay(seed):
    dose = np.repeat(np.geomspace(1e-3, 1e5, 9), 4)
    levels = hill(dose, 0, 35, 0.1, -2) + hill(dose, 2, 65, 2e4, -3)
    y = levels + np.random.default_rng(seed).normal(0, 2, 36)
    y[5] -= 40
    fit = fit_hill(dose, y)
    assert flagged(fit) == [5]
    assert "misfit" in fit.notes_


def bell(x, height, center, width):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("width", [0.5, 2.5])
def test_a_histogram_with_empty_tails_gives_scipys_fit(width, weighted):
    x = np.arange(-11.75, 12, 0.5)
    for seed in range(5):
        sample = np.random.default_rng(seed).normal(0, width, 800)
        y = np.histogram(sample, 48, (-12, 12))[0]
        call = bell, x, y, [100, 0.1, 1], np.sqrt(y + 1) if weighted else None
        expected = scipy.optimize.curve_fit(*call)[0]
        assert_allclose(curve_fit(*call)[0], expected, rtol=1e-4, atol=1e-4)


def test_rounding_is_not_an_outlier():
    x = np.arange(20.0)
    y = (3 * x + 0.0013 * np.maximum(x - 12, 0) ** 1.5).round(2)
    assert flagged(OVORegressor().fit(x[:, None], y)) == []


def test_all_or_none_wells_are_data():
    dose = np.repeat(np.geomspace(0.01, 100, 9), 8)
    y = 100.0 * (np.random.default_rng(0).random(72) < hill(dose, 0, 1, 1, 1.2))
    assert flagged(fit_hill(dose, y)) == []


@pytest.mark.parametrize("share", [0.35, 0.45, 0.5, 0.65])
def test_zeros_are_no_reason_to_flag_the_rest(share):
    rng = np.random.default_rng(0)
    y = np.where(np.arange(200) < 200 * share, 0, rng.lognormal(3, 0.5, 200))
    assert OVORegressor().fit(rng.normal(size=(200, 1)), y).n_outliers_ <= 5


def test_a_spike_among_empty_bins_is_flagged():
    x = np.arange(-11.75, 12, 0.5)
    y = np.histogram(np.random.default_rng(0).normal(0, 1.5, 800), 48, (-12, 12))[0]
    y[5] = 40
    assert flagged(OVORegressor("gaussian").fit(x[:, None], y)) == [5]


def test_a_table_with_heavy_tails_predicts_as_well_as_huber():
    ratios = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.lognormal(0, 0.5, (1300, 4))
        mean = X.sum(axis=1) + 0.2 * X[:, 0] ** 2
        y = mean * (1 + 0.1 * rng.standard_t(4, 1300))
        ours, theirs = (
            np.abs(model.fit(X[:300], y[:300]).predict(X[300:]) - y[300:]).mean()
            for model in (OVORegressor(), HuberRegressor(max_iter=1000))
        )
        ratios.append(ours / theirs)
    assert np.mean(ratios) <= 1.03


def test_copies_of_a_row_are_not_replicates():
    X, y, bad = plane(rows=30, features=1, bad=3)
    rows = np.random.default_rng(0).integers(30, size=90)
    fit = OVORegressor().fit(X[rows], y[rows])
    assert fit.outlier_mask_.tolist() == bad[rows].tolist()
    assert_allclose(fit.params_, lstsq(X[rows][~bad[rows]], y[rows][~bad[rows]]))


def test_an_implicit_circle():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, 60)
    radii = rng.normal(5, 0.05, 60) + np.append(rng.uniform(1, 4, 12), np.zeros(48))
    points = np.column_stack([2 + radii * np.cos(angles), radii * np.sin(angles) - 1])
    fit = OVORegressor(lambda X, a, b, r: np.hypot(X[:, 0] - a, X[:, 1] - b) - r)
    assert flagged(fit.fit(points, np.zeros(60))) == list(range(12))
    assert_allclose(fit.params_, [2, -1, 5], atol=0.03)


def test_an_undecided_parameter_stops_at_a_limit():
    dose = np.repeat(np.geomspace(0.01, 100, 5), 3)
    y = np.where(dose > 2, 0.0, 1.0) + np.tile([-0.03, 0, 0.03], 5)
    y[6:9] += 0.01
    fit = fit_hill(dose, y)
    assert "decide slope" in fit.notes_["at_bound"]
    assert 1 < fit.params_[2] < 10
    assert abs(fit.params_[3]) < 10


@pytest.mark.parametrize(
    ("model", "formula", "params"),
    [
        ("hill", hill, [0, 1e4, 3e4, 1]),
        ("michaelis_menten", lambda x, top, km: top * x / (km + x), [1e4, 1e5]),
    ],
)
def test_a_decided_parameter_goes_beyond_the_limits(model, formula, params):
    x = np.geomspace(0.1, 100, 30)
    y = formula(x, *params) + np.random.default_rng(0).normal(0, 1e-6, 30)
    fit = OVORegressor(model).fit(x[:, None], y)
    assert_allclose(fit.params_, params, rtol=0.01, atol=1e-4)
    assert "at_bound" not in fit.notes_


def line(x, intercept, slope):
    return intercept + slope * x


def test_curve_fit_warns_of_many_flags_under_auto_only():
    X, y, _ = plane(rows=40, features=1, bad=12)
    with pytest.warns(UserWarning, match="12 of 40 rows are flagged"):
        info = curve_fit(line, X[:, 0], y, full_output=True)[2]
    assert "many_outliers" in info["notes"]
    info = curve_fit(line, X[:, 0], y, n_outliers=12, full_output=True)[2]
    assert "many_outliers" not in info["notes"]


@pytest.mark.filterwarnings("ignore:A close call")
def test_a_close_call_keeps_the_row_and_says_so():
    X, y, _ = plane(rows=30, features=1, bad=0)
    outcomes = []
    for shift in np.arange(0.2, 0.9, 0.01):
        moved = y + shift * (np.arange(30) == 7)
        info = curve_fit(line, X[:, 0], moved, full_output=True)[2]
        outcomes.append((info["outlier_mask"][7], "close_call" in info["notes"]))
        if outcomes[-1][1]:
            with pytest.warns(UserWarning, match="keeps row 7 "):
                curve_fit(line, X[:, 0], moved)
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {(False, False), (False, True), (True, False)}


@pytest.mark.parametrize("seed", range(3))
def test_wings_that_the_formula_misses_excuse_no_outlier_on_the_peak(seed):
    def bell(x, height, center, width):
        return height * np.exp(-(((x - center) / width) ** 2) / 2)

    rng, x = np.random.default_rng(seed), 1.2 * np.sinh(np.linspace(-3, 3, 35))
    y, bad = (1 + x**2 / 8) ** -4.5 * rng.normal(1, 0.01, 35), [2, 8, 14, 20, 26]
    y[bad] += rng.uniform(0.4, 1, 5)
    assert OVORegressor(bell, p0=[1, 0, 1]).fit(x[:, None], y).outlier_mask_[bad].all()
