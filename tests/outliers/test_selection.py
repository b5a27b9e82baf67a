"""The rows that "auto" flags, on the kinds of data that make it hard."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.special import expit
from scipy.stats import lognorm
from simulate import lstsq, plane
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import SplineTransformer

from skovo import OVORegressor, outlier_path
from skovo._outliers import selection
from skovo.models._model import BUILT_IN

SEEDS = pytest.mark.parametrize("seed", range(4))
LAWS = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "Cauchy": lambda rng, rows: rng.standard_cauchy(rows),
    "skewed": lambda rng, rows: rng.chisquare(1, rows),
}


@given(
    st.integers(0, 10**6),
    st.sampled_from([40, 150, 2000]),
    st.integers(2, 9),
    st.sampled_from(list(LAWS)),
    st.floats(0, 0.4),
)
def test_most_rows_of_each_category_are_kept_and_flags_are_far(
    seed, rows, size, law, share
):
    rng = np.random.default_rng(seed)
    level = np.append(
        np.arange(size), rng.choice(size, rows - size, p=rng.dirichlet(np.ones(size)))
    )
    X = np.c_[rng.uniform(size=rows), np.eye(size)[level, 1:]]
    y = (
        X @ rng.normal(0, 5, size)
        + LAWS[law](rng, rows) * rng.choice([1, 5], size)[level]
    )
    y += (rng.random(rows) < share) * rng.normal(0, 30, rows)
    wild = np.argmax(level == np.bincount(level).argmax())
    y[wild] += 100 * np.ptp(y)
    fit = OVORegressor().fit(X, y)
    assert fit.outlier_mask_[wild]
    assert 2 * fit.inlier_mask_.sum() > rows
    assert np.all(2 * np.bincount(level, fit.inlier_mask_) >= np.bincount(level))
    assert np.isfinite(fit.stderr_).all()
    is_common = np.bincount(level)[level] > rows / 10
    lower, upper = fit.predict_interval(X, confidence=0.9)
    assert not np.any(fit.outlier_mask_ & is_common & (lower < y) & (y < upper))


def flags_inside_the_band(seed, rows, share):
    rng, x = np.random.default_rng(seed), np.linspace(-5, 5, rows)
    y = 100 * expit(x) ** rng.uniform(1, 4)
    y += rng.normal(size=rows) * (rng.uniform(0.01, 2) + rng.uniform(0, 0.05) * y)
    y += (rng.random(rows) < share) * rng.normal(0, 30, rows)
    y[rows // 4] += 1000
    fit = OVORegressor("logistic").fit(x[:, None], y)
    assert fit.outlier_mask_[rows // 4]
    lower, upper = fit.predict_interval(x[:, None], confidence=0.9)
    assert 2 * fit.inlier_mask_.sum() > rows
    return np.any(fit.outlier_mask_ & (lower < y) & (y < upper))


@given(st.integers(0, 10**6), st.sampled_from([200, 1000]), st.floats(0, 0.3))
def test_a_flagged_row_lies_outside_the_band_of_a_curve_that_misfits(seed, rows, share):
    assert not flags_inside_the_band(seed, rows, share)


def test_on_few_rows_the_band_seldom_allows_for_a_flagged_row():
    # There it allows for uneven noise on less evidence than the outlier test needs.
    assert sum(flags_inside_the_band(seed, 30, 0.2) for seed in range(30)) <= 3


def lost_lines(**settings):
    """Mark the sharp, lopsided lines whose fit is not near least squares'."""
    lost, curve = [], BUILT_IN["lorentzian"]
    for seed in range(50):
        rng = np.random.default_rng(seed)
        x = np.linspace(-50, 50, 100) + rng.random()
        y = BUILT_IN["gaussian"](x, 1200, 0, 2, 0) + curve(x, 800, 0.8, 3, 500)
        y += rng.normal(size=100)
        expected = curve(x, *optimize.curve_fit(curve, x, y, [2000, 0, 3, 500])[0])
        fitted = OVORegressor("lorentzian", **settings).fit(x[:, None], y)
        fitted = fitted.predict(x[:, None])
        lost.append(np.linalg.norm(fitted - expected) > np.linalg.norm(y - expected))
    return np.array(lost)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_default_is_right_only_because_of_the_solver():
    is_right = ~lost_lines()
    assert is_right.mean() > 0.9
    assert np.count_nonzero(is_right & lost_lines(max_iter=0)) >= 3


def tailing_peak(seed):
    x = np.linspace(0, 5, 500)
    peak = lognorm.pdf(x, 0.2, 0.6, 1.0)
    tail = 0.01 * expit((x - 1.6) / 0.1) * np.exp(-(x - 1.6) / 1.5)
    y = 18000 * (peak / peak.max() + tail) + 500 + 3 * x
    return x, np.round(y + np.random.default_rng(seed).normal(0, 0.3, 500))


@SEEDS
def test_a_quiet_baseline_does_not_outbid_a_peak(seed):
    x, y = tailing_peak(seed)
    expected = optimize.curve_fit(BUILT_IN["gaussian"], x, y, [18000, 1.6, 0.2, 500])[0]
    fit = OVORegressor("gaussian").fit(x[:, None], y)
    assert_allclose(fit.params_[:3], expected[:3], rtol=0.05)
    assert fit.n_outliers_ <= 2


@SEEDS
def test_a_tight_cluster_far_out_in_x_is_flagged(seed):
    rng, bad = np.random.default_rng(seed), np.arange(100) < 20
    X, y = rng.normal(size=(100, 10)), rng.normal(size=100)
    X[bad], y[bad] = 0.1 * X[bad], 0.1 * y[bad] + 100 * 2 ** (seed % 3)
    X[bad, 0] += 100
    assert_array_equal(OVORegressor().fit(X, y).outlier_mask_, bad)


@SEEDS
def test_a_row_in_the_wrong_unit_is_flagged(seed):
    rng = np.random.default_rng(seed)
    height = rng.normal(170, 8, 60)
    weight = rng.normal(0.7 * height - 50, 6)
    height[0] *= 10
    fit = OVORegressor().fit(height[:, None], weight)
    assert_allclose(fit.params_, lstsq(height[1:, None], weight[1:]))


def test_slipped_decimals_in_x_do_not_flatten_the_slope():
    slopes = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(0, 2, 800)
        y = rng.normal(3 + 1.5 * x, 2.5)
        x[::20] *= 10
        slopes.append(OVORegressor().fit(x[:, None], y).coef_[0])
    # Least squares has a slope of about 0.35.
    assert np.mean(slopes) == pytest.approx(1.5, abs=0.12)


def test_equal_replicates_are_no_group_of_outliers():
    amount = np.repeat([0.0, 1, 2, 4, 8], 6)[:, None]
    reading = np.repeat([0.05, 0.56, 1.03, 2.07, 4.0], 6)
    reading[0] = 2.5
    fit = OVORegressor().fit(amount, reading, sample_weight=reading**-2)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == [0]


@SEEDS
def test_exact_replicates_outvote_their_outliers(seed):
    rng, x = np.random.default_rng(seed), np.repeat(np.linspace(0, 4, 10), 6)
    bad = np.isin(np.arange(60) % 6, [0, 1]) & (rng.random(60) < 0.8)
    y = 5 * np.exp(-x) + bad * rng.uniform(3, 10, 60)
    assert_array_equal(
        OVORegressor("exponential").fit(x[:, None], y).outlier_mask_, bad
    )


@SEEDS
def test_a_long_stretch_of_exact_zeros_hides_no_outlier(seed):
    rng, cycle = np.random.default_rng(seed), np.arange(45.0)
    y = rng.normal(expit((cycle - 33) / 1.5), 0.005) * (cycle > 22)
    y[[8, 40]] += 0.15
    fit = OVORegressor("logistic").fit(cycle[:, None], y)
    assert np.flatnonzero(fit.outlier_mask_).tolist() == [8, 40]


@pytest.mark.parametrize(("share", "flagged"), [(0.55, 0), (0.95, 0), (0.985, 3)])
def test_a_value_on_most_rows_is_a_floor_unless_only_a_few_differ(share, flagged):
    rng, is_tied = np.random.default_rng(0), np.arange(200) < 200 * share
    y = np.where(is_tied, 5, rng.normal(100, 10, 200))
    assert OVORegressor().fit(rng.normal(size=(200, 1)), y).n_outliers_ == flagged


@SEEDS
def test_zeroed_labels_are_not_taken_for_a_tail(seed):
    rng = np.random.default_rng(seed)
    X, is_zeroed = rng.uniform(size=(400, 3)), np.arange(400) < 80
    y = np.where(is_zeroed, 0, rng.normal(2.5 + 1.5 * X.sum(axis=1)))
    assert OVORegressor().fit(X, y).outlier_mask_[is_zeroed].mean() > 0.9


@SEEDS
def test_many_small_levels_are_all_kept(seed):
    rng, (sample, day) = np.random.default_rng(seed), np.mgrid[:30, :4].reshape(2, -1)
    y = rng.normal(rng.normal(20, 2, 30)[sample] + rng.normal(size=4)[day], 0.2)
    X = np.c_[np.eye(30)[sample, 1:], np.eye(4)[day, 1:]]
    assert OVORegressor().fit(X, y).n_outliers_ == 0


@SEEDS
def test_each_category_has_its_own_noise(seed):
    rng = np.random.default_rng(seed)
    level = rng.permutation(np.repeat([0, 1, 2], [300, 60, 40]))
    X, noise = np.c_[np.eye(3)[level, 1:], rng.normal(size=400)], np.array([1, 0.3, 5])
    fit = OVORegressor().fit(X, rng.normal(X.sum(axis=1), noise[level]))
    assert fit.n_outliers_ == 0
    assert fit.stderr_[2] == pytest.approx(5 / np.sqrt(40), rel=0.3)
    for new in (np.eye(3)[[2, 0, 1]], sparse.csr_array(np.eye(3)[[2, 0, 1]])):
        lower, upper = pickle.loads(pickle.dumps(fit)).predict_interval(new)
        assert_allclose((upper - lower) / 3.92, noise, rtol=0.35)


@SEEDS
def test_a_noisier_series_is_kept(seed):
    def decays(X, rate, first, second):
        return np.where(X[:, 1] == 0, first, second) * np.exp(-rate * X[:, 0])

    X = np.c_[np.tile(np.linspace(0, 5, 100), 2), np.repeat([0, 1], 100)]
    y = np.random.default_rng(seed).normal(decays(X, 0.8, 1, 1), 0.01 + 0.09 * X[:, 1])
    assert OVORegressor(decays, p0=[1, 1, 1]).fit(X, y).n_outliers_ == 0


@pytest.mark.parametrize("noise", ["auto", "proportional"])
@SEEDS
def test_eight_decades_of_y(noise, seed):
    def current(volts, leak, ideality):
        return leak * np.expm1(volts / (ideality * 0.02585))

    volts = np.linspace(0.05, 0.7, 66)
    y = current(volts, 2e-12, 1.3) * np.random.default_rng(seed).normal(1, 0.01, 66)
    fit = OVORegressor(current, p0=[1e-12, 1.5], noise=noise).fit(volts[:, None], y)
    assert fit.n_outliers_ <= 1


def skewed_splines(seed):
    rng = np.random.default_rng(seed)
    x = np.c_[
        rng.choice(7, 200, p=[0.3, 0.3, 0.2, 0.1, 0.04, 0.03, 0.03]) / 3.7,
        rng.lognormal(size=200),
    ]
    truth = x.sum(axis=1)
    return SplineTransformer().fit_transform(x), truth + rng.standard_t(3, 200), truth


@SEEDS
def test_no_spline_is_left_with_dust(seed):
    X, y, truth = skewed_splines(seed)
    assert np.abs(OVORegressor().fit(X, y).predict(X) - truth).max() < np.ptp(y)


# Without a penalty, these draws lose their farthest rows and predict them wildly.
@pytest.mark.parametrize("seed", [65, 170, 184, 189])
def test_a_penalty_holds_the_far_end_of_a_spline(seed):
    X, y, truth = skewed_splines(seed)
    fit = OVORegressor(alpha="auto").fit(X, y)
    assert np.abs(fit.predict(X) - truth).max() < np.ptp(y)


@SEEDS
def test_dust_on_most_rows_does_not_make_sentinels_of_the_others(seed):
    rng = np.random.default_rng(seed)
    column = rng.choice(
        [0, 1e-48, 0.05, 0.4, 0.7], 200, p=[0.4, 0.45, 0.05, 0.05, 0.05]
    )
    y = 20 * column + 3 * (column == 1e-48) + rng.normal(size=200)
    fit = OVORegressor().fit(column[:, None], y)
    assert_allclose(fit.params_, lstsq(column[:, None], y))


def test_a_selection_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(selection, "MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="still changing"):
        fit = OVORegressor().fit(*plane()[:2])
    assert "not_converged" in fit.notes_


def test_a_run_of_flags_gets_a_note():
    x = np.linspace(0, 10, 80)
    y = np.random.default_rng(0).normal(x, 0.1)
    run = OVORegressor().fit(x[:, None], y + 3 * (np.abs(x - 4) < 0.4))
    assert "rows 29, 30, 31, 32, 33, 34 " in run.notes_["run_flagged"]
    scattered = OVORegressor().fit(x[:, None], y + 3 * (np.arange(80) % 9 == 0))
    assert (scattered.n_outliers_, scattered.notes_) == (9, {})


def test_a_kept_row_that_pulls_is_named():
    X, y, _ = plane(rows=20, bad=0)
    X[3], notes = 2.0, []
    # On its way from the plane to a flag, the row must pass through the note.
    for y[3] in np.arange(5, 6.5, 0.04):
        notes.append(OVORegressor().fit(X, y).notes_.get("influential_rows", ""))
    assert not notes[0] + notes[-1]
    assert any("keeps row 3 " in note for note in notes)


def test_a_path_says_when_the_selection_ran_out_of_rounds(monkeypatch):
    monkeypatch.setattr(selection, "MOST_ROUNDS", 1)
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 2)), rng.normal(size=60) + 30 * (np.arange(60) < 5)
    with pytest.warns(ConvergenceWarning, match="still changing"):
        outlier_path(OVORegressor(), X, y)


@SEEDS
def test_the_seed_does_not_tip_the_flags_of_a_heavy_tailed_table(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 0.7, (600, 4))
    y = X.sum(axis=1) + X[:, 0] * rng.standard_t(2, 600)
    first, *others = (OVORegressor(random_state=s).fit(X, y) for s in range(3))
    for other in others:
        assert_array_equal(other.outlier_mask_, first.outlier_mask_)


def test_a_wild_label_alone_in_its_category_is_named():
    rng = np.random.default_rng(0)
    level = np.append(rng.integers(3, size=59), 3)
    y = level + rng.normal(size=60) + 200 * (level == 3)
    fit = OVORegressor().fit(np.eye(4)[level, 1:], y)
    assert not fit.outlier_mask_[59]
    assert "row 59" in fit.notes_["rests_on_one_row"]


def test_copies_of_one_outlier_are_no_run():
    x = np.linspace(1, 10, 30)
    y = 2 * x + np.random.default_rng(0).normal(0, 0.3, 30) + 10 * (np.arange(30) == 5)
    fit = OVORegressor().fit(np.repeat(x, 3)[:, None], np.repeat(y, 3))
    assert fit.n_outliers_ == 3
    assert "run_flagged" not in fit.notes_


def test_the_first_round_clears_plain_data_and_changes_no_fit(monkeypatch):
    tables = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.uniform(size=(40, 2))
        # The last row is 0 to 7 standard deviations off.
        tables.append(
            (X, rng.normal(X.sum(axis=1), 0.1) + 0.1 * (seed % 8) * np.eye(40)[-1])
        )
        tables.append((X[:20], rng.normal(X[:20].sum(axis=1), 0.1)))
        # A second band is too large a group for the F test.
        band = 0.45 * (np.arange(40) < 12)
        tables += [(X, rng.normal(X.sum(axis=1) + band, 0.1))] * (seed < 15)
    answers, leaves_doubt = [], selection.leaves_doubt

    def watched(*arguments):
        answers.append(leaves_doubt(*arguments))
        return answers[-1]

    monkeypatch.setattr(selection, "leaves_doubt", watched)
    quick = [OVORegressor().fit(*table) for table in tables]
    monkeypatch.setattr(selection, "leaves_doubt", lambda *arguments: True)
    assert answers.count(False) >= 4
    for fit, table in zip(quick, tables, strict=True):
        full = OVORegressor().fit(*table)
        assert np.array_equal(fit.outlier_mask_, full.outlier_mask_)
        assert np.allclose(fit.stderr_, full.stderr_, rtol=0.02)
