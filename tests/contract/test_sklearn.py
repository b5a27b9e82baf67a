import pickle

import numpy as np
import pandas as pd
import pytest
from benchmarks.published import DISEASES, PLANTED_AGES
from numpy.testing import assert_allclose, assert_array_equal
from simulate import decay, decay_data, plane
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from skovo import OVORegressor, fewest_outliers
from skovo.datasets import load_serology


def expected_failures(estimator):
    if estimator.n_outliers != 0.1:
        return {}
    reason = "A row is trimmed whole, so weight 2 is not two rows."
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason
        for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        *(OVORegressor(n_outliers=n_outliers) for n_outliers in ("auto", 0.1, 0)),
        OVORegressor(alpha=1.0),
        OVORegressor(alpha="auto"),
        OVORegressor(noise="student"),
        OVORegressor(Ridge()),
        OVORegressor(DecisionTreeRegressor()),
    ],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("disease", DISEASES)
def test_grid_search_flags_the_planted_rows(disease):
    X, y = load_serology(disease, contaminated=True, return_X_y=True)
    grid, folds = {"n_outliers": range(9)}, KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(OVORegressor("farrington"), grid, cv=folds).fit(X, y)
    fit, scores = search.best_estimator_, search.cv_results_["mean_test_score"]
    assert set(X[fit.outlier_mask_, 0]) >= PLANTED_AGES
    assert scores[4:].min() > scores[0] + 0.05
    clean = OVORegressor("farrington", 0).fit(*load_serology(disease, return_X_y=True))
    assert_allclose(fit.predict(X), clean.predict(X), atol=0.05)


def test_grid_search_in_a_pipeline():
    X, y, bad = plane(rows=40, bad=4)
    order = np.random.default_rng(0).permutation(40)
    pipeline = make_pipeline(StandardScaler(), OVORegressor())
    grid = {"ovoregressor__n_outliers": range(0, 9, 2)}
    search = GridSearchCV(pipeline, grid).fit(X[order], y[order])
    assert search.best_estimator_[-1].outlier_mask_[bad[order]].all()


@pytest.mark.parametrize("model", ["linear", "exponential", decay])
def test_clone_and_pickle_keep_the_fit(model):
    x, y, _ = decay_data()
    X = x[:, None]
    fit = OVORegressor(model).fit(X, y)
    restored = pickle.loads(pickle.dumps(fit))
    assert_array_equal(clone(fit).fit(X, y).params_, fit.params_)
    assert_array_equal(restored.predict_interval(X), fit.predict_interval(X))
    assert str(restored.summary()) == str(fit.summary())


def test_column_names_name_the_parameters():
    X, y, _ = plane()
    frame = pd.DataFrame(X, columns=["dose", "age"])
    fit = OVORegressor(bounds={"age": (0, 0.5)}).fit(frame, y)
    assert fit.param_names_ == ["intercept", "dose", "age"]
    assert list(fit.feature_names_in_) == ["dose", "age"]
    assert fit.coef_[1] == 0.5
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(frame[["age", "dose"]])


def test_set_params_does_not_change_a_finished_fit():
    x, y, _ = decay_data()
    fit = OVORegressor().fit(x[:, None], y)
    before = fit.predict(x[:, None])
    assert_allclose(fit.set_params(model="exponential").predict(x[:, None]), before)
    assert not hasattr(fit.fit(x[:, None], y), "coef_")


def results(n_outliers, scores, spread=0.02):
    """Five splits with this deviation give a standard error of half of it."""
    splits = {f"split{j}_test_score": scores for j in range(5)}
    return splits | {
        "params": [{"a__b__n_outliers": value} for value in n_outliers],
        "mean_test_score": scores,
        "std_test_score": [spread] * len(scores),
    }


@pytest.mark.parametrize(
    ("n_outliers", "scores", "expected"),
    [
        ([0.3, 0.1, 0.0], [0.9, 0.891, 0.889], 1),
        ([1, "auto", 0], [0.9, 0.895, 0.5], 1),
        ([1, "auto", 0], [0.9, 0.895, 0.891], 2),
        ([4, 2, 2, 0], [0.9, 0.892, 0.895, np.nan], 2),
    ],
)
def test_fewest_outliers_is_the_rule_of_one_standard_error(
    n_outliers, scores, expected
):
    assert fewest_outliers(results(n_outliers, scores)) == expected


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (results([0.1, 5], [1, 1]), "a count of rows with a fraction"),
        (results([0], [np.nan]), "error_score"),
        (results([0], [1]) | {"params": [{"alpha": 1}]}, "no `n_outliers`"),
        ({"mean_test_r2": [1]}, "one metric"),
    ],
)
def test_fewest_outliers_refuses_what_it_cannot_rank(found, words):
    with pytest.raises(ValueError, match=words):
        fewest_outliers(found)


@pytest.mark.parametrize(("bad", "expected"), [(0, 0.0), (10, 0.15)])
def test_fewest_outliers_in_a_random_search_over_a_pipeline(bad, expected):
    X, y, _ = plane(rows=100, bad=bad)
    search = RandomizedSearchCV(
        make_pipeline(StandardScaler(), OVORegressor()),
        {"ovoregressor__n_outliers": [0.0, 0.15, 0.3]},
        n_iter=3,
        cv=KFold(shuffle=True, random_state=0),
        refit=fewest_outliers,
        random_state=0,
    )
    assert search.fit(X, y).best_estimator_[-1].n_outliers == expected
