import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulate import decay, decay_data, decay_jacobian, plane, with_ones

from skovo import OVORegressor


def test_untrimmed_errors_are_the_textbook_ones():
    X, y, _ = plane(features=1, bad=0)
    fit, textbook = OVORegressor(n_outliers=0).fit(X, y), stats.linregress(X[:, 0], y)
    assert_allclose(fit.stderr_, [textbook.intercept_stderr, textbook.stderr])
    new, scale = np.array([[-3.0], [0.5]]), np.std(y - fit.predict(X), ddof=2)
    leverage = 1 / 60 + (new[:, 0] - X.mean()) ** 2 / (60 * X.var())
    assert fit.scale_ == pytest.approx(scale)
    for kind, extra in [("confidence", 0), ("prediction", 1)]:
        expected = stats.t.interval(
            0.9, 58, fit.predict(new), scale * np.sqrt(leverage + extra)
        )
        assert_allclose(fit.predict_interval(new, confidence=0.9, kind=kind), expected)


@pytest.mark.parametrize("last", [-1.4, -1.8])
def test_a_slow_refit_goes_on_to_full_accuracy(last):
    # Large residuals leave Gauss–Newton with a slow, linear rate.
    x, y = np.array([1.0, 2, 3]), np.array([2, 4, last])
    best = optimize.brentq(lambda b: (np.exp(b * x) - y) @ (x * np.exp(b * x)), -1, 1)
    fit = OVORegressor(lambda x, b: np.exp(b * x), 0).fit(x[:, None], y)
    assert abs(fit.params_[0] - best) < 2e-6 * fit.stderr_[0]


@pytest.mark.parametrize("model", [decay, "exponential"])
def test_band_of_a_curve_is_the_delta_method(model):
    x, y, _ = decay_data(bad=0)
    params, covariance = optimize.curve_fit(decay, x, y)
    fit = OVORegressor(model, 0).fit(x[:, None], y)
    slopes = decay_jacobian(x, *params)
    stderr = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
    lower, upper = fit.predict_interval(x[:, None], kind="confidence")
    assert_allclose((upper - lower) / 2, stats.t.ppf(0.975, 47) * stderr, rtol=1e-4)


@pytest.mark.parametrize("n_outliers", ["auto", 40])
def test_intervals_cover_after_trimming(n_outliers):
    covered, scales = [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 4))
        y = with_ones(X).sum(axis=1) + rng.normal(size=200) + 10 * (np.arange(200) < 20)
        fit = OVORegressor(n_outliers=n_outliers, n_starts=3).fit(X, y)
        covered.append(np.abs(fit.params_ - 1) <= 1.96 * fit.stderr_)
        scales.append(fit.scale_)
    assert 0.92 <= np.mean(covered) <= 0.98
    assert np.mean(scales) == pytest.approx(1, abs=0.02)


def test_fixed_parameter_has_no_error_bar_and_frees_a_degree_of_freedom():
    def hill(x, top, ec50, slope):
        return top * x**slope / (x**slope + ec50**slope)

    x = np.repeat([0, *np.geomspace(0.01, 100, 9)], 2)
    y = hill(x, 90, 2, 1.3) + np.random.default_rng(0).normal(size=20)
    fit = OVORegressor("hill", 0, bounds={"bottom": (0, 0)}).fit(x[:, None], y)
    params, covariance = optimize.curve_fit(hill, x, y, [90, 2, 1])
    assert_allclose(fit.params_, [0, *params], rtol=1e-5)
    assert_allclose(fit.stderr_, [np.nan, *np.sqrt(np.diag(covariance))], rtol=1e-3)
    assert "Fixed by equal bounds, so without an error bar: bottom" in str(
        fit.summary()
    )


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_summary_lists_parameters_and_flagged_rows_by_index():
    X, y, _ = plane(bad=2)
    frame = pd.DataFrame(
        X, columns=["<b>", "cost $"], index=[f"well{i}" for i in range(60)]
    )
    fit = OVORegressor().fit(frame, y)
    assert "Flagged rows: well0, well1 Noise" in words(fit)
    assert "Solver: converged" in words(fit)
    assert f"<b> {fit.coef_[0]:.3f} {fit.stderr_[1]:.2g}" in words(fit)
    html = fit.summary().to_html()
    assert html == fit.summary()._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


def test_summary_has_a_chi_square_only_where_errors_were_given():
    X, y, _ = plane(bad=12)
    fit = OVORegressor().fit(X, y)
    assert "Chi-square" not in words(fit)
    assert "Flagged rows: 0, 1, 2, 3, 4, 5, 6, 7, 8, 9 and 2 more" in words(fit)
    chi2 = 4 * np.sum((y - fit.predict(X))[12:] ** 2)
    assert f"Chi-square: {chi2:.4g} on 45" in words(fit.fit(X, y, np.full(60, 4.0)))


def test_summary_names_parameters_at_a_bound_or_not_identified():
    x, y, _ = decay_data()
    bounded = OVORegressor(decay, bounds={"rate": (0, 0.78)}).fit(x[:, None], y)
    assert "At a bound: rate." in words(bounded)
    product = OVORegressor(lambda x, a, b, r, c: decay(x, a * b, r, c)).fit(
        x[:, None], y
    )
    assert "can't identify a, b:" in words(product)
    assert np.isnan(product.stderr_).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("count", "left"), [(0, True), (3, True), (6, False), (12, False)]
)
def test_summary_says_when_a_count_leaves_outliers_in(count, left):
    X, y, _ = plane(bad=6)
    assert (
        "left plain outliers" in words(OVORegressor(n_outliers=count).fit(X, y))
    ) == left


def calibration(seed):
    """Return standards over four decades, readings with 3% noise, and that noise."""
    x = np.repeat(np.geomspace(0.1, 1000, 9), 3)
    return x[:, None], np.random.default_rng(seed).normal(2 * x, 0.06 * x), 0.06 * x


def test_prediction_intervals_cover_at_every_weight():
    covered = []
    for seed in range(60):
        X, y, sigma = calibration(seed)
        fit = OVORegressor().fit(X, y, 7 / sigma**2)
        lower, upper = fit.predict_interval(X, sample_weight=7 / sigma**2)
        fresh = np.random.default_rng(seed).normal(2 * X[:, 0], sigma, (50, 27))[1:]
        covered.append(np.mean((lower < fresh) & (fresh < upper), axis=0))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_summary_says_when_the_noise_is_uneven():
    needless = []
    for seed in range(120):
        X, y, sigma = calibration(seed)
        assert "noise changes size" in words(OVORegressor().fit(X, y))
        needless.append(bool(OVORegressor().fit(X, y, sigma**-2).notes_))
    assert np.mean(needless) <= 0.1


@pytest.mark.parametrize("rows", [60, 3000])
def test_summary_says_when_the_model_misses_the_shape(rows):
    x = np.linspace(0, 10, rows)
    y = decay(x, 5, 3, 0) + decay(x, 2, 0.3, 0)
    y += np.random.default_rng(0).normal(0, 0.02, rows)
    assert "follow each other" in words(OVORegressor("exponential").fit(x[:, None], y))


@pytest.mark.parametrize("count", ["auto", 0.2])
@pytest.mark.parametrize("rows", [40, 3000])
def test_summary_has_no_doubts_about_an_ordinary_fit(rows, count):
    for seed in range(5):
        X, y, _ = plane(rows, bad=rows // 10, seed=seed)
        assert not OVORegressor(n_outliers=count).fit(X, y).summary().notes


def test_summary_says_when_rows_are_named_by_position():
    X, y, _ = plane(bad=2)
    assert "Flagged rows: 0, 1 (by position)" in words(OVORegressor().fit(X, y))
