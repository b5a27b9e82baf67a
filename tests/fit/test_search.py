"""The global search, against enumeration and against the best values known."""

from itertools import combinations

import numpy as np
import pytest
from benchmarks.published import TABLE
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, milp
from simulate import decay, decay_data, lstsq, with_ones

from skovo import OVORegressor
from skovo._optimize import global_search
from skovo.datasets import load_serology


def enumerated_optimum(A, y, order):
    """Return the least order value over the minimax fits of every k + 1 rows."""
    size = A.shape[1]
    rows = np.array(list(combinations(range(len(y)), size + 1)))
    signs = np.sign(np.linalg.svd(A[rows])[0][:, :, -1:])
    fits = np.linalg.solve(np.concatenate([A[rows], signs], axis=2), y[rows, None])
    return np.sort((fits[:, :size, 0] @ A.T - y) ** 2 / 2, axis=1)[:, order - 1].min()


@pytest.mark.parametrize(
    ("rows", "features", "n_outliers"),
    [
        (30, 1, "auto"),
        (24, 2, "auto"),
        (18, 3, "auto"),
        (15, 4, "auto"),
        (25, 2, 2),
        (25, 2, 7),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_enumerated_optimum(
    rows, features, n_outliers, seed, monkeypatch
):
    # Most of these sizes are small enough for the default to prove instead.
    monkeypatch.setattr(global_search, "CHEAP_PROOF", 0)
    rng = np.random.default_rng(seed)
    X = rng.standard_t(4, (rows, features))
    y = X.sum(axis=1) + rng.standard_t(2, rows)
    weights = rng.uniform(0.5, 2, rows) if seed else np.ones(rows)
    fit = OVORegressor(n_outliers=n_outliers, random_state=seed).fit(X, y, weights)
    roots = np.sqrt(weights)
    expected = enumerated_optimum(with_ones(X) * roots[:, None], y * roots, fit.order_)
    assert fit.order_value_ == pytest.approx(expected, rel=1e-6)
    assert not fit.proved_optimal_


@pytest.mark.parametrize("seed", range(3))
def test_bounded_search_finds_the_proven_optimum(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(16, 2))
    y, A = X.sum(axis=1) + rng.normal(size=16), with_ones(X)
    common = np.column_stack([-np.ones(16), -50 * np.eye(16)])
    proof = milp(
        np.eye(20)[3],
        integrality=np.arange(20) > 3,
        bounds=Bounds([-0.5] * 3 + [0] * 17, [0.5] * 3 + [50] + [1] * 16),
        constraints=[
            LinearConstraint(
                np.block([[A, common], [-A, common]]), ub=np.append(y, -y)
            ),
            LinearConstraint(np.arange(20) > 3, ub=5),
        ],
    )
    fit = OVORegressor(n_outliers=5, bounds=(-0.5, 0.5)).fit(X, y)
    assert fit.order_value_ == pytest.approx(proof.fun**2 / 2, rel=1e-3)


def test_serology_reaches_the_best_known_values():
    reached = []
    for row in TABLE:
        X, y = load_serology(row["disease"], contaminated=True, return_X_y=True)
        fit = OVORegressor("farrington", row["count"]).fit(X, y)
        reached.append(fit.order_value_ <= 1.001 * row["best_known"])
    assert np.mean(reached) >= 0.95


@pytest.mark.parametrize(("rows", "features"), [(2000, 10), (50_000, 10), (3000, 50)])
@pytest.mark.parametrize("n_outliers", ["auto", 0.45])
def test_leverage_cluster_and_shifted_rows(rows, features, n_outliers):
    rng, tenth = np.random.default_rng(1), rows // 10
    X = rng.normal(size=(rows, features))
    y = 1 + X.sum(axis=1) + rng.normal(size=rows)
    X[:tenth, 0] += 10
    y[tenth : 2 * tenth] += rng.uniform(10, 30, tenth)
    fit = OVORegressor(n_outliers=n_outliers).fit(X, y)
    best = lstsq(X[2 * tenth :], y[2 * tenth :])
    assert fit.outlier_mask_[: 2 * tenth].all()
    if n_outliers == "auto":
        assert np.linalg.norm(fit.params_ - 1) <= 1.25 * np.linalg.norm(best - 1)
    values = np.sort((with_ones(X) @ best - y) ** 2 / 2)
    assert fit.order_value_ <= values[fit.order_ - 1]


def one_at_a_time(x, height, rate, floor):
    return decay(x, float(height), float(rate), float(floor))


def hidden_reduction(x, height, rate, floor):
    return decay(x, height, np.mean(rate), floor)


def hidden_branch(x, height, rate, floor):
    return decay(x, height, rate, floor) * (
        np.nan if np.any(rate > 1e300) else np.ones_like(x)
    )


@pytest.mark.parametrize("function", [one_at_a_time, hidden_reduction, hidden_branch])
def test_batching_never_changes_the_result(function):
    x, y, _ = decay_data()
    plain, other = (OVORegressor(f, 12).fit(x[:, None], y) for f in (decay, function))
    assert_array_equal(other.outlier_mask_, plain.outlier_mask_)
    assert_allclose(other.params_, plain.params_, rtol=1e-7)


def test_sampling_never_changes_a_function_whose_rows_depend_on_each_other():
    def running_total(x, gain, rate):
        return gain * np.cumsum(np.exp(-rate * x))

    x, rng = np.linspace(0, 5, 3000), np.random.default_rng(0)
    bad = np.arange(3000) % 7 == 0
    y = running_total(x, 0.01, 0.8) + rng.uniform(-0.02, 0.02, 3000) + bad
    fit = OVORegressor(running_total).fit(x[:, None], y)
    assert_array_equal(fit.outlier_mask_, bad)
    assert_allclose(fit.params_, [0.01, 0.8], rtol=0.01)


def test_many_rows_of_a_curve():
    x, y, bad = decay_data(rows=30_000, bad=6000)
    assert_array_equal(OVORegressor(decay).fit(x[:, None], y).outlier_mask_, bad)


@pytest.mark.parametrize("seed", range(3))
def test_far_start_with_parameters_of_very_different_sizes(seed):
    def arrhenius(x, factor, energy, shift):
        return factor * np.exp(energy / (x + shift))

    x, rng = np.linspace(50, 125, 24), np.random.default_rng(seed)
    truth = arrhenius(x, 4e-7, 7000, 300)
    y = truth + rng.uniform(-1, 1, 24) * 1e-4 * np.ptp(truth)
    bad = rng.choice(24, 5, replace=False)
    y[bad] += rng.uniform(0.3, 1, 5) * np.ptp(truth)
    fit = OVORegressor(arrhenius, p0=[2, 4e5, 2.5e4]).fit(x[:, None], y)
    assert_allclose(fit.predict(x[:, None]), truth, atol=3e-4 * np.ptp(truth))


def test_of_equivalent_fits_the_one_near_the_start_is_returned():
    def two_peaks(x, a, b, c, d, width):
        return a * np.exp(-(((x - b) / width) ** 2)) + c * np.exp(
            -(((x - d) / width) ** 2)
        )

    x = np.linspace(0, 10, 100)
    y = two_peaks(x, 1, 3, 2, 7, 1) + np.random.default_rng(0).uniform(-0.02, 0.02, 100)
    y[::9] += 1
    for start, expected in [
        ([1, 2, 1, 8, 2], [1, 3, 2, 7, 1]),
        ([1, 8, 1, 2, -2], [2, 7, 1, 3, -1]),
    ]:
        fit = OVORegressor(two_peaks, p0=start, n_starts=100).fit(x[:, None], y)
        assert_allclose(fit.params_, expected, atol=0.02)
