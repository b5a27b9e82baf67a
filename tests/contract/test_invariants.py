"""What holds for every fit under "auto". Each draw has outliers that must be found."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.special import expit

from skovo import OVORegressor

NOISES = {
    "Gaussian": lambda rng, mean: rng.normal(size=len(mean)),
    "growing": lambda rng, mean: rng.normal(
        0, 0.3 + (mean - mean.min()) / np.ptp(mean)
    ),
    "skewed": lambda rng, mean: rng.exponential(size=len(mean)),
}


@st.composite
def problems(draw):
    """A model, X, y, the mask of the bad rows, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    model, rows = (
        draw(st.sampled_from(["linear", "logistic"])),
        draw(st.integers(60, 200)),
    )
    X = rng.uniform(-5, 5, (rows, 3 if model == "linear" else 1))
    mean = X @ [1, 2, 3] if model == "linear" else 40 * expit(X[:, 0])
    bad = rng.permutation(rows) < draw(st.floats(0.02, 0.25)) * rows
    y = mean + NOISES[draw(st.sampled_from(list(NOISES)))](rng, mean)
    y += bad * rng.choice([-1, 1], rows) * rng.uniform(40, 80, rows)
    return model, X, y, bad, rng


def flags(model, X, y, **settings):
    return OVORegressor(model, **settings).fit(X, y).outlier_mask_


@given(problems())
def test_a_majority_is_kept_and_every_parameter_has_an_estimate(problem):
    model, X, y, bad, _ = problem
    fit = OVORegressor(model).fit(X, y)
    assert fit.outlier_mask_[bad].all()
    assert 2 * fit.inlier_mask_.sum() > len(y)
    assert np.isfinite(fit.stderr_).all()


@given(problems())
def test_order_workers_origins_and_units_change_no_flag(problem):
    model, X, y, bad, rng = problem
    expected, order = flags(model, X, y), rng.permutation(len(y))
    assert expected[bad].all()
    x_unit, y_unit = 10 ** rng.uniform(-6, 6, 2)
    X, y = (X[order] + 100) * x_unit, (y[order] - 100) * y_unit
    assert_array_equal(flags(model, X, y, n_jobs=2), expected[order])


@given(problems())
def test_exact_copies_change_no_flag(problem):
    model, X, y, bad, rng = problem
    # Replicates in x, whose y differ, are no copies.
    X = np.round(X, 1)
    expected = flags(model, X, y)
    assert expected[bad].all()
    rows = np.r_[: len(y), rng.integers(len(y), size=len(y))]
    assert_array_equal(flags(model, X[rows], y[rows]), expected[rows])


@given(problems(), st.floats(1.5, 1e6))
def test_moving_flagged_rows_further_never_clears_them(problem, factor):
    model, X, y, bad, _ = problem
    fit = OVORegressor(model).fit(X, y)
    was_flagged, fitted = fit.outlier_mask_, fit.predict(X)
    assert was_flagged[bad].all()
    moved = np.where(was_flagged, fitted + factor * (y - fitted), y)
    assert flags(model, X, moved)[was_flagged].all()
