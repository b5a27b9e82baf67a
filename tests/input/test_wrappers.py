"""The path and the displays inside scikit-learn's wrappers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor, fit_groups, outlier_path
from skovo.plot import FitDisplay, OutlierPathDisplay, ResidualDisplay

rng = np.random.default_rng(0)
X, WEIGHTS = rng.uniform(1, 10, (80, 2)), rng.uniform(0.5, 2, 80)
Y = X @ [0.4, -0.1] + rng.normal(0, 0.1, 80) + 2 * (np.arange(80) < 4)


@pytest.mark.parametrize("requests", [(True, True), (False, True), (True, False)])
def test_the_path_routes_weights_as_fit_does(requests):
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), OVORegressor(n_outliers=4))
        for step, request in zip(pipeline, requests, strict=True):
            step.set_fit_request(sample_weight=request)
        path = outlier_path(pipeline, X, Y, [4], sample_weight=WEIGHTS)
        pipeline.fit(X, Y, sample_weight=WEIGHTS)
    assert_allclose(path.params[0], pipeline[-1].params_)


@pytest.mark.parametrize("first", [True, False])
def test_an_alias_of_the_weights_is_followed(first):
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=first),
            OVORegressor(n_outliers=4).set_fit_request(sample_weight="precision"),
        )
        path = outlier_path(pipeline, X, Y, [4], sample_weight=WEIGHTS)
        fits = fit_groups(pipeline, X, Y, [0] * 80, sample_weight=WEIGHTS)
        pipeline.fit(
            X, Y, precision=WEIGHTS, **{"sample_weight": WEIGHTS} if first else {}
        )
    assert_allclose(path.params[0], pipeline[-1].params_)
    assert_allclose(fits.estimators[0][-1].params_, pipeline[-1].params_)


def test_the_path_heeds_requests_only_where_fit_does():
    with config_context(enable_metadata_routing=True):
        alone = OVORegressor(n_outliers=4).set_fit_request(sample_weight=False)
        path = outlier_path(alone, X, Y, [4], sample_weight=WEIGHTS)
        assert_allclose(path.params[0], alone.fit(X, Y, WEIGHTS).params_)
        unset = StandardScaler().set_fit_request(sample_weight=None)
        unset = make_pipeline(unset, alone.set_fit_request(sample_weight=True))
        with pytest.raises(ValueError, match="not explicitly set"):
            outlier_path(unset, X, Y, [4], sample_weight=WEIGHTS)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_transformed_target(columns):
    inputs, y = X[:, :columns], np.exp(Y + 0.1 * X[:, 1] * (columns == 1))
    inner = make_pipeline(StandardScaler(), OVORegressor(n_outliers=4))
    model = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp)
    path = outlier_path(model, inputs, y, [4])
    fit = model.fit(inputs, y).regressor_[-1]
    assert_allclose(path.params[0], fit.params_)
    assert OutlierPathDisplay.from_estimator(model, inputs, y).largest_drop == 4

    display = FitDisplay.from_estimator(model, inputs, y)
    assert_array_equal(display.y, y)
    assert_array_equal(display.flagged, fit.outlier_mask_)
    if columns == 1:
        grid, curve = display.line_.get_data()
        assert_allclose(curve, model.predict(grid[:, None]))
    residuals = ResidualDisplay.from_estimator(model, inputs, y).residuals
    assert_allclose(residuals, np.log(y / model.predict(inputs)), atol=1e-12)
    plt.close("all")
