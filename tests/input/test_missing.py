"""Masked and missing values, coarse types and oversized input."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from simulate import decay, decay_data
from sklearn.model_selection import cross_val_score
from sklearn.utils import get_tags

from skovo import OVORegressor, curve_fit, outlier_path
from skovo.metrics import robust_r2_score
from skovo.plot import FitDisplay, ResidualDisplay

x, Y, _ = decay_data(bad=3)
X, WEIGHTS = x[:, None], np.linspace(1, 2, 50)
GONE = np.isin(np.arange(50), [4, 11, 30])


def spoil(values, row, masked):
    spoilt = values.copy()
    spoilt[row] = -999 if masked else np.nan
    return np.ma.masked_equal(spoilt, -999) if masked else spoilt


def gappy(masked):
    return spoil(X, 4, masked), spoil(Y, 11, masked), spoil(WEIGHTS, 30, masked)


@pytest.mark.parametrize("model", ["linear", "exponential", decay])
@pytest.mark.parametrize("masked", [True, False])
def test_rows_that_are_left_out_change_nothing(model, masked):
    data, complete = gappy(masked), (X[~GONE], Y[~GONE], WEIGHTS[~GONE])
    fit = OVORegressor(model, nan_policy="raise" if masked else "omit").fit(*data)
    expected = OVORegressor(model).fit(*complete)
    assert_allclose(fit.params_, expected.params_, rtol=1e-8)
    assert_array_equal(fit.outlier_mask_[~GONE], expected.outlier_mask_)
    assert not fit.outlier_mask_[GONE].any()
    assert fit.score(*data) == pytest.approx(expected.score(*complete))
    for values in (fit.predict(data[0]), *fit.predict_interval(data[0])):
        assert_array_equal(np.flatnonzero(np.isnan(values)), [4])
    assert np.isnan(fit.predict_interval(data[0][4:5])).all()


@pytest.mark.parametrize("masked", [True, False])
def test_the_path_and_the_displays_leave_them_out(masked):
    inputs, y, weights = gappy(masked)
    fit = OVORegressor(decay, 3, nan_policy="omit").fit(inputs, y, weights)
    path = outlier_path(fit, inputs, y, [3], sample_weight=weights)
    assert_array_equal(path.outlier_masks[0], fit.outlier_mask_)
    for kind in (FitDisplay, ResidualDisplay):
        display = kind.from_estimator(fit, inputs, y, sample_weight=weights)
        assert_array_equal(display.x, x[~GONE])
        assert_array_equal(display.flagged, fit.outlier_mask_[~GONE])
        plt.close(display.figure_)


def test_masks_in_curve_fit_and_the_score():
    inputs, y, weights = gappy(masked=True)
    found = curve_fit(decay, inputs[:, 0], y, sigma=weights)
    assert_allclose(
        found[0], curve_fit(decay, x[~GONE], Y[~GONE], None, WEIGHTS[~GONE])[0]
    )
    hidden = np.ma.array(Y + 99 * GONE, mask=GONE)
    opaque = curve_fit(lambda _, *p: decay(x, *p), None, hidden, [1, 1, 1])
    assert_allclose(opaque[0], curve_fit(decay, x[~GONE], Y[~GONE])[0], rtol=1e-5)
    assert robust_r2_score(hidden, x) == robust_r2_score(Y[~GONE], x[~GONE])


def test_weight_zero_excuses_a_missing_value():
    inputs, y, _ = gappy(masked=False)
    fit = OVORegressor(decay).fit(inputs, y, 1.0 * ~GONE)
    assert_allclose(fit.params_, OVORegressor(decay).fit(X[~GONE], Y[~GONE]).params_)
    assert fit.score(inputs, y, 1.0 * ~GONE) > 0.9


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", object])
def test_omit_in_frames_and_cross_validation(dtype):
    inputs, y, _ = gappy(masked=False)
    frame = pd.DataFrame({"t": inputs[:, 0], "y": y}).astype(dtype)
    fit = OVORegressor("exponential", nan_policy="omit")
    assert get_tags(fit).input_tags.allow_nan
    assert not get_tags(OVORegressor()).input_tags.allow_nan
    folds = [(np.arange(0, 50, 2), np.arange(1, 50, 2))]
    assert cross_val_score(fit, frame[["t"]], frame.y, cv=folds)[0] > 0.9


def test_errors_name_the_place_and_a_remedy():
    frame = pd.DataFrame(spoil(X, 4, False), [f"w{j}" for j in range(50)], ["t"])
    with pytest.raises(
        ValueError, match="labelled 'w4', column 't'.*nan_policy='omit'"
    ):
        OVORegressor().fit(frame, Y)
    with pytest.raises(ValueError, match="y contains NaN.*labelled 'w9'"):
        OVORegressor().fit(frame.fillna(0), spoil(Y, 9, False))
    wide = np.hstack([X, spoil(X, 37, False)])
    with pytest.raises(ValueError, match=r"index \[37, 1\]"):
        OVORegressor().fit(np.nan_to_num(wide), Y).predict(csr_array(wide))
    with pytest.raises(ValueError, match="y contains infinity"):
        OVORegressor(nan_policy="omit").fit(X, Y + np.where(GONE, np.inf, 0))
    with pytest.raises(ValueError, match="No row is left"):
        OVORegressor(nan_policy="omit").fit(X * np.nan, Y)
    with pytest.raises(ValueError, match="nan_policy='drop'"):
        OVORegressor(nan_policy="drop").fit(X, Y)
    with pytest.raises(ValueError, match="durations.*Divide them by a unit"):
        OVORegressor().fit(np.arange(50).astype("timedelta64[D]")[:, None], Y)


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize(
    "container",
    [
        list,
        pd.DataFrame,
        pl.Series,
        pl.DataFrame,
        lambda y: pd.Series(y, dtype="float32[pyarrow]"),
        lambda y: pd.DataFrame(y, dtype="Float32"),
    ],
)
def test_the_rounding_of_float32_is_no_outlier(container):
    inputs = np.random.default_rng(1).lognormal(0, 2, (300, 2))
    y = (inputs @ [2, 1]).astype("float32")
    assert OVORegressor(noise="constant").fit(inputs, container(y)).n_outliers_ == 0


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_nor_is_that_of_float32_inputs(container):
    inputs = np.random.default_rng(1).lognormal(0, 2, (300, 2))
    coarse, y = container(inputs.astype("float32")), inputs @ [2, 1]
    assert OVORegressor(noise="constant").fit(coarse, y).n_outliers_ == 0
    y[7] += 1
    assert OVORegressor().fit(coarse, y + 1e9).outlier_mask_.nonzero()[0] == [7]


def dummies(rows, columns):
    places = (np.arange(rows), np.arange(rows) % columns)
    return csr_array((np.ones(rows), places), shape=(rows, columns))


def test_large_sparse_input_never_becomes_dense():
    frame = pd.DataFrame.sparse.from_spmatrix(dummies(600_000, 1000).tocsc())
    y = np.random.default_rng(0).normal(size=600_000)
    fit = OVORegressor(n_outliers=0).fit(dummies(400, 100), y[:400])
    tracemalloc.start()
    with pytest.raises(ValueError, match="dense form would take 4.5 GiB"):
        OVORegressor().fit(frame, y)
    with pytest.raises(ValueError, match="2,001 parameters"):
        OVORegressor().fit(dummies(260_000, 2000), y[:260_000])
    _, upper = fit.predict_interval(dummies(300_000, 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300_000 * 100 / 4
    assert_allclose(upper[-100:], fit.predict_interval(np.eye(100))[1])
