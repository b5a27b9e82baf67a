"""Linear fits on columns of many shapes, against NumPy's and SciPy's solvers."""

import numpy as np
import pytest
from columns import COLUMNS, draw, least_sum
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear, nnls

from skovo import OVORegressor

every_kind = pytest.mark.parametrize("kind", COLUMNS)
SEEDS = range(2)


def sum_of_squares(fit, X, y):
    return np.sum((fit.predict(X) - y) ** 2)


@every_kind
def test_without_trimming_it_is_least_squares(kind):
    for seed in SEEDS:
        X, y = draw(kind, seed)
        fit = OVORegressor(n_outliers=0).fit(X, y)
        assert_allclose(sum_of_squares(fit, X, y), least_sum(X, y), rtol=1e-5)


@every_kind
def test_with_bounds_it_is_the_constrained_optimum(kind):
    X, y = draw(kind, 0)
    fit = OVORegressor(n_outliers=0, fit_intercept=False, bounds=(0, None)).fit(X, y)
    assert fit.coef_.min() >= 0
    assert sum_of_squares(fit, X, y) <= nnls(X, y, maxiter=999)[1] ** 2 * (1 + 1e-5)

    upper = np.append(np.inf, np.ones(X.shape[1]))
    fit = OVORegressor(n_outliers=0, bounds=(-upper, upper)).fit(X, y)
    design = np.column_stack([np.ones(len(y)), X])
    theirs = lsq_linear(design, y, (-upper, upper), method="bvls", max_iter=999)
    assert np.abs(fit.coef_).max() <= 1
    assert sum_of_squares(fit, X, y) <= 2 * theirs.cost * (1 + 1e-5)


@every_kind
def test_auto_is_least_squares_on_the_clean_rows(kind):
    for seed in SEEDS:
        X, y = draw(kind, seed)
        fit = OVORegressor().fit(X, y)
        assert_allclose(sum_of_squares(fit, X, y), least_sum(X, y), rtol=1e-5)

        rng = np.random.default_rng(seed)
        bad = rng.permutation(len(y)) < 20
        fit.fit(X, y + bad * rng.choice([-1, 1], len(y)) * rng.uniform(5, 50, len(y)))
        assert_array_equal(fit.outlier_mask_, bad)
        X, y = X[~bad], y[~bad]
        assert_allclose(sum_of_squares(fit, X, y), least_sum(X, y), rtol=1e-5)


@pytest.mark.xfail(strict=True, reason="A third of the rows pass for sentinels too.")
def test_sentinels_are_found_in_a_column_of_three_magnitudes():
    for seed in range(20):
        X, y = draw("posteriors", seed)
        X[[10, 150], 0] = 1e30
        # Beside an intercept one posterior is redundant, and sentinels do no harm.
        assert OVORegressor(fit_intercept=False).fit(X, y).n_outliers_ == 2


@pytest.mark.parametrize("kind", [kind for kind in COLUMNS if kind != "posteriors"])
def test_a_sentinel_is_flagged_unless_nothing_may_be(kind):
    X, y = draw(kind, 0)
    X[[10, 150], 0] = 1e30
    fit = OVORegressor().fit(X, y)
    assert fit.outlier_mask_[[10, 150]].all()
    assert fit.n_outliers_ <= 4
    fit = OVORegressor(n_outliers=0).fit(X, y)
    assert_allclose(sum_of_squares(fit, X, y), least_sum(X, y), rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 1000, 1002])
def test_a_peak_that_a_sample_of_the_rows_would_miss(seed):
    t = np.arange(50_000.0)
    X = np.column_stack([np.exp(-0.5 * ((t - 20_006) / 1.5) ** 2), np.sin(t)])
    y = X @ [3, 1] + np.random.default_rng(seed).normal(0, 0.01, len(t))
    for n_outliers in (0, "auto"):
        fit = OVORegressor(n_outliers=n_outliers).fit(X, y)
        assert_allclose(fit.coef_, [3, 1], atol=0.03)


def test_non_negative_weights_of_many_similar_decays():
    X = np.exp(-np.linspace(0, 1, 120)[:, None] * np.geomspace(0.3, 50, 8))
    y = X[:, 1] + X[:, -1] + np.random.default_rng(0).normal(0, 0.01, 120)
    fit = OVORegressor(n_outliers=0, fit_intercept=False, bounds=(0, np.inf)).fit(X, y)
    assert_allclose(fit.coef_, nnls(X, y)[0], atol=1e-6)


@pytest.mark.parametrize("n_outliers", ["auto", 0.04, 0.1])
@pytest.mark.parametrize("rows", [1200, 30_000])
def test_each_rare_level_is_fitted_by_its_own_rows(rows, n_outliers):
    for seed in (2, 3):
        rng = np.random.default_rng(seed)
        level = rng.integers(0, 5, rows)
        rare = rng.choice(np.arange(rows // 10, rows), 9, replace=False)
        level[rare] = [5, 6, 6, 7, 7, 7, 8, 8, 8]
        X = np.column_stack([rng.normal(size=rows), np.eye(9)[level][:, seed % 2 :]])
        y = 12 + X @ rng.normal(0, 4, X.shape[1]) + rng.normal(0, 0.15, rows)
        y[: rows // 20] += rng.choice([-2.3, 2.3], rows // 20)
        y[rare[-1]] += 9
        fit = OVORegressor(n_outliers=n_outliers).fit(X, y)
        assert_allclose(fit.predict(X[rare[:-1]]), y[rare[:-1]], atol=0.6)
        assert_array_equal(fit.outlier_mask_[rare[[0, -1]]], [False, True])
