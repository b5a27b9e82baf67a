"""Groups that share parameters, and what a table of groups says about them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import curve_fit, least_squares
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skovo import OVORegressor, fit_groups
from skovo.plot import GroupsDisplay

PLATEAUS, EC50S = ["bottom", "top"], np.array([0.3, 1.0, 3.0, 150.0])
x = np.tile(np.geomspace(0.01, 100, 10), 8)
labels = np.repeat(np.arange(4), 20)


def hill(x, bottom, top, ec50, slope):
    return bottom + (top - bottom) / (1 + (ec50 / x) ** slope)


def plate(noise=(3,) * 4, tops=(100,) * 4, seed=0):
    curves = hill(x, 5, np.take(tops, labels), EC50S[labels], 1.0)
    return np.random.default_rng(seed).normal(curves, np.take(noise, labels))


def stacked(_, *p):
    return hill(x, *p[:2], np.take(p[2:6], labels), np.take(p[6:], labels))


def shared_fit(y, shared=PLATEAUS, weights=None, **settings):
    estimator = OVORegressor(**{"model": "hill"} | settings)
    return fit_groups(estimator, x, y, labels, shared=shared, sample_weight=weights)


def joint_values(table, suffix=""):
    bottom, top, ec50, slope = (table[n + suffix] for n in [*PLATEAUS, "ec50", "slope"])
    assert bottom.nunique() == top.nunique() == 1
    return np.hstack([bottom[0], top[0], ec50, slope])


START = [5, 100, *EC50S, 1, 1, 1, 1]


@pytest.mark.parametrize(
    "settings",
    [{}, {"model": hill, "p0": [0, 90, 1, 1]}, {"absolute_sigma": True}],
    ids=["built-in", "function", "absolute"],
)
def test_untrimmed_it_is_scipy_on_the_stacked_problem(settings):
    y, sigma = plate(), np.random.default_rng(1).uniform(2, 4, len(x))
    fits = shared_fit(y, weights=sigma**-2, n_outliers=0, noise="constant", **settings)
    params, covariance = curve_fit(
        stacked,
        x,
        y,
        START,
        sigma,
        "absolute_sigma" in settings,
        xtol=1e-12,
        ftol=1e-12,
    )
    table = fits.to_frame()
    assert_allclose(joint_values(table), params, rtol=1e-5)
    assert_allclose(joint_values(table, "_stderr") ** 2, covariance.diagonal(), 1e-3)
    assert_allclose(fits.predict(x, labels), stacked(x, *params), rtol=1e-5)
    for kind, value, slopes in [
        ("difference", params[3] - params[2], [-1, 1]),
        ("ratio", params[3] / params[2], [-params[3] / params[2] ** 2, 1 / params[2]]),
    ]:
        stderr = np.sqrt(slopes @ covariance[2:4, 2:4] @ slopes)
        assert_allclose(
            fits.compare("ec50", 0, kind=kind)[1][:2], (value, stderr), 1e-3
        )


def test_a_partial_curve_borrows_its_plateau():
    y = plate()
    apart, fits = shared_fit(y, []), shared_fit(y)
    assert apart.to_frame().loc[3, "ec50_upper"] == np.inf
    assert apart.compare("ec50", 0)[3].upper == np.inf
    partial, ratio = fits.estimators[3], fits.compare("ec50", 0)[3]
    low, high = partial.conf_int()[2]
    assert low < 150 < high < 3 * low
    assert high - partial.params_[2] > partial.params_[2] - low
    assert ratio.lower < 500 < ratio.upper < 800
    # On its plateau, a curve is as sure as the shared top.
    ends = partial.predict_interval([[1e9]], kind="confidence")
    assert_allclose(np.ravel(ends), partial.conf_int()[1], rtol=1e-4)
    span = partial.derive(lambda top, bottom: top - bottom)
    assert span.stderr > partial.stderr_[:2].max()
    assert span.upper - span.lower > 4 * span.stderr
    assert "fixed" not in fits.notes[3]


def test_the_interval_of_a_partial_curve_is_that_of_the_joint_profile():
    y = plate()
    fits = shared_fit(y, n_outliers=0, noise="constant")
    rss = np.sum((fits.predict(x, labels) - y) ** 2)
    for end in fits.estimators[3].conf_int()[2]:
        held = least_squares(
            lambda p, end=end: stacked(x, *np.insert(p, 5, end)) - y,
            np.delete(START, 5),
        )
        rise = (2 * held.cost - rss) / (rss / 70)
        assert rise**0.5 == pytest.approx(stats.t.ppf(0.975, 70), rel=0.03)


def test_bad_wells_are_flagged_and_a_noisier_group_is_not():
    y, bad = plate(noise=(1, 1, 10, 1)), [4, 25, 59, 79]
    y[bad] += [20, -20, 120, 30]
    fits = shared_fit(y)
    assert list(np.flatnonzero(fits.outlier_mask)) == bad
    table = fits.to_frame()
    assert_allclose(table["scale"], [1, 1, 10, 1], rtol=0.35)
    kept, sigma = ~fits.outlier_mask, table["scale"].to_numpy()[labels]
    best = least_squares(lambda p: ((stacked(x, *p) - y) / sigma)[kept], START)
    assert_allclose(joint_values(table), best.x, rtol=1e-4)


@pytest.mark.parametrize("n_outliers", [2, 3, 5, 0.05])
def test_a_count_applies_to_the_whole_table(n_outliers):
    y, bad = plate(), np.array([4, 7, 50])
    y[bad] += [80, -60, 40]
    fits = shared_fit(y, n_outliers=n_outliers)
    count = 4 if n_outliers == 0.05 else n_outliers
    assert fits.outlier_mask.sum() == count
    assert fits.outlier_mask[bad[:count]].all()
    assert ("outliers_left" in fits.notes[2]) == (count == 2)


def test_a_group_that_differs_keeps_its_rows_and_gets_a_note():
    fits = shared_fit(plate(tops=(100, 60, 100, 100)))
    assert [k for k, notes in fits.notes.items() if "differs_from_shared" in notes] == [
        1
    ]
    assert not fits.outlier_mask.any()
    assert fits.estimators[0].params_[1] == pytest.approx(100, abs=3)


def test_a_group_that_fails_or_is_tiny_costs_the_others_nothing():
    y = plate()
    names = np.append(labels, [4] * 3 + [5] * 2)
    data = np.append(x, [1, 2, 4, 1, 10]), np.append(y, [1, np.nan, 3, 30, 80]), names
    with pytest.warns(UserWarning, match="1 could not be fitted"):
        fits = fit_groups(OVORegressor("hill"), *data, shared=PLATEAUS)
    assert list(fits.errors) == [4]
    assert_allclose(fits.predict(x, labels), shared_fit(y).predict(x, labels), 1e-3)
    assert_allclose(fits.estimators[5].predict([[1], [10]]), [30, 80])
    assert np.isnan(fits.compare("ec50", 0)[4]).all()
    with pytest.raises(ValueError, match="choose another"):
        fits.compare("ec50", 4)


def test_row_order_units_and_jobs_change_nothing():
    y = plate()
    y[[3, 44]] += 50
    order, first = np.random.default_rng(0).permutation(len(x)), shared_fit(y)
    data = 1e-9 * x[order], 1e6 * y[order], labels[order]
    again = fit_groups(OVORegressor("hill"), *data, shared=PLATEAUS, n_jobs=2)
    again = pickle.loads(pickle.dumps(again))
    assert_array_equal(again.outlier_mask, first.outlier_mask[order])
    assert_allclose(again.compare("ec50", 1)[2], first.compare("ec50", 1)[2], 1e-3)
    assert len(GroupsDisplay.from_fits(again, *data, band="confidence").axes_) > 0


def test_parallel_lines_behind_a_scaler_are_the_analysis_of_covariance():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 10, len(x)) + 3 * labels
    y = rng.normal(2 * age + labels**2, 1)
    estimator = make_pipeline(
        StandardScaler().set_output(transform="pandas"),
        OVORegressor(n_outliers=0, noise="constant"),
    )
    X = pd.DataFrame({"age": age})
    fits = fit_groups(estimator, X, y, labels, shared="age")
    design = np.column_stack([labels[:, None] == [1, 2, 3], age, np.ones(len(x))])
    params, (rss,), *_ = np.linalg.lstsq(design, y, rcond=None)
    stderr = np.sqrt(rss / 75 * np.linalg.inv(design.T @ design)[0, 0])
    assert_allclose(fits.predict(X, labels), design @ params)
    gap = fits.compare("intercept", 0, kind="difference")[1]
    ends = stats.t.interval(0.95, 75, params[0], stderr)
    pvalue = 2 * stats.t.sf(abs(params[0]) / stderr, 75)
    assert_allclose(gap, (params[0], stderr, *ends, pvalue))


def test_counts_with_a_shared_rate_solve_the_likelihood_equations():
    t = np.tile(np.linspace(0, 5, 20), 4)
    y = np.random.default_rng(0).poisson(200 * (1 + labels) * np.exp(-t) + 10)
    estimator = OVORegressor("exponential", 0, noise="poisson", absolute_sigma=True)
    fits = fit_groups(estimator, t, y, labels, shared=["rate", "offset"])
    fitted, offset = fits.predict(t, labels), fits.estimators[0].params_[2]
    scores = (y / fitted - 1) @ np.transpose([t * (fitted - offset), np.ones(len(t))])
    assert_allclose(scores, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "shared", "message"),
    [
        ({}, ["Top"], "unknown parameter 'Top'.*'top'"),
        ({}, [1], "names of parameters"),
        ({}, [*PLATEAUS, "ec50", "slope"], "no parameter of their own"),
        ({"refit": False}, PLATEAUS, "True with `shared`"),
        ({"n_outliers": 75}, PLATEAUS, "Trim at most 70"),
    ],
)
def test_what_cannot_be_shared_is_refused(settings, shared, message):
    with pytest.raises(ValueError, match=message):
        shared_fit(plate(), shared, **settings)


def test_a_table_too_large_and_a_wrapper_are_refused_before_any_search():
    many = np.tile(x, 100), np.tile(plate(), 100), np.arange(8000) // 20
    with pytest.raises(ValueError, match="802 parameters.* limits are 500"):
        fit_groups(OVORegressor("hill"), *many, shared=PLATEAUS)
    wrapped = TransformedTargetRegressor(OVORegressor("hill"))
    with pytest.raises(ValueError, match="at the end of a Pipeline"):
        fit_groups(wrapped, x, plate(), labels, shared=PLATEAUS)


@pytest.fixture(scope="module")
def lines():
    t = np.tile(np.linspace(-1, 1, 20), 4)
    y = np.random.default_rng(0).normal(np.take([2, 3, 0.1, 0], labels) * t, 1 + labels)
    return fit_groups(OVORegressor(n_outliers=0), t, y, labels), y


def test_without_sharing_a_difference_is_welchs(lines):
    fits, _ = lines
    table = fits.to_frame()
    # Means of 19 rows have the 18 degrees of freedom of these slopes.
    sides = [(table["x0"][j], table["x0_stderr"][j] * 19**0.5, 19) for j in (1, 0)]
    welch = stats.ttest_ind_from_stats(*sides[0], *sides[1], equal_var=False)
    gap = fits.compare("x0", 0, kind="difference")[1]
    assert gap.pvalue == pytest.approx(welch.pvalue, rel=0.01)


def test_a_ratio_of_either_sign_is_fiellers(lines):
    fits, _ = lines
    (bottom, top), errors = fits.to_frame()[["x0", "x0_stderr"]][:2].to_numpy().T
    ratio, gap = (fits.compare("x0", 0, kind=k)[1] for k in ("ratio", "difference"))
    for end in (ratio.lower, ratio.upper):
        size = abs(top - end * bottom) / np.hypot(errors[1], end * errors[0])
        assert size == pytest.approx((gap.upper - gap.value) / gap.stderr)
    assert fits.compare("x0", 3)[0][2:4] == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "slope"}, "one of .*'x0'"),
        ({"reference": 9}, "not among those fitted"),
        ({"kind": "quotient"}, "'ratio' or 'difference'"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_a_wrong_comparison_is_refused(lines, arguments, message):
    with pytest.raises(ValueError, match=message):
        lines[0].compare(**{"parameter": "x0", "reference": 0} | arguments)


def test_derived_columns(lines):
    fits, _ = lines
    table = fits.to_frame(derived={"root": lambda x0: np.sqrt(x0 - 1.5)})
    columns = ["root", "root_stderr", "root_lower", "root_upper"]
    expected = fits.estimators[1].derive(lambda x0: np.sqrt(x0 - 1.5))
    assert_allclose(table.loc[1, columns].astype(float), expected[:4])
    assert_array_equal(table["root"].isna(), table["x0"] < 1.5)
    assert table["root"].isna().any()
    assert "response_pvalue" not in table
    with pytest.raises(ValueError, match="asks for 'slope'"):
        fits.to_frame(derived={"steep": lambda slope: slope})
    with pytest.raises(ValueError, match="repeat the column 'x0'"):
        fits.to_frame(derived={"x0": lambda x0: x0})


def test_the_response_is_an_f_test_adjusted_across_the_groups():
    y = plate(tops=(100, 9, 5, 5))
    fits = fit_groups(OVORegressor("hill", noise="constant"), x, y, labels)
    table, misses = fits.to_frame(), y - fits.predict(x, labels)
    rss, flat = np.bincount(labels, misses**2), 20 * y.reshape(4, 20).var(axis=1)
    pvalues = stats.f.sf((flat - rss) / 3 / (rss / 16), 3, 16)
    assert_allclose(table["response_pvalue"], pvalues, rtol=1e-4)
    assert_allclose(
        table["response_qvalue"], stats.false_discovery_control(pvalues), rtol=1e-4
    )


def test_one_bad_well_at_the_top_dose_is_no_response():
    y = np.random.default_rng(0).normal(50, 2, 10) + 60 * (np.arange(10) == 9)
    table = fit_groups(OVORegressor("hill"), x[:10], y, [0] * 10).to_frame()
    assert table.loc[0, "response_pvalue"] > 0.05


def test_two_wells_at_the_top_doses_are_a_response():
    y = np.random.default_rng(0).normal([100] * 8 + [8, 2], 2)
    table = fit_groups(OVORegressor("hill"), x[:10], y, [0] * 10).to_frame()
    assert table.loc[0, "response_pvalue"] < 1e-4


@pytest.mark.filterwarnings("ignore:Of 4 groups, 0 could not")
@pytest.mark.parametrize("level", [0.0, 5.0, 100.0])
def test_a_clipped_group_does_not_pass_for_a_precise_one(level):
    y = np.where(labels == 3, level, plate())
    table = shared_fit(y).to_frame()
    assert table["error"].isna().all()
    assert table.loc[0, ["bottom_stderr", "top_stderr"]].min() > 0.3


def test_blanks_agree_with_any_shared_peak():
    t, heights = np.tile(np.arange(80.0), 4), np.repeat([20, 40, 0, 0], 80)
    for seed in range(3):
        y = np.random.default_rng(seed).normal(heights * np.exp(-((t - 30) ** 2) / 32))
        names = np.arange(320) // 80
        fits = fit_groups(OVORegressor("gaussian"), t, y, names, shared=["center"])
        assert not any("differs_from_shared" in notes for notes in fits.notes.values())


def test_an_inactive_compound_has_no_potency():
    ratio = shared_fit(plate(tops=(100, 100, 100, 5))).compare("ec50", 0)[3]
    assert ratio[2:] == (0, np.inf, 1)


def test_a_flagged_well_counts_as_noise_in_the_test_of_response():
    y = plate(tops=(15,) * 4)[:20] + 80 * (np.arange(20) == 3)
    fits = fit_groups(OVORegressor("hill", noise="constant"), x[:20], y, [0] * 20)
    kept = ~fits.outlier_mask
    rss = np.sum((y - fits.predict(x[:20], [0] * 20))[kept] ** 2)
    ratio = (19 * y[kept].var() - rss) / 3 / ((rss + 9 * rss / 15) / 16)
    pvalue = fits.to_frame().loc[0, "response_pvalue"]
    assert pvalue == pytest.approx(stats.f.sf(ratio, 3, 15), rel=1e-4)
