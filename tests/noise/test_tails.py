"""A long tail is part of the mean; a second mode, a code and a clipped top are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import expit, lambertw
from simulate import lstsq

from skovo import OVORegressor
from skovo._noise.distribution import likeliest_members
from skovo._noise.tails import tails_of
from skovo.models._model import BUILT_IN

SEEDS = pytest.mark.parametrize("seed", range(3))
SKEWED = {
    "lognormal": lambda rng, rows: rng.lognormal(size=rows) - np.exp(0.5),
    "chi-square": lambda rng, rows: rng.chisquare(1, rows) - 1,
    "to the left": lambda rng, rows: 1 - rng.exponential(size=rows),
}


def costs(seed, rows=1000):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows, 3))
    return X, (rng.random(rows) < 0.77) * rng.lognormal(4 + 0.5 * X[:, 0], 1.5)


@pytest.mark.parametrize("draw", SKEWED.values(), ids=SKEWED)
def test_skewed_noise_is_kept_and_the_interval_holds_the_mean(draw):
    flagged, covered = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 2))
        fit = OVORegressor().fit(X, 5 + X @ [1, 2] + draw(rng, 200))
        flagged.append(fit.outlier_mask_.mean())
        covered.append(np.prod(fit.conf_int()[0] - 5) < 0)
        assert "is of the mean" in fit.notes_["long_tail"]
        assert "student" not in " ".join(fit.notes_.values())
    assert np.mean(flagged) < 0.02
    assert np.mean(covered) >= 0.8


@pytest.mark.parametrize("rows", [1000, 20_000])
def test_costs_keep_their_total_and_lose_their_codes(rows):
    is_code, totals = np.arange(rows) % 33 == 0, []
    for seed in range(5):
        X, y = costs(seed, rows)
        fit = OVORegressor().fit(X, np.where(is_code, 100 * y.max(), y))
        assert fit.outlier_mask_[is_code].all()
        totals.append(fit.predict(X[~is_code]).sum() / y[~is_code].sum())
    # Now and then the largest row lies beyond a gap, and takes its part with it.
    assert np.mean(totals) > 0.95


def test_a_row_far_beyond_a_long_tail_is_flagged():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = np.r_[50, rng.exponential(size=79)]
        found.append(OVORegressor().fit(rng.normal(size=(80, 1)), y).outlier_mask_[0])
    assert np.mean(found) >= 0.8


@SEEDS
def test_a_target_that_is_mostly_zero_is_fitted_by_least_squares(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 2))
    y = (rng.random(300) < expit(X[:, 0] - 2.2)) * rng.gamma(5, 200, 300)
    fit = OVORegressor().fit(X, y)
    assert_allclose(fit.params_, lstsq(X, y))
    assert "two-part" in fit.notes_["long_tail"]


@SEEDS
def test_a_code_beside_a_floor_is_no_step_of_rounding(seed):
    rng, is_code = np.random.default_rng(seed), np.arange(600) < 18
    y = (rng.random(600) < 0.4) * rng.exponential(0.03, 600)
    fit = OVORegressor().fit(rng.normal(size=(600, 2)), np.where(is_code, 20, y))
    assert fit.outlier_mask_[is_code].all()
    assert fit.outlier_mask_[~is_code].mean() < 0.01


@pytest.mark.parametrize("settings", [{"noise": "student"}, {"n_outliers": 0.05}])
def test_a_fit_that_discounts_a_long_tail_says_so(settings):
    X, y = costs(0)
    fit = OVORegressor(**settings).fit(X, y)
    assert fit.predict(X).sum() < 0.8 * y.sum()
    assert "not of the mean" in fit.notes_["long_tail"]


def test_symmetric_noise_seldom_gets_the_note():
    notes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(100, 2)), rng.standard_t([3, 100][seed % 2], 100)
        notes.append("long_tail" in OVORegressor().fit(X, y).notes_)
    assert np.mean(notes) <= 0.1


@SEEDS
def test_labels_ten_times_too_large_are_a_second_mode(seed):
    rng, bad = np.random.default_rng(seed), np.arange(600) < 90
    X = rng.normal(size=(600, 2))
    y = (10 + X @ [1, 2]) * rng.lognormal(0, 0.4, 600) * np.where(bad, 10, 1)
    flags = OVORegressor().fit(X, y).outlier_mask_
    assert flags[bad].mean() > 0.9
    assert flags[~bad].mean() < 0.02


@SEEDS
def test_a_second_band_under_four_deviations_off_is_found(seed):
    rng, bad = np.random.default_rng(seed), np.arange(3000) < 600
    X = rng.normal(size=(3000, 5))
    fit = OVORegressor().fit(X, rng.normal(X.sum(axis=1) - 3.8 * bad))
    # The best cut, half-way in probability, finds 94% and wrongs 1.2%.
    assert fit.outlier_mask_[bad].mean() > 0.8
    assert fit.outlier_mask_[~bad].mean() < 0.03
    assert fit.intercept_ == pytest.approx(0, abs=0.15)


@SEEDS
def test_a_clipped_peak_is_fitted_by_its_flanks(seed):
    x, truth, peak = np.arange(150.0), (11000, 68, 8, 200), BUILT_IN["gaussian"]
    y = np.minimum(np.random.default_rng(seed).normal(peak(x, *truth), 40), 4095)
    is_good = y < 4095
    expected = optimize.curve_fit(peak, x[is_good], y[is_good], truth)[0]
    fit = OVORegressor("gaussian").fit(x[:, None], y)
    assert_allclose(fit.params_, expected, rtol=0.02)


@SEEDS
def test_zeros_that_a_line_passes_below_are_kept(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 0.5, (300, 1))
    y = np.maximum(rng.normal(X[:, 0] - 0.7, 0.02), 0)
    assert not OVORegressor().fit(X, y).outlier_mask_[y == 0].any()


@SEEDS
def test_noise_that_spans_seven_decades_costs_no_rows(seed):
    def current(volts, leak, ohms, ideality):
        thermal = 0.02585 * ideality
        argument = leak * ohms / thermal * np.exp(volts / thermal)
        return thermal / ohms * lambertw(argument).real

    volts = np.linspace(0, 1.2, 100)
    clean = current(volts, 4e-14, 8, 1.4)
    y = np.random.default_rng(seed).normal(clean, np.hypot(0.005 * clean, 5e-11))
    fit = OVORegressor(current, p0=[1e-13, 5, 1.5]).fit(volts[:, None], y)
    assert fit.n_outliers_ <= 3


@SEEDS
def test_a_level_shift_is_found_among_spikes(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 17, 800)
    is_spike, is_late = rng.permutation(800) < 25, t > 12
    y = rng.normal(1.5 * t + 0.5 * np.sin(t), 0.3) + 8 * is_late
    fit = OVORegressor().fit(t[:, None], y + is_spike * rng.uniform(5, 15, 800))
    assert_array_equal(fit.outlier_mask_, is_spike | is_late)


def test_a_rate_that_rolls_over_is_flagged_or_noted():
    def rate(kelvin, factor, energy):
        return factor * np.exp(-energy / (8.314 * kelvin))

    kelvin = np.linspace(288, 324, 10)
    clean = rate(kelvin, 4e10, 6e4)
    clean[7:] = clean[6] * np.array([0.9, 0.65, 0.5])
    for seed in range(6):
        y = np.random.default_rng(seed).normal(clean, 0.15)
        fit = OVORegressor(rate).fit(kelvin[:, None], y)
        assert "misfit" in fit.notes_ or fit.outlier_mask_[8:].all()


@SEEDS
def test_an_outlier_of_the_other_sign_does_not_bar_proportional_noise(seed):
    x = np.linspace(0, 5, 12)
    y = (100 * np.exp(-x) + 1) * np.random.default_rng(seed).normal(1, 0.15, 12)
    y[9] = -0.1
    fit = OVORegressor("exponential", noise="proportional").fit(x[:, None], y)
    assert fit.outlier_mask_[9]


@SEEDS
def test_a_members_cost_is_scipys_negative_log_likelihood_and_a_prior(seed):
    z = np.sort(np.random.default_rng(seed).lognormal(size=300))
    (cost,), ((location, width, mean, sd),) = likeliest_members(
        z, np.ones((1, 300)), np.zeros(300)
    )
    ours = stats.johnsonsu.nnlf((-mean / sd, 1 / sd, location, width), z)
    assert 0 < cost - ours < 10
    assert ours < stats.lognorm.nnlf((1, 0, 1), z) + 12


@SEEDS
def test_a_tail_ends_only_at_a_gap(seed):
    rng = np.random.default_rng(seed)
    z = rng.exponential(size=2000) - 0.7
    steady = tails_of(z, 0.0, 0.0)
    assert steady.distribution.long_side == 1
    assert np.count_nonzero(z > steady.high) <= 1
    assert z.max() < tails_of(np.r_[z, rng.normal(60, 5, 40)], 0.0, 0.0).high < 40
