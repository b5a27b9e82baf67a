"""Curves whose fit has many local minima, with no start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit as scipy_fit

from skovo import OVORegressor, curve_fit


def bell(x, height, center, width):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2)


@pytest.mark.parametrize("model", ["sine", "sine + linear"])
@pytest.mark.parametrize("is_even", [True, False])
def test_half_a_minute_of_mains_hum(model, is_even):
    rng = np.random.default_rng(0)
    time = np.arange(0, 30, 0.004) if is_even else rng.uniform(0, 30, 250)
    y = rng.normal(np.sin(2 * np.pi * 50.02 * time), 0.3)
    fit = OVORegressor(model).fit(time[:, None], y)
    assert 1 / fit.params_[1] == pytest.approx(50.02, abs=0.003)
    assert "no_response" not in fit.notes_


def test_four_rows_a_cycle_do_not_halve_the_period():
    y = [0.34, 0.73, 0.39, 0.55, 0.25, 0.62, 0.9, 0.45]
    y += [1.52, 0.49, 0.78, 0.33, -0.01, 0.38, 0.64, 0.21]
    fit = OVORegressor("sine + linear").fit(np.arange(1.0, 17)[:, None], y)
    assert fit.params_[1] == pytest.approx(4, abs=0.1)


def test_a_peak_is_seldom_spent_on_outliers():
    x, found = np.linspace(0, 10, 40), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = rng.normal(bell(x, 1, 3, 0.35) + bell(x, 0.6, 7, 0.4), 0.03)
        bad = rng.choice(40, 10, replace=False)
        y[bad] += rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)
        fit = OVORegressor("gaussian + gaussian").fit(x[:, None], y)
        found.append(np.allclose(fit.params_[[1, 4]], [3, 7], atol=0.5))
    assert np.mean(found) >= 0.85


def test_two_hill_curves_that_overlap():
    x, rng = np.linspace(0.2, 100, 500), np.random.default_rng(20)
    y = 0.95 / (1 + (16.5 / x) ** 1.6) + 0.85 / (1 + (64 / x) ** 1.7)
    y[rng.choice(500, 65, replace=False)] += rng.uniform(0.7, 3, 65)
    fit = OVORegressor("hill + hill").fit(x[:, None], y)
    assert_allclose(fit.params_, [0.95, 16.5, 1.6, 0.85, 64, 1.7, 0], atol=1e-3)
    assert "terms_cancel" not in fit.notes_


def test_more_peaks_than_are_refitted_at_once():
    rng, x = np.random.default_rng(0), np.linspace(0, 80, 320)
    centers = 10 * np.arange(8) + rng.uniform(3, 7, 8)
    peaks = bell(x[:, None], rng.uniform(0.4, 1, 8), centers, rng.uniform(0.8, 1.6, 8))
    y = rng.normal(peaks.sum(axis=1), 0.02) + 2 * (rng.random(320) < 0.03)
    fit = OVORegressor(" + ".join(["gaussian"] * 8)).fit(x[:, None], y)
    assert_allclose(fit.params_[1:-1:3], centers, atol=0.2)


@pytest.mark.parametrize("seed", [9, 11, 22])
def test_peaks_that_overlap_are_not_a_peak_less_a_dip(seed):
    """On these seeds the least sum of squares, by a little, has terms that cancel."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 100, 500)
    heights, centers = rng.uniform(1, 3, 2), np.array([40, 55])
    y = bell(x[:, None], heights, centers, 6).sum(axis=1) + 0.01 * x + 2
    y += rng.normal(0, 0.05, 500)
    fit = OVORegressor("gaussian + gaussian + linear").fit(x[:, None], y)
    assert_allclose(fit.params_[[1, 4]], centers, atol=1)


@pytest.mark.parametrize("model", ["biexponential", "exponential + exponential"])
def test_terms_that_cancel_get_a_note(model):
    x = np.linspace(0, 8, 40)
    # This is the limit of two decays whose rates meet and whose amplitudes diverge.
    limit, plain = x * np.exp(-x), np.exp(-3 * x) + np.exp(-0.4 * x)
    noise = 1e-4 * np.sin(x * 1e3)
    notes = OVORegressor(model).fit(x[:, None], limit + noise).notes_
    assert "amplitude1, amplitude2" in notes["terms_cancel"]
    notes = OVORegressor(model).fit(x[:, None], plain + noise).notes_
    assert "terms_cancel" not in notes


@pytest.mark.parametrize("seed", range(3))
def test_growth_on_calendar_years(seed):
    def growth(year, size, rate):
        return size * np.exp(rate * year)

    years = np.arange(12.0)
    y = np.random.default_rng(seed).normal(growth(years, 80, 0.15), 5)
    expected = scipy_fit(growth, years, y, [80, 0.15])[0][1]
    found = curve_fit(growth, 2008 + years, y, n_outliers=0)[0][1]
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_function_of_two_peaks_far_from_its_start(seed):
    def peaks(x, a1, c1, w1, a2, c2, w2, level):
        return bell(x, a1, c1, w1) + bell(x, a2, c2, w2) + level

    x = np.linspace(400, 700, 150)
    curve = peaks(x, 500, 480, 8, 300, 610, 12, 100)
    y = np.random.default_rng(seed).normal(curve, 10)
    fit = OVORegressor(peaks).fit(x[:, None], y)
    assert_allclose(fit.predict(x[:, None]), curve, atol=25)


def test_exact_duplicates_outvote_one_bad_twin():
    x = np.repeat(np.linspace(0, 4, 6), 2)
    bad = np.isin(np.arange(12), [2, 7, 10])
    y = 3 * np.exp(-x) + 1 + bad * np.linspace(2, 6, 12)
    fit = OVORegressor("exponential").fit(x[:, None], y)
    assert_array_equal(fit.outlier_mask_, bad)
