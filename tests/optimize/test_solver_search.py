"""The global search, against proved optima and its own promises."""

import numpy as np
import pytest
from benchmarks.published import STARTS, TABLE
from scipy.optimize import Bounds, LinearConstraint, milp
from test_solver_constraints import BUDGET, N, assert_certified, losses
from test_solver_published import serology_problem

from skovo import minimize_order_value
from skovo._optimize.descent import Status

SIMPLEX = {"bounds": (0, 1), "constraints": [BUDGET]}


def solve(table, order, shift=0.0, **settings):
    settings = {"jac": lambda x: table} | SIMPLEX | settings
    return minimize_order_value(
        lambda x: table @ x + shift, np.ones(N), order, **settings
    )


def proved_optimum(table, order):
    """Solve for the weights, a threshold, and which rows may exceed it."""
    count = len(table)
    lowest = np.sort(table.min(axis=1))[order - 1]
    reach = np.maximum(table.max(axis=1) - lowest, 0)
    weights, threshold, excused = np.repeat(np.eye(3), [N, 1, count], axis=1)
    result = milp(
        threshold,
        integrality=excused,
        bounds=Bounds(lowest * threshold, np.where(threshold, np.inf, 1)),
        constraints=[
            LinearConstraint(np.c_[table, -np.ones(count), -np.diag(reach)], ub=0),
            LinearConstraint(excused, ub=count - order),
            LinearConstraint(weights, 1, 1),
        ],
        options={"mip_rel_gap": 1e-6},
    )
    assert result.success
    return result.fun


@pytest.mark.parametrize("seed", range(3))
def test_the_search_reaches_the_proved_optimum(seed):
    table = losses(seed, count=60)
    result = solve(table, 57, n_starts=100)
    assert result.fun == pytest.approx(proved_optimum(table, 57), rel=1e-4)
    assert_certified(result, lambda x: table @ x, lambda x: table, 57, 1e-6, **SIMPLEX)


def test_the_search_beats_many_random_portfolios():
    table = losses(0, count=1000)
    portfolios = np.random.default_rng(0).dirichlet(np.ones(N), 5000)
    risks = np.partition(portfolios @ table.T, 949)[:, 949]
    assert solve(table, 950, n_starts=30).fun < risks.min()


def test_the_search_improves_on_the_papers_local_answer():
    row = max(TABLE, key=lambda row: row["paper"] / row["best_known"])
    fun, jac = serology_problem(row["disease"])
    result = minimize_order_value(
        fun,
        STARTS[row["disease"]],
        29 - row["count"],
        jac=jac,
        bounds=(0, np.inf),
        n_starts=30,
    )
    assert result.fun <= 1.005 * row["best_known"]


@pytest.mark.parametrize("bounds", [None, (-1e9, 1e9)])
def test_the_search_needs_no_useful_bounds(bounds):
    centres = np.array([0.0, 1.0, 2.0, -7.0, -7.1, -7.2])
    problem = (lambda x: (x - centres) ** 2 - 5, [1.5], 3)
    assert minimize_order_value(*problem, bounds=bounds).x == pytest.approx(1)
    result = minimize_order_value(*problem, bounds=bounds, n_starts=10)
    assert result.x == pytest.approx(-7.1)


def test_starts_outside_the_functions_domain_are_skipped():
    result = minimize_order_value(
        lambda x: np.r_[1, 2, 3] - np.sqrt(1e-6 - (x - 1) ** 2), [1.0005], 2, n_starts=8
    )
    assert result.fun == pytest.approx(2 - 1e-3)


def test_a_later_start_can_show_that_the_problem_is_unbounded():
    problem = (lambda x: np.r_[x**2, 5 - x], [1.0], 1)
    assert minimize_order_value(*problem).success
    assert minimize_order_value(*problem, n_starts=10).status == Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(2))
def test_units_and_offsets_change_nothing(seed):
    table = losses(seed, count=300)
    expected = solve(table, 270, n_starts=12).x
    for unit, shift in [(1e12, 0), (1e-12, 0), (1, 1e6), (3, -50)]:
        result = solve(unit * table, 270, shift, n_starts=12)
        np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("delta", ["auto", 0.01])
def test_more_starts_are_no_worse_and_are_all_counted(delta):
    table, calls, values = losses(1), [], []

    def fun(x):
        calls.append("fun")
        return table @ x

    def jac(x):
        calls.append("jac")
        return table

    settings = {"delta": delta, "callback": lambda step: values.append(step.fun)}
    result = minimize_order_value(
        fun, np.ones(N), 72, jac=jac, n_starts=12, **SIMPLEX, **settings
    )
    assert (result.nfev, result.njev) == (calls.count("fun"), calls.count("jac"))
    assert result.fun <= solve(table, 72, delta=delta).fun
    assert result.fun == pytest.approx(min(values))
    assert_certified(result, fun, jac, 72, 1e-4, **SIMPLEX)
    assert delta in ("auto", result.delta)


@pytest.mark.parametrize("last", [1, 12])
def test_a_stop_ends_the_whole_search_at_the_best_point_so_far(last):
    values = []

    def callback(step):
        values.append(step.fun)
        return len(values) == last

    result = solve(losses(1), 72, n_starts=100, callback=callback)
    assert (result.status, result.success) == (Status.CALLBACK, False)
    assert len(values) == last
    assert result.fun == pytest.approx(min(values))


def test_the_seed_decides_the_search():
    table = losses(2, count=300)
    first, again, other = (
        solve(table, 240, n_starts=6, random_state=seed) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.x, again.x)
    assert first.nfev == again.nfev != other.nfev
