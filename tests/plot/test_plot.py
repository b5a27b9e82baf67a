"""What the displays draw."""

import io
import pickle
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skovo import OVORegressor, outlier_path
from skovo.plot import FitDisplay, OutlierPathDisplay, ResidualDisplay

matplotlib.use("Agg")

BAD = [3, 17, 40]
row_displays = pytest.mark.parametrize("kind", [FitDisplay, ResidualDisplay])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line_data(seed=0, bad=BAD):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (60, 1))
    y = 1 + 2 * X[:, 0] + rng.normal(0, 0.5, 60)
    y[bad] += 8
    return X, y


@pytest.fixture(scope="module")
def line():
    X, y = line_data()
    return OVORegressor().fit(X, y), X, y


def draw(kind, estimator, X, y):
    return kind.from_estimator(estimator.fit(X, y), X, y)


def legend(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_fit_shows_the_rows_the_curve_and_its_band(line):
    fit, X, y = line
    display = FitDisplay.from_estimator(fit, X, y)
    rows = np.c_[X, y]
    assert_array_equal(display.points_.get_xydata(), np.delete(rows, BAD, axis=0))
    assert_array_equal(display.flagged_points_.get_xydata(), rows[BAD])
    assert display.flagged_points_.get_marker() != display.points_.get_marker()
    assert display.flagged_points_.get_color() != display.points_.get_color()
    grid, curve = display.line_.get_data()
    assert (grid[0], grid[-1]) == (X.min(), X.max())
    assert_allclose(curve, fit.predict(grid[:, None]))
    outline = display.band_.get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(outline), np.unique(fit.predict_interval(grid[:, None])))
    assert display.ax_.get_xscale() == "linear"


def test_residuals_are_observed_minus_predicted(line):
    fit, X, y = line
    display = ResidualDisplay.from_estimator(fit, X, y)
    rows = np.c_[X, y - fit.predict(X)]
    assert_allclose(display.flagged_points_.get_xydata(), rows[BAD])
    assert_allclose(display.band_.get_paths()[0].vertices[:, 1].max(), 2 * fit.scale_)


def test_path_shows_the_order_values_and_the_largest_drop(line):
    fit, X, y = line
    display = OutlierPathDisplay.from_estimator(fit, X, y, n_outliers=range(6))
    path = outlier_path(fit, X, y, range(6))
    assert_allclose(display.line_.get_data(), [path.n_outliers, path.order_values])
    assert display.drop_line_.get_xdata()[0] == len(BAD)
    assert display.ax_.get_yscale() == "log"


def test_path_puts_huge_and_zero_values_on_the_edge():
    display = OutlierPathDisplay(
        n_outliers=range(5), order_values=[1e60, 9, 0.2, 0.1, 0], largest_drop=1
    ).plot()
    assert display.ax_.get_ylim()[1] < 20
    assert [edge.get_marker() for edge in display.edge_points_] == ["^", "v"]


@row_displays
@pytest.mark.parametrize("container", [np.asarray, csr_array])
def test_several_features_are_drawn_against_the_predictions(kind, container):
    X, y = line_data()
    X, fit = container(np.c_[X, np.sin(X)]), OVORegressor()
    display = draw(kind, fit, X, y)
    assert_allclose(display.flagged_points_.get_xdata(), fit.predict(X)[BAD])
    assert display.ax_.get_xlabel() == "predicted y"


@pytest.mark.parametrize(
    "container",
    [
        np.ndarray.tolist,
        csr_array,
        pd.DataFrame,
        lambda X: pd.DataFrame({"t": X[:, 0]}),
        lambda X: pl.DataFrame({"t": X[:, 0]}),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_expanding_pipeline_is_drawn_against_its_input(container):
    X, y = line_data()
    y += (X[:, 0] - 5) ** 2
    inner = make_pipeline("passthrough", OVORegressor())
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), inner)
    display = draw(FitDisplay, pipeline, container(X), y)
    grid, curve = display.line_.get_data()
    assert_allclose(curve, 1 + 2 * grid + (grid - 5) ** 2, atol=0.5)
    assert_array_equal(display.flagged_points_.get_xdata(), X[BAD, 0])


@pytest.mark.parametrize("levels", [[1, 2, 3], ["a", "b", "c"]])
def test_one_column_of_categories_has_no_curve(levels):
    X = pd.DataFrame({"site": levels * 10})
    y = np.tile([1.0, 5.0, 3.0], 10) + np.random.default_rng(0).normal(0, 0.1, 30)
    display = draw(FitDisplay, make_pipeline(OneHotEncoder(), OVORegressor()), X, y)
    assert "observed = predicted" in legend(display)


def test_a_search_is_drawn_by_its_winner():
    X, y = line_data()
    pipeline = make_pipeline(StandardScaler(), OVORegressor())
    search = GridSearchCV(pipeline, {"ovoregressor__n_outliers": [3]}, cv=2)
    with pytest.raises(ValueError, match="refit=True"):
        FitDisplay.from_estimator(search, X, y)
    assert_array_equal(np.flatnonzero(draw(FitDisplay, search, X, y).flagged), BAD)
    path = OutlierPathDisplay.from_estimator(search, X, y, n_outliers=[2, 3, 4])
    assert path.largest_drop == 3


@pytest.mark.parametrize("count", [0, 1, 3, 20])
def test_training_data_shows_the_mask_of_any_count(count):
    fit = OVORegressor(n_outliers=count)
    display = draw(FitDisplay, fit, *line_data())
    assert_array_equal(display.flagged, fit.outlier_mask_)
    assert display.flag_label == "flagged"


@pytest.mark.parametrize("rows", [slice(None), slice(30), slice(None, None, -1)])
@pytest.mark.parametrize("trained_on", [BAD, []])
def test_other_data_is_judged_by_the_interval(rows, trained_on):
    fit = OVORegressor().fit(*line_data(bad=trained_on))
    X, y = line_data(seed=1, bad=[5, 6])
    display = FitDisplay.from_estimator(fit, X[rows], y[rows])
    assert set(display.flagged_points_.get_xdata()) == set(X[[5, 6], 0])
    assert "outside 99.9% interval (2)" in legend(display)


def test_other_data_with_the_same_bad_rows_is_not_taken_for_the_training_data(line):
    fit, _, _ = line
    display = FitDisplay.from_estimator(fit, *line_data(seed=1, bad=[*BAD, 0]))
    assert set(np.flatnonzero(display.flagged)) == {*BAD, 0}


def test_weighted_training_data_is_known_without_its_weights():
    X, y = line_data()
    weights = np.geomspace(1e-3, 1e3, len(y))
    fit = OVORegressor(n_outliers=5).fit(X, y, weights)
    assert_array_equal(FitDisplay.from_estimator(fit, X, y).flagged, fit.outlier_mask_)
    display = FitDisplay.from_estimator(fit, X, y, sample_weight=weights)
    assert "median weight" in display.band_.get_label()


def test_a_line_over_decades_looks_straight_and_takes_a_log_scale():
    X = np.repeat(np.geomspace(0.1, 1000, 9), 3)[:, None]
    y = X[:, 0] + np.random.default_rng(0).uniform(-0.05, 0.05, 27)
    ax = draw(FitDisplay, OVORegressor(), X, y).ax_
    assert ax.get_xscale() == "linear"
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    assert 0 < low < y.min() < y.max() < high


def test_the_legend_hides_no_lone_cross(line):
    display = FitDisplay.from_estimator(*line)
    assert display.ax_.get_legend().zorder < display.flagged_points_.zorder


def test_shuffled_training_data_does_not_get_the_mask(line):
    fit, X, y = line
    display = FitDisplay.from_estimator(fit, X[::-1], y[::-1])
    assert set(display.flagged_points_.get_xdata()) == set(X[BAD, 0])


def test_weights_scale_the_residuals_and_zero_hides_a_row():
    X, y = line_data()
    weights = np.r_[0, np.full(9, 0.25), np.ones(50)]
    y[0] = 500
    fit = OVORegressor().fit(X, y, weights)
    display = ResidualDisplay.from_estimator(fit, X, y, sample_weight=weights)
    assert_allclose(display.residuals, ((y - fit.predict(X)) * np.sqrt(weights))[1:])
    assert "flagged (3)" in legend(display)


def test_new_rows_are_judged_by_their_own_weights():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(0, 10, (2, 200, 1))
    fit = OVORegressor().fit(X, rng.normal(X[:, 0], 0.1), np.full(200, 100))
    y, weights = rng.normal(new[:, 0], 1), np.ones(200)
    y[7] += 10
    display = FitDisplay.from_estimator(fit, new, y, sample_weight=weights)
    is_far = fit.outlier_pvalues(new, y, weights) < 1e-3
    assert is_far[7]
    assert is_far.sum() <= 3
    assert set(display.flagged_points_.get_xdata()) == set(new[is_far, 0])


@row_displays
@pytest.mark.parametrize(("lowest", "scale"), [(0, "symlog"), (1e-10, "log")])
def test_doses_over_decades_are_spread_out(kind, lowest, scale):
    doses = np.append(lowest, np.logspace(-9, -4, 6))
    X = np.repeat(doses, 3)[:, None]
    y = X[:, 0] / (X[:, 0] + 3e-7) + np.random.default_rng(0).normal(0, 0.02, 21)
    ax = draw(kind, OVORegressor("hill", 0, n_starts=1), X, y).ax_
    assert ax.get_xscale() == scale
    places = (ax.transScale + ax.transLimits).transform(np.c_[doses, doses])[:, 0]
    assert np.diff(np.r_[0, places, 1]).min() > 0.04


@row_displays
@pytest.mark.parametrize(("value", "marker"), [(1e30, "^"), (-9999, "v")])
def test_a_sentinel_in_y_sits_on_the_edge(kind, value, marker):
    X, y = line_data()
    y[9] = value
    display = draw(kind, OVORegressor(), X, y)
    (edge,) = display.edge_points_
    assert np.abs(display.ax_.get_ylim()).max() < 40
    assert (edge.get_marker(), edge.get_xdata()[0]) == (marker, X[9, 0])
    assert edge.get_ydata()[0] in display.ax_.get_ylim()
    assert "off the scale (1)" in legend(display)


@pytest.mark.parametrize("is_flagged", [True, False])
def test_a_sentinel_in_x_sits_on_the_edge(is_flagged):
    x = np.append(np.arange(1.0, 20), 1e30)
    flagged = (x > 20) & is_flagged
    display = ResidualDisplay(x=x, residuals=np.sin(x), flagged=flagged).plot()
    assert display.ax_.get_xscale() == "linear"
    assert display.ax_.get_xlim()[1] < 21
    assert display.edge_points_[0].get_marker() == ">"


def test_many_rows_are_thinned_but_a_lone_one_stays():
    rng = np.random.default_rng(0)
    x, residuals = rng.normal(size=(2, 200_000))
    flagged = np.arange(len(x)) < 20_000
    residuals[flagged] += 12
    residuals[7] = -15
    display = ResidualDisplay(x=x, residuals=residuals, flagged=flagged).plot()
    assert sum(len(line.get_xdata()) for line in display.ax_.lines) < 2000
    assert -15 in display.flagged_points_.get_ydata()
    assert any(text.startswith("flagged (20,000; ") for text in legend(display))
    paths = display.points_.get_paths()
    assert paths[-1].contains_point((0.01, 0.01))
    highest = max(path.vertices[:, 1].max() for path in paths)
    assert 0 <= highest - residuals[~flagged].max() < 0.5


@row_displays
@pytest.mark.parametrize("library", [pd, pl])
def test_column_names_stay_literal(kind, library):
    X, y = line_data()
    x_name, y_name = "_cost $x^$ <b>", r"$\nothing$ & more"
    frame = library.DataFrame({x_name: X[:, 0], y_name: y})
    display = draw(kind, OVORegressor(), frame[[x_name]], frame[y_name])
    assert display.ax_.get_xlabel() == x_name
    assert display.ax_.get_ylabel().endswith(y_name)
    # Either name would raise here if it were read as mathematics.
    display.figure_.savefig(io.BytesIO(), dpi=30)


@row_displays
def test_an_exact_constant_fit_draws_without_warnings(kind, recwarn):
    display = draw(kind, OVORegressor(), np.arange(10.0)[:, None], np.full(10, 3.0))
    assert len(display.points_.get_xdata()) == 10
    assert not recwarn


@row_displays
def test_plot_draws_again_on_given_axes_and_keeps_their_content(kind, line):
    display = kind.from_estimator(*line)
    figure, ax = plt.subplots()
    ax.plot([-50, 0], [0, 0])
    assert display.plot(ax) is display
    assert (display.ax_, display.figure_) == (ax, figure)
    assert ax.get_xlim()[0] < -50 and ax.get_xlim()[1] > 10


def test_a_display_pickles_under_its_public_name():
    display = OutlierPathDisplay(n_outliers=[0], order_values=[1], largest_drop=0)
    assert b"skovo.plot._" not in pickle.dumps(display)


def test_bad_input_is_named_and_opens_no_figure(line):
    fit, X, y = line
    with pytest.raises(NotFittedError):
        FitDisplay.from_estimator(OVORegressor(), X, y)
    with pytest.raises(ValueError, match="a fitted OVORegressor"):
        FitDisplay.from_estimator(LinearRegression().fit(X, y), X, y)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        FitDisplay.from_estimator(fit, X, y[1:])
    with pytest.raises(ValueError, match="y contains NaN"):
        FitDisplay.from_estimator(fit, X, y * np.nan)
    assert not plt.get_fignums()


@pytest.mark.parametrize("kind", [FitDisplay, ResidualDisplay, OutlierPathDisplay])
def test_without_matplotlib_the_error_names_the_extra(kind, line, monkeypatch):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        kind.from_estimator(*line)


def test_importing_does_not_load_matplotlib():
    code = "import sys, skovo.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("features", [1, 2])
def test_bands_and_residuals_follow_uneven_noise(features):
    rng = np.random.default_rng(0)
    X = rng.uniform(0.5, 10, (400, features))
    mean = X.sum(axis=1) * 3
    y = rng.normal(mean, 0.05 * mean)
    fit = OVORegressor().fit(X, y)
    scaled = ResidualDisplay.from_estimator(fit, X, y).residuals
    low = mean < mean.mean()
    assert_allclose([scaled[low].std(), scaled[~low].std()], fit.scale_, rtol=0.15)
    (outline,) = FitDisplay.from_estimator(fit, X, y).band_.get_paths()
    along, across = outline.vertices.T
    first, last = (np.ptp(across[along == end]) for end in (along.min(), along.max()))
    assert last > 3 * first


def test_a_log_axis_holds_the_positive_rows():
    X, y = line_data()
    ax = plt.subplots()[1]
    ax.set_yscale("log")
    y -= 5
    FitDisplay.from_estimator(OVORegressor().fit(X, y), X, y, ax=ax)
    low, high = ax.get_ylim()
    assert y[y > 0].min() / 10 < low < y[y > 0].min() < y.max() < high < 10 * y.max()


@row_displays
def test_overlaid_fits_get_a_colour_and_a_name_each(kind, line):
    ax = plt.subplots(3, 3)[1][0, 0]
    displays = [kind.from_estimator(*line, ax=ax, name=name) for name in "ab"]
    colors = [(d.line_.get_color(), d.points_.get_color()) for d in displays]
    assert colors == [("C0", "C0"), ("C1", "C1")]
    assert legend(displays[1]) == ["a", "b"]
    assert kind.from_estimator(*line, ax=ax).line_.get_color() == "C2"


@row_displays
def test_styles_reach_their_artists(kind, line):
    display = kind.from_estimator(
        *line,
        line_kwargs={"c": "red", "linewidth": 3},
        scatter_kwargs={"s": 49},
        flagged_kwargs={"marker": "+"},
        band_kwargs={"alpha": 0.5},
        legend=False,
    )
    assert (display.line_.get_color(), display.line_.get_lw()) == ("red", 3)
    assert (display.points_.get_ms(), display.flagged_points_.get_marker()) == (7, "+")
    assert (display.band_.get_alpha(), display.ax_.get_legend()) == (0.5, None)


def test_the_kind_of_band(line):
    display = FitDisplay.from_estimator(*line, band="confidence")
    expected = line[0].predict_interval(display.curve[:1].T, kind="confidence")
    assert_allclose(display.curve[2:], expected)
    assert "95% confidence interval" in legend(display)
    assert FitDisplay.from_estimator(*line, band=None).band_ is None


def test_a_power_law_gets_log_axes_and_standardised_residuals():
    X = np.geomspace(1, 1000, 60)[:, None]
    y = X[:, 0] ** -1.5 * np.random.default_rng(0).normal(1, 0.05, 60)
    fit = OVORegressor("power", noise="proportional").fit(X, y)
    display = FitDisplay.from_estimator(fit, X, y)
    assert (display.ax_.get_xscale(), display.ax_.get_yscale()) == ("log", "log")
    assert display.plot(yscale="linear").ax_.get_yscale() == "linear"
    drawn = ResidualDisplay.from_estimator(fit, X, y).points_.get_ydata()
    assert_allclose([drawn[:30].std(), drawn[30:].std()], 1, atol=0.25)
