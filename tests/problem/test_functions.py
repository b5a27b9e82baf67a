"""Users' own functions: their starts, their failures and their signatures."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.integrate import odeint
from simulate import decay, decay_data

from skovo import OVORegressor, curve_fit
from skovo._fit.aliases import smoothest
from skovo._input.estimator import read_fit
from skovo._utils.numerics import quiet
from skovo.models import Model


def off_ellipse(points, x0, y0, a, b):
    return ((points[:, 0] - x0) / a) ** 2 + ((points[:, 1] - y0) / b) ** 2 - 1


@pytest.mark.parametrize(("noise", "clutter"), [(0.1, 0), (0.3, 0), (0.1, 20)])
@pytest.mark.parametrize("seed", range(3))
def test_an_ellipse_keeps_its_size(noise, clutter, seed):
    rng, start = np.random.default_rng(seed), [10.3, 19.8, 5.5, 3.3]
    angle = rng.uniform(0, 2 * np.pi, 100)
    points = rng.normal([10, 20] + np.c_[5 * np.cos(angle), 3 * np.sin(angle)], noise)
    points[:clutter] = [10, 20] + rng.uniform(-8, 8, (clutter, 2))
    fit = OVORegressor(off_ellipse, p0=start).fit(points, np.zeros(100))
    expected = optimize.curve_fit(off_ellipse, points[clutter:], 0, start)[0]
    assert_allclose(fit.params_, expected, atol=0.25 if clutter else 0.15)


def fringe(t, height, life, frequency, phase, base):
    return height * np.exp(-t / life) * np.cos(2 * np.pi * frequency * t + phase) + base


@pytest.mark.parametrize("frequency", [0.014, 0.045])
@pytest.mark.parametrize("seed", [4, 6])
def test_a_rough_start_does_not_lead_to_an_alias(frequency, seed):
    t = np.arange(0, 2000, 10.0)
    y = np.random.default_rng(seed).binomial(1000, fringe(t, 0.45, 200, 0.02, 0.3, 0.5))
    popt, _ = curve_fit(fringe, t, y / 1000, [0.5, 1000, frequency, 0, 0.5])
    assert popt[2] == pytest.approx(0.02, rel=0.01)


@quiet
def test_of_two_mirror_images_the_one_with_the_signs_of_the_start_is_preferred():
    t, truth = np.arange(0, 600, 10.0), np.array([0.45, 200, 0.02, 0.3, 0.5])
    model = OVORegressor(fringe, p0=[0.5, 300, 0.03, 0, 0.5])
    curve, data = read_fit(model, t[:, None], fringe(t, *truth), None)
    problem = curve.problem(data)
    mirrored = problem.coordinates.from_params(truth * [1, 1, -1, -1, 1])
    assert_allclose(problem.coordinates.to_params(smoothest(problem, mirrored)), truth)


def projection(rows, a, b, c, d, e, f, g, h):
    u, v, is_second = rows.T
    above = np.where(is_second, d * u + e * v + f, a * u + b * v + c)
    return above / (g * u + h * v + 1)


@pytest.mark.parametrize("seed", range(6))
def test_false_matches_at_the_fringe_do_not_hold_a_projection(seed):
    rng, truth = np.random.default_rng(seed), [1.3, 0.2, -90, 0.1, 1.2, -40, 6e-4, 0]
    is_false = np.repeat(np.arange(100) < 42, 2)
    points = np.append(rng.uniform(0, 640, (42, 2)), rng.uniform(200, 400, (58, 2)), 0)
    X = np.c_[np.repeat(points, 2, axis=0), np.tile([0, 1], 100)]
    y = rng.normal(projection(X, *truth))
    y[is_false] = rng.uniform(0, 640, 84)
    fit = OVORegressor(projection, p0=[1, 0, 0, 0, 1, 0, 0, 0]).fit(X, y)
    assert np.abs(fit.predict(X) - projection(X, *truth))[~is_false].max() < 3


@pytest.mark.parametrize("n_outliers", ["auto", 4])
def test_an_ode_is_solved_only_near_a_good_start(n_outliers):
    tried, start = [], np.array([0.4, 0.12])

    def infected(t, spread, recovery):
        tried.append([float(spread), float(recovery)])

        def flow(u, _):
            return [-spread * u[0] * u[1], (spread * u[0] - recovery) * u[1]]

        return odeint(flow, [0.999, 0.001], t)[:, 1]

    t, bad = np.arange(0.0, 60, 2), np.arange(30) % 8 == 3
    y = np.random.default_rng(0).normal(infected(t, 0.5, 0.1), 0.005) + 0.2 * bad
    fit = OVORegressor(infected, n_outliers, p0=start).fit(t[:, None], y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.params_, [0.5, 0.1], rtol=0.02)
    assert_allclose(np.log10(tried / start), 0, atol=1.001)


@pytest.mark.parametrize("p0", [[5, 80, 1], [5, 0.001, 1], [-5, -0.8, 1], [1e6, 1, -9]])
def test_a_poor_start_is_left(p0):
    x, y, bad = decay_data()
    fit = OVORegressor(decay, p0=p0).fit(x[:, None], y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.params_, optimize.curve_fit(decay, x[~bad], y[~bad])[0], 1e-5)


@pytest.mark.parametrize("fault", [RuntimeError, TypeError, TimeoutError])
def test_an_exception_at_a_trial_point_means_not_here(fault):
    def fragile(x, height, rate, floor):
        if not (0.6 < rate < 1.1 and height > 0):
            raise fault("no root")
        return decay(x, height, rate, floor)

    x, y, bad = decay_data()
    expected = optimize.curve_fit(decay, x[~bad], y[~bad])[0]
    assert_allclose(curve_fit(fragile, x, y, [4, 1, 1])[0], expected, rtol=1e-5)
    with pytest.raises(fault, match="no root"):
        curve_fit(fragile, x, y, [4, 2, 1])


@pytest.mark.parametrize(
    ("center", "width"), [(2459000.0, 0.5), (1.7e9, 300), (7e9, 1)]
)
def test_a_narrow_peak_far_from_zero_has_its_error_bars(center, width):
    def peak(t, height, center, width, floor):
        return height * np.exp(-0.5 * ((t - center) / width) ** 2) + floor

    t = width * np.linspace(-5, 5, 60)
    y = np.random.default_rng(1).normal(peak(t, 10, 0, width, 1), 0.2)
    p0 = np.array([8, width / 2, 1.5 * width, 0.5])
    expected = optimize.curve_fit(peak, t, y, p0)[1]
    pcov = curve_fit(peak, t + center, y, p0 + [0, center, 0, 0], n_outliers=0)[1]
    assert_allclose(np.diag(pcov), np.diag(expected), rtol=1e-3)


DOSE = np.repeat(np.geomspace(0.001, 100, 10), 3)
INHIBITION = np.random.default_rng(0).normal(100 / (1 + DOSE / 0.3), 3)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "hill", "bounds": {"bottom": (0, 0), "slope": (0.3, 4)}},
        {
            "model": "logistic",
            "bounds": {"bottom": (0, 0), "top": (0, 20)},
            "n_outliers": 0,
        },
        {"model": lambda x, a: a * x, "n_outliers": 0},
        {"bounds": {"intercept": (200, None), "x0": (0, None)}, "n_outliers": 0},
    ],
)
def test_a_fit_no_better_than_a_flat_line_is_not_blamed_on_the_data(settings):
    with pytest.warns(UserWarning, match="no better than a flat line"):
        fit = OVORegressor(**settings).fit(DOSE[:, None], INHIBITION)
    assert "poor_fit" in fit.notes_
    assert "no_response" not in fit.notes_
    assert "stopped at a poor fit" in str(fit.summary())


@pytest.mark.parametrize("bounds", [None, {"bottom": (0, 0), "slope": (0.3, 4)}])
def test_flat_data_is_still_no_response(bounds):
    y = np.random.default_rng(0).normal(50, 3, 30)
    notes = OVORegressor("hill", bounds=bounds).fit(DOSE[:, None], y).notes_
    assert "no_response" in notes
    assert "poor_fit" not in notes


def by_keyword(x, *, height, rate, floor, verbose=False):
    return decay(x, height, rate, floor)


def with_defaults(x, *, height=1.0, rate=1.0, floor=0.0, verbose=False):
    return decay(x, height, rate, floor)


def scalar(x, height, rate, floor):
    return height * math.exp(-rate * x) + floor


@pytest.mark.parametrize(
    "model",
    [
        by_keyword,
        with_defaults,
        Model(by_keyword),
        np.vectorize(scalar),
        partial(decay, rate=0.8),
    ],
)
def test_other_ways_to_take_parameters(model):
    x, y, bad = decay_data(rows=24, bad=3)
    is_partial = isinstance(model, partial)
    reference = (lambda x, a, c: decay(x, a, 0.8, c)) if is_partial else decay
    expected = optimize.curve_fit(reference, x[~bad], y[~bad])[0]
    fit = OVORegressor(model).fit(x[:, None], y)
    assert fit.param_names_ == ["height", *["rate"] * (not is_partial), "floor"]
    assert_allclose(fit.params_, expected, rtol=1e-5)
    assert_allclose(curve_fit(model, x, y, 1.2 * expected)[0], expected, rtol=1e-5)
    assert np.all(np.diff(fit.conf_int()) < 0.3)
    if not isinstance(model, np.vectorize):
        stored = pickle.loads(pickle.dumps(fit))
        assert_allclose(stored.predict(x[:, None]), reference(x, *expected), rtol=1e-5)


def test_quantities_with_units():
    units, (x, y, _) = pytest.importorskip("pint").UnitRegistry(), decay_data()
    expected = curve_fit(decay, x, y, sigma=0.05, absolute_sigma=True)
    found = curve_fit(decay, x * units.s, y * units.V, None, 50 * units.mV, True)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-5)
    with pytest.raises(ValueError, match="with units .* `.*magnitude`"):
        curve_fit(lambda t, a: a * t * units.V, x, y * units.V)
