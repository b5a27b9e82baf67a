"""Bad input is refused at once, with the argument, the value and the remedy."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from simulate import decay, plane
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from skovo import OVORegressor, outlier_path
from skovo.datasets import load_serology
from skovo.models import Model

X, Y, _ = plane(rows=20, features=1, bad=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_outliers": 19}, "n_outliers=19 leaves 1 .* at most 18"),
        ({"n_outliers": 1.0}, r"n_outliers=1.0 .* \[0, 1\)"),
        ({"n_outliers": -0.1}, "n_outliers=-0.1"),
        ({"n_outliers": -1}, "n_outliers=-1"),
        ({"n_outliers": True}, "n_outliers=True"),
        ({"n_outliers": "many"}, "n_outliers='many'"),
        ({"delta": 0}, "delta=0 .* positive"),
        ({"delta": np.nan}, "delta=nan"),
        ({"method": "newton"}, "method='newton' .* 'first-order'"),
        ({"n_starts": 0}, "n_starts=0"),
        ({"max_iter": 2.5}, "max_iter=2.5"),
        ({"tol": -1}, "tol=-1"),
        ({"refit": "no"}, "refit='no'"),
        ({"n_jobs": 0}, "n_jobs=0"),
        ({"false_discovery_rate": 1}, "false_discovery_rate=1"),
        ({"random_state": "seed"}, "random_state='seed'"),
        ({"jac": decay}, "jac=.* linear"),
        ({"bounds": (1, 0)}, "crossed for intercept"),
        ({"bounds": (1, 1)}, "fix every parameter"),
        ({"bounds": ([0, 0, 0], 1)}, "2 numbers"),
        ({"bounds": {"x0": 3}}, r"bounds\['x0'\]=3 .* pair"),
        ({"bounds": (0, 1), "p0": [0, 2]}, "x0 = 2, outside"),
        ({"p0": [0, np.nan]}, "p0=.* finite"),
        ({"model": "sigmoid"}, "'sigmoid' .* 'logistic'"),
        ({"model": LinearRegression}, "An instance of a scikit-learn regressor"),
        ({"model": "hill", "bounds": {"ic50": (0, 1)}}, "'ic50'.*'ec50'"),
        ({"model": decay, "p0": {"tau": 1}}, "'tau'.*'rate'"),
        ({"model": decay, "p0": [1, 2]}, "`p0` has 2 values"),
        ({"model": lambda x, *p: x}, "how many parameters"),
        ({"model": lambda x, a: a * x[:3]}, r"returned shape \(3,\)"),
        ({"model": lambda x, a: a * x[:, None]}, r"returned shape \(20, 1\)"),
        ({"model": lambda x, a: a}, "vectorised"),
        ({"model": lambda x, a: None}, "returned None"),
        ({"model": lambda x, a: a * math.exp(x)}, "not vectorised"),
        ({"model": lambda x, a: a if x > 0 else 0}, "not vectorised"),
        ({"model": lambda x, a: a * x * np.nan}, "not finite at any start"),
        ({"model": decay, "jac": decay}, "`jac` returned shape"),
        ({"model": Model(decay, guess=lambda x, y: [1])}, "`guess` returned shape"),
    ],
)
def test_bad_arguments(options, message):
    estimator = OVORegressor(**options)
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, Y)
    assert vars(estimator).keys() == estimator.get_params(deep=False).keys()


def test_a_function_that_indexes_one_column_is_told_its_shape():
    with pytest.raises(IndexError, match=r"shape \(20,\).* as a vector"):
        OVORegressor(lambda x, a: a * x[:, 0]).fit(X, Y)


def spoil(values, entry):
    spoilt = values.copy()
    spoilt[3] = entry
    return spoilt


DATES = np.arange("2020-01-01", "2020-01-21", dtype="datetime64[D]")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((spoil(X, np.nan), Y), r"X contains NaN, first at index \[3, 0\]. Drop"),
        ((X, spoil(Y, np.inf)), "y contains infinity"),
        ((pd.DataFrame(spoil(X, np.nan), dtype="Float64"), Y), "X contains NaN"),
        ((pd.DataFrame({"site": ["a", "b"] * 10}), Y), "'site' .* OneHotEncoder"),
        (
            (pd.DataFrame({"site": pd.Categorical(["a", "b"] * 10)}), Y),
            "'site' .* text",
        ),
        ((pd.DataFrame({"day": DATES, "x": Y}), Y), "'day' .* elapsed time"),
        ((pl.DataFrame({"day": DATES}), Y), "'day' .* elapsed time"),
        ((pl.DataFrame({"site": ["a", "b"] * 10}), Y), "'site' .* text"),
        ((DATES[:, None], Y), "X holds text or dates"),
        ((X, ["a"] * 20), "y holds text or dates"),
        ((X, Y, spoil(np.ones(20), -1)), r"negative value -1, first at index \[3\]"),
        ((X, Y, np.zeros(20)), "zero for every row"),
        ((X, Y, np.ones(3)), r"shape \(3,\)"),
        ((np.zeros((3, 2000)), Y[:3]), "2,001 parameters, but the limit is 2,000"),
        ((sparse.coo_array((10**7, 100)), Y), "7.5 GiB; the limit is 4 GiB"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        OVORegressor().fit(*data)


def test_a_built_in_curve_takes_one_column():
    with pytest.raises(ValueError, match="one variable, but X has 2 columns"):
        OVORegressor("hill").fit(np.hstack([X, X]), Y)


def test_a_residual_that_overflows_must_be_trimmed():
    with pytest.raises(ValueError, match="too large to square"):
        OVORegressor(n_outliers=0).fit(X, spoil(Y, 1e300))


@pytest.mark.parametrize("fault", [ZeroDivisionError, ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("good_calls", [0, 20])
def test_the_functions_own_exception_arrives_and_nothing_is_half_fitted(
    fault, good_calls
):
    calls = []

    def faulty(x, a):
        calls.append(a)
        if len(calls) > good_calls:
            raise fault("mine")
        return a * x

    fresh, used = OVORegressor(faulty), OVORegressor().fit(np.hstack([X, X**2]), Y)
    before = dict(vars(used.set_params(model=faulty)))
    for estimator in (fresh, used):
        with pytest.raises(fault, match="^mine$") as caught:
            estimator.fit(X, Y)
        assert caught.traceback[-1].name == "faulty"
    assert all(vars(used)[name] is value for name, value in before.items())
    with pytest.raises(NotFittedError):
        fresh.predict(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict_interval(X, confidence=95), "confidence=95"),
        (lambda fit: fit.predict_interval(X, kind="band"), "kind='band'"),
        (lambda fit: fit.predict(spoil(X, np.inf)), "X contains infinity"),
        (lambda fit: outlier_path(fit, X, Y, 5), "n_outliers=5 .* sequence"),
        (lambda fit: outlier_path(fit, X, Y, [0, 19]), "n_outliers=19"),
        (lambda fit: outlier_path(LinearRegression(), X, Y), "an OVORegressor"),
        (lambda fit: load_serology("flu"), "'flu' .* 'mumps'"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(OVORegressor().fit(X, Y))
