"""Tables and columns keep their meaning: labels, missing values and stray text."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from skovo import OVORegressor, curve_fit, diagnose, fit_groups, outlier_path
from skovo.metrics import robust_r2_score

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_containers")
T = np.arange(1.0, 25)
Y = np.random.default_rng(0).normal(7 + 2 * T, 0.1)
TABLE = pd.DataFrame({"t": T, "y": Y, "w": 1.0}, index=[f"r{j}" for j in range(24)])
LEVELS = ["low", "mid", "high"]
DOSE = pd.Categorical(LEVELS * 8, LEVELS, ordered=True)
CALLS = {
    "fit": lambda t, y, w: OVORegressor().fit(t.to_frame(), y, w),
    "score": lambda t, y, w: line_fit().score(t.to_frame(), y, w),
    "diagnose": lambda t, y, w: diagnose(line_fit(), t.to_frame(), y, sample_weight=w),
    "path": lambda t, y, w: outlier_path(
        OVORegressor(), t.to_frame(), y, [0], sample_weight=w
    ),
    "groups": lambda t, y, w: fit_groups(OVORegressor(), t, y, DOSE, sample_weight=w),
    "curve_fit": lambda t, y, w: curve_fit(line, t, y, sigma=w),
    "built-in": lambda t, y, w: curve_fit("power", t, y, sigma=w),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def line(x, a, b):
    return a + b * x


def line_fit():
    return OVORegressor().fit(TABLE[["t"]], Y)


def read_with(column, text, rows=(7,)):
    table = TABLE.astype(object)
    table.iloc[list(rows), table.columns.get_loc(column)] = text
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=0)


@each_call
@pytest.mark.parametrize("column", ["t", "y", "w"])
def test_a_stray_cell_is_named(call, column):
    table = read_with(column, "<0.01")
    name = {"t": "(X|xdata)", "y": "y(data)?", "w": "(sample_weight|sigma)"}[column]
    with pytest.raises(ValueError, match=f"{name} .*'<0.01'.*index .7.*'r7'.*coerce"):
        call(table.t, table.y, table.w)


@pytest.mark.parametrize(
    ("text", "rows", "remedy"),
    [
        ("1,5", range(24), "decimal=','"),
        ("mV", [0], "units"),
        ("a", range(24), "OneHot"),
    ],
)
@pytest.mark.parametrize("convert", [pd.DataFrame, np.array, pl.from_pandas, pa.table])
def test_the_remedy_suits_the_text(text, rows, remedy, convert):
    X = read_with("t", text, rows)[["w", "t"]].reset_index(drop=True)
    with pytest.raises(ValueError, match=rf"'{text}'.*index \[0, 1\].*{remedy}"):
        OVORegressor().fit(convert(X), Y)


def test_a_word_among_decimal_commas_is_named_and_coercion_is_not_advised():
    y = [f"{value:.1f}".replace(".", ",") for value in Y]
    y[7] = "n.d."
    with pytest.raises(ValueError, match=r"\[7\].*decimal=.*na_values='n.d.'") as seen:
        OVORegressor().fit(T[:, None], y)
    assert "coerce" not in str(seen.value)


def test_the_summary_counts_the_rows_left_out():
    fit = OVORegressor(nan_policy="omit").fit(T[:, None], np.where(T > 9, np.nan, Y))
    assert dict(fit.summary().facts)["Left out"].startswith("15, ")


def test_groups_take_a_list_of_columns_and_a_table_of_one_y():
    table = TABLE.assign(dose=DOSE, plate=1)
    fits = fit_groups(OVORegressor(), T, table[["y"]], [table.dose, table.plate])
    assert fits.labels == [(level, 1) for level in LEVELS]
    assert not any("warning" in notes for notes in fits.notes.values())


def test_a_function_may_read_a_column_of_words():
    table = TABLE.assign(site=["a", "b"] * 12)
    popt, _ = curve_fit(lambda d, a, b: a + b * d.t * (d.site != "c"), table, Y)
    assert_allclose(popt, [7, 2], rtol=0.02)


def with_gap(values, gap):
    return [gap if j == 3 else value for j, value in enumerate(values)]


@pytest.mark.parametrize(
    "spell",
    [
        *(lambda v, gap=gap: with_gap(v, gap) for gap in (None, pd.NA, pd.NaT)),
        lambda v: pd.Series(with_gap(v, pd.NA), dtype=object),
        lambda v: pd.array(with_gap(v, None), dtype="Float64"),
        lambda v: pd.Series(with_gap(v, None), dtype="float64[pyarrow]"),
        lambda v: pa.chunked_array([with_gap(v, None)]),
        lambda v: pl.Series(with_gap(v, None)),
    ],
)
@pytest.mark.parametrize("place", range(3))
def test_every_missing_value_obeys_the_policy(spell, place):
    t, y, w = (spell(v) if j == place else v for j, v in enumerate(TABLE.values.T))
    X = t.to_frame() if hasattr(t, "to_frame") else np.asarray(t)[:, None]
    expected = np.polyfit(np.delete(T, 3), np.delete(Y, 3), 1)[::-1]
    assert_allclose(OVORegressor(nan_policy="omit").fit(X, y, w).params_, expected)
    found, _ = curve_fit(line, np.asarray(t), y, sigma=w, nan_policy="omit")
    assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"NaN, first at index \[3"):
        OVORegressor().fit(X, y, w)


@pytest.mark.parametrize("count", [0, "auto"])
def test_curve_fit_omits_the_gaps_that_its_function_reads(count):
    table = pd.DataFrame({"t": with_gap(T, np.nan), "unused": np.nan})
    call = (lambda d, a, b: a + b * d["t"], table, Y)
    popt, _ = curve_fit(*call, nan_policy="omit", n_outliers=count)
    assert_allclose(popt[::-1], np.polyfit(np.delete(T, 3), np.delete(Y, 3), 1), 1e-6)
    with pytest.raises(ValueError, match=r"xdata contains NaN.*\[3, 0\]"):
        curve_fit(*call, nan_policy="raise", n_outliers=count)


@each_call
@pytest.mark.filterwarnings("ignore:The fit does no better")
def test_the_same_labels_in_another_order_get_a_warning(call):
    # One of the groups has its own labels reversed too, and is counted.
    with pytest.warns(UserWarning, match="another order|1 gave a warning") as seen:
        call(TABLE.t, TABLE.y, TABLE.w[::-1])
    assert "same row labels in another order" in str(seen[0].message)
    assert seen[0].filename == __file__
    call(TABLE.t, TABLE.y, TABLE.w.reset_index(drop=True))


def test_a_score_warns_of_reordered_labels_too():
    with pytest.warns(UserWarning, match="y_true and y_pred"):
        robust_r2_score(TABLE.y, TABLE.y[::-1])


@pytest.mark.parametrize("name", ["_mask", "magnitude", "column_names", "intercept"])
def test_no_name_of_a_column_is_special(name):
    X = pd.DataFrame({"t": T, name: T % 2})
    fit = OVORegressor(n_outliers=0).fit(X, Y)
    assert_allclose(fit.coef_, LinearRegression().fit(X, Y).coef_)
    assert fit.summary().to_frame().index.is_unique


@pytest.mark.parametrize("convert", [lambda y: y.astype(">f4"), pa.array, pl.Series])
def test_float32_is_known_in_any_form(convert):
    X = np.linspace(0.01, 10, 200)[:, None]
    y = (3 * X[:, 0] ** 2.5).astype("<f4")
    fit = OVORegressor("power").fit(X, convert(y))
    assert (fit.notes_, fit.n_outliers_) == ({}, 0)


def test_a_series_of_starts_or_bounds_is_read_by_name():
    def wave(x, height, frequency):
        return height * np.sin(frequency * x)

    X = np.linspace(0, 10, 200)[:, None]
    y = np.random.default_rng(0).normal(wave(X[:, 0], 2, 9), 0.1)
    start = pd.Series({"frequency": 9.0, "height": 2.0})
    other = pd.Series({"A": 2.0, "omega": 9.0})
    for p0 in (start, start[:1], other):
        fit = OVORegressor(wave, 0, p0=p0, n_starts=1).fit(X, y)
        assert_allclose(fit.params_, [2, 9], rtol=0.02)
    popt, _ = curve_fit(wave, X[:, 0], y, start, bounds=(start - 1, start + 1))
    assert_allclose(popt, [2, 9], rtol=0.02)
    with pytest.raises(ValueError, match="unknown parameter 'hieght'"):
        curve_fit(wave, X[:, 0], y, start.rename({"height": "hieght"}))


@pytest.mark.parametrize(
    "groups",
    [
        DOSE,
        pd.Series(DOSE),
        pa.array(DOSE),
        pa.chunked_array([pa.array(DOSE)]),
        pl.Series(LEVELS * 8, dtype=pl.Enum(LEVELS)),
    ],
)
def test_ordered_categories_keep_their_order(groups):
    fits = fit_groups(OVORegressor(n_outliers=0), T, Y, groups)
    assert fits.labels == list(fits.to_frame().sort_index().index) == LEVELS


def test_several_labels_give_the_index_that_groupby_gives():
    table = TABLE.assign(dose=DOSE, plate=[1.0, np.nan] * 12)
    columns = table[["dose", "plate"]]
    expected = table.groupby(list(columns), dropna=False, observed=True).y.mean().index
    for groups in (columns, pd.MultiIndex.from_frame(columns), pa.table(columns)):
        groups = groups.select([0, 1]) if isinstance(groups, pa.Table) else groups
        fits = fit_groups(OVORegressor(n_outliers=0), T, Y, groups)
        index = fits.to_frame().index
        pd.testing.assert_frame_equal(index.to_frame(False), expected.to_frame(False))
        assert len(fits.compare("x0", index[1])) == 5
    pairs = list(zip(table.dose, table.plate, strict=True))
    assert len(fit_groups(OVORegressor(n_outliers=0), T, Y, pairs).labels) == 6


def test_an_arrow_table_is_split_like_any_other():
    table = pa.table({"t": T, "y": Y, "g": ["a", "b"] * 12})
    fits = fit_groups(OVORegressor(), table.select(["t"]), table["y"], table["g"])
    expected = fit_groups(OVORegressor(), TABLE[["t"]], Y, ["a", "b"] * 12)
    assert_array_equal(fits.to_frame().iloc[:, :8], expected.to_frame().iloc[:, :8])


def test_no_column_of_the_results_is_lost_or_repeated():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"intercept": T})
    X[["price", "price_lower", "scale"]] = rng.normal(size=(24, 3))
    table = fit_groups(OVORegressor(n_outliers=0), X, Y, [0] * 24).to_frame()
    assert table.columns.is_unique
    expected = LinearRegression().fit(X, Y)
    found = table[["intercept", "intercept_", "price", "price_lower", "scale"]]
    assert_allclose(found.loc[0], [expected.intercept_, *expected.coef_])


@pytest.mark.parametrize("shared", [(), ["x0"]])
def test_an_error_in_a_group_names_the_row_of_the_table(shared):
    y = np.where(T == 20, np.nan, Y)
    with pytest.warns(UserWarning, match="1 could not"):
        fits = fit_groups(OVORegressor(), T, y, DOSE, shared=shared)
    assert "index [19]" in fits.errors["mid"]
    with pytest.raises(ValueError, match=r"index \[18, 0\]"):
        fits.predict(np.where(T == 19, np.inf, T), DOSE)


@pytest.mark.parametrize(
    "call",
    [
        lambda lazy: OVORegressor().fit(lazy, Y),
        lambda lazy: OVORegressor(LinearRegression()).fit(lazy, Y),
        lambda lazy: line_fit().predict(lazy),
        lambda lazy: fit_groups(OVORegressor(), lazy, Y, T > 12),
        lambda lazy: curve_fit("linear", T, lazy),
    ],
)
def test_a_lazy_frame_is_refused_with_the_remedy(call):
    with pytest.raises(TypeError, match=r"collect\(\)"):
        call(pl.LazyFrame({"t": T}))
