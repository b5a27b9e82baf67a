"""Errors in x, against published values and a solver that also fits every true x."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from simulate import decay
from sklearn.linear_model import Ridge

from skovo import OVORegressor, curve_fit, diagnose
from skovo.plot import FitDisplay, ResidualDisplay

# Pearson's (1901) points, with the weights of York (1966).
X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])[:, None]
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
X_WEIGHT = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
Y_WEIGHT = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])


def with_every_x_fitted(f, x, y, sigma_x, sigma, p0):
    """Return the parameters, their errors and the sum of squares."""

    def residuals(unknowns):
        params, moves = unknowns[: len(p0)], unknowns[len(p0) :].reshape(x.shape)
        return np.append((f(x + sigma_x * moves, *params) - y) / sigma, moves)

    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    found = least_squares(residuals, np.append(p0, 0 * x), "3-point", **tight)
    variances = np.linalg.inv(found.jac.T @ found.jac).diagonal()[: len(p0)]
    variances = variances * 2 * found.cost / (len(y) - len(p0))
    return found.x[: len(p0)], np.sqrt(variances), 2 * found.cost


def measured(f, params, rows=50, sigma_x=0.05, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.uniform(0.2, 4, rows)
    return rng.normal(true, sigma_x), rng.normal(f(true, *params), 0.05)


@pytest.mark.parametrize("n_outliers", [0, "auto"])
def test_yorks_line(n_outliers):
    fit = OVORegressor(n_outliers=n_outliers).fit(X, Y, Y_WEIGHT, x_weight=X_WEIGHT)
    assert_allclose(fit.params_, [5.4799, -0.4805], atol=5e-5)
    assert_allclose(fit.reduced_chi2_, 1.4833, atol=5e-5)


def test_a_plane_with_an_exact_column():
    rng = np.random.default_rng(0)
    true, sds = rng.normal(size=(40, 3)), np.array([0.3, 0.1, 0])
    x, y = rng.normal(true, sds), rng.normal(true @ [1, 2, 3], 0.2)
    with np.errstate(divide="ignore"):
        fit = OVORegressor(n_outliers=0).fit(x, y, np.full(40, 25), x_weight=sds**-2)

    def plane(x, a, *slopes):
        return a + x @ slopes

    params, stderr, _ = with_every_x_fitted(plane, x, y, sds, 0.2, [0, 1, 2, 3])
    assert_allclose(fit.params_, params, rtol=1e-5)
    assert_allclose(fit.stderr_, stderr, rtol=1e-4)


@pytest.mark.parametrize("model", ["exponential", decay])
def test_a_curve_by_the_estimator_and_by_curve_fit(model):
    sigma_x = np.linspace(0.02, 0.1, 50)
    x, y = measured(decay, [5, 1.3, 1], sigma_x=sigma_x)
    params, stderr, total = with_every_x_fitted(decay, x, y, sigma_x, 0.05, [5, 1, 1])
    fit = OVORegressor(model, 0).fit(x[:, None], y, 400, x_weight=sigma_x**-2)
    assert_allclose(fit.params_, params, rtol=1e-5)
    assert_allclose(fit.stderr_, stderr, rtol=1e-3)
    popt, pcov, info, *_ = curve_fit(
        model, x, y, sigma=0.05, sigma_x=sigma_x, n_outliers=0, full_output=True
    )
    assert_allclose(popt, params, rtol=1e-5)
    assert_allclose(np.sqrt(pcov.diagonal()), stderr, rtol=1e-3)
    assert_allclose(info["fvec"] @ info["fvec"], total)


def test_the_loss_is_the_least_distance_to_the_curve():
    def peak(x, height, centre):
        return height * np.exp(-2 * (x - centre) ** 2)

    x, y = measured(peak, [3, 2])
    y[:5] += 1.5
    fit = OVORegressor(peak, 5, p0=[3, 2]).fit(x[:, None], y, x_weight=1.0)
    grid = np.linspace(-1, 5, 60_001)[:, None]
    losses = np.min((grid - x) ** 2 + (peak(grid, *fit.raw_params_) - y) ** 2, 0) / 2
    assert_allclose(fit.order_value_, np.sort(losses)[44], rtol=1e-4)
    assert_array_equal(fit.outlier_mask_, losses > np.sort(losses)[44])


def test_a_fifth_of_the_rows_wrong_in_x_or_in_y():
    slopes, covered = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        true = rng.normal(5, 2, 100)
        x, y = rng.normal(true, 0.7), rng.normal(1 + 1.5 * true, 0.5)
        y[:10] += rng.choice([-1, 1], 10) * rng.uniform(8, 15, 10)
        x[-10:] += rng.uniform(6, 12, 10)
        fit = OVORegressor().fit(x[:, None], y, x_weight=(0.5 / 0.7) ** 2)
        lower, upper = fit.conf_int()[1]
        slopes.append(fit.coef_[0]), covered.append(lower < 1.5 < upper)
    # Least squares on the good rows would give 1.34.
    assert abs(np.mean(slopes) - 1.5) < 0.04
    assert np.mean(covered) >= 0.85


def test_a_curve_keeps_its_steep_part_and_flags_the_bad_rows():
    x, y = measured(decay, [20, 1.3, 1], rows=80)
    y[:6] -= 4
    bad = (np.arange(80) < 6) & (x > 1)
    fit = OVORegressor("exponential").fit(x[:, None], y, x_weight=1.0)
    assert fit.outlier_mask_[bad].all()
    assert fit.outlier_mask_[6:].sum() <= 1
    x, y = measured(decay, [20, 1.3, 1], rows=1000, seed=1)
    lower, upper = fit.predict_interval(x[:, None])
    assert np.mean(((lower < y) & (y < upper))[x < 1]) > 0.85


def test_new_rows_among_the_old_have_no_leverage():
    x, y = measured(lambda x, slope: slope * x, [5])
    fit = OVORegressor().fit(x[:, None], y, x_weight=1.0)
    assert np.mean(diagnose(fit, x[:30, None], y[:30]).kind == "regular") > 0.9


def test_exact_and_unknown_x():
    plain = OVORegressor().fit(X, Y)
    assert_array_equal(OVORegressor().fit(X, Y, x_weight=np.inf).params_, plain.params_)
    rest = OVORegressor().fit(X[2:], Y[2:], x_weight=X_WEIGHT[2:])
    weights = np.append([0, np.nan], X_WEIGHT[2:])
    fit = OVORegressor(nan_policy="omit").fit(X, Y, x_weight=weights)
    assert_allclose(fit.params_, rest.params_)
    with pytest.raises(
        ValueError, match=r"x_weight contains NaN, first at index \[1\]"
    ):
        OVORegressor().fit(X, Y, x_weight=weights)


def test_rows_are_scored_and_drawn_with_their_own_errors():
    fit = OVORegressor(absolute_sigma=True).fit(X, Y, Y_WEIGHT, x_weight=X_WEIGHT)
    sds = np.sqrt(1 / Y_WEIGHT + fit.coef_**2 / X_WEIGHT)
    shown = ResidualDisplay.from_estimator(fit, X, Y, sample_weight=Y_WEIGHT)
    assert_allclose(shown.residuals / shown.noise, (Y - fit.predict(X)) / sds)
    assert np.abs(diagnose(fit, X, Y, sample_weight=Y_WEIGHT).standardized).max() < 2.5
    display = FitDisplay.from_estimator(fit, X, Y, sample_weight=Y_WEIGHT)
    for bars, axis, weights in (
        (display.x_error_bars_, 0, X_WEIGHT),
        (display.error_bars_, 1, Y_WEIGHT),
    ):
        lengths = np.ptp(np.array(bars.get_segments())[..., axis], axis=1)
        assert_allclose(lengths, 2 / np.sqrt(weights))


@pytest.mark.parametrize(
    ("arguments", "x_weight", "message"),
    [
        ({}, -1.0, "negative"),
        ({}, np.ones(3), r"has shape \(3,\)"),
        ({}, 0.0, "No row is left"),
        ({"noise": "poisson"}, 1.0, "with errors in x"),
        ({"link": "log"}, 1.0, "with errors in x"),
        ({"alpha": 1.0}, 1.0, "with errors in x"),
        ({"model": "step"}, 1.0, "smooth curve"),
        ({"model": Ridge()}, 1.0, "takes X as exact"),
    ],
)
def test_refusals(arguments, x_weight, message):
    with pytest.raises(ValueError, match=message):
        OVORegressor(**arguments).fit(X, Y, x_weight=x_weight)


def test_a_function_of_several_variables_is_refused():
    with pytest.raises(ValueError, match="curve in one variable"):
        curve_fit(lambda x, a: a * x[0] + x[1], [Y, Y], Y, sigma_x=1)
