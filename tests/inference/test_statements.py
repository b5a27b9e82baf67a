"""Every interval, p-value and comparison holds under the noise that the fit finds."""

import numpy as np
import pandas as pd
import pytest
import statements
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from skovo import OVORegressor, compare_models, diagnose
from skovo._noise.correlation import Correlation, generalised_rss
from skovo._problem.data import Columns
from skovo.metrics import robust_r2_score

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def means(judge, noise, runs, **settings):
    rows = [judge(noise, np.random.default_rng(s), **settings) for s in range(runs)]
    return pd.DataFrame(rows).mean()


@pytest.mark.parametrize("noise", statements.NOISES)
def test_intervals_and_pvalues_hold(noise):
    found = means(statements.intervals, noise, 40, model="linear")
    # The rows of one fit are many trials, but its parameters and curve hardly two.
    assert found[["Parameters", "The curve"]].min() >= 0.85
    assert found[["New rows", "Unknowns"]].between(0.9, 0.98).all()
    assert found["Good rows with p < 0.001"] <= 0.008
    assert noise != "Even" or found["Width over the textbook's"] <= 1.1


@pytest.mark.parametrize("noise", ["Poisson", "Drifting"])
def test_a_second_peak_is_chosen_only_if_it_is_real(noise):
    found = means(statements.choices, noise, 8)
    assert found["A spare peak is chosen"] <= 0.5
    assert found["A spare peak gets `spare_part`"] >= 0.5
    assert found["A real peak is chosen"] >= 0.6
    assert found["A real peak gets `spare_part`"] <= 0.4


@pytest.mark.parametrize("noise", ["Drifting", "Shared"])
def test_flat_screens_seldom_have_a_responder(noise):
    assert means(statements.responses, noise, 8, series=4).item() <= 0.25


def test_a_shared_error_has_the_likelihood_of_its_covariance_matrix():
    rng = np.random.default_rng(0)
    x, errors = rng.permutation(np.arange(6.0).repeat(3)), rng.normal(size=18)
    columns = Columns(x[:, None], np.arange(18))
    # A mean of three rows has a variance of 2 + 0.5 / 3.
    shared = Correlation(0, 0.5, (0.5,), (6.5,))
    matrix = 2 * np.equal.outer(x, x) + 0.5 * np.eye(18)
    assert_allclose(shared.log_determinant(columns), np.linalg.slogdet(matrix)[1])
    design = np.c_[np.ones(18), x]
    white = np.linalg.solve(np.linalg.cholesky(matrix), np.c_[design, errors])
    expected = np.linalg.lstsq(white[:, :2], white[:, 2], rcond=None)[1]
    assert_allclose(generalised_rss(shared, columns, errors, design), expected)


def test_further_columns_do_not_hide_a_correlation():
    rng, time = np.random.default_rng(0), np.arange(600.0)
    y = 0.05 * time + lfilter([1], [1, -0.8], rng.normal(size=600))
    alone = OVORegressor().fit(time[:, None], y)
    among = OVORegressor().fit(np.c_[rng.normal(size=(600, 30)), time], y)
    assert among.stderr_[-1] == pytest.approx(alone.stderr_[-1], rel=0.3)


def test_a_curve_at_its_limit_keeps_the_size_of_its_noise():
    x = np.repeat(10 / 3.0 ** np.arange(8), 2)
    for seed in range(10):
        y = np.random.default_rng(seed).normal(2.0 * (x > 0.6), 0.05)
        assert 0.005 < OVORegressor("hill").fit(x[:, None], y).scale_ < 0.1


def test_invert_of_a_reading_is_where_the_prediction_band_holds_it():
    x = np.linspace(0, 10, 15)
    y = np.random.default_rng(0).normal(1 + 2 * x, 0.5)
    fit, line = OVORegressor(n_outliers=0).fit(x[:, None], y), stats.linregress(x, y)
    _, *ends = fit.invert([9.0, 9.0], sample_weight=[1, 4])
    ends, spread = np.array(ends), np.sum((x - 5) ** 2)
    variances = 1 / np.array([1, 4]) + 1 / 15 + (ends - 5) ** 2 / spread
    reach = stats.t.ppf(0.975, 13) * line.stderr * np.sqrt(spread * variances)
    assert_allclose(np.abs(line.intercept + line.slope * ends - 9), reach)
    with pytest.raises(ValueError, match="kind"):
        fit.invert(9, kind="exact")


def test_an_encoder_is_not_scored_on_rows_that_it_has_seen():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "lot": rng.integers(80, size=200)})
    # The one way to seed the encoder's folds that every scikit-learn takes.
    np.random.seed(0)  # noqa: NPY002
    encoder = TargetEncoder(target_type="continuous")
    steps = {"without": "drop", "with": encoder}
    models = {
        name: make_pipeline(
            make_column_transformer((step, ["lot"]), remainder="passthrough"),
            OVORegressor(),
        )
        for name, step in steps.items()
    }
    y = rng.normal(X.x)
    # A chance likeness costs a little; a leak would cut the sum of squares by a third.
    assert compare_models(models, X, y).to_frame().rss.pct_change().iloc[1] > -0.1
    found = compare_models(models, X, y + rng.normal(0, 2, 80)[X.lot])
    assert found.best == max(found.weights, key=found.weights.get) == "with"


@pytest.mark.parametrize(("rows", "columns"), [(25, 2), (25, 5), (100, 10)])
def test_few_rows_of_a_gaussian_table_are_leverage_points(rows, columns):
    fractions = []
    for seed in range(20):
        X, new = np.random.default_rng(seed).normal(size=(2, rows, columns + 1))
        fit = OVORegressor().fit(X[:, 1:], X[:, 0])
        kinds = [diagnose(fit, one[:, 1:], one[:, 0]).kind for one in (X, new)]
        fractions.append(np.char.count(np.array(kinds, str), "leverage").mean(axis=1))
    assert np.mean(fractions, axis=0).max() < 0.05


def test_the_right_curve_outscores_any_constant_where_most_of_y_is_one_value():
    x = np.linspace(0, 10, 200)
    curve = 50 * statements.peak(x, 5)
    y = np.random.default_rng(0).poisson(curve).astype(float)
    y[[10, 150]] += 500
    constants = [robust_r2_score(y, 0 * x + c) for c in np.linspace(-5, 50, 56)]
    assert max(constants) < 0.2 < 0.7 < robust_r2_score(y, curve)
    grid, folds = {"n_outliers": [0, 2]}, KFold(4, shuffle=True, random_state=0)
    search = GridSearchCV(OVORegressor("gaussian"), grid, cv=folds).fit(x[:, None], y)
    assert_array_equal(np.flatnonzero(search.best_estimator_.outlier_mask_), [10, 150])
