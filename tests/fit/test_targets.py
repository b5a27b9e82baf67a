"""A y with several columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from benchmarks.registration import IDENTITY, homography, matches
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor, compare_models, diagnose, fit_groups, outlier_path
from skovo.metrics import robust_r2_score
from skovo.plot import FitDisplay, OutlierMapDisplay, ResidualDisplay

SLOPES, CORRELATION = np.array([[1, 2], [3, -1]]), [[1, 0.97], [0.97, 1]]


def correlated(rows=120, bad=10, seed=0):
    """Return rows of which the first are wrong only jointly: by 1.5σ in each target."""
    rng = np.random.default_rng(seed)
    X, is_bad = rng.normal(size=(rows, 2)), np.arange(rows) < bad
    noise = rng.multivariate_normal([0, 0], CORRELATION, rows)
    noise[is_bad] = noise[is_bad] / 4 + [1.5, -1.5]
    return X, 5 + X @ SLOPES + noise, is_bad


def species(t, first, second):
    early, late = np.exp(-first * t), np.exp(-second * t)
    return np.column_stack([early, first / (second - first) * (early - late)])


def reaction(rows=40, seed=0):
    t, bad = np.linspace(0.1, 8, rows), np.arange(rows) % 10 == 3
    noise = np.random.default_rng(seed).normal(0, [0.002, 0.02], (rows, 2))
    return t[:, None], species(t, 0.8, 0.3) + noise + np.outer(bad, [0.05, 0]), bad


def test_rows_that_are_wrong_only_jointly():
    X, Y, bad = correlated()
    fit = OVORegressor().fit(X, Y)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[~bad].sum() <= 2
    assert not OVORegressor().fit(X, Y[:, 0]).outlier_mask_[bad].any()


@pytest.mark.parametrize("n_outliers", ["auto", 0, 12])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_line_is_linear_regression_on_the_kept_rows(n_outliers, fit_intercept):
    X, Y, _ = correlated()
    weights = np.random.default_rng(0).uniform(0.8, 1.2, len(X))
    fit = OVORegressor(n_outliers=n_outliers, fit_intercept=fit_intercept)
    kept = fit.fit(X, Y, weights).inlier_mask_
    peer = LinearRegression(fit_intercept=fit_intercept)
    peer.fit(X[kept], Y[kept], weights[kept])
    assert_allclose(fit.coef_, peer.coef_)
    assert_allclose(fit.intercept_, peer.intercept_)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), peer.predict(X))
    assert n_outliers == "auto" or fit.n_outliers_ == n_outliers
    assert "not_converged" not in fit.notes_


def test_errors_and_intervals_are_those_of_each_target_alone():
    X, Y, _ = correlated(bad=0)
    fit = OVORegressor(n_outliers=0).fit(X, Y)
    alone = [OVORegressor(n_outliers=0).fit(X, y) for y in Y.T]
    assert_allclose(fit.conf_int(), np.vstack([one.conf_int() for one in alone]))
    assert_allclose(fit.scale_, [one.scale_ for one in alone])
    ends = np.stack([one.predict_interval(X) for one in alone], axis=-1)
    assert_allclose(fit.predict_interval(X), ends)
    design = np.column_stack([np.ones(len(X)), X])
    noise = np.cov((Y - fit.predict(X)).T, ddof=3)
    expected = np.kron(noise, np.linalg.inv(design.T @ design))
    assert_allclose(fit.covariance_, expected, atol=1e-12)
    scores = [one.score(X, y) for one, y in zip(alone, Y.T, strict=True)]
    assert_allclose(fit.score(X, Y), np.mean(scores))
    assert fit.score(X, Y) == robust_r2_score(Y, fit.predict(X))


def test_units_and_the_order_of_the_rows_change_nothing():
    X, Y, _ = correlated()
    fit, order = OVORegressor().fit(X, Y), np.random.default_rng(0).permutation(len(X))
    other = OVORegressor().fit(X[order], (Y * [1e-9, 1e7] + [0, 1e10])[order])
    assert_array_equal(other.outlier_mask_, fit.outlier_mask_[order])
    assert_allclose(other.coef_, fit.coef_ * [[1e-9], [1e7]])


def test_pvalues_of_new_rows_are_uniform():
    fit = OVORegressor().fit(*correlated(400, 40)[:2])
    X, Y, bad = correlated(2000, 20, seed=1)
    pvalues = fit.outlier_pvalues(X, Y)
    assert pvalues[bad].max() < 1e-10
    assert_allclose(np.quantile(pvalues[~bad], [0.1, 0.5]), [0.1, 0.5], atol=0.06)


@pytest.mark.parametrize("criterion", ["order_value", "trimmed_sum"])
def test_a_function_has_the_least_determinant_on_the_kept_rows(criterion):
    t, Y, bad = reaction()
    fit = OVORegressor(species, p0=[1, 0.5], criterion=criterion).fit(t, Y)
    assert_array_equal(fit.outlier_mask_, bad)

    def log_determinant(params):
        errors = species(t[~bad, 0], *params) - Y[~bad]
        return np.linalg.slogdet(errors.T @ errors)[1]

    peer = minimize(log_determinant, [0.8, 0.3], method="Nelder-Mead", tol=1e-10)
    assert_allclose((fit.params_ - peer.x) / fit.stderr_, 0, atol=0.01)
    assert_allclose(fit.scale_, [0.002, 0.02], rtol=0.4)
    lower, upper = fit.predict_interval(t)
    assert np.mean(((lower < Y) & (upper > Y))[~bad]) > 0.85


def test_a_solved_equation_and_targets_that_add_up():
    def solved(t, first, second):
        def rates(_, c):
            return [-first * c[0], first * c[0] - second * c[1]]

        found = solve_ivp(rates, (0, 8), [1, 0], t_eval=t, rtol=1e-8, atol=1e-10).y.T
        return np.column_stack([found, 1 - found.sum(axis=1)])

    t, Y, bad = reaction(20)
    Y = np.column_stack([Y, 1 - Y.sum(axis=1)])
    fit = OVORegressor(solved, p0=[0.9, 0.4], bounds=(0.1, 2), n_starts=1).fit(t, Y)
    assert fit.outlier_mask_[bad].all()
    assert_allclose(fit.params_, [0.8, 0.3], rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["affine", "homography"])
def test_maps_from_matches_of_which_40_percent_are_false(kind, seed):
    points, found, truth, is_true = matches(kind, 80, np.random.default_rng(seed))
    model = {"model": homography, "p0": IDENTITY} if kind == "homography" else {}
    fit = OVORegressor(**model).fit(points, found)
    assert fit.outlier_mask_[~is_true].all()
    assert np.abs(fit.predict(points) - truth)[is_true].mean() < 0.6


@pytest.mark.parametrize("noise", ["skewed", "fanning"])
def test_the_tail_of_the_noise_is_kept(noise):
    rng = np.random.default_rng(0)
    X, errors = rng.normal(size=(1000, 1)), rng.normal(size=(1000, 2))
    errors = np.exp(0.8 * errors) if noise == "skewed" else errors * np.exp(0.6 * X)
    assert OVORegressor().fit(X, 3 * X + errors).outlier_mask_.mean() < 0.05


def test_a_cluster_whose_x_is_wrong_a_sentinel_and_a_gap():
    X, Y, _ = correlated(bad=0)
    X[:20, 0] += 8
    Y[20], Y[21, 1] = 1e300, np.nan
    fit = OVORegressor(nan_policy="omit").fit(X, Y)
    assert fit.outlier_mask_[:21].all()
    assert fit.outlier_mask_[21:].sum() <= 2
    assert diagnose(fit, X, Y).kind[21] == "left out"


@pytest.mark.parametrize("shift", [np.full(8, 4.0), 9 * np.eye(8)[2]])
def test_a_shared_shift_does_not_pass_for_correlated_noise(shift):
    rng, bad = np.random.default_rng(0), np.arange(300) < 30
    X = rng.normal(size=(300, 2))
    Y = rng.normal(X @ rng.normal(size=(2, 8))) + np.outer(bad, shift)
    flags = OVORegressor().fit(X, Y).outlier_mask_
    assert flags[bad].all()
    assert flags[~bad].sum() <= 2


def test_exact_targets():
    X = np.random.default_rng(0).normal(size=(30, 2))
    Y = np.column_stack([X @ SLOPES, np.full(30, 4.0)])
    Y[[3, 7], [0, 2]] += 0.01
    fit = OVORegressor().fit(X, Y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == [3, 7]
    assert_allclose(fit.coef_, [[1, 3], [2, -1], [0, 0]], atol=1e-12)
    assert not fit.notes_


def test_reports_and_plots():
    X, Y, bad = correlated()
    X, Y = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(Y, columns=["u", "v"])
    pipeline = make_pipeline(StandardScaler(), OVORegressor())
    grid = {"ovoregressor__n_outliers": ["auto"]}
    fit = GridSearchCV(pipeline, grid, cv=2).fit(X, Y)
    table = fit.best_estimator_[-1].summary(feature_names=X.columns).to_frame()
    assert list(table.index[2:5]) == ["u_b", "v_intercept", "v_a"]
    found = diagnose(fit, X, Y)
    assert set(found.ranking[:10]) == set(np.flatnonzero(bad))
    assert_allclose(found.to_frame()["v_residual"], Y["v"] - fit.predict(X)[:, 1])
    assert diagnose(fit, X[::-1], Y[::-1]).flagged[::-1][bad].all()
    assert len(ResidualDisplay.from_estimator(fit, X, Y).figure_.axes) == 2
    one = ResidualDisplay.from_estimator(fit, X, Y, target="v")
    assert_allclose(one.residuals, found.residual[:, 1])
    assert OutlierMapDisplay.from_estimator(fit, X, Y).flagged[bad].all()
    scaled = TransformedTargetRegressor(OVORegressor(), transformer=StandardScaler())
    assert_allclose(diagnose(scaled.fit(X, Y), X, Y).residual, found.residual)
    t, Y, bad = reaction()
    curve = OVORegressor(species, p0=[1, 0.5]).fit(t, Y)
    grid, line = FitDisplay.from_estimator(curve, t, Y, target=1).curve[:2]
    assert_allclose(line, species(grid, *curve.params_)[:, 1])


@pytest.mark.parametrize(
    "arguments",
    [
        {"model": "exponential"},
        {"model": Ridge()},
        {"link": "log"},
        {"noise": "poisson"},
        {"alpha": 1.0},
        {"absolute_sigma": True},
        {"bounds": (0, 1)},
    ],
)
def test_arguments_for_one_target_are_refused(arguments):
    t, Y, _ = reaction()
    with pytest.raises(ValueError, match="several"):
        OVORegressor(**arguments).fit(t, Y + 1)


def test_questions_for_one_target_are_refused():
    t, Y, _ = reaction()
    model = OVORegressor()
    for question in (
        lambda: fit_groups(model, t, Y, np.arange(40) % 2, shared=["x0"]),
        lambda: outlier_path(model, t, Y),
        lambda: compare_models({"line": model}, t, Y),
        lambda: model.fit(t, Y, x_weight=1.0),
        lambda: model.fit(t, Y).invert(0.5),
    ):
        with pytest.raises(ValueError, match="Fit each target by itself"):
            question()
    with pytest.raises(ValueError, match="the fit has 2 target"):
        model.score(t, Y[:, 0])
    with pytest.raises(ValueError, match=r"of shape \(40, 2\)"):
        OVORegressor(lambda x, a: a * x).fit(t, Y)
