"""Trimming around a scikit-learn regressor."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import get_tags

from skovo import OVORegressor, compare_models, diagnose, fit_groups, outlier_path
from skovo.plot import FitDisplay, OutlierMapDisplay, ResidualDisplay

KERNEL = KernelRidge(kernel="rbf", alpha=0.1, gamma=0.5)
FOREST = ExtraTreesRegressor(15, min_samples_leaf=2)


def waves(rows=300, bad=0.15, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    y = np.sin(X[:, 0]) * np.sin(X[:, 1]) + rng.normal(0, 0.05, rows)
    is_bad = rng.permutation(rows) < bad * rows
    return X, y + 4 * is_bad, is_bad


def error_ratio(model, X, y, bad, new, truth):
    fits = OVORegressor(model).fit(X, y), clone(model).fit(X[~bad], y[~bad])
    trimmed, known = (np.abs(one.predict(new) - truth).mean() for one in fits)
    return trimmed / known


def test_the_estimator_is_the_fit_to_the_kept_rows():
    X, y, bad = waves()
    fit = OVORegressor(KERNEL).fit(X, y)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[~bad].mean() < 0.03
    kept = fit.inlier_mask_
    assert_allclose(fit.predict(X), clone(KERNEL).fit(X[kept], y[kept]).predict(X))


def test_swapped_labels_where_no_line_comes_close():
    X, y, bad = waves(800, bad=0)[:2] + (np.arange(800) < 120,)
    y[bad] = np.roll(y[bad], 1)
    assert error_ratio(KERNEL, X, y, bad, *waves(1000, 0, seed=1)[:2]) < 1.15


def test_a_lasso_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 300))
    y = X[:, :4] @ [3, 2, -2, 1] + rng.normal(0, 0.5, 700)
    bad = np.arange(150) < 22
    damaged = y[:150] + bad * 10 * rng.choice([-1, 1], 150)
    assert error_ratio(Lasso(0.1), X[:150], damaged, bad, X[150:], y[150:]) < 1.15


@pytest.mark.parametrize("fraction", [0, 0.1])
def test_a_feature_that_a_line_lacks_is_kept(fraction):
    rng = np.random.default_rng(0)
    X, bad = rng.uniform(size=(1000, 3)), np.arange(1000) < 1000 * fraction
    corner = (X[:, 0] > 0.7) & (X[:, 1] > 0.7)
    y = X[:, 2] + 5 * corner + rng.normal(0, 0.1, 1000) - 8 * bad
    fit = OVORegressor(HistGradientBoostingRegressor(max_iter=50)).fit(X, y)
    assert OVORegressor().fit(X, y).outlier_mask_[corner].mean() > 0.9
    assert fit.outlier_mask_[corner & ~bad].mean() < 0.3
    assert fit.outlier_mask_[bad].sum() >= 0.95 * bad.sum()


@pytest.mark.parametrize(("fraction", "most"), [(0, 11), (0.3, 15)])
def test_the_number_of_fits(fraction, most):
    sizes = []

    class Counted(KernelRidge):
        def fit(self, X, y):
            sizes.append(len(y))
            return super().fit(X, y)

    OVORegressor(Counted(**KERNEL.get_params())).fit(*waves(bad=fraction)[:2])
    assert 4 <= len(sizes) <= most


def test_a_count_trims_the_rows_that_held_out_predictions_fit_worst():
    X, y, bad = waves()
    fit = OVORegressor(DecisionTreeRegressor(), n_outliers=50).fit(X, y)
    sizes = np.abs(diagnose(fit, X, y).residual)
    assert_array_equal(fit.outlier_mask_, sizes >= np.sort(sizes)[-50])
    assert fit.outlier_mask_[bad].all()
    # The tree passes through its own rows, so only held-out ones show any noise.
    assert fit.scale_ > 0.05


def test_the_result_is_repeatable_and_the_users_object_unchanged():
    X, y, _ = waves()
    fit = OVORegressor(FOREST).fit(X, y)
    assert FOREST.random_state is None
    assert not hasattr(FOREST, "estimators_")
    again = OVORegressor(FOREST, n_jobs=2).fit(X, y)
    assert_array_equal(again.predict(X), fit.predict(X))
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    order = np.random.default_rng(0).permutation(len(y))
    shuffled = OVORegressor(FOREST).fit(X[order], y[order])
    assert_array_equal(shuffled.outlier_mask_, fit.outlier_mask_[order])


def test_one_code_among_many_rows_spoils_no_prediction():
    X, y, _ = waves(600, bad=0)
    y[0] = 1e9
    fit = OVORegressor(KERNEL).fit(X, y)
    assert fit.outlier_mask_[0]
    assert fit.n_outliers_ < 10
    assert fit.scale_ < 0.1


def test_a_copy_does_not_vouch_for_its_row():
    X, y, bad = (np.concatenate([one, one]) for one in waves())
    fit = OVORegressor(DecisionTreeRegressor()).fit(X, y)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[~bad].mean() < 0.1


def listings(rows=300):
    rng = np.random.default_rng(0)
    area, kind = rng.uniform(1, 5, rows), rng.choice(["flat", "house", "villa"], rows)
    words = rng.choice(["sea view", "noisy road"], rows)
    y = area + 6 * (kind == "villa") + (words == "sea view") + rng.normal(0, 0.1, rows)
    bad = rng.permutation(rows) < 30
    table = {"area": np.where(np.arange(rows) % 50, area, np.nan), "kind": kind}
    return pd.DataFrame(table | {"words": words}), y - 15 * bad, bad


@pytest.mark.parametrize("library", [pd, pl])
def test_categories_and_gaps_reach_the_regressor(library):
    X, y, bad = listings()
    X = X.astype({"kind": "category", "words": "category"})
    X = X if library is pd else pl.from_pandas(X)
    fit = OVORegressor(HistGradientBoostingRegressor(max_iter=50)).fit(X, y)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[~bad].mean() < 0.05
    assert list(fit.feature_names_in_) == ["area", "kind", "words"]
    assert get_tags(fit).input_tags.allow_nan
    assert np.isfinite(fit.predict_interval(X)).all()


def test_a_pipeline_with_text_and_omitted_rows():
    X, y, bad = listings()
    steps = (
        (StandardScaler(), ["area"]),
        (OneHotEncoder(), ["kind"]),
        (CountVectorizer(), "words"),
    )
    model = make_pipeline(make_column_transformer(*steps), Ridge(0.01))
    y[1] = np.nan
    fit = OVORegressor(model, nan_policy="omit").fit(X, y, np.ones(len(y)))
    is_complete = X["area"].notna().to_numpy()
    assert_array_equal(fit.outlier_mask_, bad & is_complete & ~np.isnan(y))
    assert_array_equal(np.isfinite(fit.predict(X)), is_complete)
    assert_array_equal(diagnose(fit, X, y).flagged, fit.outlier_mask_)


def test_a_list_of_texts_and_its_sparse_counts():
    X, y, bad = listings()
    texts = list(X["kind"] + " " + X["words"])
    fit = OVORegressor(make_pipeline(CountVectorizer(), Ridge())).fit(texts, y)
    assert_array_equal(fit.outlier_mask_, bad)
    counts = sparse.coo_array(CountVectorizer().fit_transform(texts))
    assert_array_equal(OVORegressor(Ridge()).fit(counts, y).outlier_mask_, bad)


def test_weights_are_passed_on_or_refused():
    X, y, _ = waves()
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y)) * (np.arange(300) > 9)
    fit = OVORegressor(KERNEL).fit(X, y, weights)
    kept = fit.inlier_mask_ & (weights > 0)
    direct = clone(KERNEL).fit(X[kept], y[kept], weights[kept])
    assert_allclose(fit.predict(X), direct.predict(X))
    with pytest.raises(
        ValueError, match="KNeighborsRegressor takes no `sample_weight`"
    ):
        OVORegressor(KNeighborsRegressor()).fit(X, y, weights)


def test_counts_under_a_named_noise():
    rng = np.random.default_rng(0)
    X, bad = rng.uniform(0, 1, (300, 2)), np.arange(300) < 20
    y = rng.poisson(np.exp(3 * X[:, 0])) + 80 * bad
    fit = OVORegressor(PoissonRegressor(alpha=0), noise="poisson").fit(X, y)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[~bad].sum() <= 2
    assert fit.predict_interval(X)[0].min() >= 0


def test_intervals_and_pvalues_hold_for_new_rows():
    fit = OVORegressor(FOREST).fit(*waves(800)[:2])
    X, y, _ = waves(2000, 0, seed=1)
    lower, upper = fit.predict_interval(X, confidence=0.9)
    is_inside = (lower <= y) & (y <= upper)
    assert 0.87 < is_inside.mean() < 0.98
    assert_array_equal(fit.outlier_pvalues(X, y) >= 0.1, is_inside)
    assert_allclose(diagnose(fit, X, y).predicted, fit.predict(X))


def test_the_regressor_and_the_count_are_searched_together():
    X, y, bad = waves()
    grid = {"model__max_depth": [1, 8], "n_outliers": [0, 0.2]}
    search = GridSearchCV(OVORegressor(FOREST), grid, cv=2).fit(X, y)
    assert search.best_params_ == {"model__max_depth": 8, "n_outliers": 0.2}
    assert diagnose(search, X, y).flagged[bad].all()


def test_reports_groups_and_plots():
    X, y, bad = waves()
    fit = OVORegressor(KERNEL).fit(X, y)
    report = fit.summary()
    assert "KernelRidge" in str(report)
    assert "std. error" not in str(report) + report._repr_html_()
    assert report.to_frame().empty
    for display in (ResidualDisplay, FitDisplay, OutlierMapDisplay):
        assert display.from_estimator(fit, X, y).flagged[bad].all()
    fits = fit_groups(OVORegressor(KERNEL), X, y, np.arange(300) % 2)
    assert fits.outlier_mask[bad].all()
    assert fits.to_frame()["n_outliers"].sum() == fits.outlier_mask.sum()


@pytest.mark.parametrize(
    "name",
    [
        "params_",
        "coef_",
        "stderr_",
        "correlation_",
        "reduced_chi2_",
        "conf_int",
        "derive",
    ],
)
def test_what_needs_parameters_is_absent(name):
    fit = OVORegressor(Ridge()).fit(*waves(60)[:2])
    with pytest.raises(AttributeError, match="needs a model with parameters"):
        getattr(fit, name)
    assert hasattr(fit.set_params(model="linear").fit(*waves(60)[:2]), name)
    assert not hasattr(fit, "estimator_")


@pytest.mark.parametrize(
    "argument",
    [
        {"p0": np.ones(2)},
        {"bounds": (0, 1)},
        {"alpha": -1.0},
        {"refit": False},
        {"link": "log"},
        {"noise": "student"},
        {"model": LogisticRegression()},
        {"model": KernelRidge(kernel="precomputed")},
    ],
)
def test_arguments_without_a_use_are_refused(argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))}=.* is not valid"):
        OVORegressor(**{"model": Ridge()} | argument).fit(*waves(60)[:2])


def test_questions_about_parameters_are_refused():
    X, y, _ = waves(60)
    model = OVORegressor(Ridge())
    with pytest.raises(ValueError, match="needs one with parameters"):
        outlier_path(model, X, y)
    with pytest.raises(ValueError, match="needs one with parameters"):
        compare_models({"ridge": model, "line": OVORegressor()}, X, y)
    with pytest.raises(ValueError, match="parameters"):
        fit_groups(model, X, y, np.arange(60) % 2, shared=["x0"])
    with pytest.raises(ValueError, match="kind='confidence'"):
        model.fit(X, y).predict_interval(X, kind="confidence")


@pytest.mark.parametrize("seed", range(2))
def test_a_regressor_of_log_y_has_its_rows_judged_on_that_scale(seed):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(300, 2))
    truth = np.exp(10 + inputs @ [0.6, 0.3])
    prices = truth * rng.lognormal(0, 0.3, 300)
    prices[:15] /= 1000
    logged = TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp)
    fit = OVORegressor(logged).fit(inputs, prices)
    assert fit.outlier_mask_[:15].all()
    assert fit.n_outliers_ <= 17
    assert np.abs(np.log(fit.predict(inputs) / truth)).mean() < 0.06
    lower, upper = fit.predict_interval(inputs)
    assert np.mean(((lower < prices) & (prices < upper))[15:]) > 0.88
