import numpy as np
import pandas as pd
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
    assert_allclose(found[1], expected[1], rtol=1e-3)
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
        ({"args": (1,)}, TypeError, "args"),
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
