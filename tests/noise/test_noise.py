"""Uneven noise: the flags, the intervals, and the fits under a named kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm
from simulate import decay, with_ones
from sklearn.linear_model import GammaRegressor, PoissonRegressor

from skovo import OVORegressor, curve_fit, outlier_path

ROWS = 80
X = np.linspace(0, 5, ROWS)[:, None]
TRUTHS = {
    "linear": (np.array([25, 70]), 25 + 70 * X[:, 0]),
    "exponential": (np.array([300, 0.8, 15]), decay(X[:, 0], 300, 0.8, 15)),
}


def draw(kind, means, rng):
    """Return y and the deviation of each row."""
    if kind == "poisson":
        return rng.poisson(means).astype(float), np.sqrt(means)
    two_levels = np.where(np.arange(ROWS) < ROWS // 2, 2.0, 10.0)
    sigma = 0.08 * means if kind == "proportional" else two_levels
    return rng.normal(means, sigma), sigma


@pytest.mark.parametrize("model", TRUTHS)
@pytest.mark.parametrize("kind", ["proportional", "poisson", "two levels"])
def test_the_default_follows_uneven_noise(model, kind):
    params, means = TRUTHS[model]
    alarms, found, inside, ends = [], [], [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y, sigma = draw(kind, means, rng)
        fit = OVORegressor(model).fit(X, y)
        alarms.append(fit.n_outliers_ > 0)
        inside.append(np.abs(fit.params_ - params) < 2.02 * fit.stderr_)
        lower, upper = fit.predict_interval(X)
        chances = norm.cdf(upper, means, sigma) - norm.cdf(lower, means, sigma)
        ends.append(chances[[0, -1]])
        bad = rng.permutation(ROWS) < 4
        y[bad] = (means + 8 * sigma * rng.choice([-1, 1], ROWS))[bad]
        found.append(OVORegressor(model).fit(X, y).outlier_mask_[bad].mean())
    assert np.mean(alarms) <= 0.1
    # A smooth variance function hides some outliers just before a jump in the noise.
    assert np.mean(found) >= (0.78 if kind == "two levels" else 0.9)
    assert np.mean(inside) >= 0.88
    assert_allclose(np.mean(ends, axis=0), 0.935, atol=0.05)


def growth(x, level, rate):
    return np.exp(level + rate * x)


@pytest.mark.parametrize(
    ("noise", "peer"), [("poisson", PoissonRegressor), ("proportional", GammaRegressor)]
)
def test_a_named_noise_gives_the_generalised_linear_model(noise, peer):
    y, _ = draw(noise, growth(X[:, 0], 1, 0.9), np.random.default_rng(0))
    expected = peer(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y)
    expected = [expected.intercept_, *expected.coef_]
    estimator = OVORegressor(growth, noise=noise)
    assert_allclose(estimator.fit(X, y).params_, expected, rtol=1e-6)
    assert not estimator.notes_
    assert_allclose(outlier_path(estimator, X, y, [0]).params[0], expected, rtol=1e-6)


def peak(x, height, center, width, floor):
    return height * np.exp(-0.5 * ((x - center) / width) ** 2) + floor


@pytest.mark.parametrize("rows", [200, 3000])
def test_low_counts_give_maximum_likelihood_and_its_errors(rows):
    x, truth = np.linspace(0, 100, rows), [20, 50, 4, 0.5]
    y = np.random.default_rng(0).poisson(peak(x, *truth))
    best = minimize(
        lambda p: np.sum(peak(x, *p) - y * np.log(peak(x, *p))),
        truth,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11, "maxfev": 5000, "maxiter": 5000},
    ).x
    popt, pcov = curve_fit(peak, x, y, truth, absolute_sigma=True, noise="poisson")
    assert_allclose(popt, best, rtol=1e-5)
    slopes = [peak(x, *(best + d)) - peak(x, *(best - d)) for d in 1e-6 * np.eye(4)]
    slopes = np.array(slopes) / 2e-6
    information = (slopes / peak(x, *best)) @ slopes.T
    assert_allclose(np.diag(pcov), np.diag(np.linalg.inv(information)), rtol=1e-3)


def test_a_count_ranks_the_rows_by_the_named_noise():
    means = TRUTHS["exponential"][1]
    y, sigma = draw("proportional", means, np.random.default_rng(0))
    y[[70, 75]] += 10 * sigma[[70, 75]]
    fit = OVORegressor("exponential", 2, noise="proportional").fit(X, y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == [70, 75]


@pytest.mark.parametrize("settings", [{"n_outliers": 0}, {"noise": "constant"}])
def test_the_errors_are_the_textbook_ones_when_nothing_is_learned(settings):
    y, _ = draw("poisson", TRUTHS["linear"][1], np.random.default_rng(0))
    fit = OVORegressor(**settings).fit(X, y)
    design, kept = with_ones(X)[fit.inlier_mask_], y[fit.inlier_mask_]
    params, (rss,), *_ = np.linalg.lstsq(design, kept, rcond=None)
    assert_allclose(fit.params_, params)
    variance = rss / (len(kept) - 2)
    assert_allclose(fit.covariance_, variance * np.linalg.inv(design.T @ design))


def test_learned_noise_leaves_the_refit_plain_and_sets_a_sandwich():
    x = np.linspace(1, 20, 4000)
    y = np.random.default_rng(0).normal(3 * x, 0.15 * x)
    fit, design = OVORegressor().fit(x[:, None], y), with_ones(x)
    assert_allclose(fit.params_, np.linalg.lstsq(design, y, rcond=None)[0])
    bread = np.linalg.pinv(design)
    assert_allclose(fit.stderr_, np.linalg.norm(bread * 0.15 * x, axis=1), rtol=0.05)
    assert fit.scale_ == pytest.approx(0.15 * np.median(x), rel=0.05)
    assert list(fit.notes_) == ["uneven_noise"]
    assert "noise='proportional'" in fit.notes_["uneven_noise"]


def test_noise_that_falls_with_the_fit_is_not_called_proportional():
    x = np.linspace(1, 20, 400)
    y = np.random.default_rng(0).normal(3 * x, 0.15 * (22 - x))
    assert "noise=" not in OVORegressor().fit(x[:, None], y).notes_["uneven_noise"]


@pytest.mark.parametrize(
    ("noise", "shift", "words"),
    [
        ("gamma", 0, "noise.*'poisson'"),
        ("poisson", -200, "needs counts"),
        ("proportional", -200, "one sign"),
    ],
)
def test_noise_that_cannot_apply_is_refused(noise, shift, words):
    y, _ = draw("poisson", TRUTHS["linear"][1], np.random.default_rng(0))
    with pytest.raises(ValueError, match=words):
        OVORegressor(noise=noise).fit(X, y + shift)
