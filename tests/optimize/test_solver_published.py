"""The paper's algorithm, against its tables, its theorems and a general QP solver."""

import numpy as np
import pytest
from benchmarks.published import DELTA, STARTS, TABLE, farrington
from scipy.optimize import minimize
from test_solver_constraints import assert_certified

from skovo import minimize_order_value
from skovo._optimize.subproblem import highest_first, linear_minimax, squared_minimax
from skovo.datasets import load_serology

SIGMA_MIN, ALPHA, GAMMA, EPSILON = 0.1, 1e-8, 5.0, 1e-4


def serology_problem(disease):
    X, y = load_serology(disease, contaminated=True, return_X_y=True)

    def fun(x):
        return 0.5 * (farrington(X[:, 0], *x) - y) ** 2

    def jac(x):
        return np.column_stack([fun(x + 1e-30j * e).imag / 1e-30 for e in np.eye(3)])

    return fun, jac


def run(disease, count, **settings):
    fun, jac = serology_problem(disease)
    settings = {"jac": jac, "delta": DELTA, "bounds": (0, np.inf)} | settings
    return minimize_order_value(fun, STARTS[disease], 29 - count, **settings)


@pytest.mark.parametrize("row", TABLE, ids=lambda r: f"{r['disease']}-{r['count']}")
def test_table_2_and_the_theorems_behind_it(row):
    fun, jac = serology_problem(row["disease"])
    order, steps = 29 - row["count"], []
    result = run(row["disease"], row["count"], callback=steps.append)
    assert result.fun == pytest.approx(row["paper"], rel=5e-3)
    assert result.delta == DELTA
    assert_certified(result, fun, jac, order, EPSILON, bounds=(0, np.inf))

    x, nfev = np.array(STARTS[row["disease"]]), 1
    for step in steps:
        before, after = (np.sort(fun(point))[order - 1] for point in (x, step.x))
        assert after <= before - ALPHA * np.sum((step.x - x) ** 2), "decrease (7)"
        rises = np.log(step.sigma / SIGMA_MIN) / np.log(GAMMA)
        assert step.nfev - nfev <= np.floor(1 + rises + 1e-9), "bound (25)"
        x, nfev = step.x, step.nfev
    assert len(steps) == result.nit


def test_differences_give_the_published_value():
    row = next(r for r in TABLE if (r["disease"], r["count"]) == ("mumps", 4))
    assert run("mumps", 4, jac=None).fun == pytest.approx(row["paper"], rel=5e-3)


def test_first_sigma_is_a_fraction_of_the_last():
    steps = []
    options = {"sigma_fraction": 0.5, "sigma_min": 2.0, "gamma": 3.0}
    result = run("measles", 4, options=options, callback=steps.append)
    assert_certified(result, *serology_problem("measles"), 25, EPSILON, (0, np.inf))
    first, nfev = 2.0, 1
    for step in steps:
        assert step.sigma == pytest.approx(first * 3.0 ** (step.nfev - nfev - 1))
        first, nfev = 0.5 * step.sigma, step.nfev
    assert min(step.sigma for step in steps) < 2.0


def test_alpha_sets_the_decrease_that_a_step_needs():
    def first_step(alpha):
        options = {"alpha": alpha, "sigma_min": 0.5}
        return minimize_order_value(
            lambda x: 0.25 * x**2, [1.0], 1, delta=0.1, max_iter=1, options=options
        )

    # The full step has length 1 and gains 0.25.
    assert first_step(0.2).sigma == 0.5
    assert first_step(0.3).sigma == 0.5 * GAMMA


def general_solution(cost, heights, slopes, matrix, limits):
    """Minimise cost(t) + ½‖d‖² with heights + slopes d ≤ t and matrix d ≤ limits."""

    def room(z):
        return np.r_[z[-1] - heights - slopes @ z[:-1], limits - matrix @ z[:-1]]

    return minimize(
        lambda z: cost(z[-1]) + 0.5 * z[:-1] @ z[:-1],
        np.r_[np.zeros(slopes.shape[1]), heights.max()],
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        jac="3-point",
        options={"ftol": 1e-14, "maxiter": 500},
    ).x[:-1]


@pytest.mark.parametrize("seed", range(20))
def test_subproblems_match_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 6), rng.integers(1, 9)
    slopes = rng.normal(size=(count, size)) + rng.normal(size=size)
    matrix = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(2, size))])
    limits = rng.random(len(matrix)) * (rng.random(len(matrix)) < 0.8)
    heights = rng.random(count)

    linear = linear_minimax(slopes, matrix, limits)
    expected = general_solution(lambda t: t, 0 * heights, slopes, matrix, limits)
    np.testing.assert_allclose(linear.step, expected, atol=1e-6)
    assert linear.weights.sum() == pytest.approx(1)

    squared = squared_minimax(heights, slopes, matrix, limits)
    expected = general_solution(lambda t: t**2 / 2, heights, slopes, matrix, limits)
    np.testing.assert_allclose(squared.step, expected, atol=1e-6)

    for step, weights, limit_weights in (linear, squared):
        pull = weights @ slopes + limit_weights @ matrix
        np.testing.assert_allclose(step, -pull, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("least", [0.0, 0.9])
def test_leaving_out_low_functions_changes_no_step(seed, least):
    rng = np.random.default_rng(seed)
    heights, slopes = rng.uniform(least, 1, 30), rng.normal(size=(30, 12))
    # With a `least` of 0, the step lifts some of the mirrored functions to the top.
    arguments = np.append(heights, -heights), 30 * np.vstack([slopes, -slopes])
    walls = np.zeros((0, 12)), np.zeros(0)
    expected = squared_minimax(*arguments, *walls)
    for found, wanted in zip(highest_first(*arguments, *walls), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
