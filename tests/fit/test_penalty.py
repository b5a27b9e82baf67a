"""The ridge penalty, against scikit-learn's `Ridge` and SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, minimize
from simulate import plane, with_ones
from sklearn.linear_model import BayesianRidge, HuberRegressor, Ridge
from sklearn.preprocessing import SplineTransformer

from skovo import OVORegressor, outlier_path


def collinear(rows=120, columns=90, bad=12, seed=0):
    """Return X, y with its first rows 30 deviations off, new X and its truth."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows + 500, 5)) @ rng.normal(size=(5, columns))
    X += 0.3 * rng.normal(size=X.shape)
    truth = X[:, :5].sum(axis=1)
    y = truth[:rows] + rng.normal(size=rows) + 30 * (np.arange(rows) < bad)
    return X[:rows], y, X[rows:], truth[rows:]


@settings(max_examples=25)
@given(
    shape=st.sampled_from([(30, 1), (30, 4), (12, 11), (8, 30)]),
    power=st.integers(-4, 8),
    is_weighted=st.booleans(),
    intercept=st.booleans(),
    seed=st.integers(0, 99),
)
def test_without_trimming_it_is_ridge(shape, power, is_weighted, intercept, seed):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=shape) + 2) * 10.0 ** rng.integers(-2, 3, shape[1])
    y = rng.normal(size=len(X)) + 5
    weights = rng.uniform(0.1, 50, len(y)) if is_weighted else None
    options = {"alpha": 10.0**power, "fit_intercept": intercept}
    fit = OVORegressor(n_outliers=0, **options).fit(X, y, weights)
    ridge = Ridge(solver="svd", **options).fit(X, y, weights)
    assert_allclose(fit.coef_, ridge.coef_, atol=1e-7 * np.abs(ridge.coef_).max())
    assert fit.intercept_ == pytest.approx(ridge.intercept_, abs=1e-6)
    assert fit.alpha_ == options["alpha"]


@pytest.mark.parametrize("columns", [90, 300])
@pytest.mark.parametrize("alpha", [10.0, "auto"])
def test_a_wide_table_gives_up_its_outliers(columns, alpha):
    X, y, new, truth = collinear(columns=columns)
    fit = OVORegressor(alpha=alpha).fit(X, y)
    assert_array_equal(np.flatnonzero(fit.outlier_mask_), np.arange(12))
    ridge = Ridge(fit.alpha_).fit(X[12:], y[12:])
    assert_allclose(fit.predict(new), ridge.predict(new), atol=1e-8)
    lower, upper = fit.predict_interval(new, kind="confidence")
    assert np.mean((lower < truth) & (truth < upper)) > 0.9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_auto_predicts_as_well_as_the_best_huber():
    X, y, new, truth = collinear()
    fits = [HuberRegressor(alpha=alpha) for alpha in (1, 10, 100, 1000)]
    own, *others = (
        np.abs(fit.fit(X, y).predict(new) - truth).mean()
        for fit in (OVORegressor(alpha="auto"), *fits)
    )
    assert own < min(others)


def test_auto_is_the_likeliest_penalty_and_can_be_given():
    X, y, *_ = collinear(columns=40)
    fit = OVORegressor(alpha="auto").fit(X, y)
    bayes = BayesianRidge().fit(X[12:], y[12:])
    assert 0.5 < fit.alpha_ / (bayes.lambda_ / bayes.alpha_) < 2
    assert_array_equal(OVORegressor(alpha=fit.alpha_).fit(X, y).params_, fit.params_)


def test_auto_follows_the_units():
    X, y, *_ = collinear(columns=20)
    fit = OVORegressor(alpha="auto").fit(X, y)
    scaled = OVORegressor(alpha="auto").fit(1e3 * X + 7, 1e-5 * y, np.full(120, 4.0))
    assert scaled.alpha_ == pytest.approx(4e6 * fit.alpha_)
    assert_allclose(scaled.coef_, 1e-8 * fit.coef_, rtol=1e-6)


def test_copies_of_rows_are_no_sign_of_a_lack_of_noise():
    X, y, *_ = collinear(rows=40, bad=0)
    estimator = OVORegressor(n_outliers=0, alpha="auto")
    once = estimator.fit(X, y).alpha_
    thrice = estimator.fit(np.tile(X, (3, 1)), np.tile(y, 3)).alpha_
    assert thrice == pytest.approx(3 * once)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alpha", [10.0, "auto"])
def test_a_sentinel_in_y(alpha):
    X, y, *_ = collinear(rows=50, bad=3)
    y[3] = 1e300
    fit = OVORegressor(alpha=alpha).fit(X, y)
    assert_array_equal(np.flatnonzero(fit.outlier_mask_), np.arange(4))


def test_auto_leaves_room_for_many_flags():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 150))
    y = X[:, :3].sum(axis=1) + 30 * (np.arange(100) < 20)
    flags = OVORegressor(alpha="auto").fit(X, y).outlier_mask_
    assert_array_equal(np.flatnonzero(flags), np.arange(20))


def test_a_bad_row_alone_in_its_category_is_found():
    rng = np.random.default_rng(0)
    levels = np.append(rng.integers(8, size=80), 8)
    y = rng.normal(size=9)[levels] + 0.3 * rng.normal(size=81)
    y[-1] += 100
    fit = OVORegressor(alpha="auto").fit(np.eye(9)[levels], y)
    assert_array_equal(np.flatnonzero(fit.outlier_mask_), [80])


@pytest.mark.parametrize("columns", [4, 60])
def test_bounds(columns):
    X, y, *_ = collinear(rows=50, columns=columns + 1, bad=5)
    lower = np.append(-np.inf, np.zeros(X.shape[1]))
    X[:, 0] *= -1
    fit = OVORegressor(alpha=5, bounds=(lower, np.inf)).fit(X, y)
    assert fit.outlier_mask_[:5].all()
    kept, penalty = fit.inlier_mask_, np.sqrt(5) * np.eye(len(lower))[1:]
    matrix = np.vstack([with_ones(X[kept]), penalty])
    target = np.append(y[kept], np.zeros(len(penalty)))
    expected = lsq_linear(matrix, target, (lower, np.inf), method="bvls").x
    assert (expected[1:] == 0).any()
    assert_allclose(fit.params_, expected, atol=1e-7)


def test_a_fixed_coefficient_is_not_shrunk():
    X, y, _ = plane(bad=0)
    fit = OVORegressor(n_outliers=0, alpha=20, bounds={"x0": (3, 3)}).fit(X, y)
    ridge = Ridge(20).fit(X[:, 1:], y - 3 * X[:, 0])
    assert_allclose(fit.params_, [ridge.intercept_, 3, *ridge.coef_])


@pytest.mark.parametrize("method", ["gauss-newton", "first-order"])
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_the_solver_minimises_the_penalised_order_value(method, upper):
    X, y, _ = plane(rows=40, features=3, bad=4)
    bounds = {"x0": (-np.inf, upper)}
    fit = OVORegressor("linear", 4, alpha=6, bounds=bounds, method=method).fit(X, y)
    matrix, target = with_ones(X[4:]), y[4:]

    def room(point):
        errors = matrix @ point[1:] - target
        return np.append(point[0] - errors, point[0] + errors)

    best = minimize(
        lambda point: (point[0] ** 2 + 6 / 40 * point[2:] @ point[2:]) / 2,
        np.append(10.0, np.zeros(4)),
        bounds=[(0, None), (None, None), (None, upper), (None, None), (None, None)],
        constraints={"type": "ineq", "fun": room},
        tol=1e-13,
    )
    assert fit.result_.success
    assert fit.order_value_ == pytest.approx(best.fun, rel=1e-6)
    assert_allclose(fit.raw_params_, best.x[1:], atol=1e-3)
    assert not fit.proved_optimal_


def test_many_rows():
    X, y, bad = plane(rows=12_000, features=3, bad=600)
    fit = OVORegressor(n_outliers=600, alpha=300).fit(X, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.coef_, Ridge(300).fit(X[~bad], y[~bad]).coef_)
    slopes, errors = fit.raw_params_[1:], with_ones(X) @ fit.raw_params_ - y
    expected = (np.max(errors[~bad] ** 2) + 300 / 12_000 * slopes @ slopes) / 2
    assert fit.order_value_ == pytest.approx(expected)
    assert fit.result_.success


@pytest.mark.parametrize("columns", [5, 70])
def test_the_covariance_is_that_of_the_posterior(columns):
    X, y, *_ = collinear(rows=40, columns=columns, bad=0)
    fit = OVORegressor(n_outliers=0, alpha=30).fit(X, y)
    precision = with_ones(X).T @ with_ones(X) + np.diag([0] + [30] * columns)
    assert_allclose(
        fit.covariance_, fit.scale_**2 * np.linalg.inv(precision), atol=1e-9
    )


@pytest.mark.parametrize("alpha", [10, "auto"])
def test_the_path(alpha):
    X, y, *_ = collinear(rows=60, columns=80, bad=6)
    estimator = OVORegressor(alpha=alpha)
    path = outlier_path(estimator, X, y, range(0, 12, 2))
    assert path.largest_drop == 6
    assert (np.diff(path.order_values) <= 0).all()
    assert_allclose(path.params[3], estimator.fit(X, y).params_, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": -1}, "0 or more"),
        ({"alpha": np.inf}, "finite"),
        ({"alpha": "cv"}, "'auto'"),
        ({"alpha": True}, "'auto'"),
        ({"alpha": 1, "model": "hill"}, "linear model"),
        ({"alpha": "auto", "model": "hill"}, "linear model"),
        ({"alpha": 1, "n_starts": "exhaustive"}, "exhaustive"),
    ],
)
def test_bad_settings(options, words):
    X, y, _ = plane(features=1)
    with pytest.raises(ValueError, match=f"alpha=.*{words}"):
        OVORegressor(**options).fit(X, y)


def test_a_design_that_needs_a_penalty_says_so():
    X, y, *_ = collinear()
    assert "alpha='auto'" in OVORegressor().fit(X, y).notes_["needs_penalty"]
    assert "needs_penalty" not in OVORegressor(alpha=10).fit(X, y).notes_
    assert "needs_penalty" not in OVORegressor().fit(X[:, :10], y).notes_
    twins = np.c_[X[:, 0], X[:, 0] + 1e-6 * X[:, 1]]
    assert "needs_penalty" in OVORegressor().fit(twins, y).notes_
    # The last spline reaches one row, and all but misses another.
    x = np.append(np.linspace(0, 1.5, 118), [1.6, 2.0])[:, None]
    splines = SplineTransformer(n_knots=5).fit_transform(np.c_[x, X[:, 0]])
    assert "needs_penalty" in OVORegressor().fit(splines, y).notes_


@pytest.mark.filterwarnings("ignore:Too few rows")
def test_a_penalty_too_weak_to_judge_rows_says_so_and_takes_a_count():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(50, 200))
    y = X[:, :3].sum(axis=1) + 30 * (np.arange(50) < 4)
    assert "larger alpha" in OVORegressor(alpha=1).fit(X, y).notes_["needs_penalty"]
    flags = OVORegressor(alpha=1, n_outliers=4).fit(X, y).outlier_mask_
    assert_array_equal(np.flatnonzero(flags), np.arange(4))
    flags = OVORegressor(alpha="auto").fit(X, y).outlier_mask_
    assert flags[:4].all()
    assert flags[4:].mean() < 0.1


def test_dummies_and_a_far_row_need_no_penalty():
    X, y, _ = plane(rows=120, bad=0)
    X[0, 0], y[0] = X[0, 0] + 500, y[0] + 500
    assert "needs_penalty" not in OVORegressor().fit(X, y).notes_
    dummies = np.eye(12)[np.append(np.arange(119) % 11, 11)]
    assert "needs_penalty" not in OVORegressor().fit(dummies, y).notes_


def test_a_constant_column_gets_its_own_advice():
    X, y, _ = plane()
    constant = OVORegressor().fit(with_ones(X), y).notes_["not_identified"]
    assert "x0 is constant" in constant
    assert "fit_intercept=False" in constant
    copied = OVORegressor().fit(np.c_[X, X[:, 0] + 1], y).notes_["not_identified"]
    assert "fit_intercept" not in copied
