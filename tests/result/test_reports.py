"""Intervals of parameters, notes on curves, inverse prediction and p-values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from simulate import plane
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skovo import OVORegressor

DOSES = np.repeat(10 / 3.0 ** np.arange(8), 2)
EVEN = np.linspace(0, 10, 30)


def hill(x, bottom, top, ec50, slope):
    return bottom + (top - bottom) / (1 + (ec50 / x) ** slope)


def fitted(curve, model="hill", x=DOSES, noise=0.05, seed=0, **settings):
    y = np.random.default_rng(seed).normal(curve, noise, len(x))
    return OVORegressor(model, **settings).fit(x[:, None], y)


@pytest.mark.parametrize("model", ["hill", hill])
def test_an_end_is_where_the_least_sum_of_squares_has_risen_by_t_squared(model):
    y = np.random.default_rng(0).normal(hill(DOSES, 0, 1, 0.6, 1), 0.05)
    fit = OVORegressor(model, n_outliers=0).fit(DOSES[:, None], y)
    rss, ends = np.sum((fit.predict(DOSES[:, None]) - y) ** 2), fit.conf_int(0.9)
    for (j, _), end in np.ndenumerate(ends):
        held = optimize.least_squares(
            lambda p, j=j, end=end: hill(DOSES, *np.insert(p, j, end)) - y,
            np.delete(fit.params_, j),
        )
        distance = np.sqrt(2 * held.cost - rss) / fit.scale_
        assert distance == pytest.approx(stats.t.ppf(0.95, 12), rel=0.01)
    assert 0 < fit.params_[2] - ends[2, 0] < 0.7 * (ends[2, 1] - fit.params_[2])


def test_the_interval_of_km_covers():
    truth = DOSES / (3 + DOSES)
    fits = [fitted(truth, "michaelis_menten", seed=s, n_starts=1) for s in range(150)]
    low, high = np.array([fit.conf_int()[1] for fit in fits]).T
    assert low.min() > 0
    assert 0.91 <= np.mean((low < 3) & (high > 3)) <= 0.99


def test_ends_that_the_data_leave_open():
    ends = fitted(hill(DOSES, 0, 3, 30, 1)).conf_int()
    assert_array_equal(np.isinf(ends[:3]), [[0, 0], [0, 1], [0, 1]])
    ends = fitted(1.0, bounds={"bottom": (0, 0)}).conf_int()
    assert_array_equal(ends[0], [0, 0])
    step = fitted(hill(DOSES, 0, 1, 0.6, 30)).conf_int()
    assert 1 < step[3, 0] < step[3, 1] == np.inf


def test_on_many_rows_and_for_a_line_the_intervals_are_the_textbook_ones():
    x = np.linspace(0, 10, 20_000)
    peak = fitted(np.exp(-0.5 * ((x - 3) / 0.02) ** 2), "gaussian", x, noise=0.01)
    for fit in (peak, OVORegressor().fit(*plane(rows=3000)[:2])):
        reach = (fit.conf_int() - fit.params_[:, None]) / fit.stderr_[:, None]
        assert_allclose(reach, [[-1.96, 1.96]] * len(reach), rtol=0.02)


def test_the_summary_has_numbers_and_only_the_digits_that_count():
    fit = fitted(hill(DOSES, 1000, 9000, 0.3, 1), noise=200)
    frame = fit.summary().to_frame()
    assert list(frame.index) == fit.param_names_
    assert_array_equal(frame, np.c_[fit.params_, fit.stderr_, fit.conf_int()])
    for row, numbers in zip(fit.summary().table, frame.to_numpy(), strict=True):
        assert_allclose(np.array(row[1:5], float), numbers, atol=numbers[1] / 10)
        assert len(row[2].replace(".", "").strip("0")) <= 2
        assert len(row[1].replace(".", "").strip("0")) <= 4


def test_the_summary_keeps_two_digits_of_an_uncertain_number():
    x = np.arange(4.0)
    y = 128 + 5000 * np.array([1, -1, -1, 1])
    summary = OVORegressor(n_outliers=0).fit(x[:, None], y).summary()
    assert summary.table[0][1] == "130"


@pytest.mark.parametrize("copies", [3, 200])
def test_rows_outside_the_domain_are_not_flagged_silently(copies):
    dose = np.repeat(np.geomspace(0.5, 200, 10), copies)
    with pytest.warns(UserWarning, match="undefined at rows 0, 1, 2,.*'logistic'"):
        fit = fitted(1 + 12 * dose / (8 + dose), x=np.log10(dose), noise=0.25, seed=7)
    assert fit.outlier_mask_[dose < 1].all()
    assert "undefined" in fit.notes_


def test_the_summary_takes_the_names_of_a_pipeline():
    X, y, _ = plane(features=1)
    X = pd.DataFrame(X, columns=["t"])
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), OVORegressor())
    names = pipeline.fit(X, y)[:-1].get_feature_names_out()
    given = pipeline[-1].summary(feature_names=names)
    passed_on = pipeline.set_output(transform="pandas").fit(X, y)[-1].summary()
    for summary in (given, passed_on):
        assert list(summary.to_frame().index) == ["intercept", "t", "t^2"]
    with pytest.raises(ValueError, match="each of the 2 columns"):
        pipeline[-1].summary(feature_names=["t"])


@pytest.mark.parametrize(
    ("model", "x", "curve", "code"),
    [
        ("hill", DOSES, 1.0, "no_response"),
        ("gaussian", EVEN, 1.0, "no_response"),
        ("sine", EVEN, 1.0, "no_response"),
        ("hill", DOSES, hill(DOSES, 0, 3, 30, 1.2), "beyond_range"),
        ("hill", DOSES, hill(DOSES, 0, 3, 0.002, 1), "beyond_range"),
        ("michaelis_menten", DOSES, 4 * DOSES / (30 + DOSES), "beyond_range"),
        ("exponential", EVEN, 5 * np.exp(-0.05 * EVEN), "beyond_range"),
        ("gaussian", EVEN, 3 * np.exp(-((EVEN - 11) ** 2) / 20), "beyond_range"),
        ("hill", DOSES, hill(DOSES, 0, 2, 0.6, 30), "too_steep"),
        ("exponential", EVEN, 3 * np.exp(-30 * EVEN), "rests_on_one_row"),
        ("hill", DOSES, hill(DOSES, 0, 1, 0.2, 1.2), None),
        ("gaussian", EVEN, np.exp(-((EVEN - 4) ** 2) / 2), None),
        ("gompertz", EVEN, np.exp(-np.exp(4 - EVEN)), None),
    ],
)
def test_notes_name_what_the_data_cannot_show(model, x, curve, code):
    notes = [fitted(curve, model, x, seed=seed).notes_ for seed in range(6)]
    assert sum(code in found if code else not found for found in notes) >= 5


@pytest.mark.parametrize("slope", [1, -1])
def test_invert_finds_where_the_curve_and_its_band_reach_y(slope):
    fit = fitted(hill(DOSES, 0, 1, 0.2, slope), noise=0.02)
    bottom, top, ec50, slope = fit.params_
    levels = bottom + (top - bottom) * np.array([0.5, 0.9, 0.999, 1.2, np.nan])
    x, lower, upper = fit.invert(levels, kind="confidence")
    assert_allclose(x[:3], ec50 * np.array([1, 9, 999]) ** (1 / slope))
    assert np.isnan([x[3:], lower[3:], upper[3:]]).all()
    assert upper[2] == np.inf if slope > 0 else lower[2] == 0
    ends = np.c_[[lower[1], upper[1]]]
    band = np.array(fit.predict_interval(ends, kind="confidence"))
    assert_allclose(np.diag(band[::-1] if slope > 0 else band), levels[1])
    assert np.ndim(fit.invert(0.5)[0]) == 0


def test_invert_of_a_line_is_fiellers_interval():
    fit = fitted(1 + 2 * EVEN, "linear", EVEN, noise=1)
    (a, b), v, t2 = fit.params_, fit.covariance_, stats.t.ppf(0.975, 28) ** 2
    a -= 30
    roots = np.roots(
        [b * b - t2 * v[1, 1], 2 * (a * b - t2 * v[0, 1]), a * a - t2 * v[0, 0]]
    )
    assert_allclose(fit.invert(30, kind="confidence"), [-a / b, *np.sort(roots)])


def test_invert_needs_one_monotone_variable():
    with pytest.raises(ValueError, match="not monotone"):
        fitted(np.exp(-((EVEN - 4) ** 2)), "gaussian", EVEN).invert(0.5)
    with pytest.raises(ValueError, match="one variable"):
        OVORegressor().fit(*plane()[:2]).invert(0.5)


def test_pvalues_agree_with_the_prediction_interval():
    X, y, _ = plane()
    weights = np.linspace(0, 2, len(y))
    fit = OVORegressor().fit(X, y, weights)
    lower, _ = fit.predict_interval(X, confidence=0.9, sample_weight=weights)
    assert_allclose(fit.outlier_pvalues(X, lower, weights), [np.nan] + [0.1] * 59)


def test_pvalues_and_invert_are_calibrated_under_uneven_noise():
    x, alarms, covered = np.linspace(1, 20, 60), [], []
    for seed in range(60):
        fit = fitted(3 * x, "linear", x, 0.2 * x, seed)
        fresh = np.random.default_rng([seed, 1]).normal(3 * x, 0.2 * x)
        alarms.append(fit.outlier_pvalues(x[:, None], fresh) < 0.05)
        exact, read = fit.invert(3 * x, kind="confidence"), fit.invert(fresh)
        covered.append([(low < x) & (x < high) for _, low, high in (exact, read)])
    assert_allclose(
        np.mean(alarms, axis=0).reshape(2, -1).mean(axis=1), 0.05, atol=0.02
    )
    assert_allclose(np.mean(covered, axis=(0, 2)), 0.95, atol=0.04)


@pytest.mark.parametrize(("model", "offset"), [("exponential", 700), ("sine", 2000)])
def test_the_interval_of_a_rate_or_period_ignores_the_origin_of_x(model, offset):
    curve = np.sin(2 * EVEN) if model == "sine" else np.exp(-0.3 * EVEN)
    near, far = (fitted(curve, model, EVEN + start) for start in (0, offset))
    assert_allclose(far.conf_int()[1], near.conf_int()[1], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Too few rows")
def test_notes_use_the_users_names_and_count_every_parameter():
    rng = np.random.default_rng(0)
    fit = OVORegressor().fit(np.eye(2)[np.arange(30) % 2], rng.normal(size=30))
    notes = " ".join(fit.summary(feature_names=["clay", "sand"]).notes)
    assert "identify intercept, clay, sand" in notes
    wide = OVORegressor().fit(rng.normal(size=(20, 50)), rng.normal(size=20))
    assert "20 rows for 51 parameters" in wide.notes_["too_few_rows"]


def test_a_phase_that_may_be_anything_spans_one_turn():
    t = 1.7e9 + 60 * np.arange(200.0)
    y = np.random.default_rng(0).normal(5 * np.sin(2 * np.pi * t / 3600), 1)
    assert list(OVORegressor("sine").fit(t[:, None], y).conf_int()[2]) == [
        -np.pi,
        np.pi,
    ]
