import pickle

import numpy as np
import pytest
from benchmarks.published import farrington
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import voigt_profile
from simulate import decay, decay_data, decay_jacobian

from skovo import OVORegressor, curve_fit, outlier_path
from skovo.models import Model
from skovo.models._model import BUILT_IN

DOSES = np.append(0, np.geomspace(1e-3, 1e3, 19))
EVEN = np.linspace(0, 10, 20)
# Each formula as documented, with its x and with rising and falling parameters.
CURVES = {
    "farrington": (
        farrington,
        np.geomspace(1, 60, 20),
        [(0.2, 0.3, 0.02), (0.07, 0.2, 0.01)],
    ),
    "exponential": (decay, EVEN, [(-2, 0.5, 1), (2, 0.7, 1), (0.1, -0.3, 1)]),
    "logistic": (
        lambda x, b, t, m, w: b + (t - b) / (1 + np.exp(-(x - m) / w)),
        EVEN,
        [(1, 3, 6, 0.7), (1, 3, 3, -0.5)],
    ),
    "hill": (
        lambda x, b, t, e, s: b + (t - b) / (1 + (e / x) ** s),
        DOSES,
        [(5, 90, 0.3, 1.2), (5, 90, 8, -0.9)],
    ),
    "michaelis_menten": (lambda x, v, k: v * x / (k + x), DOSES, [(3, 2), (-3, 0.1)]),
    "gaussian": (
        lambda x, a, c, w, o: a * np.exp(-0.5 * ((x - c) / w) ** 2) + o,
        EVEN,
        [(2, 3, 0.8, 1), (-2, 7, 1.2, 1)],
    ),
    "lorentzian": (
        lambda x, a, c, w, o: a / (1 + ((x - c) / w) ** 2) + o,
        EVEN,
        [(2, 3, 0.8, 1), (-2, 7, 1.2, 1)],
    ),
    "power": (lambda x, f, e: f * x**e, EVEN, [(2, 1.7), (-3, 0.5)]),
    "biexponential": (
        lambda x, a, r, b, s: a * np.exp(-r * x) + b * np.exp(-s * x),
        EVEN,
        [(3, 1.5, 2, 0.1), (-2, 1.2, 2, 0.15)],
    ),
    "gompertz": (
        lambda x, t, m, r: t * np.exp(-np.exp(-r * (x - m))),
        EVEN,
        [(3, 4, 0.9), (-2, 6, -1.2)],
    ),
    "sine": (
        lambda x, a, t, p, o: a * np.sin(2 * np.pi * x / t + p) + o,
        EVEN,
        [(2, 3.3, 1, 5), (1, 9, -2.5, -1)],
    ),
    "voigt": (
        lambda x, a, c, s, g, o: (
            a * voigt_profile(x - c, s, g) / voigt_profile(0, s, g) + o
        ),
        EVEN,
        [(2, 4, 0.7, 0.5, 1), (-2, 6, 0.8, 0.6, 1)],
    ),
    "damped_sine": (
        lambda x, a, r, t, p, o: a * np.exp(-r * x) * np.sin(2 * np.pi * x / t + p) + o,
        EVEN,
        [(2, 0.2, 3.3, 1, 5), (1, -0.1, 5, -2.5, -1)],
    ),
    "hill5": (
        lambda x, b, t, e, s, a: (
            b + (t - b) / (1 + (2 ** (1 / a) - 1) * (e / x) ** s) ** a
        ),
        DOSES,
        [(5, 90, 0.3, 1.2, 0.6), (5, 90, 8, -0.9, 1.5)],
    ),
    "step": (
        lambda x, b, a, e: np.where(x < e, b, a),
        EVEN,
        [(1, 3, 5), (2, -1, 6.5 * 10 / 19)],
    ),
    "segmented": (
        lambda x, k, v, a, b: v + np.where(x < k, a, b) * (x - k),
        EVEN,
        [(3.4, 2, 1.5, -0.5), (6.6, -1, 0.5, 2)],
    ),
}
CASES = pytest.mark.parametrize(
    ("name", "params"),
    [(name, p) for name, (_, _, sets) in CURVES.items() for p in sets],
)


def central_differences(model, x, params):
    steps = 1e-6 * np.eye(len(params))
    changes = [model(x, *(params + h)) - model(x, *(params - h)) for h in steps]
    return np.transpose(changes) / 2e-6


def truth(name, params):
    formula, x, _ = CURVES[name]
    with np.errstate(divide="ignore"):
        return x, formula(x, *params)


@CASES
def test_formula_and_jacobian(name, params):
    x, expected = truth(name, params)
    model = BUILT_IN[name]
    assert_allclose(model(x, *params), expected, rtol=1e-10)
    differences = central_differences(model, x, params)
    assert_allclose(model.jac(x, *params), differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("b", [0.0, 1e-300, 1e-9, 1e-5, 1e-4, 1e-3])
def test_farrington_is_smooth_as_b_vanishes(b):
    x, model = np.linspace(0, 30, 31), BUILT_IN["farrington"]
    series = x**2 * (
        0.01 * (1 / 2 - b * x / 3 + (b * x) ** 2 / 8) + 0.02 * b * (1 / 2 - b * x / 6)
    )
    assert_allclose(model(x, 0.01, b, 0.02), -np.expm1(-series), rtol=1e-5)
    differences = central_differences(model, x, (0.01, b, 0.02))
    assert_allclose(model.jac(x, 0.01, b, 0.02), differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("sigma", [1e-12, 1e-6, 1e-3, 0.03])
def test_a_voigt_profile_is_smooth_as_it_becomes_a_lorentzian(sigma):
    model, lorentzian = BUILT_IN["voigt"], BUILT_IN["lorentzian"]
    slopes, near = model.jac(EVEN, 2, 5, sigma, 1, 0), 1e-9 + 20 * sigma**2
    assert_allclose(model(EVEN, 2, 5, sigma, 1, 0), lorentzian(EVEN, 2, 5, 1, 0), near)
    assert_allclose(slopes[:, [0, 1, 3, 4]], lorentzian.jac(EVEN, 2, 5, 1, 0), 0, near)
    # Blurring adds σ² / 2 times the second derivative, and the height is then restored.
    bell = 1 / (1 + (EVEN - 5) ** 2)
    by_sigma = 2 * sigma * (6 * bell**2 - 8 * bell**3 + 2 * bell)
    assert_allclose(slopes[:, 2], by_sigma, rtol=near + 1e-5, atol=1e-7)


def test_hill5_has_top_above_bottom_unless_the_data_reject_that():
    x, curve = truth("hill5", (90, 5, 1, 1.2, 0.5))
    exact = OVORegressor("hill5").fit(x[:, None], curve)
    assert_allclose(exact.params_, (90, 5, 1, 1.2, 0.5), rtol=1e-6)
    for seed in range(4):
        y = np.random.default_rng(seed).normal(curve, 3)
        fit = OVORegressor("hill5").fit(x[:, None], y)
        assert_allclose(fit.params_[:2], (5, 90), atol=5)
        assert fit.predict([[fit.params_[2]]]) == pytest.approx(fit.params_[:2].mean())


@CASES
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_recovery_with_a_quarter_of_outliers(name, params, x_unit, y_unit):
    rng = np.random.default_rng(0)
    order = rng.permutation(np.repeat(np.arange(20), 3))
    x, curve = (values[order] for values in truth(name, params))
    y_unit = 1 if name == "farrington" else y_unit
    bad = np.arange(60) < 15
    y = curve + np.ptp(curve) * (
        rng.uniform(-0.01, 0.01, 60) + bad * rng.uniform(0.3, 1, 60)
    )
    fit = OVORegressor(name).fit(x[:, None] * x_unit, y * y_unit)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(
        fit.predict(x[:, None] * x_unit) / y_unit, curve, atol=0.02 * np.ptp(curve)
    )
    if x_unit == 1:
        assert_allclose(fit.params_, params, rtol=0.3)


@CASES
def test_one_local_solve_from_the_guess_is_enough_on_easy_data(name, params):
    x, curve = truth(name, params)
    y = curve + np.ptp(curve) * np.isin(np.arange(20), [1, 12])
    fit = OVORegressor(name, 2, n_starts=1).fit(x[:, None], y)
    assert_allclose(fit.params_, params, rtol=1e-5)


def test_falling_dose_response_with_a_fixed_bottom():
    x, curve = truth("hill", (0, 90, 8, -0.9))
    for bounds in ({"bottom": (0, 0)}, ([0, 0, 0, -9], [0, 999, 999, 9])):
        fit = OVORegressor("hill", bounds=bounds).fit(x[:, None], curve)
        assert_allclose(fit.params_, [0, 90, 8, -0.9])


@pytest.mark.parametrize("seed", range(6))
def test_fixed_plateaus_leave_the_direction_to_the_data(seed):
    x, curve = truth("hill", (0, 1, 1100, -3))
    # The drift runs against the response, which only the last dose shows.
    y = np.random.default_rng(seed).normal(curve + np.linspace(-0.05, 0.05, 20), 0.03)
    fit = OVORegressor("hill", 0, bounds={"bottom": (0, 0), "top": (1, 1)})
    assert fit.fit(x[:, None], y).predict([[1000]]) == pytest.approx(y[-1], abs=0.05)


def guess_decay(x, y):
    return {"height": y.max(), "rate": 3 / x.max()}


def test_own_model_with_guess_jacobian_and_bounds():
    x, y, bad = decay_data()
    model = Model(
        decay,
        guess=guess_decay,
        jac=decay_jacobian,
        bounds={"floor": (1.02, 2)},
        name="fade",
    )
    fit = OVORegressor(model, n_starts=1).fit(x[:, None] * 1e6, y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert fit.params_[2] == 1.02
    assert "fade model" in str(pickle.loads(pickle.dumps(fit)).summary())
    fit.set_params(bounds={"floor": (0, 2)}).fit(x[:, None] * 1e6, y)
    assert fit.params_[2] < 1.02


def test_model_needs_functions():
    with pytest.raises(TypeError, match="guess=.* use a function"):
        Model(decay, guess=[1, 2, 3])


@pytest.mark.parametrize("name", ["hill", "logistic"])
def test_a_swapped_start_is_reported_with_top_above_bottom(name):
    params = CURVES[name][2][0]
    x, curve = truth(name, params)
    X, y = x[:, None], curve + np.random.default_rng(0).normal(0, 0.02, 20)
    swapped = OVORegressor(name, 1, p0=np.take(params, [1, 0, 2, 3]) * [1, 1, 1, -1])
    plain = OVORegressor(name, 1, p0=params).fit(X, y)
    swapped.fit(X, y)
    for attribute in ("params_", "raw_params_", "covariance_"):
        assert_allclose(getattr(swapped, attribute), getattr(plain, attribute), 1e-3)
    assert_allclose(outlier_path(swapped, X, y, [1]).params[0], plain.params_, 1e-5)
    assert_allclose(curve_fit(name, x, y, swapped.p0)[0], params, rtol=0.1)


def test_bounds_outrank_the_usual_form():
    x, curve = truth("hill", (0, -5, 8, 1))
    fit = OVORegressor("hill", bounds={"bottom": (0, 0)}).fit(x[:, None], curve)
    assert_allclose(fit.params_, [0, -5, 8, 1])


def test_the_faster_decay_and_the_least_phase_come_first():
    x, y = truth("biexponential", (3, 1.5, 2, 0.1))
    assert_allclose(
        curve_fit("biexponential", x, y, [2, 0.1, 3, 1])[0], [3, 1.5, 2, 0.1]
    )
    x, y = truth("sine", (2, 3.3, 1, 5))
    assert_allclose(curve_fit("sine", x, y, [2, 3.3, 13, 5])[0], [2, 3.3, 1, 5])


@pytest.mark.parametrize("cycles", [1.1, 17, 300])
@pytest.mark.parametrize("is_even", [True, False])
def test_sine_finds_the_period(cycles, is_even):
    rng = np.random.default_rng(0)
    rows = 800 if is_even else 200
    x = 1990 + (np.arange(rows) / rows if is_even else rng.random(rows)) * 30
    y = rng.normal(np.sin(2 * np.pi * cycles * x / 30), 0.1)
    y[rng.permutation(rows) < rows // 4] += rng.uniform(2, 9, rows // 4)
    fit = OVORegressor("sine").fit(x[:, None], y)
    assert 30 / fit.params_[1] == pytest.approx(cycles, abs=0.05)


@pytest.mark.parametrize("n_outliers", ["auto", 2])
@pytest.mark.parametrize("turn", [1, 2 * np.pi])
def test_without_p0_a_wave_is_not_its_alias(turn, n_outliers):
    def wave(t, height, frequency, phase, level):
        return height * np.sin(turn * frequency * t + phase) + level

    t = 0.5 + 7 * np.arange(40.0)
    params = (3, 2 * np.pi / turn / 84, 0.5, 10)
    y = np.random.default_rng(0).normal(wave(t, *params), 0.1)
    fit = OVORegressor(wave, n_outliers).fit(t[:, None], y)
    for found in (fit.params_, fit.raw_params_):
        assert_allclose(wave(t + 2.2, *found), wave(t + 2.2, *params), atol=0.3)
    alias = np.add(params, [0, 2 * np.pi / turn, np.pi, 0])
    assert_allclose(curve_fit(wave, t, y, alias)[0], alias, rtol=0.05)
