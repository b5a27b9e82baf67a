"""Proportions and counts: binomial noise, links, and the deviance as the loss."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, kl_div
from sklearn.linear_model import PoissonRegressor
from sklearn.utils.estimator_checks import check_estimator

from skovo import OVORegressor, compare_models, curve_fit, diagnose, fit_groups
from skovo._noise.counts import Counts
from skovo.datasets import load_serology
from skovo.plot import FitDisplay, ResidualDisplay

LINKS = {"binomial": "logit", "poisson": "log"}
MEANS = {"binomial": expit, "poisson": np.exp}
TRUTH = np.array([0.3, 0.8, -0.5])
DOSE = np.repeat(np.linspace(-4, 4, 8), 2)
TRIALS = np.full(16, 40)


def glm(noise, **settings):
    return OVORegressor(noise=noise, link=LINKS[noise], **settings)


def table(noise, size, rows=100, seed=0):
    """Return X, y and the weights: the trials, or the exposures."""
    rng = np.random.default_rng(seed)
    X, sizes = rng.normal(size=(rows, 2)), rng.integers(size, 2 * size, rows)
    means = MEANS[noise](TRUTH[0] + X @ TRUTH[1:])
    draws = (
        rng.binomial(sizes, means)
        if noise == "binomial"
        else rng.poisson(sizes * means)
    )
    return X, draws / sizes, sizes


def assay(shift=0.0, seed=0):
    return np.random.default_rng(seed).binomial(TRIALS, expit(DOSE + shift)) / TRIALS


def half_deviances(noise, y, means):
    if noise == "proportional":
        return y / means - 1 - np.log(y / means)
    return kl_div(y, means) + (kl_div(1 - y, 1 - means) if noise == "binomial" else 0)


@pytest.mark.parametrize("noise", LINKS)
@pytest.mark.parametrize("size", [1, 20])
def test_with_every_row_it_is_the_generalised_linear_model(noise, size):
    X, y, sizes = table(noise, size)
    design = np.column_stack([np.ones(len(y)), X])
    best = minimize(
        lambda b: sizes @ half_deviances(noise, y, MEANS[noise](design @ b)),
        np.zeros(3),
        jac=lambda b: (sizes * (MEANS[noise](design @ b) - y)) @ design,
        tol=1e-9,
    ).x
    means = MEANS[noise](design @ best)
    information = design.T * (sizes * means * (1 - means * (noise == "binomial")))
    fit = glm(noise, n_outliers=0, absolute_sigma=True).fit(X, y, sizes)
    assert_allclose(fit.params_, best, atol=1e-5)
    assert_allclose(fit.covariance_, np.linalg.inv(information @ design), atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), means, rtol=1e-4)


def test_the_penalty_is_added_to_the_deviance():
    X, y, _ = table("poisson", 1)
    peer = PoissonRegressor(alpha=50 / len(y), tol=1e-10).fit(X, y)
    fit = glm("poisson", n_outliers=0, alpha=50).fit(X, y)
    assert_allclose(fit.coef_, peer.coef_, rtol=1e-4)
    assert 0 < glm("poisson", alpha="auto").fit(X, y).alpha_ < 100


@pytest.mark.parametrize("noise", ["binomial", "poisson", "proportional"])
def test_the_order_value_is_half_a_deviance(noise):
    X, y, sizes = table("binomial", 50, rows=30)
    y = y.clip(0.02, 0.98)
    fit = OVORegressor(n_outliers=4, noise=noise, link="logit").fit(X, y, sizes)
    means = expit(fit.raw_params_[0] + X @ fit.raw_params_[1:])
    losses = sizes * half_deviances(noise, y, means)
    assert fit.order_value_ == pytest.approx(np.sort(losses)[25])
    assert losses[fit.outlier_mask_].min() >= fit.order_value_ * (1 - 1e-6)


@pytest.mark.parametrize("noise", LINKS)
@pytest.mark.parametrize("damage", ["code", "zero", "leverage"])
def test_three_rows_in_ten_may_be_bad(noise, damage):
    X, y, sizes = table(noise, 30, rows=200)
    bad = np.arange(200) < 60
    known = glm(noise, n_outliers=0).fit(X[~bad], y[~bad], sizes[~bad])
    if damage == "leverage":
        X[bad, 0] += 6
    else:
        y[bad] = (damage == "code") * (1 if noise == "binomial" else 999)
    fit = glm(noise).fit(X, y, sizes)
    assert np.all(np.abs(fit.params_ - known.params_) < 1.5 * known.stderr_)


@pytest.mark.parametrize("seed", range(3))
def test_overdispersed_counts_keep_their_total(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 2, (2000, 1))
    y = rng.poisson(np.exp(0.7 * X[:, 0] - 1) * rng.gamma(0.3, 1 / 0.3, 2000))
    for model in "linear", lambda x, a, b: a + b * x:
        fit = glm("poisson", model=model).fit(X, y)
        assert fit.predict(X).sum() > 0.97 * y.sum()
        assert not fit.notes_


def test_the_probabilities_are_scipys():
    counts, sizes = np.array([0.0, 3, 12]), np.array([12.0, 20, 12])
    means, dispersion = np.array([0.1, 0.3, 0.7]), np.array([[2.0, 1.0]])
    found = Counts(counts, sizes, True).nlls(means, dispersion, 10.0)[0]
    assert_allclose(
        -found, stats.betabinom.logpmf(counts, sizes, 4 * means, 4 - 4 * means)
    )
    found = Counts(counts, sizes, False).nlls(means, dispersion, 10.0)[0]
    assert_allclose(-found, stats.nbinom.logpmf(counts, 5, 5 / (5 + means * sizes)))


def test_an_assay_answers_every_question():
    X, y = DOSE[:, None], assay()
    y[2] = 0.95
    fit = glm("binomial").fit(X, y, TRIALS)
    assert_array_equal(np.flatnonzero(fit.outlier_mask_), [2])
    ld50 = fit.derive(lambda intercept, x0: -intercept / x0)
    assert_allclose(fit.invert(0.5, kind="confidence"), np.take(ld50, [0, 2, 3]), 1e-2)
    for kind in "prediction", "confidence":
        ends = np.array(fit.predict_interval([[-30], [0], [30]], kind=kind))
        assert np.all((ends >= 0) & (ends <= 1))
    none, half = fit.outlier_pvalues([[-4.6], [-4.6]], [0, 0.5], [40, 40])
    assert none > 0.5 > 1e-3 > half
    assert diagnose(fit, X, y, sample_weight=TRIALS).to_frame().kind[2] != "regular"
    for display in FitDisplay, ResidualDisplay:
        assert display.from_estimator(fit, X, y, sample_weight=TRIALS).ax_.collections
    found = curve_fit(
        "linear", DOSE, y, sigma=TRIALS**-0.5, noise="binomial", link="logit"
    )
    assert_allclose(found[0][::-1], fit.params_, rtol=1e-4)
    rivals = {"logit": fit, "line": OVORegressor(noise="binomial")}
    assert compare_models(rivals, X, y, sample_weight=TRIALS).best == "logit"


def test_the_dispersion_of_proportions_is_at_least_1():
    X, y = DOSE[:, None], expit(DOSE)
    fits = [
        glm("binomial", absolute_sigma=one).fit(X, y, TRIALS) for one in (False, True)
    ]
    assert_allclose(fits[0].stderr_, fits[1].stderr_)


def test_parallel_lines_are_one_generalised_linear_model():
    x, group = np.tile(DOSE, 2), np.repeat([0, 1], 16)
    y, trials = np.r_[assay(), assay(1.0, seed=1)], np.tile(TRIALS, 2)
    template = glm("binomial", n_outliers=0)
    fits = fit_groups(
        template, x[:, None], y, group, shared=["x0"], sample_weight=trials
    )
    whole = template.fit(np.column_stack([x, group]), y, trials)
    assert_allclose(fits.to_frame().x0, whole.coef_[0], rtol=1e-4)


def test_the_band_of_a_survey_stays_between_0_and_1():
    X, y = load_serology("measles", contaminated=True, return_X_y=True)
    fit = OVORegressor("farrington", noise="binomial").fit(X, y, np.full(len(y), 300))
    lower, upper = fit.predict_interval(X)
    assert 0 <= lower.min() < upper.max() <= 1
    assert fit.outlier_mask_[np.isin(X[:, 0], [19, 21, 23, 25])].all()


def test_separation_gets_a_note_and_a_penalty_ends_it():
    X, y = DOSE[:, None], 1.0 * (DOSE > 0)
    fit = glm("binomial").fit(X, y)
    assert "separation" in fit.notes_
    assert_allclose(fit.predict(X), y, atol=1e-6)
    assert "separation" not in glm("binomial", alpha=1).fit(X, y).notes_
    X, y, _ = table("binomial", 1)
    assert "separation" not in glm("binomial").fit(X, y).notes_


@pytest.mark.parametrize(
    ("settings", "y", "trials", "message"),
    [
        ({"noise": "binomial"}, 40 * assay(), TRIALS, "needs proportions"),
        ({"noise": "binomial"}, assay(), np.arange(16), "number of trials"),
        ({"noise": "binomial"}, assay(), None, "trials behind each"),
        ({"link": "probit"}, assay(), None, "link='probit'"),
        ({"link": "logit", "model": "logistic"}, assay(), None, "the mean itself"),
        ({"link": "log"}, -1 - assay(), None, "needs a mean between"),
        ({"noise": "poisson", "n_starts": "exhaustive"}, assay(), None, "no proof"),
    ],
)
def test_what_cannot_apply_is_refused(settings, y, trials, message):
    with pytest.raises(ValueError, match=message):
        OVORegressor(**settings).fit(DOSE[:, None], y, trials)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    checks = check_estimator(glm("poisson"), on_fail=None)
    assert not [one["check_name"] for one in checks if one["status"] == "failed"]


@pytest.mark.parametrize(
    ("dead", "is_heterogeneous"), [([2, 5, 17, 20], False), ([4, 1, 19, 15], True)]
)
def test_only_heterogeneity_leaves_an_assay_few_degrees_of_freedom(
    dead, is_heterogeneous
):
    model = OVORegressor(n_outliers=0, noise="binomial", link="logit")
    fit = model.fit(np.log([[2], [5], [12], [30]]), np.divide(dead, 20), np.full(4, 20))
    t = (fit.conf_int()[:, 1] - fit.params_) / fit.stderr_
    # The 97.5% points of Student's t for 4 doses and for 80 trials.
    assert_allclose(t, 4.303 if is_heterogeneous else 1.991, atol=1e-3)
