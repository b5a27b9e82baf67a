import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from simulate import decay, decay_data, plane, with_ones

from skovo import OVORegressor, curve_fit, outlier_path
from skovo.models._model import BUILT_IN

seeds = st.integers(0, 10**6)
factors = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-9, 9)
)
shifts = st.floats(-1e4, 1e4)
trimming = st.sampled_from(["auto", 6])
numbers = st.integers(-3, 3).map(float) | st.floats(-1e6, 1e6)
tables = arrays(
    float, st.tuples(st.integers(8, 25), st.integers(2, 4)), elements=numbers
)


@given(seeds, trimming, factors, shifts, factors, shifts)
def test_rescaling_and_shifting_carry_over(
    seed, n_outliers, y_unit, y_shift, x_unit, x_shift
):
    X, y, bad = plane(seed=seed)
    moved = X.copy()
    moved[:, 0] = x_unit * (X[:, 0] + x_shift)
    plain = OVORegressor(n_outliers=n_outliers).fit(X, y)
    fit = OVORegressor(n_outliers=n_outliers).fit(moved, y_unit * (y + y_shift))
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.coef_, y_unit * plain.coef_ / [x_unit, 1], rtol=1e-7)
    assert_allclose(fit.predict(moved) / y_unit - y_shift, plain.predict(X), atol=1e-7)


@given(seeds, trimming, st.floats(0, 30))
def test_moving_flagged_rows_further_changes_nothing(seed, n_outliers, power):
    X, y, bad = plane(seed=seed)
    near, far = (
        OVORegressor(n_outliers=n_outliers).fit(X, v) for v in (y, y + bad * 10**power)
    )
    assert_array_equal(far.outlier_mask_, near.outlier_mask_)
    assert_allclose(far.params_, near.params_, rtol=1e-9)
    # Uneven noise is estimated from the test's own, which converges no further.
    assert_allclose(far.stderr_, near.stderr_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", ["linear", "gaussian"])
@given(tables, st.sampled_from(["auto", 0, 0.3]), st.floats(-2, 2), st.floats(0.1, 5))
def test_bounds_hold_and_the_order_value_is_true(model, table, n_outliers, low, width):
    X, y = table[:, 1 : None if model == "linear" else 2], table[:, 0]
    fit = OVORegressor(
        model, n_outliers, bounds={1: (low, low + width)}, n_starts=4
    ).fit(X, y)
    assert low <= fit.params_[1] <= low + width
    assert low <= fit.raw_params_[1] <= low + width
    with np.errstate(all="ignore"):
        raw = (
            with_ones(X) @ fit.raw_params_
            if model == "linear"
            else BUILT_IN[model](X[:, 0], *fit.raw_params_)
        )
    level = np.sort(np.abs(raw - y))[fit.order_ - 1]
    rounding = max(1e-7, 1e-12 * np.abs(y).max())
    if model == "gaussian":
        # The center is only good to the last bits of x, which a steep flank magnifies.
        height, _, width, _ = fit.raw_params_
        rounding += abs(height / width) * 8 * np.spacing(np.abs(X).max())
    assert np.sqrt(2 * fit.order_value_) == pytest.approx(level, 1e-7, rounding)


@pytest.mark.parametrize("model", ["linear", decay])
@pytest.mark.parametrize("n_starts", ["auto", 170])
def test_results_are_equal_for_any_number_of_jobs(model, n_starts):
    x, y, _ = decay_data()
    serial, parallel = (
        OVORegressor(model, 12, n_starts=n_starts, n_jobs=jobs).fit(x[:, None], y)
        for jobs in (None, 2)
    )
    assert_array_equal(parallel.raw_params_, serial.raw_params_)
    assert_array_equal(parallel.params_, serial.params_)


@pytest.mark.parametrize("random_state", [0, None, np.random.RandomState(0)])
def test_global_state_is_left_alone(random_state):
    def snapshot():
        state = np.random.get_state()  # noqa: NPY002
        return state[1].tolist(), state[2], list(warnings.filters), np.geterr()

    x, y, _ = decay_data()
    before = snapshot()
    outlier_path(
        OVORegressor(random_state=random_state).fit(x[:, None], y),
        x[:, None],
        y,
        [0, 8],
    )
    curve_fit(decay, x, y, random_state=random_state)
    assert snapshot() == before
