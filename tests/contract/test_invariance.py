"""What must change nothing: the order of rows, origins, units, jobs, idle bounds."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from simulate import decay, decay_data, plane, with_ones

from skovo import OVORegressor, curve_fit, outlier_path
from skovo._optimize import proof
from skovo._problem.sampling import lexical_order
from skovo.models._model import BUILT_IN

# Rows on both sides of the sizes at which a search, a design, a guess, the noise, the
# solver and the ranking of starts take a sample.
SIZES = [30, 400, 900, 2000, 7000, 40_000]
PARAMS = {
    "gaussian": (3, 4, 1, 1),
    "hill": (1, 4, 2, 1.5),
    "exponential": (3, 0.5, 1),
    "sine": (2, 3.3, 1, 5),
    "power": (1, 0.7),
}
MODELS = ["line", "table", "own", *PARAMS]
CASES = pytest.mark.parametrize(
    ("model", "rows", "is_auto"),
    [(model, 30, is_auto) for model in MODELS for is_auto in (True, False)]
    + [
        (model, rows, bool(j % 2) == (model == "table"))
        for j, rows in enumerate(SIZES[1:])
        for model in ("line", "table", "own", list(PARAMS)[j])
    ],
)


def peak(x, height, center, width, floor):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2) + floor


@cache
def data(model, rows):
    """Return rows that cycle through 24 levels of x, with uneven noise and outliers."""
    rng = np.random.default_rng(rows)
    x = np.resize(np.linspace(0.1, 10, 24), rows)
    X, curve = x[:, None], 1 + x / 3
    if model == "table":
        X = np.c_[x, rng.normal(size=rows), np.eye(3)[rng.integers(3, size=rows)]]
        curve = curve + X[:, 1] / 4 + X[:, 2]
    elif model != "line":
        name = "gaussian" if model == "own" else model
        curve = BUILT_IN[name](x, *PARAMS[name])
    bad = rng.permutation(rows) < rows // 10
    y = rng.normal(curve, 0.03 * curve) + bad * rng.uniform(2, 4, rows)
    return X, y.round(3)


def fitted(model, rows, is_auto, order=slice(None), x=(0, 1), y=(0, 1), **settings):
    """Fit with these origins and units, and return the results in the plain ones."""
    X, values = data(model, rows)
    X = np.c_[x[0] + x[1] * X[:, 0], X[:, 1:]]
    if model == "own":
        settings["p0"] = [2 * y[1], x[0] + 4.5 * x[1], 1.3 * x[1], y[0] + 0.8 * y[1]]
    name = {"line": "linear", "table": "linear", "own": peak}.get(model, model)
    fit = OVORegressor(name, "auto" if is_auto else rows // 10, **settings)
    fit.fit(X[order], (y[0] + y[1] * values)[order])
    flags = np.zeros(rows, dtype=bool)
    flags[order] = fit.outlier_mask_
    lower, upper = fit.predict_interval(X[:24], kind="confidence", confidence=0.683)
    return {
        "fit": fit,
        "flags": flags,
        "curve": (fit.predict(X[:24]) - y[0]) / y[1],
        "errors": (upper - lower) / 2 / y[1],
        "scale": fit.scale_ / y[1],
    }


plain = cache(fitted)


def assert_same(found, expected):
    assert_array_equal(found["flags"], expected["flags"])
    assert list(found["fit"].notes_) == list(expected["fit"].notes_)
    moves = (found["curve"] - expected["curve"]) / expected["errors"]
    assert_allclose(moves, 0, atol=1e-3)
    assert_allclose(found["errors"], expected["errors"], rtol=1e-3)
    assert_allclose(found["scale"], expected["scale"], rtol=1e-3)
    assert found["fit"].proved_optimal_ == expected["fit"].proved_optimal_


@CASES
def test_the_order_of_the_rows(model, rows, is_auto):
    (X, y), expected = data(model, rows), plain(model, rows, is_auto)
    shuffled = np.random.default_rng(0).permutation(rows)
    for order in (np.argsort(X[:, 0]), np.argsort(-y), shuffled)[
        : 3 if rows < 1000 else 1
    ]:
        found = fitted(model, rows, is_auto, order)
        assert_same(found, expected)
        assert_allclose(found["fit"].raw_params_, expected["fit"].raw_params_, 1e-9)


@CASES
def test_origins_and_units(model, rows, is_auto):
    # A decay's amplitude at x = 0 must fit in a float, and a dose has its own zero.
    x_origin = {"hill": 0, "power": 0, "exponential": 2000}.get(model, 1.7e9)
    y_origin = 0 if model == "power" else 7e9 + 0.1
    found = fitted(model, rows, is_auto, x=(x_origin, 61.0), y=(y_origin, 3700.1))
    assert_same(found, plain(model, rows, is_auto))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1e-300), (3e-90, 1e160)])
def test_extreme_units(model, x_unit, y_unit):
    expected = plain(model, 30, True)
    found = fitted(model, 30, True, x=(0, x_unit), y=(0, y_unit))
    assert_same(found, expected)
    if model != "power":
        relative = (
            np.diff(r["fit"].conf_int()).T / r["fit"].params_ for r in (found, expected)
        )
        assert_allclose(*relative, rtol=0.02)


@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_extreme_units_in_scipys_call(noise):
    x, y, _ = decay_data()
    results = []
    for unit in (1, 2.0**-120):
        p0, sigma = [4 * unit, 1, unit], 0.05 * unit ** (1 if noise == "auto" else 0.5)
        popt, pcov, info, *_ = curve_fit(
            decay, x, y * unit, p0, sigma, True, noise=noise, full_output=True
        )
        units = np.array([unit, 1, unit])
        results.append(
            [*popt / units, *np.diag(pcov) / units**2, *info["fvec"] * sigma / unit]
        )
    assert_allclose(*results, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_extreme_units_without_a_start(unit):
    x, y, _ = decay_data()
    found, expected = (OVORegressor(decay).fit(x[:, None], y * u) for u in (unit, 1))
    assert_allclose(found.params_ / [unit, 1, unit], expected.params_, rtol=1e-6)
    assert_allclose(found.stderr_ / [unit, 1, unit], expected.stderr_, rtol=1e-3)


def test_the_order_value_is_in_the_users_units():
    X, y, _ = plane()
    small, usual = (
        OVORegressor(delta=0.01 * unit**2).fit(X, y * unit) for unit in (1e-40, 1)
    )
    assert small.order_value_ / 1e-80 == pytest.approx(usual.order_value_)
    paths = (outlier_path(OVORegressor(), X, y * unit, [0, 6]) for unit in (1e-40, 1))
    assert_allclose(next(paths).order_values / 1e-80, next(paths).order_values)


@pytest.mark.parametrize(
    ("model", "x", "y", "message"),
    [
        ("linear", (1e18, 100), (0, 1), "X lies near 1e.18 .* Subtract the offset"),
        ("hill", (0, 1), (1e17, 10), "y lies near 1e.17 .* Subtract the offset"),
        ("exponential", (1.7e9, 1), (0, 1), "would overflow. Subtract"),
        ("exponential", (3000, 1), (0, 1), "too large or too small for float64"),
        ("linear", (0, 1e-200), (0, 1e200), "too large or too small for float64"),
    ],
)
def test_past_float64_there_is_an_error(model, x, y, message):
    with pytest.raises(ValueError, match=message):
        fitted("line" if model == "linear" else model, 30, True, x=x, y=y)


@CASES
def test_an_idle_bound(model, rows, is_auto):
    # In the table it is on one of several redundant columns.
    bounds = {0: (-40, None), 3 if model == "table" else 1: (-30, 50)}
    assert_same(
        fitted(model, rows, is_auto, bounds=bounds), plain(model, rows, is_auto)
    )


@pytest.mark.parametrize("name", ["intercept", "x2"])
@pytest.mark.parametrize("seed", range(4))
def test_a_bound_on_a_redundant_column_beside_an_active_one(name, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(40, 2)), np.eye(3)[rng.integers(3, size=40)]]
    y = X @ [1.5, -1, 0, 2, 4] - 9 + rng.normal(0, 0.3, 40)
    bounds = {name: (0, None), "x0": (None, 1.4)}
    best = lsq_linear(X[3:], y[3:], (-np.inf, [1.4, *[np.inf] * 4]), method="bvls")
    fit = OVORegressor(bounds=bounds).fit(X, y + 15 * (np.arange(40) < 3))
    assert_array_equal(np.flatnonzero(fit.outlier_mask_), [0, 1, 2])
    assert_allclose(fit.predict(X), X @ best.x, atol=1e-8)
    whole = OVORegressor(n_outliers=0, bounds=bounds).fit(X[3:], y[3:])
    worst = np.abs(with_ones(X[3:]) @ whole.raw_params_ - y[3:]).max()
    assert whole.order_value_ == pytest.approx(worst**2 / 2)
    assert worst <= np.abs(best.fun).max()


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("model", ["table", "own", "hill"])
@pytest.mark.parametrize("is_auto", [True, False])
def test_jobs_and_the_backend(backend, model, is_auto):
    settings = {"x": (1.7e9 * (model != "hill"), 10), "n_starts": 130}
    with parallel_config(backend=backend):
        found = fitted(model, 30, is_auto, n_jobs=2, **settings)
    assert_same(found, plain(model, 30, is_auto, **settings))


@pytest.mark.parametrize(("x_origin", "y_origin"), [(1.7e9, 0), (0, 1e8), (0, 1e12)])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_proof_ends_at_any_offset(x_origin, y_origin, intercept):
    X, y, _ = plane(30, 1, 3)
    expected = OVORegressor().fit(X, y).order_value_
    X = X + x_origin if intercept else with_ones(X + x_origin / 1e4)
    fit = OVORegressor(fit_intercept=intercept).fit(
        X, y + y_origin / (1 if intercept else 1e3)
    )
    assert fit.proved_optimal_
    assert fit.order_value_ == pytest.approx(expected, rel=0.01)


def test_a_proof_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr(proof, "MOST_RECORDS", 0)
    with pytest.warns(UserWarning, match="The proof .* gave up"):
        fit = OVORegressor().fit(*plane(30)[:2])
    assert not fit.proved_optimal_
    assert "not_converged" in fit.notes_


values = st.sampled_from([-1e300, -1.0, -0.0, 0.0, 1.0, 1 + 2**-52, 2.0]) | st.floats(
    allow_nan=False
)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 200)), elements=values)
)
def test_rows_are_sorted_as_numpy_sorts_them(columns):
    assert_array_equal(
        lexical_order(columns, columns.shape[1]), np.lexsort(columns[::-1])
    )
