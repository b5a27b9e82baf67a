"""The kinds of rows, and the outlier map."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from simulate import decay_data, plane, with_ones
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skovo import OVORegressor, diagnose
from skovo.plot import OutlierMapDisplay

KINDS = ["bad leverage"] * 10 + ["good leverage"] * 4 + ["vertical outlier"] * 2


def masked_cluster(seed=0):
    """The layout of Hawkins, Bradu and Kass: far rows, of which ten hide each other."""
    rng = np.random.default_rng(seed)
    X, y = rng.uniform(0, 3, (90, 3)), rng.uniform(-1, 1, 90)
    X[:14] += [10, 20, 30]
    X[10:14] += rng.normal(0, 4, (4, 3))
    y[:10] += 10
    y[14:16] += [8, -8]
    return X, y


def test_the_four_kinds():
    X, y = masked_cluster()
    fit = OVORegressor().fit(X, y)
    found = diagnose(fit, X, y)
    assert found.kind.tolist() == KINDS + ["regular"] * 74
    assert_array_equal(found.flagged, fit.outlier_mask_)
    assert_allclose(found.residual, y - fit.predict(X))
    assert_array_equal(np.sign(found.standardized), np.sign(found.residual))
    assert set(found.ranking[:12]) == set(np.flatnonzero(found.flagged))
    assert found.distance_cutoff == pytest.approx(stats.chi2.ppf(0.975, 3) ** 0.5)
    assert_array_equal(pickle.loads(pickle.dumps(found)).kind, found.kind)


def test_kept_rows_are_studentised_and_flagged_ones_are_new():
    X, y, bad = plane()
    weights = np.linspace(1, 2, 60)
    fit = OVORegressor(noise="constant").fit(X, y, weights)
    found = diagnose(fit, X, y, sample_weight=weights)
    roots = np.sqrt(weights[~bad])
    hat = np.sum(np.linalg.qr(with_ones(X[~bad]) * roots[:, None])[0] ** 2, axis=1)
    errors = found.residual[~bad] * roots
    expected = errors / np.sqrt(errors @ errors / 51 * (1 - hat))
    assert_allclose(found.standardized[~bad], expected)
    assert_allclose(found.pvalue[bad], fit.outlier_pvalues(X, y, weights)[bad])


def test_a_count_that_is_too_small_hides_nothing():
    X, y, _ = plane(bad=1)
    found = diagnose(OVORegressor(n_outliers=0).fit(X, y), X, y)
    assert not found.flagged.any()
    assert found.kind[0] == "vertical outlier"


def test_new_rows_are_measured_against_the_training_rows():
    X, y, bad = plane(rows=200)
    fit = OVORegressor(noise="constant").fit(X, y)
    new = np.array([[0, 0], [0, 0], [9, -9], [9, -9.0]])
    found = diagnose(fit, new, [1, -4, 1, 6])
    kinds = ["regular", "vertical outlier", "good leverage", "bad leverage"]
    assert found.kind.tolist() == kinds
    assert found.flagged.tolist() == [False, True, False, True]
    moves = new - X[~bad].mean(axis=0)
    squares = np.sum(moves @ np.linalg.inv(np.cov(X[~bad].T, ddof=0)) * moves, axis=1)
    assert_allclose(found.distance, np.sqrt(squares))
    assert diagnose(fit, new[2:3], [1]).kind.tolist() == ["good leverage"]


def test_a_curve():
    x, y, bad = decay_data()
    fit = OVORegressor("exponential").fit(x[:, None], y)
    assert_array_equal(diagnose(fit, x[:, None], y).kind == "vertical outlier", bad)
    assert diagnose(fit, [[40]], [9]).kind.tolist() == ["bad leverage"]


@pytest.mark.parametrize("threshold", [0, 1])
def test_a_pipeline_with_dummies_a_constant_and_an_index(threshold):
    X, y = masked_cluster()
    index = pd.Index([f"lot {j}" for j in range(90)], name="lot")
    frame = pd.DataFrame(X, index, list("abc")).assign(one=1, site=list("pqr") * 30)
    columns = make_column_transformer(
        (OneHotEncoder(), ["site"]), remainder="passthrough", sparse_threshold=threshold
    )
    pipeline = make_pipeline(columns, OVORegressor()).fit(frame, y)
    table = diagnose(pipeline, frame, y).to_frame()
    assert table.index.equals(index)
    assert list(table) == [
        "residual",
        "standardized",
        "distance",
        "pvalue",
        "flagged",
        "kind",
        "observed",
        "predicted",
    ]
    assert_allclose(table.observed, y)
    assert_allclose(table.predicted, pipeline.predict(frame))
    assert table.kind.tolist()[:16] == KINDS
    alone = diagnose(OVORegressor().fit(X, y), X, y)
    assert_allclose(table.distance, alone.distance)


def test_a_transformed_target_has_residuals_in_its_own_units():
    X, y, bad = plane()
    logged = TransformedTargetRegressor(
        OVORegressor(), func=np.log, inverse_func=np.exp
    )
    found = diagnose(logged.fit(X, np.exp(y)), X, np.exp(y))
    assert_allclose(found.residual, np.exp(y) - logged.predict(X))
    assert_array_equal(found.flagged, bad)


def test_rows_that_are_left_out():
    X, y, bad = plane()
    X[20, 0], y[21], weights = np.nan, np.nan, 1.0 * (np.arange(60) != 22)
    fit = OVORegressor(nan_policy="omit").fit(X, y, weights)
    found = diagnose(fit, X, y, sample_weight=weights)
    assert np.flatnonzero(found.kind == "left out").tolist() == [20, 21, 22]
    assert found.to_frame().iloc[20:23, :4].isna().all(axis=None)
    assert sorted(found.ranking[-3:]) == [20, 21, 22]
    assert_array_equal(found.flagged, bad)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda X: 1.0 * (X > 0),
        lambda X: np.c_[X, X.sum(axis=1)],
        lambda X: np.round(X),
        lambda X: np.random.default_rng(0).normal(size=(len(X), 150)),
        lambda X: sparse.csr_array(X),
        lambda X: np.vstack([[1e200, 0], X[1:]]),
    ],
    ids=["dummies", "collinear", "ties", "wide", "sparse", "sentinel"],
)
def test_awkward_columns_leave_most_rows_regular(make):
    X, y, _ = plane(rows=120)
    found = diagnose(OVORegressor(alpha=1).fit(make(X), y), make(X), y)
    assert np.isfinite(found.distance).all()
    assert np.mean(found.kind == "regular") > 0.55


def test_distances_ignore_order_and_units_and_are_calibrated():
    X, y, _ = plane(rows=3000, features=3)
    found = diagnose(OVORegressor().fit(X, y), X, y)
    assert 0.015 < np.mean(found.distance > found.distance_cutoff) < 0.04
    X, y = 1e4 * X[::-1] + 5, y[::-1]
    turned = diagnose(OVORegressor().fit(X, y), X, y)
    assert_allclose(turned.distance[::-1], found.distance)


def test_bad_estimators():
    X, y, _ = plane()
    with pytest.raises(ValueError, match="fitted OVORegressor"):
        diagnose(Ridge().fit(X, y), X, y)
    with pytest.raises(NotFittedError):
        diagnose(OVORegressor(), X, y)


def test_the_map_draws_every_row_the_cutoffs_and_plain_names():
    X, y = masked_cluster()
    y = pd.Series(y, [f"${j}^$" for j in range(90)])
    fit = OVORegressor().fit(X, y)
    found = diagnose(fit, X, y)
    display = OutlierMapDisplay.from_estimator(fit, X, y, n_labels=4)
    display.figure_.canvas.draw()
    places = np.c_[found.distance, found.standardized]
    assert_allclose(display.points_.get_xydata(), places[~found.flagged])
    assert_allclose(display.flagged_points_.get_xydata(), places[found.flagged])
    far, low, high = display.lines_
    assert far.get_xdata()[0] == found.distance_cutoff
    assert -low.get_ydata()[0] == high.get_ydata()[0] == found.residual_cutoff
    assert len(display.texts_) == 4
    boxes = [text.get_window_extent() for text in display.texts_]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    for text in display.texts_:
        row = y.index.get_loc(text.get_text())
        assert found.flagged[row]
        assert_allclose(text.xy, places[row])
    assert not display.plot(plt.subplots()[1], n_labels=0).texts_
    with pytest.raises(ValueError, match="n_labels"):
        display.plot(n_labels=-1)
    plt.close("all")


def test_the_map_of_an_exact_fit():
    X, y, bad = plane(noise=0)
    y[bad] += 5
    display = OutlierMapDisplay.from_estimator(OVORegressor().fit(X, y), X, y)
    display.figure_.canvas.draw()
    assert sum(len(line.get_xdata()) for line in display.edge_points_) == bad.sum()
    plt.close("all")
