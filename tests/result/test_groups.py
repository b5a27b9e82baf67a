"""Fits of every group of a long table, and their page of plots."""

import io
import os
import pickle
import threading
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from skovo import OVORegressor, fit_groups
from skovo._optimize.least_squares.batched import Descents
from skovo.plot import GroupsDisplay

# Only the warnings that point at these tests: old matplotlib gives some of its own.
pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_groups")
RNG = np.random.default_rng(0)
CODE = RNG.permutation(np.repeat([0, 1, 2], 20))
X = 10 ** RNG.uniform(-2, 2, (60, 1))
Y = RNG.normal(np.where(CODE == 2, 1, X[:, 0] / (X[:, 0] + 1 + CODE)), 0.02)
Y[[5, 6]] += 0.7
NAMES, WEIGHTS = np.array(["b", "a", "flat"])[CODE], RNG.uniform(1, 2, 60)


@pytest.fixture(scope="module")
def fits():
    return fit_groups(OVORegressor("hill"), X, Y, NAMES, sample_weight=WEIGHTS)


def test_each_group_is_as_if_fitted_alone(fits):
    table = pickle.loads(pickle.dumps(fits)).to_frame()
    assert list(table.index) == ["a", "b", "flat"]
    for name, row in table.iterrows():
        rows = name == NAMES
        alone = OVORegressor("hill").fit(X[rows], Y[rows], WEIGHTS[rows])
        found = row[["ec50", "ec50_stderr", "ec50_lower", "ec50_upper"]]
        assert_array_equal(list(found), alone.summary().to_frame().loc["ec50"])
        assert (row.n_rows, row.n_outliers, row.scale) == (
            20,
            alone.n_outliers_,
            alone.scale_,
        )
        assert row.notes == ", ".join(alone.notes_)
        assert_array_equal(fits.predict(X, NAMES)[rows], alone.predict(X[rows]))
    assert_array_equal(np.flatnonzero(fits.outlier_mask), [5, 6])
    assert "no_response 1" in repr(fits)
    assert b"skovo._" not in pickle.dumps(fits)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_jobs_change_nothing_and_share_one_bar(fits, backend, capsys):
    with parallel_config(backend=backend), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        spread = fit_groups(
            OVORegressor("hill"),
            X,
            Y,
            NAMES,
            sample_weight=WEIGHTS,
            n_jobs=2,
            verbose=1,
        )
    assert spread.to_frame().equals(fits.to_frame())
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    "groups",
    [
        [[3, "a", (1, 2)][code] for code in CODE],
        np.array([1.5, np.nan, 0.5])[CODE],
        pd.Series(["u", pd.NA, "v"], dtype="string")[CODE],
        pd.Categorical(NAMES, ["unused", "a", "b", "flat"]),
        pd.DataFrame({"plate": CODE // 2, "well": CODE % 2}),
        CODE.astype("datetime64[ns]"),
        pl.Series(NAMES),
    ],
)
def test_labels_of_any_type(groups):
    found = fit_groups(OVORegressor(n_outliers=0), X, Y, groups)
    expected = [
        np.polyfit(X[code == CODE, 0], Y[code == CODE], 1)[0] for code in range(3)
    ]
    assert_allclose(np.sort(found.to_frame().x0), np.sort(expected))
    assert np.isfinite(found.predict(X, groups)).all()


@pytest.mark.parametrize(
    "container",
    [
        np.ravel,
        coo_array,
        pl.DataFrame,
        np.ndarray.tolist,
        lambda X: pd.Series(X[:, 0], index=CODE),
    ],
)
def test_containers(container):
    line = OVORegressor(n_outliers=0)
    found = fit_groups(line, container(X), list(Y), CODE).to_frame()
    assert_allclose(found.intercept, fit_groups(line, X, Y, CODE).to_frame().intercept)


def test_failures_and_warnings_are_recorded_and_counted_once():
    y, groups = np.where(CODE == 0, np.nan, Y), NAMES.copy()
    groups[np.flatnonzero(CODE == 1)[:3]] = "few"
    with pytest.warns(
        UserWarning, match="Of 4 groups, 1 could not .* and 1 gave"
    ) as seen:
        found = fit_groups(OVORegressor(), X, y, groups)
    table = found.to_frame()
    assert len(seen) == 1
    assert "NaN" in found.errors["b"] == table.error["b"]
    assert (
        list(table.error.isna()) == list(table.x0.notna()) == [True, False, True, True]
    )
    assert "too_few_rows" in table.notes["few"]
    assert "warning" not in table.notes["few"]
    assert_array_equal(np.isnan(found.predict(X, groups)), CODE == 0)
    with pytest.raises(ValueError, match="'new' was not among"):
        found.predict([[1]], ["new"])
    panel = GroupsDisplay.from_fits(found, X, y, groups).axes_[0, 1]
    assert "ValueError" in panel.get_title("left")
    plt.close("all")


def test_threads_run_side_by_side_and_each_keeps_its_own_warnings():
    meeting = threading.Barrier(3, timeout=60)

    def grumble(X):
        meeting.wait()
        seen.append(list(warnings.filters))
        warnings.warn(f"First {X[0, 0]}", stacklevel=1)
        meeting.wait()
        return X

    first, seen = FunctionTransformer(grumble), []
    with warnings.catch_warnings(), parallel_config(backend="threading"):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "First")
        before = list(warnings.filters), warnings.showwarning
        found = fit_groups(make_pipeline(first, OVORegressor()), X, Y, CODE, n_jobs=3)
        assert (warnings.filters, warnings.showwarning) == before
    assert seen == [before[0]] * 3
    for code in range(3):
        assert found.notes[code]["warning"] == f"First {X[code == CODE][0, 0]}"


@pytest.mark.parametrize("action", ["ignore", "error"])
def test_our_own_warnings_are_counted_under_any_filter(action):
    with pytest.warns(UserWarning, match="0 could not be fitted and 2 gave"):
        warnings.filterwarnings(action, "Too few rows")
        fit_groups(OVORegressor(), X[:6], Y[:6], [0, 1] * 3)


def test_a_worker_that_dies_costs_only_its_group():
    main = os.getpid()

    def line(x, a, b):
        if x.max() > 50 and os.getpid() != main:
            os._exit(1)
        return a + b * x

    labels, x = np.divmod(np.arange(160.0), 10)
    y = np.random.default_rng(0).normal(x + labels, 0.1)
    with pytest.warns(UserWarning, match="1 could not .* worker died"):
        fits = fit_groups(
            OVORegressor(line), x + 99 * (labels == 1), y, labels, n_jobs=2
        )
    assert list(fits.errors) == [1]
    assert_allclose(fits.to_frame().a.drop(1), np.delete(np.arange(16), 1), atol=0.3)


def test_a_pipeline_gives_its_names_and_warnings_and_takes_weights():
    def grumble(X):
        warnings.warn("Odd units.", stacklevel=1)
        return X

    first = FunctionTransformer(grumble, feature_names_out="one-to-one")
    pipeline = make_pipeline(
        first, PolynomialFeatures(include_bias=False), OVORegressor()
    )
    frame = pd.DataFrame({"dose": X[:, 0]})
    with pytest.warns(UserWarning, match="3 gave a warning"):
        found = fit_groups(pipeline, frame, Y, CODE, sample_weight=WEIGHTS)
    rows = CODE == 1
    with pytest.warns(UserWarning, match="Odd units"):
        alone = clone(pipeline).fit(
            frame[rows], Y[rows], ovoregressor__sample_weight=WEIGHTS[rows]
        )
    assert found.to_frame()["dose^2"][1] == alone[-1].coef_[1]
    assert found.notes[1]["warning"] == "Odd units."


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (OVORegressor("hil"), "model='hil'"),
        (OVORegressor("hill", bounds={"ic50": (0, 1)}), "unknown parameter 'ic50'"),
        (OVORegressor("hill", p0=[1, 2]), "has 2 values"),
        (OVORegressor(p0={"x3": 1}), "unknown parameter"),
        (make_pipeline(OVORegressor(n_outliers=-1)), "n_outliers"),
        (OVORegressor(noise="pink"), "noise"),
        (OVORegressor(nan_policy="skip"), "nan_policy"),
        (LinearRegression(), "an OVORegressor"),
    ],
)
def test_a_wrong_setting_fails_before_any_fit(estimator, message, monkeypatch):
    monkeypatch.delattr(OVORegressor, "fit")
    with pytest.raises(ValueError, match=message):
        fit_groups(estimator, X, Y, NAMES)


def test_wrong_data_fails_at_once():
    with pytest.raises(ValueError, match="inconsistent numbers"):
        fit_groups(OVORegressor(), X, Y, NAMES[1:])
    with pytest.raises(ValueError, match="a label for each row"):
        fit_groups(OVORegressor(), X, Y, "compound")
    with pytest.raises(ValueError, match="one variable"):
        fit_groups(OVORegressor("hill"), np.c_[X, X], Y, NAMES)


def test_the_page_has_one_legend_and_marks_the_notes(fits):
    page = GroupsDisplay.from_fits(
        fits, X, Y, NAMES, labels=["flat", "a"], band="confidence"
    )
    flat, good = page.axes_[0]
    assert "no_response" in flat.get_title("left")
    assert flat.get_facecolor() != good.get_facecolor()
    assert flat.get_ylim() == good.get_ylim()
    assert page.figure_.legends == [page.legend_]
    assert flat.get_legend() is good.get_legend() is None
    assert_array_equal(page.displays["a"].flagged, fits.outlier_mask[NAMES == "a"])
    page.figure_.savefig(io.BytesIO(), dpi=30)
    plt.close(page.figure_)


@pytest.mark.parametrize(
    ("model", "bounds"),
    [
        ("hill", None),
        ("hill", {"bottom": (0, 0)}),
        ("exponential", None),
        ("michaelis_menten + linear", None),
    ],
)
def test_intervals_do_not_depend_on_the_rest_of_the_batch(model, bounds):
    rng = np.random.default_rng(0)
    labels, x = np.repeat(np.arange(6), 10), 10 ** rng.uniform(-1, 1, 60)
    y = rng.normal(labels / 5 * x / (x + 1 + labels), 0.05)
    weights = rng.uniform(1, 2, 60) * (np.arange(60) != 7)
    estimator = OVORegressor(model, 0, bounds=bounds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = fit_groups(estimator, x, y, labels, sample_weight=weights)
    table = found.to_frame()
    for label, fit in found.estimators.items():
        ends = [table.loc[label].filter(like=end) for end in ("_lower", "_upper")]
        assert_allclose(np.array(ends, dtype=float).T, fit.conf_int(), rtol=1e-9)
    assert len(found.estimators) == 6


def plate(count, seed=0):
    """Curves of all strengths on one design, with missing wells and bad ones."""
    rng = np.random.default_rng(seed)
    x = np.tile(np.geomspace(0.05, 20, 8).repeat(2), count)
    labels = np.arange(count).repeat(16)
    y = rng.normal(labels % 4 / 3 * x / (x + 1 + labels / 5), 0.03)
    y += rng.choice([0, 0.8], len(y), p=[0.96, 0.04])
    is_read = rng.random(len(y)) > 0.03
    return x[is_read], y[is_read], labels[is_read]


@pytest.mark.usefixtures("recwarn")
@pytest.mark.parametrize(
    "estimator",
    [
        OVORegressor("hill"),
        OVORegressor("hill", 1, bounds={"bottom": (0, 0)}),
        OVORegressor("michaelis_menten + linear"),
        OVORegressor(lambda x, a, b: a * x / (b + x)),
        OVORegressor(),
    ],
)
def test_a_group_in_lockstep_is_as_if_fitted_alone(estimator):
    x, y, labels = plate(10)
    found = fit_groups(estimator, x, y, labels)
    assert len(found.estimators) == 10
    for label, fit in found.estimators.items():
        alone = clone(estimator).fit(x[labels == label, None], y[labels == label])
        assert_array_equal(fit.outlier_mask_, alone.outlier_mask_)
        assert fit.notes_ == alone.notes_
        gaps = np.abs(fit.params_ - alone.params_)
        assert not np.any(gaps > 1e-3 * alone.stderr_)


@pytest.mark.usefixtures("recwarn")
def test_the_curves_of_a_plate_share_their_descents(monkeypatch):
    steps, step = [], Descents.step
    monkeypatch.setattr(Descents, "step", lambda fits: steps.append(step(fits)))
    x, y, labels = plate(24)
    fit_groups(OVORegressor("hill"), x, y, labels)
    together = len(steps)
    # In a Pipeline each curve goes alone, but for its intervals.
    fit_groups(make_pipeline(OVORegressor("hill")), x, y, labels)
    assert together < 0.75 * (len(steps) - together)


def test_an_estimator_is_built_when_it_is_asked_for():
    x = np.tile(np.geomspace(0.01, 100, 12), 2)
    y = np.random.default_rng(0).normal(1 / (1 + x), 0.02)
    fits = fit_groups(OVORegressor("hill"), x, y, np.repeat(["a", "b"], 12))
    alone = OVORegressor("hill").fit(x[12:, None], y[12:])
    assert list(fits.estimators) == ["a", "b"]
    assert str(fits.estimators["b"].summary()) == str(alone.summary())
    assert type(pickle.loads(pickle.dumps(fits.estimators))) is dict
    assert len(pickle.dumps(fits)) < 2 * len(pickle.dumps(alone))
