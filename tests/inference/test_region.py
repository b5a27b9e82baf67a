"""Profiles, bands and derived quantities, against a grid over all Hill curves."""

import math

import error_bars
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from simulate import decay, decay_data
from sklearn.exceptions import ConvergenceWarning

from skovo import Estimate, OVORegressor
from skovo._inference import profile

DOSES = np.repeat(10 / 3.0 ** np.arange(8), 2)


def response(seed, height=100):
    rng = np.random.default_rng(seed)
    return height / (1 + DOSES / 10 ** rng.uniform(-2, 1.2)) + rng.normal(0, 8, 16)


def hill_fit(seed, height=100):
    return OVORegressor("hill", 0).fit(DOSES[:, None], response(seed, height))


def fitting_curves(fit, y, signs=(-1,)):
    """Return log ec50 and slope of the grid's curves that fit, and their range at x."""
    beside_doses = np.log(DOSES[::2, None]) + np.linspace(-0.05, 0.05, 11)
    far = np.geomspace(9, 150, 12)
    logs, slopes = np.meshgrid(
        np.r_[np.linspace(-9, 9, 900), beside_doses.ravel(), -far, far],
        np.outer(signs, np.geomspace(0.03, 300, 250)),
    )
    shares = expit(slopes[..., None] * (np.log(DOSES) - logs[..., None]))
    rss, means = np.sum((y - fit.predict(DOSES[:, None])) ** 2), shares.mean(axis=2)
    sums = 16 * shares.var(axis=2) + 1e-20
    heights = (shares - means[..., None]) @ y / sums
    room = (stats.t.ppf(0.975, 12) * fit.scale_) ** 2 + rss - 16 * y.var()
    room += heights**2 * sums
    fits = (room > 0) & (sums > 1e-12)

    def band(x):
        moves = expit(slopes[fits] * (np.log(x) - logs[fits])) - means[fits]
        reach = np.sqrt(room[fits] * (1 / 16 + moves**2 / sums[fits]))
        centers = y.mean() + heights[fits] * moves
        return (centers - reach).min(), (centers + reach).max()

    return logs[fits], slopes[fits], band


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 8, 9, 72])
def test_profile_ends_are_those_of_the_grid(seed):
    fit = hill_fit(seed)
    (logs, slopes, _), ends = fitting_curves(fit, response(seed)), fit.conf_int()
    with np.errstate(divide="ignore"):
        found = np.log(ends[2]).clip(-9, 9)
    assert_allclose(found, np.clip([logs.min(), logs.max()], -9, 9), atol=0.03)
    assert_allclose(ends[3].clip(-300), [slopes.min(), slopes.max()], rtol=0.08)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0, 20, 100]))
def test_intervals_are_nested(seed, height):
    fit = hill_fit(seed, height)
    ends = np.array([fit.conf_int(level) for level in (0.7, 0.95, 0.951, 0.99)])
    assert np.all(ends[1:, :, 0] <= ends[:-1, :, 0])
    assert np.all(ends[1:, :, 1] >= ends[:-1, :, 1])
    assert np.all((ends[0, :, 0] <= fit.params_) & (fit.params_ <= ends[0, :, 1]))


@pytest.mark.parametrize(
    ("seed", "height"),
    # In the last three, the farthest curve is a step with a dose part of the way up.
    [(1, 0), (2, 0), (72, 100), (5, 40), (8, 20), (19, 40), (22, 40)],
)
def test_the_band_is_the_range_of_the_curves_that_fit(seed, height):
    fit, x = hill_fit(seed, height), np.geomspace(DOSES.min(), DOSES.max(), 24)
    signs = (-1, 1) if "no_response" in fit.notes_ else (-1,)
    band = fitting_curves(fit, response(seed, height), signs)[2]
    expected = np.transpose([band(one) for one in x])
    found = np.array(fit.predict_interval(x[:, None], kind="confidence"))
    assert np.abs((found - expected) / np.diff(expected, axis=0)).max() < 0.1
    # The band at one x doesn't depend on which others are asked for.
    assert_allclose(
        fit.predict_interval(x[7:8, None], kind="confidence"), found[:, 7:8]
    )


@pytest.mark.parametrize("seed", [0, 8, 72])
def test_a_function_of_two_parameters_has_the_range_of_the_grid(seed):
    fit = hill_fit(seed)
    logs, slopes, _ = fitting_curves(fit, response(seed))
    expected = logs + np.log(4) / slopes
    found = fit.derive(lambda ec50, slope: np.log(ec50) + np.log(4) / slope)
    # The grid has an edge, where the region may have none.
    ends = np.clip([expected.min(), expected.max()], -20, 20)
    assert_allclose(np.clip(found[2:4], -20, 20), ends, atol=0.03 * np.ptp(ends))


@pytest.mark.parametrize("log10", [np.log10, math.log10])
@pytest.mark.parametrize("height", [100, 0])
def test_a_monotone_function_maps_the_interval(log10, height):
    fit = hill_fit(0, height)
    found = fit.derive(lambda ec50: -log10(ec50), confidence=0.9)
    assert isinstance(found, Estimate)
    with np.errstate(divide="ignore"):
        assert_allclose(found[2:4], -np.log10(fit.conf_int(0.9)[2, ::-1]))
    if height:
        error = fit.stderr_[2] / fit.params_[2] / np.log(10)
        assert found.stderr == pytest.approx(error, rel=1e-5)


def test_an_end_that_the_data_leave_open_is_infinite():
    y = np.random.default_rng(0).normal(3 * DOSES / (30 + DOSES), 0.05)
    fit = OVORegressor("hill").fit(DOSES[:, None], y)
    span = fit.derive(lambda top, bottom: top - bottom)
    assert 0 < span.lower < span.value < span.upper == np.inf


def line(slope=0.5):
    x = np.linspace(1, 5, 20)
    y = np.random.default_rng(0).normal(slope * (x - 3), 0.5)
    return OVORegressor(n_outliers=0).fit(x[:, None], y), stats.linregress(x, y)


def test_for_a_line_it_gives_the_t_test_and_fiellers_interval():
    fit, textbook = line()
    slope = fit.derive(lambda x0: x0)
    expected = textbook.slope, textbook.stderr, *fit.conf_int()[1], textbook.pvalue
    assert_allclose(slope, expected, rtol=1e-6)
    root = fit.derive(lambda intercept, x0: -intercept / x0)
    assert_allclose(
        [root.value, root.lower, root.upper],
        fit.invert(0, kind="confidence"),
        rtol=1e-4,
    )


def test_a_function_that_turns_or_has_a_pole_inside_the_interval():
    fit, _ = line(slope=0.0)
    low, high = fit.conf_int()[1]
    assert low < 0 < high
    square = fit.derive(lambda x0: x0**2)
    assert_allclose(square[2:4], [0, max(low**2, high**2)], atol=1e-4)
    for function in (lambda x0: 1 / x0, lambda intercept, x0: (9 + intercept) / x0):
        assert_array_equal(fit.derive(function)[2:4], [-np.inf, np.inf])


@pytest.mark.parametrize("quantity", ["EC90", "Area"])
def test_derived_intervals_cover(quantity):
    covered = [error_bars.derived(quantity, 16, seed)[0] for seed in range(30)]
    assert np.mean(covered) >= 0.85


def test_fixed_and_unidentified_parameters():
    x, y, _ = decay_data()
    fit = OVORegressor(decay, bounds={"floor": (1, 1)}).fit(x[:, None], y)
    assert fit.derive(lambda floor: 2 * floor)[:4] == (2, 0, 2, 2)
    total = fit.derive(lambda height, floor: height + floor)
    assert_allclose(total[1:4], [fit.stderr_[0], *fit.conf_int()[0] + 1], rtol=1e-6)
    twins = OVORegressor().fit(np.c_[x, x], y).derive(lambda x0, x1: x0 - x1)
    assert_array_equal(twins[1:4], [np.nan, -np.inf, np.inf])


def test_any_name_can_be_reached():
    x, y, _ = decay_data()
    fit = OVORegressor().fit(pd.DataFrame({"cost $": x}), y)
    found = fit.derive(lambda factor=2, **params: factor * params["cost $"])
    assert_allclose(found[2:4], 2 * fit.conf_int()[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda ic50: ic50, ValueError, "'ic50'.*bottom, top, ec50, slope"),
        (np.log10, ValueError, "names parameters"),
        ("ec50", ValueError, "names parameters"),
        (lambda: 1, ValueError, "names parameters"),
        (lambda top, ec50: [top, ec50], TypeError, "one real number"),
        (lambda ec50: np.log(-ec50), ValueError, "is nan at the fit"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(function, error, words):
    with pytest.raises(error, match=words):
        hill_fit(0).derive(function)


def test_the_band_of_a_function_that_refuses_any_other_x():
    x = np.linspace(0.1, 10, 25)

    def free(t, height, rate):
        return height * np.exp(-rate * t)

    def strict(t, height, rate):
        if t.max() > 10:
            raise ValueError("Beyond the calibration")
        return free(t, height, rate)

    y = np.random.default_rng(3).normal(np.exp(-x), 0.2)
    fits = [OVORegressor(f, 0, p0=[1, 1]).fit(x[:, None], y) for f in (strict, free)]
    bands = [fit.predict_interval(x[:, None], kind="confidence") for fit in fits]
    assert_allclose(*bands, atol=0.01)


def test_the_band_of_a_step_in_a_users_function_is_not_thin():
    x = np.linspace(0.1, 10, 25)
    y = np.random.default_rng(0).normal(0, 0.01, 25) + np.where(x > 5, 1.2, -0.2)
    fit = OVORegressor(lambda x, k, m: expit(k * (x - m)), 0, p0=[1, 4])
    fit.fit(x[:, None], y)
    lower, upper = fit.predict_interval(x[11:13, None], kind="confidence")
    # No curve goes beyond 0 and 1, which the data do by 0.2. So a row beside the step
    # can move inwards until its square has risen by the whole allowance.
    allowance, gaps = stats.t.ppf(0.975, 23) * fit.scale_, np.abs(y[11:13] - [0, 1])
    fractions = (upper - lower) / (np.hypot(gaps, allowance) - gaps)
    # In a user's function, the search may find only curves that move both rows.
    assert np.all((fractions > 0.5) & (fractions < 1.01))


def test_a_bound_within_reach_does_not_open_an_end():
    y = np.random.default_rng(3).normal(DOSES / (2 + DOSES), 0.1)
    fit = OVORegressor("hill", bounds={"bottom": (0, 1), "top": (1, 1)})
    found = fit.fit(DOSES[:, None], y).derive(lambda bottom, slope: bottom + slope)
    assert np.isfinite(found).all()


def test_a_ratio_can_be_known_where_its_parts_are_not():
    x = np.linspace(0.1, 1, 12)
    y = np.random.default_rng(0).normal(200 * x / (100 + x), 0.05)
    fit = OVORegressor("michaelis_menten").fit(x[:, None], y)
    assert np.isinf(fit.conf_int()[:, 1]).all()
    found = fit.derive(lambda vmax, km: vmax / km)
    assert 1.5 < found.lower < found.value < found.upper < 2.5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_clean_step_lies_between_its_two_doses_and_is_steep(seed):
    y = np.random.default_rng(seed).normal(0, 0.01, 16) + (DOSES > 0.6)
    ends = OVORegressor("hill", 0).fit(DOSES[:, None], y).conf_int()
    assert_allclose(ends[2], [10 / 27, 10 / 9], rtol=1e-3)
    assert 5 < ends[3, 0] < ends[3, 1] == np.inf


def test_the_band_of_a_weak_peak_has_no_needles():
    x, grid, heights = np.linspace(0, 10, 30), np.linspace(0, 10, 500)[:, None], []
    for seed in range(8):
        y = np.random.default_rng(seed).normal(1.5 * np.exp(-((x - 5) ** 2)), 1)
        fit = OVORegressor("gaussian").fit(x[:, None], y)
        # A fit that is itself a needle has such a band.
        if fit.params_[2] > x[1]:
            heights.append(
                np.ptp(fit.predict_interval(grid, kind="confidence")) / np.ptp(y)
            )
    assert max(heights) < 4


def test_a_parameter_has_one_interval_however_it_is_asked_for():
    x = np.linspace(0, 10, 20)
    y = np.random.default_rng(0).normal(10 * np.exp(-0.05 * x), 0.5)
    fit = OVORegressor("exponential").fit(x[:, None], y)
    assert_allclose(fit.derive(lambda **p: p["amplitude"])[2:4], fit.conf_int()[0])


def test_a_profile_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(profile, "MOST_VISITS", 1)
    with pytest.warns(ConvergenceWarning, match="ran out of rounds"):
        hill_fit(0).conf_int()


def test_invert_has_ends_where_the_parameters_of_a_function_all_but_cancel():
    x = np.linspace(1, 8, 15)
    y = np.random.default_rng(3).normal(50 * np.exp(0.02 * x), 0.8)
    models = lambda x, a, rate, offset: offset + a * np.exp(rate * x), "exponential"
    found = [OVORegressor(model).fit(x[:, None], y).invert(54.6) for model in models]
    assert_allclose(*found, atol=0.3)
