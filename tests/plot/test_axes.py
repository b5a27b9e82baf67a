"""The axes belong to the user, and the training flags to the training data."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

from skovo import OVORegressor, diagnose, fit_groups
from skovo.plot import (
    FitDisplay,
    GroupsDisplay,
    OutlierMapDisplay,
    OutlierPathDisplay,
    ResidualDisplay,
)

X = np.linspace(0, 4, 30)[:, None]
Y = np.random.default_rng(0).normal(1 + 2 * X[:, 0], 0.1) + 3 * (np.arange(30) == 7)
TRIMMING = OVORegressor(n_outliers=4)
NAMED = [FitDisplay, ResidualDisplay, OutlierPathDisplay]
each_display = pytest.mark.parametrize("kind", [*NAMED, OutlierMapDisplay])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def draw(kind, y=Y, **options):
    return kind.from_estimator(OVORegressor().fit(X, y), X, y, **options)


def axes(**settings):
    return plt.subplots(subplot_kw=settings)[1]


@each_display
def test_limits_scales_and_labels_stay_as_set(kind):
    settings = {"xlim": (3, 1), "ylim": (0.5, 4), "xlabel": "mine", "yscale": "linear"}
    ax = draw(kind, ax=axes(**settings)).ax_
    assert {name: getattr(ax, f"get_{name}")() for name in settings} == settings


@each_display
def test_free_limits_keep_their_direction_and_follow_later_artists(kind):
    usual, ax = draw(kind).ax_, axes()
    ax.invert_xaxis()
    ax.invert_yaxis()
    draw(kind, ax=ax).figure_.canvas.draw()
    assert_allclose(ax.get_xlim(), usual.get_xlim()[::-1])
    assert_allclose(ax.get_ylim(), usual.get_ylim()[::-1])
    ax.plot([80], [90])
    assert ax.get_xlim()[0] > 80 and ax.get_ylim()[0] > 90


def test_a_triangle_points_out_of_inverted_axes():
    ax = axes()
    ax.invert_yaxis()
    display = draw(FitDisplay, np.where(X[:, 0] == 0, 1e30, Y), ax=ax)
    assert len(display.points_.get_xdata()) == 28
    (edge,) = display.edge_points_
    assert (edge.get_marker(), edge.get_ydata()[0]) == ("v", ax.get_ylim()[0])


@pytest.mark.parametrize("kind", [FitDisplay, ResidualDisplay])
def test_a_log_axis_shows_what_matplotlib_would_of_a_dose_of_zero(kind):
    theirs = axes(xscale="log")
    theirs.plot(X, Y, "o")
    display = draw(kind, ax=axes(xscale="log"))
    assert_allclose(display.ax_.get_xlim(), theirs.get_xlim())
    assert display.edge_points_[0].get_marker() == "<"


def test_a_guide_line_twin_axes_and_a_small_legend():
    doses, ax = np.geomspace(0.01, 100, 30)[:, None], plt.subplots(figsize=(3, 2))[1]
    fit = OVORegressor("hill").fit(doses, Y)
    ax.axhline(5, label="half")
    first = FitDisplay.from_estimator(fit, doses, Y, ax=ax, name="A")
    second = FitDisplay.from_estimator(fit, doses, Y, ax=ax.twinx(), name="B")
    assert ax.get_xscale() == "log"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["half", "A"]
    assert first.line_.get_color() != second.line_.get_color()


def test_the_curve_takes_the_colour_of_text():
    with plt.style.context("dark_background"):
        assert same_color(draw(FitDisplay).line_.get_color(), "white")


@pytest.mark.parametrize("kind", NAMED)
@pytest.mark.parametrize("name", ["tier_$5_$10", "_control"])
def test_a_name_stays_text_and_the_users_own_label_does_not(kind, name):
    ax = axes()
    ax.plot([1], [1], label="$x^2$")
    draw(kind, ax=ax, name=name).figure_.savefig(io.BytesIO(), dpi=30)
    texts = {one.get_text(): one for one in ax.get_legend().get_texts()}
    assert not texts[name].get_parse_math()
    assert texts["$x^2$"].get_parse_math()


def test_the_options_of_scatter_and_fill_between_work():
    display = draw(
        FitDisplay,
        band_kwargs={"facecolor": "none", "hatch": "//", "step": "mid"},
        scatter_kwargs={"c": X[:, 0], "s": Y**2, "cmap": "plasma"},
        flagged_kwargs={"marker": "o", "facecolors": "k", "edgecolors": "face"},
    )
    display.figure_.canvas.draw()
    assert_array_equal(display.points_.get_array(), np.delete(X, 7))
    assert_array_equal(display.points_.get_sizes(), np.delete(Y**2, 7))
    assert same_color(display.flagged_points_.get_mec(), "k")
    assert (display.band_.get_hatch(), len(display.band_.get_facecolor())) == ("//", 0)
    with pytest.raises(ValueError, match="'s' has 2 values"):
        draw(FitDisplay, scatter_kwargs={"s": [1, 2]})


def test_the_labels_of_the_table_choose_panels():
    data = X, Y, pd.Series(["a"] * 20 + [None] * 10)
    fits = fit_groups(OVORegressor(), *data)
    display = GroupsDisplay.from_fits(fits, *data, labels=fits.to_frame().index)
    assert list(display.displays) == ["a", None]


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_the_same_y_at_other_x_is_new_data(offset):
    fit = make_pipeline(StandardScaler(), OVORegressor()).fit(X + offset, Y)
    one_moved = X + 2 * (np.arange(30) == 20)[:, None]
    for model in (fit, OVORegressor().fit(X + offset, Y)):
        assert FitDisplay.from_estimator(model, X + offset, Y).flag_label == "flagged"
        for other in (X[::-1], X + 1, one_moved):
            display = FitDisplay.from_estimator(model, other + offset, Y)
            assert display.flag_label != "flagged"
        assert diagnose(model, one_moved + offset, Y).flagged[20]


@pytest.mark.parametrize(
    "model",
    [
        TransformedTargetRegressor(TRIMMING, transformer=StandardScaler()),
        make_pipeline(PCA(svd_solver="full"), TRIMMING),
        make_pipeline(TargetEncoder(target_type="continuous"), TRIMMING),
    ],
)
def test_training_data_is_known_through_steps_that_round_or_cross_fit(model):
    inputs, y = np.c_[X.round(), np.arange(30) % 3].astype("f4"), Y.astype("f4")
    display = FitDisplay.from_estimator(model.fit(inputs, y), inputs, y)
    assert (display.flag_label, display.flagged.sum()) == ("flagged", 4)


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    ("func", "inverse", "scale"),
    [
        (np.log, np.exp, "log"),
        (np.log1p, np.expm1, "log"),
        (np.negative,) * 2 + ("linear",),
    ],
)
def test_a_log_target_gets_log_axes(columns, func, inverse, scale):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(80, columns))
    y = np.exp(rng.normal(5 + inputs.sum(axis=1) / 2, 0.6))
    model = TransformedTargetRegressor(OVORegressor(), func=func, inverse_func=inverse)
    display = FitDisplay.from_estimator(model.fit(inputs, y), inputs, y)
    along_x = scale if columns > 1 else "linear"
    assert (display.ax_.get_xscale(), display.ax_.get_yscale()) == (along_x, scale)
    assert ResidualDisplay.from_estimator(model, inputs, y).ax_.get_xscale() == along_x
    assert scale != "log" or display.band_.get_paths()[0].vertices[:, 1].min() > 0
    forced = FitDisplay.from_estimator(model, inputs, y, yscale="linear").ax_
    assert (forced.get_xscale(), forced.get_yscale()) == ("linear", "linear")
    plt.close("all")


@pytest.mark.parametrize("row", [-2, 1])
def test_the_legend_leaves_a_lone_cross_in_view(row):
    y = np.random.default_rng(0).normal(1 / (1 + np.exp(4 - 2 * X[:, 0])), 0.03)
    y[row] = 1.0 * (row > 0)
    display = FitDisplay.from_estimator(OVORegressor("logistic").fit(X, y), X, y)
    display.figure_.canvas.draw()
    cross = display.ax_.transData.transform([X[row, 0], y[row]])
    assert display.flagged[row]
    assert not display.ax_.get_legend().get_window_extent().contains(*cross)
    plt.close("all")
