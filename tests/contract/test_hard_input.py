"""Hard but ordinary input gets the right fit, with no warning unless one is due."""

import math
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulate import decay, decay_data, lstsq, plane
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skovo import OVORegressor, curve_fit, outlier_path

pytestmark = pytest.mark.filterwarnings("error")


def line(x, intercept, slope):
    return intercept + slope * x


LINES = pytest.mark.parametrize("model", ["linear", line])


def flagged(fit):
    return np.flatnonzero(fit.outlier_mask_).tolist()


@pytest.mark.parametrize(
    "model", ["linear", line, "exponential", "logistic", "gaussian", "hill"]
)
@pytest.mark.parametrize("level", [7.0, 0.0])
def test_constant_y(model, level):
    X = np.linspace(1, 9, 50)[:, None]
    fit = OVORegressor(model).fit(X, np.full(50, level))
    assert flagged(fit) == []
    assert_allclose(fit.predict(X), level, atol=1e-9)


@LINES
@pytest.mark.parametrize("n_outliers", ["auto", 1])
def test_exact_line_with_one_outlier(model, n_outliers):
    x = np.arange(1.0, 13)
    fit = OVORegressor(model, n_outliers).fit(x[:, None], np.append(3 * x[:-1], 500))
    assert flagged(fit) == [11]
    assert_allclose(fit.params_, [0, 3], atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rows", [30, 5000])
def test_rounding_error_is_never_an_outlier(rows, dtype):
    X = np.random.default_rng(0).lognormal(0, 2, (rows, 2))
    assert flagged(OVORegressor().fit(X, (0.1 + X @ [0.7, 1 / 3]).astype(dtype))) == []
    x = np.linspace(0, 20, rows)
    fit = OVORegressor(lambda x, a, b: a * np.exp(b * x)).fit(
        x[:, None], (0.3 * np.exp(x)).astype(dtype)
    )
    assert flagged(fit) == []


@LINES
def test_ratings_that_are_mostly_one_value_are_data(model):
    rng = np.random.default_rng(0)
    y = np.append(np.ones(60), rng.integers(2, 6, 40))
    fit = OVORegressor(model).fit(X := rng.normal(size=(100, 1)), y)
    assert flagged(fit) == []
    assert_allclose(fit.params_, lstsq(X, y), atol=1e-6)
    assert np.isfinite([*fit.stderr_, fit.scale_, fit.score(X, y)]).all()


@LINES
@pytest.mark.parametrize("bad", [[], [4, 20]])
def test_time_stamps(model, bad):
    x = 1.7e12 + 1000.0 * np.arange(30)
    truth = 0.004 * (x - x[0])
    fit = OVORegressor(model).fit(x[:, None], truth + 50 * np.isin(np.arange(30), bad))
    assert flagged(fit) == bad
    assert fit.params_[1] == pytest.approx(0.004, rel=1e-6)
    assert_allclose(fit.predict(x[:, None]), truth, atol=1e-4)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_powers_of_calendar_years(degree):
    years, rng = np.arange(1980.0, 2025), np.random.default_rng(0)
    y = ((years - 2000) / 10) ** degree + rng.uniform(-0.1, 0.1, 45)
    clean = ~np.isin(np.arange(45), [7, 30])
    X = years[:, None] ** np.arange(1, degree + 1)
    fit = OVORegressor().fit(X, y + 5 * ~clean)
    expected = np.polynomial.Polynomial.fit(years[clean], y[clean], degree)(years)
    assert flagged(fit) == [7, 30]
    assert_allclose(fit.predict(X), expected, atol=1e-5)
    assert np.ptp(fit.predict_interval(X, kind="confidence"), axis=0).max() < 0.2


@pytest.mark.parametrize("model", ["linear", "exponential", decay])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("n_outliers", ["auto", 8])
def test_units_of_y(model, unit, n_outliers):
    x, y, _ = decay_data()
    plain, scaled = (
        OVORegressor(model, n_outliers).fit(x[:, None], y * u) for u in (1, unit)
    )
    factors = unit if model == "linear" else np.array([unit, 1, unit])
    assert flagged(scaled) == flagged(plain)
    assert_allclose(scaled.params_, plain.params_ * factors, rtol=1e-6)
    assert_allclose(scaled.stderr_, plain.stderr_ * factors, rtol=1e-4)


@pytest.mark.parametrize("p0", [None, [0, 0, 0]])
def test_tiny_parameter_next_to_its_bound(p0):
    x, y, bad = decay_data()
    fit = OVORegressor(decay, p0=p0, bounds=(0, np.inf)).fit(x[:, None] * 4e11, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert fit.params_[1] == pytest.approx(2e-12, rel=0.03, abs=0)


def test_narrow_peak_at_a_time_stamp():
    def peak(x, height, center, width):
        return height * np.exp(-(((x - center) / width) ** 2))

    x = 1.7e9 + np.arange(80.0)
    y = peak(x, 3, 1.7e9 + 40, 9) + np.random.default_rng(0).uniform(-0.03, 0.03, 80)
    y[::10] += 2
    for fit in (OVORegressor(peak, p0=[1, 1.7e9 + 30, 5]), OVORegressor("gaussian")):
        assert flagged(fit.fit(x[:, None], y)) == list(range(0, 80, 10))
        assert fit.params_[1] == pytest.approx(1.7e9 + 40, abs=0.1)


@LINES
@pytest.mark.parametrize("sentinel", [-9999, 1e30, 1e300])
@pytest.mark.parametrize("n_outliers", ["auto", 3])
def test_sentinels(model, sentinel, n_outliers):
    X, y, _ = plane(rows=40, features=1, bad=0)
    y[0], X[1], y[2] = sentinel, max(sentinel, 1e20), y[2] + 1
    fit = OVORegressor(model, n_outliers).fit(X, y)
    assert flagged(fit) == [0, 1, 2]
    assert_allclose(fit.params_, lstsq(X[3:], y[3:]), rtol=1e-6)


def test_sentinel_in_a_feature_that_barely_matters():
    X, y, _ = plane(features=3, bad=0)
    y -= X[:, 2]
    X[5, 2] = 1e20
    assert flagged(OVORegressor().fit(X, y)) == [5]


@pytest.mark.parametrize("model", ["exponential", decay])
def test_sentinels_on_a_curve(model):
    x, y, _ = decay_data(bad=0)
    y[3], x[5], x[9], y[20] = 1e30, 1e20, -9999, y[20] + 0.5
    fit = OVORegressor(model).fit(x[:, None], y)
    assert flagged(fit) == [3, 5, 9, 20]
    assert_allclose(fit.params_, [5, 0.8, 1], rtol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_narrow_types_are_widened_before_the_function_sees_them(dtype):
    x = np.arange(1, 31)
    y = 2e-9 * x.astype(float) ** 9 + np.random.default_rng(0).uniform(-1, 1, 30)
    narrow, wide = (
        OVORegressor(lambda x, a: a * x**9).fit(x[:, None].astype(t), y)
        for t in (dtype, float)
    )
    assert narrow.params_ == wide.params_ == pytest.approx(2e-9, rel=1e-4, abs=0)
    assert_array_equal(
        narrow.predict(x[:, None].astype(dtype)), wide.predict(x[:, None])
    )
    assert curve_fit(lambda x, a: a * x**9, x.astype(dtype), y)[0] == wide.params_


@pytest.mark.parametrize(
    "convert",
    [
        lambda X, y: (X.tolist(), y.tolist()),
        lambda X, y: (
            pd.DataFrame(X).astype({0: "Float64", 1: "Int64", 2: "boolean"}),
            pd.Series(y, dtype="Float64"),
        ),
        lambda X, y: (pd.DataFrame(X).astype({2: bool}), pd.Series(y)),
        lambda X, y: (pl.DataFrame(X).cast({"column_2": pl.Boolean}), pl.Series(y)),
        lambda X, y: (np.asfortranarray(X), y),
    ],
)
def test_containers(convert):
    X, y, _ = plane(features=3)
    X[:, 1], X[:, 2] = np.round(10 * X[:, 1]), X[:, 2] > 0
    assert_allclose(
        OVORegressor().fit(*convert(X, y)).params_, OVORegressor().fit(X, y).params_
    )


@LINES
def test_read_only_inputs(model):
    X, y, bad = plane(features=1)
    weights = np.linspace(1, 2, 60)
    for array in (X, y, weights):
        array.flags.writeable = False
    assert_array_equal(OVORegressor(model).fit(X, y, weights).outlier_mask_, bad)


@pytest.mark.parametrize("levels", [5, 15, 60])
@pytest.mark.parametrize("trimming", ["auto", "exact", "generous"])
def test_each_category_follows_its_own_majority(levels, trimming):
    rng = np.random.default_rng(levels)
    labels, means = np.repeat(np.arange(levels), 4), rng.normal(0, 10, levels)
    bad = (np.arange(4 * levels) % 4 == 1) & (labels % 2 == 0)
    y = (
        means[labels]
        + rng.normal(0, 0.1, 4 * levels)
        + bad * rng.uniform(5, 50, 4 * levels)
    )
    count = {"auto": "auto", "exact": int(bad.sum()), "generous": levels}[trimming]
    pipeline = make_pipeline(OneHotEncoder(), OVORegressor(n_outliers=count)).fit(
        labels[:, None], y
    )
    assert pipeline[-1].outlier_mask_[bad].all()
    assert set(labels[pipeline[-1].inlier_mask_]) == set(labels)
    assert_allclose(pipeline.predict(np.arange(levels)[:, None]), means, atol=0.35)


def test_a_rare_category_among_many_rows():
    X, y, bad = plane(rows=20_000, bad=2000)
    rare = np.isin(np.arange(20_000), [1, 7001, 7002, 7003])
    fit = OVORegressor().fit(np.column_stack([X, rare]), y + 40 * rare)
    assert_array_equal(fit.outlier_mask_, bad)
    assert fit.coef_[2] == pytest.approx(40, abs=0.2)


def test_zero_and_duplicate_columns_get_the_shortest_solution():
    X, y, bad = plane()
    wide = np.column_stack([X, np.zeros(60), 3 * X[:, 0] + 1])
    fit = OVORegressor().fit(wide, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(
        fit.coef_, LinearRegression().fit(wide[~bad], y[~bad]).coef_, atol=1e-10
    )
    assert np.isnan(fit.stderr_).tolist() == [True, True, False, True, True]


@LINES
def test_all_x_equal(model):
    _, y, bad = plane(features=0)
    fit = OVORegressor(model).fit(np.full((60, 1), 3.0), y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert fit.predict([[3.0]]) == pytest.approx(y[~bad].mean())
    assert np.isnan(fit.stderr_[1])


def test_nothing_to_estimate():
    fit = OVORegressor(fit_intercept=False).fit(
        np.zeros((20, 2)), np.linspace(-1, 1, 20)
    )
    assert fit.coef_.tolist() == [0, 0]


@LINES
def test_many_duplicate_rows(model):
    X, y, bad = plane(rows=20, features=1, bad=3)
    fit = OVORegressor(model).fit(np.repeat(X, 10, axis=0), np.repeat(y, 10))
    assert_array_equal(fit.outlier_mask_, np.repeat(bad, 10))


@pytest.mark.parametrize("rows", [1, 3, 5])
def test_no_more_rows_than_parameters(rows):
    X, y, _ = plane(rows, features=4, bad=0)
    with pytest.warns(UserWarning, match="Too few rows"):
        fit = OVORegressor().fit(X, y)
    assert flagged(fit) == []
    assert_allclose(fit.coef_, LinearRegression().fit(X, y).coef_, atol=1e-10)
    assert "No degrees of freedom" in str(fit.summary())


@pytest.mark.parametrize("model", ["logistic", "exponential"])
def test_no_more_rows_than_parameters_of_a_curve(model):
    with pytest.warns(UserWarning, match="Too few rows"):
        fit = OVORegressor(model).fit([[1.0], [2.0]], [3.0, 4.0])
    assert_allclose(fit.predict([[1.0], [2.0]]), [3, 4])


@LINES
@pytest.mark.parametrize("rows", [3, 4, 5, 6])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_few_rows(model, rows, noise):
    x = np.arange(rows, dtype=float)
    y = 1 + 2 * x + np.random.default_rng(rows).normal(0, noise, rows)
    with pytest.warns(UserWarning, match="Too few") if rows == 3 else nullcontext():
        fit = OVORegressor(model).fit(x[:, None], y)
    assert_allclose(fit.params_, lstsq(x, y), atol=1e-7)
    assert np.isfinite([*fit.stderr_, fit.scale_]).all()


@pytest.mark.parametrize("p0", [None, [1, -5], [1, 50]])
@pytest.mark.parametrize("log", [np.log, np.vectorize(math.log)])
def test_model_that_is_undefined_for_some_parameters(p0, log):
    x = np.linspace(0.5, 10, 40)
    y = 2 * np.log(x - 0.3) + np.random.default_rng(0).uniform(-0.03, 0.03, 40)
    y[[8, 25]] += 3
    fit = OVORegressor(lambda x, a, c: a * log(x - c), p0=p0).fit(x[:, None], y)
    assert flagged(fit) == [8, 25]
    assert_allclose(fit.params_, [2, 0.3], atol=0.01)


@pytest.mark.parametrize("n_starts", [1, "auto"])
def test_start_on_a_bound_and_no_call_outside(n_starts):
    def guarded(x, height, rate, floor):
        assert np.all((height >= 2) & (rate >= 0.1) & (rate <= 3) & (floor <= 2))
        return decay(x, float(height), rate, floor)

    x, y, bad = decay_data()
    bounds = ([2, 0.1, -np.inf], [np.inf, 3, 2])
    fit = OVORegressor(guarded, p0=[2, 0.1, 2], bounds=bounds, n_starts=n_starts)
    assert_array_equal(fit.fit(x[:, None], y).outlier_mask_, bad)


def test_function_that_changes_x_in_place():
    def careless(x, height, rate, floor):
        x *= -rate
        return height * np.exp(x) + floor

    x, y, _ = decay_data()
    X = x[:, None].copy()
    fit = OVORegressor(careless).fit(X, y)
    fit.predict_interval(X)
    assert_array_equal(X[:, 0], x)
    assert_allclose(fit.params_, OVORegressor(decay).fit(X, y).params_, rtol=1e-7)


@pytest.mark.parametrize("model", ["linear", "exponential"])
@pytest.mark.parametrize("n_outliers", ["auto", 0.2])
def test_weights(model, n_outliers):
    x, y, _ = decay_data()
    X, weights = x[:, None], np.where(np.arange(50) % 5, np.linspace(1, 2, 50), 0.0)
    used = weights > 0
    fit = OVORegressor(model, n_outliers).fit(X, np.where(used, y, 1e9), weights)
    dropped = OVORegressor(model, n_outliers).fit(X[used], y[used], 1e6 * weights[used])
    assert not fit.outlier_mask_[~used].any()
    assert_array_equal(fit.outlier_mask_[used], dropped.outlier_mask_)
    assert fit.order_ == dropped.order_
    assert_allclose(fit.predict_interval(X), dropped.predict_interval(X), rtol=1e-6)
    path = outlier_path(fit, X, y, [8], sample_weight=weights)
    assert path.outlier_masks[0, used].sum() == path.outlier_masks.sum() == 8


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_categories_beside_a_number_with_an_offset(offset, seed):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(40), 4)
    X = np.column_stack([np.eye(40)[labels], rng.normal(size=160)])
    truth = offset + X @ rng.normal(0, 5, 41)
    bad = (np.arange(160) % 4 == 0) & (rng.random(160) < 0.5)
    fit = OVORegressor().fit(X, truth + rng.normal(0, 0.1, 160) + 20 * bad)
    assert_allclose(fit.predict(X), truth, atol=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_exponential_in_calendar_years(seed):
    years = np.arange(2000.0, 2025)
    truth = decay(years - 2000, 100, 0.25, 5)
    y = (
        truth
        + np.random.default_rng(seed).uniform(-0.5, 0.5, 25)
        + 30 * (years == 2010)
    )
    fit = OVORegressor("exponential").fit(years[:, None], y)
    assert_allclose(fit.predict(years[:, None]), truth, atol=0.5)
    assert np.isfinite(fit.stderr_).all()
    with pytest.raises(ValueError, match="Subtract the first x"):
        fit.fit(years[:, None] + 1.7e9, y)


def test_function_that_refuses_far_parameters():
    def bounded(x, height, rate, floor):
        if not 0.3 < rate < 2:
            raise ValueError("rate is outside the table")
        return decay(x, height, rate, floor)

    x, y, bad = decay_data()
    assert_array_equal(OVORegressor(bounded).fit(x[:, None], y).outlier_mask_, bad)
    with pytest.warns(ConvergenceWarning, match="stopped where the model fails"):
        OVORegressor(bounded).fit(x[:, None] * 5, y)
    with pytest.raises(ValueError, match="outside the table"):
        OVORegressor(bounded, p0=[5, 3, 1]).fit(x[:, None], y)


@pytest.mark.parametrize(
    ("rows", "width", "sentinels"), [(4000, 0.03, 0), (100, 0.6, 35)]
)
def test_narrow_peak_or_many_sentinels(rows, width, sentinels):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, rows)
    y = 5 * np.exp(-0.5 * ((x - 5) / width) ** 2) + 1 + rng.normal(0, 0.05, rows)
    y[:sentinels] = -9999
    fit = OVORegressor("gaussian").fit(x[:, None], y)
    assert_allclose(fit.params_, [5, 5, width, 1], rtol=0.03)


def test_three_levels_of_y_are_data():
    y = np.repeat([2.0, 3, 4], [50, 99, 51])
    X = np.random.default_rng(0).normal(size=(200, 1))
    assert flagged(OVORegressor().fit(X, y)) == []


def test_an_exact_fit_with_many_flags_warns():
    X, _, bad = plane(rows=40, bad=14)
    y = X.sum(axis=1) + bad * np.linspace(2, 5, 40)
    with pytest.warns(UserWarning, match="fit exactly"):
        assert flagged(OVORegressor().fit(X, y)) == list(range(14))


def test_bounds_with_fewer_rows_than_features():
    X = np.random.default_rng(0).uniform(size=(2, 3))
    y = X @ [0.5, 1, 0.25]
    with pytest.warns(UserWarning, match="Too few rows"):
        fit = OVORegressor(bounds=(0, 1.5), fit_intercept=False).fit(X, y)
    assert_allclose(fit.predict(X), y)
    assert ((fit.coef_ >= 0) & (fit.coef_ <= 1.5)).all()
