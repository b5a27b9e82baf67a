"""The ways a descent ends, its derivatives, the Gauss–Newton step, and bad input."""

import doctest

import numpy as np
import pytest
from benchmarks.published import STARTS, TABLE, farrington
from scipy.optimize import LinearConstraint, linprog, nnls
from test_solver_constraints import assert_certified

from skovo import minimize_order_value
from skovo._optimize.criteria import OrderValue
from skovo._optimize.descent import Objective, Status, descend
from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.gauss_newton import GaussNewtonStep
from skovo._optimize.least_squares.differences import Differences
from skovo._optimize.subproblem import nearest_combination
from skovo._utils.numerics import quiet
from skovo.datasets import load_serology

CENTRES = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 0.5], [9.0, 9.0]])
both_steps = pytest.mark.parametrize("delta", ["auto", 1e-3])


def distances(x):
    return ((x - CENTRES) ** 2).sum(axis=1)


def slopes(x):
    return 2 * (x - CENTRES)


def test_the_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(minimize_order_value, globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@both_steps
@pytest.mark.parametrize("jac", [slopes, None])
@pytest.mark.parametrize(("order", "centre"), [(1, [1, 0.5]), (3, [1, 0])])
def test_smallest_circle_round_p_points(order, centre, jac, delta):
    result = minimize_order_value(distances, [1.2, 2], order, jac=jac, delta=delta)
    np.testing.assert_allclose(result.x, centre, atol=1e-3)
    assert_certified(result, distances, slopes, order, 1e-4)


def test_a_start_at_a_smooth_minimum_is_a_success():
    assert minimize_order_value(lambda x: 1 + (x - 1) ** 2, [1 + 1e-9], 1).success


@both_steps
def test_a_function_that_is_nan_ranks_last(delta):
    result = minimize_order_value(
        lambda x: np.r_[np.nan, distances(x)], [1.2, 2], 3, delta=delta
    )
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-3)


def assert_ends(result, status, remedy):
    assert (result.status, result.success) == (status, False)
    assert remedy in result.message


@both_steps
@pytest.mark.parametrize("max_iter", [0, 1])
def test_iteration_limit(delta, max_iter):
    result = minimize_order_value(distances, [-5, 3], 3, delta=delta, max_iter=max_iter)
    assert_ends(result, Status.MAX_ITER, "max_iter")
    assert result.nit == max_iter


@both_steps
def test_a_wrong_jacobian_stalls(delta):
    result = minimize_order_value(
        distances, [-5, 3], 3, jac=lambda x: -slopes(x), delta=delta
    )
    assert_ends(result, Status.STALLED, "jac")


@both_steps
def test_a_jacobian_that_is_not_finite(delta):
    result = minimize_order_value(
        distances, [-5, 3], 3, jac=lambda x: np.nan * slopes(x), delta=delta
    )
    assert_ends(result, Status.NOT_FINITE, "not finite")


def raise_stop(report):
    raise StopIteration


@both_steps
@pytest.mark.parametrize("callback", [lambda report: True, raise_stop])
def test_the_callback_stops_a_descent(delta, callback):
    result = minimize_order_value(distances, [-5, 3], 3, delta=delta, callback=callback)
    assert_ends(result, Status.CALLBACK, "callback")
    assert result.nit == 1


@pytest.mark.parametrize("delta", ["auto", 0.01])
@pytest.mark.parametrize("n_starts", [1, 5])
@pytest.mark.parametrize(
    "constraints",
    [(), LinearConstraint([[1, 1, 1], [1, 1, 0.3]], [1, -0.2], [1, 0.2])],
)
def test_an_arbitrage_is_unbounded(constraints, n_starts, delta):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(20, 3))
    table[:, 0] = table[:, 1] - rng.uniform(0.1, 1, 20)
    result = minimize_order_value(
        lambda x: table @ x,
        np.ones(3),
        18,
        jac=lambda x: table,
        constraints=constraints,
        delta=delta,
        n_starts=n_starts,
        max_iter=100,
    )
    assert_ends(result, Status.UNBOUNDED, "unbounded")


def test_the_published_step_need_not_reach_its_limit_to_see_an_endless_ray():
    result = minimize_order_value(lambda x: x, [0.0], 1, delta=0.1, max_iter=10**6)
    assert_ends(result, Status.UNBOUNDED, "unbounded")
    assert result.nit < 1000


def test_a_distant_bound_is_not_unboundedness():
    result = minimize_order_value(
        lambda x: x, [0.0], 1, bounds=(-1e30, 0), delta=0.1, max_iter=5
    )
    assert result.status == Status.MAX_ITER


@both_steps
def test_differences_stay_inside_the_bounds(delta):
    lower, upper = np.array([1.5, 0.3]), np.array([3.0, 0.3 + 1e-9])

    def fun(x):
        assert np.all((lower <= x) & (x <= upper))
        return distances(x)

    result = minimize_order_value(
        fun, [3, 0], 3, bounds=(lower, upper), delta=delta, n_starts=8
    )
    assert result.success
    assert result.x[0] == 1.5


@quiet
def gauss_newton(residuals, x0, order, lower):
    box = (np.full(len(x0), lower), np.full(len(x0), np.inf))

    def jac(x, output, rows):
        return Differences(
            lambda points: np.array([residuals(p) for p in points]), box
        ).jacobian(x, output)

    objective = Objective(residuals, jac, OrderValue(order), FeasibleSet(*box))
    return descend(GaussNewtonStep(objective, None, None), np.array(x0))


@pytest.mark.parametrize("seed", range(5))
def test_gauss_newton_finds_the_chebyshev_fit(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(300, 4)), rng.normal(size=300)
    rows = np.column_stack([np.vstack([X, -X]), -np.ones(600)])
    best = linprog([0, 0, 0, 0, 1], rows, np.r_[y, -y], bounds=(None, None)).fun
    units = np.array([1e-6, 1, 1e3, 1e6])
    result = gauss_newton(lambda x: X @ (units * x) - y, 1 / units, 300, -np.inf)
    assert result.success
    assert result.fun == pytest.approx(0.5 * best**2, rel=1e-7)


@pytest.mark.parametrize("disease", STARTS)
def test_gauss_newton_needs_a_fifth_of_the_published_iterations(disease):
    X, y = load_serology(disease, contaminated=True, return_X_y=True)
    rows = [row for row in TABLE if row["disease"] == disease]

    def residuals(x):
        return farrington(X[:, 0], *x) - y

    results = [
        gauss_newton(residuals, STARTS[disease], 29 - row["count"], 0.0) for row in rows
    ]
    assert all(result.success for result in results)
    assert sum(r.nit for r in results) <= sum(row["iterations"] for row in rows) / 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [np.nan, 0]}, "x0=.*finite"),
        ({"x0": [[0, 0]]}, "x0=.*vector"),
        ({"order": 0}, "order=0.*from 1 to 4"),
        ({"order": 5}, "order=5.*from 1 to 4"),
        ({"order": 0.95}, "order=0.95.*whole number"),
        ({"fun": slopes}, "`fun` returned an array of shape"),
        ({"fun": lambda x: np.full(4, np.nan)}, "not finite at x0"),
        ({"jac": distances}, "`jac` returned an array of shape"),
        ({"jac": "2-point"}, "jac=.*a function or None"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": [(0, 1)] * 3}, "bounds=.*a pair"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "2 columns"),
        ({"delta": 0}, "delta=0.*positive"),
        ({"n_starts": 0}, "n_starts=0.*1 or more"),
        ({"tol": -1}, "tol=-1.*positive"),
        ({"max_iter": 1.5}, "max_iter=1.5.*whole number"),
        ({"callback": 3}, "callback=3.*a function"),
        ({"random_state": "seed"}, "random_state=.*whole number"),
        ({"options": ["gamma"]}, "options=.*a dict"),
        ({"options": {"sigma": 1}}, "only the keys"),
        ({"options": {"gamma": 1}}, "gamma.*above 1"),
    ],
)
def test_errors_name_the_argument_and_the_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        minimize_order_value(**{"fun": distances, "x0": [0, 0], "order": 3} | change)


def test_a_large_subproblem_equals_scipys_nnls():
    columns = np.random.default_rng(0).normal(size=(100, 400))
    columns[-1] = np.abs(columns[-1]) - 1.5
    columns /= np.linalg.norm(columns, axis=0)
    expected = nnls(columns, np.eye(100)[-1], maxiter=9999)[0]
    assert np.count_nonzero(expected) > 20
    # Where the target is reached, many combinations reach it.
    found = nearest_combination(columns)
    assert found.min() >= 0
    np.testing.assert_allclose(columns @ found, columns @ expected, atol=1e-9)
