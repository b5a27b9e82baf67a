"""The sum of the p smallest functions, against enumeration and other solvers."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, least_squares, lsq_linear, minimize
from simulate import decay, decay_data

from skovo import OVORegressor, fit_groups, minimize_order_value, outlier_path

SUM = {"criterion": "trimmed_sum"}


def small_table(seed, rows=12):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    y = design @ [1, 2, -1] + rng.normal(size=rows) * np.where(
        np.arange(rows) < 3, 8, 1
    )
    return design, y


def enumerated(design, y, order, bounds=(-np.inf, np.inf)):
    subsets = map(list, combinations(range(len(y)), order))
    return min(lsq_linear(design[s], y[s], bounds, "bvls").cost for s in subsets)


def halved_squares(x, design, y):
    return (design @ x - y) ** 2 / 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.5, 1.5)])
def test_the_global_minimum_of_a_small_table(seed, bounds):
    design, y = small_table(seed)
    least = enumerated(design, y, 8, bounds)
    fit = OVORegressor(n_outliers=4, bounds=bounds, **SUM).fit(design[:, 1:], y)
    assert_allclose(fit.order_value_, least, rtol=1e-8)
    assert_allclose(fit.raw_params_, fit.params_, atol=1e-8)
    assert_array_equal(fit.result_.active, np.flatnonzero(fit.inlier_mask_))
    assert fit.result_.success
    assert fit.result_.optimality < 1e-8
    found = minimize_order_value(
        halved_squares,
        [0, 0, 0],
        8,
        args=(design, y),
        bounds=bounds,
        n_starts=60,
        **SUM,
    )
    assert found.success
    assert_allclose(found.fun, least, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_constraints_and_the_reported_stationarity(seed):
    design, y = small_table(seed, rows=40)
    plane = LinearConstraint([[1, 1, 1], [0, 1, 0]], [3, -np.inf], [3, 1.5])
    found = minimize_order_value(
        halved_squares, [0, 0, 0], 30, args=(design, y), constraints=plane, **SUM
    )
    values = halved_squares(found.x, design, y)
    assert_array_equal(found.active, np.sort(np.argsort(values)[:30]))
    assert_allclose(found.fun, values[found.active].sum())
    gradients = (design @ found.x - y)[:, None] * design
    remainder = found.multipliers @ gradients[found.active]
    remainder += found.constraint_multipliers @ plane.A
    assert_allclose(np.linalg.norm(remainder), found.optimality, atol=1e-4)
    assert found.success
    peer = minimize(
        lambda x: halved_squares(x, design, y)[found.active].sum(),
        [1, 1, 1],
        method="SLSQP",
        constraints=[
            LinearConstraint(plane.A[0], 3, 3),
            LinearConstraint(plane.A[1], ub=1.5),
        ],
        tol=1e-12,
    )
    assert_allclose(found.x, peer.x, atol=1e-3)


def test_an_unbounded_sum_says_so():
    found = minimize_order_value(lambda x: [x[0], -x[0] / 2, 5], [1.0], 1, **SUM)
    assert found.status == 4


@pytest.mark.parametrize("model", ["exponential", decay])
def test_a_curve_is_least_squares_on_the_rows_that_it_fits_best(model):
    x, y, bad = decay_data()
    fit = OVORegressor(model, int(bad.sum()), refit=False, **SUM).fit(x[:, None], y)
    assert_array_equal(fit.outlier_mask_, bad)
    peer = least_squares(lambda p: decay(x[~bad], *p) - y[~bad], [1, 1, 0])
    assert_allclose(fit.order_value_, peer.cost, rtol=1e-6)


def test_a_penalty_adds_the_share_of_each_kept_row():
    design, y = small_table(0, rows=40)
    fit = OVORegressor(n_outliers=10, alpha=20.0, **SUM).fit(design[:, 1:], y)
    kept, penalty = fit.inlier_mask_, np.diag([0, 15, 15])
    ridge = np.linalg.solve(
        design[kept].T @ design[kept] + penalty, y[kept] @ design[kept]
    )
    assert_allclose(fit.raw_params_, ridge)
    total = halved_squares(ridge, design, y)[kept].sum() + ridge @ penalty @ ridge / 2
    assert_allclose(fit.order_value_, total)
    assert fit.result_.optimality < 1e-8


def test_the_criterion_leaves_the_test_alone_and_reaches_paths_and_groups():
    design, y = small_table(1, rows=12)
    X = design[:, 1:]
    fits = [OVORegressor(**how).fit(X, y) for how in (SUM, {})]
    assert_allclose(fits[0].params_, fits[1].params_)
    assert_allclose(fits[0].order_value_, enumerated(design, y, fits[0].order_))
    path = outlier_path(OVORegressor(**SUM), X, y, [0, 2])
    assert_allclose(path.order_values, [enumerated(design, y, p) for p in (12, 10)])
    design, y = small_table(1, rows=40)
    model = OVORegressor(n_outliers=3, **SUM)
    shared = fit_groups(model, design[:, 1:], y, np.arange(40) % 2, shared=["x0"])
    assert shared.outlier_mask.sum() == 3


@pytest.mark.parametrize(
    "argument",
    [
        {"criterion": "median"},
        {"delta": 0.1},
        {"method": "first-order"},
        {"n_starts": "exhaustive"},
    ],
)
def test_arguments_of_the_order_value_are_refused(argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))}=.* is not valid"):
        OVORegressor(**SUM | argument).fit(*small_table(0))
