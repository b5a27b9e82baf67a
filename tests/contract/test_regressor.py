"""Each argument of OVORegressor has its effect, and each attribute its meaning."""

import numpy as np
import pytest
from benchmarks.published import DELTA, STARTS, TABLE
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, least_squares, linprog, lsq_linear
from simulate import decay, decay_data, decay_jacobian, lstsq, plane, with_ones
from sklearn.exceptions import ConvergenceWarning

from skovo import OVORegressor
from skovo.datasets import load_serology
from skovo.metrics import robust_r2_score


def from_the_papers_start(row, **options):
    X, y = load_serology(row["disease"], contaminated=True, return_X_y=True)
    start = STARTS[row["disease"]]
    return OVORegressor(
        "farrington", row["count"], p0=start, n_starts=1, **options
    ).fit(X, y)


@pytest.mark.parametrize(
    "row", TABLE, ids=lambda row: f"{row['disease']}-{row['count']}"
)
def test_published_run_gives_table_2(row):
    fit = from_the_papers_start(row, method="first-order", delta=DELTA)
    assert fit.order_value_ == pytest.approx(row["paper"], rel=0.005)


def test_gauss_newton_needs_a_fifth_of_the_published_iterations():
    fits = [from_the_papers_start(row) for row in TABLE]
    assert all(fit.result_.success for fit in fits)
    assert (
        sum(fit.n_iter_ for fit in fits) <= sum(row["iterations"] for row in TABLE) / 5
    )
    assert (
        np.median(
            [
                fit.order_value_ / row["paper"]
                for fit, row in zip(fits, TABLE, strict=True)
            ]
        )
        < 1
    )


@pytest.mark.parametrize("n_outliers", ["auto", 6, 0.1, 0.105, np.int64(6)])
@pytest.mark.parametrize("method", ["gauss-newton", "first-order"])
def test_refit_is_least_squares_on_the_clean_rows(n_outliers, method):
    X, y, bad = plane()
    fit = OVORegressor(n_outliers=n_outliers, method=method).fit(X, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_array_equal(fit.inlier_mask_, ~bad)
    assert fit.n_outliers_ == 6
    assert fit.order_ == (32 if n_outliers == "auto" else 54)
    assert_allclose([fit.intercept_, *fit.coef_], lstsq(X[~bad], y[~bad]))
    assert fit.score(X, y) == robust_r2_score(y, fit.predict(X))


def test_without_refit_the_fit_is_the_minimax_of_the_inliers():
    X, y, bad = plane()
    fit = OVORegressor(n_outliers=6, refit=False).fit(X, y)
    A, ones = with_ones(X[~bad]), np.ones((54, 1))
    program = linprog(
        [0, 0, 0, 1],
        np.block([[A, -ones], [-A, -ones]]),
        np.append(y[~bad], -y[~bad]),
        bounds=(None, None),
    )
    assert_array_equal(fit.params_, fit.raw_params_)
    assert_allclose(fit.params_, program.x[:3], atol=1e-7)
    assert fit.order_value_ == pytest.approx(program.fun**2 / 2)


def test_a_count_flags_the_rows_that_the_raw_fit_suits_worst():
    x, y, _ = decay_data()
    fit = OVORegressor(decay, 15).fit(x[:, None], y)
    sizes = np.abs(decay(x, *fit.raw_params_) - y)
    assert fit.n_outliers_ == 15
    assert sizes[fit.outlier_mask_].min() >= sizes[fit.inlier_mask_].max()


def test_most_rows_may_be_outliers_if_the_count_says_so():
    X, y, _ = plane(rows=100, features=1, bad=0)
    y[:70] = np.random.default_rng(1).uniform(8, 30, 70)
    assert_allclose(OVORegressor(n_outliers=0.7).fit(X, y).params_, [1, 1], atol=0.1)


@pytest.mark.parametrize("delta", ["auto", 1e-3])
@pytest.mark.parametrize("method", ["gauss-newton", "first-order"])
def test_result_certifies_the_raw_fit_in_the_users_terms(method, delta):
    X, y, _ = plane()
    weights = np.where(np.arange(60) == 7, 0.0, 2.0)
    fit = OVORegressor(
        n_outliers=6, delta=delta, method=method, bounds={"x1": (None, 0.9)}
    )
    result = fit.fit(X + 3, y, weights).result_
    A = with_ones(X + 3)[result.active]
    gradient = result.multipliers * 2 * (A @ result.x - y[result.active]) @ A
    remainder = gradient + result.upper_multipliers - result.lower_multipliers
    assert result.success
    assert result.x[2] == 0.9
    assert np.linalg.norm(remainder) == pytest.approx(result.optimality, abs=1e-9)
    assert result.optimality <= 1e-4


def test_delta_and_tol_change_the_descent():
    row = TABLE[0]
    assert (
        from_the_papers_start(row, delta=1e-4).n_iter_
        > from_the_papers_start(row).n_iter_
    )
    published = {"method": "first-order", "delta": DELTA}
    assert (
        from_the_papers_start(row, tol=0.1, **published).n_iter_ < row["iterations"] / 2
    )


def test_running_out_of_iterations_warns_and_keeps_the_best_point():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        one, two = (from_the_papers_start(TABLE[0], max_iter=n) for n in (1, 2))
    assert two.order_value_ < one.order_value_
    assert "did not converge" in str(one.summary())


def test_one_start_stays_local_and_more_starts_do_not():
    X, y, _ = plane(features=1, bad=0)
    X[:20], y[:20] = X[:20] / 10 + 10, -10.0
    local = OVORegressor(n_outliers=20, p0=[0, -1], n_starts=1).fit(X, y)
    wide = OVORegressor(n_outliers=20, p0=[0, -1], n_starts=20).fit(X, y)
    assert local.coef_[0] < 0
    assert wide.coef_[0] == pytest.approx(1, abs=0.1)


def test_without_intercept():
    X, y, bad = plane()
    fit = OVORegressor(fit_intercept=False).fit(X, y - 1)
    assert fit.intercept_ == 0
    assert fit.param_names_ == ["x0", "x1"]
    assert_allclose(fit.coef_, np.linalg.lstsq(X[~bad], y[~bad] - 1, rcond=None)[0])


@pytest.mark.parametrize(
    "bounds",
    [
        ([1.1, -9, -9], [9, 0.95, 9]),
        Bounds([1.1, -9, -9], [9, 0.95, 9]),
        {"intercept": (1.1, None), 1: (None, 0.95)},
    ],
)
def test_bounded_linear_fit_matches_scipy(bounds):
    X, y, bad = plane()
    fit = OVORegressor(n_outliers=6, bounds=bounds).fit(X, y)
    expected = lsq_linear(
        with_ones(X[~bad]), y[~bad], ([1.1, -9, -9], [9, 0.95, 9]), method="bvls"
    )
    assert_allclose(fit.params_, expected.x)


def test_a_fixed_slope_is_subtracted():
    X, y, bad = plane()
    fit = OVORegressor(bounds={"x0": (1, 1)}).fit(X, y)
    expected = lstsq(X[~bad, 1:], (y - X[:, 0])[~bad])
    assert_allclose(fit.params_, [expected[0], 1, expected[1]])
    assert fit.order_ == (60 + 2 + 1) // 2


@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_weighted_bounded_curve_matches_scipy(jac):
    x, y, bad = decay_data()
    weights = np.linspace(1, 3, 50)
    fit = OVORegressor(decay, 8, p0={"rate": 0.5}, bounds={"rate": (0, 0.78)}, jac=jac)
    fit.fit(x[:, None], y, sample_weight=weights)
    expected = least_squares(
        lambda p: (np.sqrt(weights) * (decay(x, p[0], 0.78, p[1]) - y))[~bad], [5, 1]
    ).x
    assert fit.param_names_ == ["height", "rate", "floor"]
    assert_allclose(fit.params_, [expected[0], 0.78, expected[1]], rtol=1e-6)


def test_a_function_of_several_features_and_star_parameters():
    X, y, bad = plane()
    fit = OVORegressor(lambda x, *b: b[0] + x @ np.array(b[1:]), p0=[0, 0, 0]).fit(X, y)
    assert fit.param_names_ == ["b[0]", "b[1]", "b[2]"]
    assert_allclose(fit.params_, lstsq(X[~bad], y[~bad]), rtol=1e-6)


def test_a_higher_false_discovery_rate_flags_more():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 1)), rng.normal(size=200)
    y[:20] += np.linspace(2, 5, 20)
    counts = [
        OVORegressor(false_discovery_rate=q).fit(X, y).n_outliers_
        for q in (1e-6, 0.02, 0.5)
    ]
    assert counts[0] < counts[1] < counts[2]


def test_verbose_shows_a_bar_and_then_iterations(capsys):
    shown = []
    for verbose in (0, 1, 2):
        from_the_papers_start(TABLE[3], verbose=verbose)
        printed = capsys.readouterr()
        shown.append(("4/4" in printed.err, "iteration" in printed.out))
    assert shown == [(False, False), (True, False), (True, True)]
