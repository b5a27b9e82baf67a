import functools
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from simulate import decay, decay_data, decay_jacobian

from skovo import curve_fit

X, CLEAN, _ = decay_data(bad=0)
SIGMA = np.linspace(0.05, 0.2, 50)


def assert_as_scipy(*args, **options):
    expected = optimize.curve_fit(*args, **options)
    found = curve_fit(*args, n_outliers=0, **options)
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1], expected[1], rtol=1e-3, atol=1e-12)
    return found, expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": (4, 1, 0), "maxfev": 5000},
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": 0.3, "absolute_sigma": True},
        {"sigma": np.diag(SIGMA**2), "absolute_sigma": True},
        {"absolute_sigma": True},
        {"bounds": (0, [9, 0.7, 9]), "max_nfev": 100},
        {
            "bounds": optimize.Bounds([0] * 3, [10] * 3),
            "method": "dogbox",
            "jac": "3-point",
        },
        {"jac": decay_jacobian, "xtol": 1e-12},
        {"jac": lambda *args: decay_jacobian(*args).T, "col_deriv": True},
    ],
)
def test_without_trimming_it_is_scipy(options):
    assert_as_scipy(decay, X, CLEAN, **options)


def test_xdata_arrives_in_the_shape_given():
    def surface(x, height, rate, tilt):
        assert x.shape == (2, 50)
        return decay(x[0], height, rate, tilt * x[1])

    assert_as_scipy(surface, (X, 1 + np.cos(X) / 50), CLEAN)
    assert_as_scipy(lambda x, a, b, c: decay(x["t"], a, b, c), {"t": X}, CLEAN)
    assert_as_scipy(
        lambda x, a, b, c: decay(x.t, a, b, c), pd.DataFrame({"t": X}), CLEAN
    )
    assert_as_scipy(
        lambda x, a, b, c: decay(x.ravel(), a, b, c), X.reshape(5, 10), CLEAN
    )
    assert_as_scipy(decay, pd.Series(X), pd.Series(CLEAN))
    assert_as_scipy(
        lambda x, a, b, c: decay(x.to_numpy(), a, b, c), pd.Series(X), CLEAN
    )


def test_signatures_that_scipy_accepts():
    assert_as_scipy(lambda x, level: level, X, CLEAN)
    assert_as_scipy(lambda x, *p: decay(x, *p), X, CLEAN, p0=[1, 1, 1])
    assert_as_scipy(lambda x, a, b, c=1.0: decay(x, a, b, c), X, CLEAN, p0=[1, 1])


def test_omitted_points_and_full_output():
    x, y = X.copy(), CLEAN.copy()
    x[3], y[8] = np.nan, np.nan
    found, expected = assert_as_scipy(
        decay, x, y, sigma=SIGMA, nan_policy="omit", full_output=True
    )
    assert_allclose(found[2]["fvec"], expected[2]["fvec"], atol=1e-4)
    assert found[2]["nfev"] > 0
    assert found[4] in (1, 2, 3, 4)
    y[20] += 5
    infodict = curve_fit(decay, x, y, nan_policy="omit", full_output=True)[2]
    assert_array_equal(infodict["outlier_mask"], np.arange(50) == 20)


def test_by_default_it_is_scipy_on_the_clean_points():
    x, y, bad = decay_data()
    expected = optimize.curve_fit(decay, x[~bad], y[~bad])
    for f in (decay, "exponential"):
        popt, pcov = curve_fit(f, x, y)
        assert_allclose(popt, expected[0], rtol=1e-6)
        assert_allclose(pcov, expected[1], rtol=0.05)


def test_covariance_that_cannot_be_had_is_infinite():
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated"):
        _, pcov = curve_fit(lambda x, a, b, c, idle: decay(x, a, b, c), X, CLEAN)
    assert np.isinf(pcov[3, 3])
    assert np.isfinite(pcov[:3, :3]).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sigma": np.eye(50) + 0.1}, ValueError, "full covariance matrix.*correlated"),
        ({"sigma": np.ones(3)}, ValueError, "`sigma` has shape"),
        ({"sigma": np.zeros(50)}, ValueError, "`sigma` holds 0"),
        ({"loss": "huber"}, ValueError, "`loss`.* dropped"),
        ({"args": (1,)}, ValueError, "args"),
        ({"kwargs": {}}, TypeError, "args"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy='propagate'"),
        (
            {"ydata": CLEAN * np.nan},
            ValueError,
            "ydata contains NaN.*nan_policy='omit'",
        ),
        ({"ydata": CLEAN * 1j}, ValueError, "complex"),
        ({"ydata": []}, ValueError, "empty"),
        ({"maxfev": 3}, RuntimeError, "Optimal parameters not found.*`maxfev`"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        curve_fit(**{"f": decay, "xdata": X, "ydata": CLEAN, **options})


DAYS = pd.Series(pd.date_range("2020", periods=50))
RAMP = np.arange(50.0) + np.random.default_rng(0).normal(0, 0.1, 50)


@pytest.mark.parametrize(
    ("x", "f"),
    [
        (pd.Series(X), lambda x, a, b: a * (x - x.mean()) / x.std() + b),
        (DAYS, lambda x, a: a * (x - x[0]).dt.days),
        (np.arange(50).astype("timedelta64[D]"), lambda x, a: a * x),
        (pd.Series(["u", "v"] * 25), lambda x, a, b: np.where(x == "u", a, b)),
        (pd.Series([0, 1] * 25), lambda x, a, b: np.array([a, b])[x]),
        (range(50), lambda x, a: a * np.arange(50.0)[x]),
        (pd.Index(X), lambda x, a: a * x.values),
        (pl.Series(X), lambda x, a: a * x.to_numpy()),
    ],
)
def test_f_gets_what_scipy_would_give_it(x, f):
    assert_as_scipy(f, x, RAMP)


def test_a_series_stays_one_when_points_are_omitted():
    x, y = pd.Series(X), np.where(np.arange(50) == 7, np.nan, RAMP)

    def f(x, a):
        return a * x / x.std()

    expected = optimize.curve_fit(f, x.drop(7), np.delete(y, 7))[0]
    gappy = x.where(x.index != 7)
    assert_allclose(
        curve_fit(f, gappy, y, nan_policy="omit", n_outliers=0)[0], expected
    )
    # Where only y is missing, f still gets that x.
    found = curve_fit(f, x, y, nan_policy="omit", n_outliers=0)[0]
    assert_allclose(found / x.std(), expected / x.drop(7).std())


def test_f_that_needs_an_array_still_gets_one():
    for x in (range(50), pd.Series(np.arange(50))):
        popt, _ = curve_fit(lambda x, a: a * x[:, None].ravel(), x, RAMP)
        assert_allclose(popt, np.arange(50) @ RAMP / np.sum(np.arange(50) ** 2))


def test_other_calls_that_scipy_accepts():
    @functools.wraps(decay)
    def no_offset(x, height, rate):
        assert rate > 0
        return decay(x, height, rate, 0)

    assert_as_scipy(no_offset, X, CLEAN, [5, 0.4])
    assert_as_scipy(lambda x, a: a * x, X, RAMP, jac=lambda x, a: x)
    assert_as_scipy(lambda x, a: a * x - RAMP, X, 0)


@pytest.mark.parametrize(
    "step", [{"epsfcn": 1e-4}, {"diff_step": 1e-2, "method": "trf"}]
)
def test_a_coarse_function_gets_the_errors_of_the_smooth_one(step):
    popt, pcov = optimize.curve_fit(decay, X, CLEAN)
    found = curve_fit(lambda *a: decay(*a).round(4), X, CLEAN, [4, 1, 1], **step)
    assert_allclose(found[0], popt, rtol=1e-3)
    assert_allclose(np.diag(found[1]), np.diag(pcov), rtol=0.05)


@pytest.mark.parametrize("jac", [None, decay_jacobian])
@pytest.mark.parametrize("absolute", [False, True])
def test_correlated_errors_without_trimming(jac, absolute):
    sigma = 0.01 * 0.7 ** np.abs(np.arange(50) - np.arange(50)[:, None])
    y = np.where(np.arange(50) == 7, np.nan, CLEAN)
    options = {"sigma": sigma, "absolute_sigma": absolute, "nan_policy": "omit"}
    assert_as_scipy(decay, X, y, jac=jac, **options)


def test_a_callback_sees_the_descent_and_can_stop_it():
    seen = []
    popt, _ = curve_fit(decay, X, CLEAN, method="trf", callback=seen.append)
    assert_allclose(seen[-1], popt)

    def stop(intermediate_result):
        assert intermediate_result.cost > 0
        raise StopIteration

    with pytest.raises(RuntimeError, match="`callback` raised"):
        curve_fit(decay, X, CLEAN, callback=stop)


def test_the_factors_of_the_jacobian_give_the_covariance():
    _, pcov, info, *_ = curve_fit(
        decay, X, CLEAN, absolute_sigma=True, full_output=True
    )
    root = np.triu(info["fjac"].T[:3])[:, np.argsort(info["ipvt"])]
    assert_allclose(np.linalg.inv(root.T @ root), pcov, rtol=1e-5)


@pytest.mark.parametrize("n_outliers", [0, 3, "auto"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_of_equal_optima_the_nearest_to_p0_wins(n_outliers, noise):
    x = np.linspace(-6, 6, 40)
    y = np.sin(x) + np.random.default_rng(0).normal(0, noise, 40)
    y[:3] += 3 * (n_outliers != 0)
    for p0 in (0.5, 5.0, 6.6, 8.5, -12, 40, 100):
        popt, _ = curve_fit(lambda x, a: np.sin(x + a), x, y, p0, n_outliers=n_outliers)
        assert_allclose(popt, 2 * np.pi * round(p0 / (2 * np.pi)), atol=0.1)


def test_the_odder_calls_that_scipy_takes():
    x = np.linspace(0, 4, 30)
    y = np.random.default_rng(0).normal(5 * np.exp(-x), 0.02)
    seen = []
    popt, _ = curve_fit(
        lambda x, a, b: a * np.exp(-b * x),
        x,
        y,
        p0=[y[x == 0], np.ones(1)],
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert_allclose(popt, [5, 1], rtol=0.01)
    assert [state.nit for state in seen] == list(range(1, len(seen) + 1))
    assert seen[-1].nfev > len(seen) > 0
    level, _ = curve_fit(lambda x, a: np.asarray(a), x[20:], y[20:], n_outliers=0)
    assert_allclose(level, y[20:].mean(), rtol=1e-6)
    assert_allclose(
        curve_fit("linear", x, y, n_outliers=0)[0], np.polyfit(x, y, 1), 1e-6
    )


def test_a_domain_error_of_the_math_module_means_undefined_here():
    def arc(x, a, b):
        return np.array([b * math.asin(a * value) for value in x])

    x = np.linspace(0, 1, 30)
    y = np.random.default_rng(0).normal(arc(x, 1, 2), 0.02)
    # The best `a` is at the edge of the domain, and `b` must still reach its own best.
    expected = [1, np.linalg.lstsq(np.arcsin(x)[:, None], y, rcond=None)[0][0]]
    assert_allclose(curve_fit(arc, x, y, [0.5, 1])[0], expected, rtol=1e-4)
