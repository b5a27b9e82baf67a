"""Heavy-tailed noise: the refit by Student's law, its errors, and the note."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from simulate import decay, lstsq, plane, with_ones

from skovo import OVORegressor, curve_fit, outlier_path
from skovo._noise.student import likeliest_student


def heavy(rows, seed, dof=3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, 3)), rng.standard_t(dof, rows)


@pytest.mark.parametrize("dof", [2.5, 4, 8])
def test_the_law_is_scipys(dof):
    errors = 3 * np.random.default_rng(0).standard_t(dof, 10_000)
    law = likeliest_student(errors, 10_000)
    (expected, _, scale) = stats.t.fit(errors, floc=0)
    assert law.dof == pytest.approx(expected, rel=0.15)
    assert law.variance**0.5 == pytest.approx(scale, rel=0.03)


def test_the_refit_maximises_the_likelihood():
    X, y = heavy(2000, 0, dof=4)
    fit = OVORegressor(n_outliers=0, noise="student").fit(X, y)

    def cost(point):
        errors = y - with_ones(X) @ point[1:]
        return -stats.t.logpdf(errors, 4, scale=np.exp(point[0])).sum()

    best = minimize(cost, np.zeros(5)).x[1:]
    assert np.abs((fit.params_ - best) / fit.stderr_).max() < 0.02
    assert np.abs((lstsq(X, y) - best) / fit.stderr_).max() > 0.3


def test_it_beats_least_squares_and_its_intervals_cover():
    errors, covered = np.zeros(2), []
    for seed in range(40):
        X, y = heavy(100, seed)
        fit = OVORegressor(noise="student").fit(X, y)
        plain = lstsq(X[fit.inlier_mask_], y[fit.inlier_mask_])
        errors += fit.params_ @ fit.params_, plain @ plain
        covered += list(np.prod(fit.conf_int(), axis=1) < 0)
    assert errors[0] < 0.85 * errors[1]
    assert 0.9 <= np.mean(covered) <= 0.99


def test_it_serves_curves_and_their_other_entry_points():
    x = np.linspace(0, 6, 80)
    y = decay(x, 5, 0.8, 1) + 0.05 * np.random.default_rng(1).standard_t(2, 80)
    y[30] += 50
    estimator = OVORegressor("exponential", noise="student")
    fit = estimator.fit(x[:, None], y)
    assert fit.outlier_mask_[30]
    assert (np.abs(fit.params_ - [5, 0.8, 1]) < 3 * fit.stderr_).all()
    plain = OVORegressor("exponential", noise="constant").fit(x[:, None], y)
    assert (fit.stderr_ < plain.stderr_).all()
    params, covariance = curve_fit(decay, x, y, noise="student")
    assert_allclose(params, fit.params_, rtol=1e-4)
    assert_allclose(covariance, fit.covariance_, rtol=1e-2)
    path = outlier_path(estimator, x[:, None], y, [fit.n_outliers_])
    assert_allclose(path.params[0], fit.params_, rtol=1e-4)
    with pytest.raises(ValueError, match="full covariance"):
        curve_fit(decay, x, y, sigma=np.eye(80) + 0.1, n_outliers=0, noise="student")


@pytest.mark.parametrize("options", [{}, {"n_outliers": 10}, {"alpha": 1e-9}])
def test_exact_rows_stay_exact(options):
    X, y, bad = plane(noise=0)
    fit = OVORegressor(noise="student", **options).fit(X, y + 9 * bad)
    assert_allclose(fit.params_, 1)
    assert (fit.stderr_ < 1e-6).all()


def test_weights_and_units_scale_out():
    X, y = heavy(100, 0)
    sigma = np.linspace(1, 9, 100)
    fit = OVORegressor(noise="student", fit_intercept=False).fit(X, y)
    scaled = OVORegressor(noise="student", fit_intercept=False)
    scaled.fit(X * sigma[:, None], 1e9 * y * sigma, sigma**-2)
    assert_allclose(scaled.params_, 1e9 * fit.params_, rtol=1e-3)
    assert_allclose(scaled.stderr_, 1e9 * fit.stderr_, rtol=1e-3)


def test_the_note_comes_where_it_would_help():
    def noted(dof, **options):
        fits = (OVORegressor(**options).fit(*heavy(300, j, dof)) for j in range(10))
        return sum("heavy_tails" in fit.notes_ for fit in fits)

    assert noted(3) >= 8
    assert noted(1e9) == 0
    assert noted(3, noise="student") == 0
