"""Sums of curves, and the choice between models."""

import io
import pickle
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import curve_fit as scipy_fit
from simulate import decay
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skovo import OVORegressor, compare_models, curve_fit, fit_groups, outlier_path
from skovo.models import Model
from skovo.plot import FitDisplay

TWO = "gaussian + gaussian + linear"
TRUTH = np.array([1.0, 4.0, 0.4, 0.5, 4.9, 0.3, 0.05, 2.0])
x = np.linspace(0, 10, 150)
X = x[:, None]


def bell(x, height, center, width):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2)


def two_peaks(x, *p):
    return bell(x, *p[:3]) + bell(x, *p[3:6]) + p[6] * x + p[7]


def spiked(curve, seed=0, share=0.1):
    rng, size = np.random.default_rng(seed), np.ptp(curve)
    bad = rng.permutation(len(curve)) < share * len(curve)
    y = curve + size * rng.uniform(-0.015, 0.015, len(curve))
    return y + bad * size * rng.uniform(0.5, 3, len(curve)), bad


Y, BAD = spiked(two_peaks(x, *TRUTH))


@pytest.fixture(scope="module")
def fit():
    return OVORegressor(TWO, noise="constant").fit(X, Y)


def test_two_peaks_on_a_line_equal_scipy_on_the_good_rows(fit):
    params, covariance = scipy_fit(two_peaks, x[~BAD], Y[~BAD], TRUTH)
    names = "amplitude1 center1 width1 amplitude2 center2 width2 slope offset"
    assert fit.param_names_ == names.split()
    assert_array_equal(fit.outlier_mask_, BAD)
    assert_allclose(fit.params_, params, rtol=1e-5)
    assert_allclose(fit.covariance_, covariance, rtol=1e-2, atol=1e-10)
    rss = np.sum((two_peaks(x, *params) - Y)[~BAD] ** 2)
    for (j, _), end in np.ndenumerate(fit.conf_int()):
        held = optimize.least_squares(
            lambda p, j=j, end=end: (two_peaks(x, *np.insert(p, j, end)) - Y)[~BAD],
            np.delete(params, j),
        )
        assert np.sqrt(2 * held.cost - rss) / fit.scale_ == pytest.approx(
            1.98, rel=0.01
        )


@pytest.mark.parametrize(
    ("origin", "x_unit", "y_unit"), [(1.7e9, 60, 1), (0, -1e-9, 1e9), (0, 1e9, -1e-30)]
)
def test_origin_and_units_change_nothing(fit, origin, x_unit, y_unit):
    moved = OVORegressor(TWO).fit(origin + X * x_unit, Y * y_unit)
    assert_array_equal(moved.outlier_mask_, BAD)
    assert_allclose(moved.predict(origin + X * x_unit) / y_unit, fit.predict(X), 1e-5)
    centers = (moved.params_[[1, 4]] - origin) / x_unit
    assert_allclose(centers[:: int(np.sign(x_unit))], fit.params_[[1, 4]], 1e-5)


DOSES = np.geomspace(1e-3, 1e3, 60)
MIXTURES = {
    "exponential + exponential": (
        lambda x, a, r, b, s, c: decay(x, a, r, 0) + decay(x, b, s, c),
        [3, 3, 2, 0.3, 1],
    ),
    "exponential + gaussian": (
        lambda x, a, r, *p: decay(x, a, r, p[3]) + bell(x, *p[:3]),
        [4, 0.5, 1, 6, 0.3, 1],
    ),
    "logistic + linear": (
        lambda x, a, m, w, s, c: a / (1 + np.exp((m - x) / w)) + s * x + c,
        [-2, 4, 0.3, 0.3, 1],
    ),
    "sine + sine": (
        lambda x, a, s, p, b, t, q, c: (
            a * np.sin(2 * np.pi * x / s + p) + b * np.sin(2 * np.pi * x / t + q) + c
        ),
        [0.5, 1.3, -1, 1, 3.7, 1, 3],
    ),
    "hill + hill": (
        lambda x, a, e, s, b, f, t, c: (
            a / (1 + (e / x) ** s) + b / (1 + (f / x) ** t) + c
        ),
        [40, 0.02, 1.5, 60, 20, 1.2, 15],
    ),
    "power + gaussian": (
        lambda x, f, e, *p: f * x**e + bell(x, *p[:3]) + p[3],
        [1, 1.5, 8, 5, 0.3, 4],
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_other_sums_need_no_start(name):
    formula, truth = MIXTURES[name]
    inputs = DOSES if "hill" in name else x + 1
    y, bad = spiked(formula(inputs, *truth))
    found = OVORegressor(name, noise="constant").fit(inputs[:, None], y)
    params, covariance = scipy_fit(formula, inputs[~bad], y[~bad], truth)
    assert_allclose(found.params_, params, rtol=1e-3)
    assert_allclose(found.stderr_, np.sqrt(covariance.diagonal()), rtol=1e-2)


def test_narrow_peaks_in_a_long_spectrum():
    channels, peaks = np.arange(4096.0), [(1, 800, 3), (0.3, 2100, 3), (0.6, 3300, 4)]
    y, _ = spiked(sum(bell(channels, *peak) for peak in peaks))
    found = OVORegressor("gaussian+gaussian+gaussian").fit(channels[:, None], y)
    assert_allclose(found.params_[:-1], np.ravel(peaks), rtol=0.05)


def test_peaks_are_drawn_on_a_curved_baseline():
    y = np.random.default_rng(0).normal(bell(x, 1, 5, 0.5) + 3 * np.exp(-x / 4), 0.01)
    found = OVORegressor("gaussian + exponential").fit(X, y)
    lines = FitDisplay.from_estimator(found, X, y, components=True).component_lines_
    grid, drawn = lines["gaussian"].get_data()
    assert_allclose(drawn, found.predict(grid[:, None]))


def test_every_component_has_a_look_of_its_own():
    grid = np.linspace(0, 1, 5)
    parts = {f"peak{j}": grid + j for j in range(12)} | {"linear": grid}
    curve = [grid] * 4
    display = FitDisplay(
        x=grid, y=grid, flagged=grid < 0, curve=curve, components=parts
    )
    lines = display.plot().component_lines_.values()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 13


def test_components_add_up_and_are_drawn_on_the_baseline(fit):
    parts = fit.components(X)
    assert list(parts) == ["gaussian1", "gaussian2", "linear"]
    assert_allclose(parts["gaussian2"], bell(x, *fit.params_[3:6]))
    assert_allclose(sum(parts.values()), fit.predict(X))
    display = FitDisplay.from_estimator(fit, X, Y, components=True)
    grid, drawn = display.component_lines_["gaussian2"].get_data()
    assert_allclose(drawn, two_peaks(grid, 0, *fit.params_[1:]))
    with pytest.raises(ValueError, match="not a sum"):
        OVORegressor("gaussian", 0).fit(X, bell(x, 1, 5, 1)).components(X)


def test_bounds_and_starts_go_by_name(fit):
    swapped = OVORegressor(TWO, p0={"center1": 5, "center2": 4}).fit(X, Y)
    assert_allclose(swapped.params_, fit.params_, rtol=1e-5)
    bounds = {"center1": (4.6, 6), "width2": (0.4, 0.4), "offset": (0, 9)}
    held = OVORegressor(TWO, bounds=bounds).fit(X, Y)
    assert held.params_[5] == 0.4
    assert_allclose(held.params_, TRUTH[[3, 4, 5, 0, 1, 2, 6, 7]], rtol=0.03)


def test_a_sum_works_at_every_entry_point(fit):
    assert_allclose(curve_fit(TWO, x, Y)[0], fit.params_, rtol=1e-5)
    path = outlier_path(OVORegressor(TWO), X, Y, [14, 15, 16])
    assert_allclose(path.params[1], fit.params_, rtol=1e-5)
    local = OVORegressor(TWO, 15, n_starts=1).fit(X, Y)
    assert_allclose(local.params_, fit.params_, rtol=1e-5)
    data = np.tile(x, 2), np.append(Y, 2 * Y), np.repeat(["a", "b"], len(x))
    for shared in ([], ["center1", "center2"]):
        table = fit_groups(OVORegressor(TWO), *data, shared=shared).to_frame()
        assert_allclose(table["amplitude2"], fit.params_[3] * np.array([1, 2]), 1e-4)


def test_a_sum_with_a_function_merges_its_constant_and_pickles_by_public_names():
    model = Model(decay, bounds={"rate": (0, 9)}) + "gaussian"
    y, bad = spiked(decay(x, 4, 0.5, 1) + bell(x, 1, 6, 0.3))
    found = OVORegressor(model).fit(X, y)
    assert found.param_names_ == [
        "height",
        "rate",
        "amplitude",
        "center",
        "width",
        "offset",
    ]
    assert_allclose(found.params_, [4, 0.5, 1, 6, 0.3, 1], rtol=0.05)
    assert list(found.components(X)) == ["decay", "gaussian", "offset"]
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    restored = Recorder(io.BytesIO(pickle.dumps(found))).load()
    assert {m for m in modules if m.startswith("skovo")} == {"skovo"}
    assert_array_equal(restored.predict(X), found.predict(X))
    assert_array_equal(clone(restored).fit(X, y).params_, found.params_)
    assert deepcopy(model).bounds["rate"] == (0, 9)


def test_adding_flattens_numbers_and_differentiates():
    model = "linear" + (Model(bell) + bell) + "biexponential + exponential"
    assert model.name == "linear + bell + bell + biexponential + exponential"
    params = [0.1, 1, 3, 0.5, 2, 6, 1, 1, 2, 3, 0.4, 2, 0.1, 7]
    expected = two_peaks(x, *params[1:7], 0.1, 7) + decay(x, 1, 2, 0)
    assert_allclose(model(x, *params), expected + decay(x, 3, 0.4, decay(x, 2, 0.1, 0)))
    with pytest.raises(TypeError, match="got 2 parameters"):
        model(x, 1, 2)
    with pytest.raises(TypeError, match="unsupported operand"):
        model + 1


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        ("gaussian + lorenz", 1, "'lorentzian'.* No curve is called 'lorenz'"),
        ("gaussian +", 1, "No curve is called ''"),
        (TWO, 2, "curve in one variable"),
        (Model(bell) + "linear", 2, "curve in one variable"),
    ],
)
def test_bad_sums_are_refused(model, columns, message):
    with pytest.raises(ValueError, match=message):
        OVORegressor(model).fit(np.tile(X, columns), Y)


def test_a_function_of_unnamed_parameters_is_no_part():
    with pytest.raises(ValueError, match="Name them"):
        Model(two_peaks) + "linear"


PEAKS = {n: OVORegressor(" + ".join(["gaussian"] * n)) for n in (1, 2)}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [1, 2])
def test_the_true_count_of_peaks_wins_despite_a_spike(count, seed):
    curve = bell(x, 1, 3, 0.5) + bell(x, 0.6 * (count - 1), 7, 0.15)
    y, bad = spiked(curve, seed, 1e-3)
    found = compare_models(PEAKS, x, y)
    assert found.best == count
    assert_array_equal(found.outlier_mask, bad)
    # One peak would have fitted its own rows as well as two do.
    assert (found.estimators[1].n_outliers_ > 3) == (count == 2)


def test_the_criteria_are_the_textbook_ones():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, len(x)) * (np.arange(len(x)) != 3)
    y = rng.normal(x + 0.02 * x**2, 0.2) + 30 * (np.arange(len(x)) == 70)
    models = {
        degree: make_pipeline(
            PolynomialFeatures(degree, include_bias=False), OVORegressor()
        )
        for degree in (1, 2, 3)
    }
    found = compare_models(models, X, y, sample_weight=weights)
    rows, table = (weights > 0) & ~found.outlier_mask, found.to_frame()
    n, k = 148, np.array([3, 4, 5])
    rss = [
        np.polyfit(x[rows], y[rows], d, w=weights[rows] ** 0.5, full=True)[1][0]
        for d in models
    ]
    misfit = n * np.log(np.divide(rss, n))
    aicc = misfit + 2 * k + 2 * k * (k + 1) / (n - k - 1)
    expected = [k - 1, rss, aicc, misfit + k * np.log(n)]
    assert_allclose(table[["n_params", "rss", "aicc", "bic"]].T, expected)
    odds = np.exp((expected[3].min() - expected[3]) / 2)
    assert_allclose(list(found.weights.values()), odds / odds.sum())
    assert pickle.loads(pickle.dumps(found)).best == 2


@pytest.mark.parametrize("is_relative", [False, True])
def test_a_transformed_target_is_judged_in_the_units_of_y(is_relative):
    curve = 50 * np.exp(-0.3 * x)
    y = np.random.default_rng(0).normal(curve, 0.05 * curve if is_relative else 0.3)
    models = {
        "plain": OVORegressor("exponential"),
        "logs": TransformedTargetRegressor(
            OVORegressor(), func=np.log, inverse_func=np.exp
        ),
    }
    assert compare_models(models, X, y).best == ("logs" if is_relative else "plain")


def test_on_exact_data_the_simpler_model_wins():
    names = ["exponential + exponential", "exponential"]
    models = {name: OVORegressor(name) for name in names}
    assert compare_models(models, X, decay(x, 2, 0.5, 1)).best == "exponential"


def test_comparisons_that_cannot_be_made_are_refused():
    with pytest.raises(ValueError, match="a dict such as"):
        compare_models([OVORegressor()], X, Y)
    with pytest.raises(ValueError, match=r"estimators\['a'\]='hill'"):
        compare_models({"a": "hill"}, X, Y)
    with pytest.raises(ValueError, match="too few to judge"):
        compare_models({"a": OVORegressor(n_outliers=0)}, X[:4], Y[:4])


def test_a_peak_that_is_spent_on_a_spike_wins_nothing():
    y, bad = spiked(bell(x, 1, 3, 0.5), 0, 1e-3)
    start = [1, 3, 0.5, y[bad][0], x[bad][0], 0.02, 0]
    found = compare_models(PEAKS | {2: clone(PEAKS[2]).set_params(p0=start)}, x, y)
    assert found.estimators[2].n_outliers_ == 0
    assert_array_equal(found.outlier_mask, bad)
    assert found.best == 1
