"""Errors under awkward noise, and those that come from given weights."""

import error_bars
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.signal import lfilter
from simulate import decay, decay_data, plane, with_ones

from skovo import OVORegressor, curve_fit
from skovo.plot import FitDisplay


def series(rows, correlation, seed=0):
    x, shocks = np.arange(float(rows)), np.random.default_rng(seed).normal(size=rows)
    return x[:, None], 0.05 * x + lfilter([1], [1, -correlation], shocks)


def test_a_slope_covers_where_the_noise_grows_on_both_sides():
    runs = [error_bars.uneven("deviation abs(x)", 150, seed) for seed in range(60)]
    ours, textbook, _, noted = np.mean(runs, axis=0)
    assert textbook < 0.85
    assert ours >= 0.9
    assert noted > 0.9


def test_the_sandwich_is_hc3():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (400, 2))
    y = X[:, 0] + rng.uniform(-1, 1, 400) * (0.3 + np.abs(X[:, 1]))
    fit = OVORegressor().fit(X, y)
    assert fit.n_outliers_ == 0
    assert_allclose(fit.stderr_[1:], error_bars.plain_errors(X, y)[2])


@pytest.mark.parametrize("kind", ["deviation abs(x)", "deviation exp(0.6 x)"])
def test_noise_that_fans_out_is_seen_on_few_rows(kind):
    runs = [error_bars.uneven(kind, 40, seed) for seed in range(20)]
    assert sum(is_noted for *_, is_noted in runs) >= 14


@pytest.mark.parametrize("rows", [30, 150])
def test_errors_on_even_noise_are_the_textbook_ones_unless_a_note_says_why(rows):
    noted = 0
    for seed in range(40):
        X, y, _ = plane(rows, bad=rows // 10, seed=seed)
        fit = OVORegressor(n_starts=2).fit(X, y)
        if fit.notes_.keys() & {"uneven_noise", "correlated_noise"}:
            noted += 1
            continue
        kept = fit.inlier_mask_
        assert_allclose(fit.stderr_[1:], error_bars.plain_errors(X[kept], y[kept])[1])
    assert noted <= 4


def test_a_trend_covers_under_correlated_noise():
    ours, textbook, noted = np.mean(
        [error_bars.serial(300, 0.8, seed) for seed in range(50)], axis=0
    )
    assert textbook < 0.7
    assert ours >= 0.88
    assert noted == 1


@pytest.mark.parametrize("rows", [3000, 30_000])
def test_correlated_errors_are_those_of_the_true_process(rows):
    time, y = series(rows, 0.6)
    # Time is one column of several, and the rows are shuffled.
    rng = np.random.default_rng(1)
    X, order = np.c_[rng.normal(size=rows), time], rng.permutation(rows)
    fit = OVORegressor().fit(X[order], y[order])
    assert "correlated_noise" in fit.notes_
    weights = np.linalg.pinv(with_ones(X))[:, ::-1]
    expected = np.linalg.norm(lfilter([1], [1, -0.6], weights), axis=1)
    assert_allclose(fit.stderr_, expected, rtol=0.12)


def test_neighbours_are_never_found_by_the_order_of_the_rows():
    _, noise = series(1000, 0.9)
    X = np.random.default_rng(1).normal(size=(1000, 1))
    y = X[:, 0] + noise - 0.05 * np.arange(1000)
    assert "correlated_noise" not in OVORegressor().fit(X, y).notes_


def test_replicates_and_copies_are_not_taken_for_neighbours():
    X, y = series(3000, 0.0)
    X, y = X // 5, y - 0.05 * (X[:, 0] % 5)
    fit = OVORegressor().fit(X, y)
    assert "correlated_noise" not in fit.notes_
    # Copies share all of their error, so they must not halve the error bars.
    copied = OVORegressor().fit(X.repeat(4, axis=0), y.repeat(4))
    assert_allclose(copied.stderr_, fit.stderr_, rtol=0.2)


def test_a_fixed_parameter_has_no_covariance():
    x, y, _ = decay_data()
    fit = OVORegressor(decay, bounds={"rate": (0.8, 0.8)}).fit(x[:, None], y)
    assert_array_equal(fit.covariance_[1], 0)
    assert_array_equal(fit.covariance_[:, 1], 0)
    assert_array_equal(fit.correlation_[1], [0, 1, 0])
    bounds = [-np.inf, 0.8, -np.inf], [np.inf, 0.8, np.inf]
    assert_allclose(curve_fit(decay, x, y, bounds=bounds)[1], fit.covariance_, 1e-4)


def measured(factor=1.0):
    x = np.linspace(0, 6, 40)
    sigma = 0.02 + 0.02 * x
    return (
        x,
        np.random.default_rng(1).normal(decay(x, 5, 0.8, 1), factor * sigma),
        sigma,
    )


@pytest.mark.parametrize("model", [decay, "exponential"])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_given_errors_are_treated_as_in_scipy(model, is_absolute):
    x, y, sigma = measured()
    params, covariance = optimize.curve_fit(decay, x, y, None, sigma, is_absolute)
    fit = OVORegressor(model, absolute_sigma=is_absolute).fit(x[:, None], y, sigma**-2)
    assert not fit.notes_
    assert_allclose(fit.covariance_, covariance, rtol=1e-4)
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(fit.correlation_, covariance / np.outer(errors, errors), rtol=1e-4)
    chi2 = np.sum(((y - decay(x, *params)) / sigma) ** 2)
    assert fit.reduced_chi2_ == pytest.approx(chi2 / 37)
    assert f"{chi2:.4g} on 37 degrees of freedom" in str(fit.summary())


def test_known_noise_gives_normal_intervals_even_through_two_points():
    fit = OVORegressor(n_outliers=0, absolute_sigma=True)
    fit.fit([[0], [1]], [1, 3], [4, 4])
    assert_allclose(fit.stderr_, [0.5, 0.5**0.5])
    assert_allclose(fit.conf_int().T, stats.norm.interval(0.95, [1, 2], fit.stderr_))
    assert_allclose(
        fit.predict_interval([[0]], sample_weight=[1]),
        stats.norm.interval(0.95, [1], np.hypot(0.5, 1)),
    )
    assert not fit.notes_


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_errors_that_the_scatter_contradicts_get_a_note(factor):
    x, y, sigma = measured(factor)
    fit = OVORegressor(decay, absolute_sigma=True).fit(x[:, None], y, sigma**-2)
    assert "error_bars_off" in fit.notes_
    assert (
        "error_bars_off" not in OVORegressor(decay).fit(x[:, None], y, sigma**-2).notes_
    )


@pytest.mark.parametrize("refit", [True, False])
def test_chi2_leaves_out_flagged_rows_and_follows_a_named_noise(refit):
    x = np.linspace(0, 6, 60)
    y = np.random.default_rng(0).poisson(decay(x, 500, 0.8, 50)) + 900 * (x == 0)
    fit = OVORegressor(decay, 1, noise="poisson", refit=refit).fit(x[:, None], y)
    means = fit.predict(x[1:, None])
    pearson = np.sum((y[1:] - means) ** 2 / means) / 56
    assert fit.reduced_chi2_ == pytest.approx(pearson, rel=1e-3 if refit else 0.05)


def test_a_plot_draws_the_given_errors():
    x, y, sigma = measured()
    for is_absolute in (True, False):
        fit = OVORegressor(decay, absolute_sigma=is_absolute)
        fit.fit(x[:, None], y, sigma**-2)
        display = FitDisplay.from_estimator(fit, x[:, None], y, sample_weight=sigma**-2)
        if is_absolute:
            ends = np.array(display.error_bars_.get_segments())[:, :, 1]
            assert_allclose(ends.T, [y - sigma, y + sigma])
        else:
            assert display.error_bars_ is None


def test_the_summary_of_a_line_has_tests_and_strong_correlations():
    x = np.linspace(100, 110, 30)
    y = np.random.default_rng(0).normal(0.1 * x, 1)
    summary, line = OVORegressor().fit(x[:, None], y).summary(), stats.linregress(x, y)
    cells = f"{line.slope / line.stderr:.3g}", f"{line.pvalue:.2g}"
    assert tuple(str(summary).splitlines()[-1].split()[-2:]) == cells
    assert f">{cells[1]}</td>" in summary._repr_html_()
    assert "intercept with x0 -1.000" in str(summary)


def test_flagged_rows_far_out_in_x_do_not_widen_the_errors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 3))
    y = X.sum(axis=1) + rng.normal(size=20_000)
    X[:2000, 0] += 9
    fit = OVORegressor().fit(X, y)
    kept = fit.inlier_mask_
    assert_allclose(fit.stderr_[1:], error_bars.plain_errors(X[kept], y[kept])[1])
