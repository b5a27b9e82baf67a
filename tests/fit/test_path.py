import numpy as np
import pytest
from benchmarks.published import DISEASES, TABLE
from numpy.testing import assert_allclose, assert_array_equal
from simulate import plane
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor, outlier_path
from skovo.datasets import load_serology


@pytest.mark.parametrize("disease", DISEASES)
def test_serology_path(disease):
    X, y = load_serology(disease, contaminated=True, return_X_y=True)
    path = outlier_path(OVORegressor("farrington"), X, y)
    assert path.largest_drop == 4
    assert_array_equal(path.n_outliers, range(14))
    assert_array_equal(path.outlier_masks.sum(axis=1), range(14))
    assert (np.diff(path.order_values) <= 0).all()
    best = [row["best_known"] for row in TABLE if row["disease"] == disease]
    assert np.mean(path.order_values[1:11] <= 1.001 * np.array(best)) >= 0.9


@pytest.mark.parametrize("refit", [True, False])
def test_path_agrees_with_separate_fits(refit):
    X, y, _ = plane(rows=30, bad=4)
    estimator = OVORegressor(refit=refit)
    path = outlier_path(estimator, X, y, [6, 0, 0.1, 4])
    assert_array_equal(path.n_outliers, [0, 3, 4, 6])
    assert not hasattr(estimator, "n_features_in_")
    for j, count in enumerate(path.n_outliers):
        fit = estimator.set_params(n_outliers=count).fit(X, y)
        assert path.order_values[j] == pytest.approx(fit.order_value_)
        assert_allclose(path.params[j], fit.params_, rtol=1e-6)
        assert_array_equal(path.outlier_masks[j], fit.outlier_mask_)


def test_default_counts_find_the_drop_among_many_rows():
    X, y, _ = plane(rows=3000, bad=217)
    path = outlier_path(make_pipeline(StandardScaler(), OVORegressor()), X, y)
    assert path.largest_drop == 217
    assert len(path.n_outliers) < 30
    assert (np.diff(path.order_values) <= 0).all()


def test_rounding_error_makes_no_drop():
    X, y, _ = plane(rows=30, bad=0, noise=0.0)
    y[:3] += 5
    assert outlier_path(OVORegressor(), X, y).largest_drop == 3


def test_a_wide_step_of_the_default_counts_is_not_the_drop():
    X, y, _ = plane(rows=1000, bad=0)
    y[:50] += np.linspace(0.5, 5, 50)
    assert outlier_path(OVORegressor(), X, y).largest_drop == 50
