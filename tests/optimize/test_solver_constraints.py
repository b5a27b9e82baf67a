"""Bounds and linear constraints: feasibility, the certificate, and linear programs."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

from skovo import minimize_order_value

N = 6
ONES = np.ones(N)
LONG_ONLY, FREE = (0, np.inf), (-np.inf, np.inf)
BUDGET = LinearConstraint(ONES, 1, 1)
MEANS = np.linspace(0.01, 0.06, N)
TILTS = np.random.default_rng(0).normal(size=(3 * N, N))

# Each is (bounds, constraints), and each is bounded.
SETS = {
    "box": ((-1, 2), []),
    "simplex": (LONG_ONLY, [BUDGET]),
    "floor": (LONG_ONLY, [BUDGET, LinearConstraint(MEANS, lb=0.05)]),
    "bounds as rows": (FREE, [BUDGET, LinearConstraint(np.eye(N), lb=0)]),
    "redundant": (
        (0, 1),
        [
            BUDGET,
            LinearConstraint([3 * ONES, ONES, 0 * ONES], [3, 0, 0], [3, 1, 1]),
            LinearConstraint(np.eye(N), 0, 1),
        ],
    ),
    "hidden equality": (
        LONG_ONLY,
        [LinearConstraint(ONES, lb=1), LinearConstraint(0.3 * ONES, ub=0.3)],
    ),
    "fixed variables": (([0.25, 0, 0, 0, 0, 0], [0.25, 0, 1, 1, 1, 1]), [BUDGET]),
    "ordered": (LONG_ONLY, [BUDGET, LinearConstraint(np.diff(np.eye(N), axis=0), 0)]),
    "cone": ((-1, 1), [LinearConstraint(TILTS * np.sign(TILTS @ ONES)[:, None], 0)]),
    "point by caps": ((0, 1 / N), [BUDGET]),
    "point by floor": (LONG_ONLY, [BUDGET, LinearConstraint(MEANS, lb=MEANS[-1])]),
    "point by equalities": (FREE, [LinearConstraint(TILTS[:N], MEANS, MEANS)]),
}


def stack(constraints, size):
    table = [np.column_stack([c.A, c.lb, c.ub]) for c in constraints]
    table = np.vstack([np.empty((0, size + 2)), *table])
    return table[:, :size], table[:, size], table[:, size + 1]


def assert_feasible(x, bounds, constraints):
    matrix, lower, upper = stack(constraints, len(x))
    assert np.all((bounds[0] <= x) & (x <= bounds[1]))
    assert np.all((lower - 1e-9 <= matrix @ x) & (matrix @ x <= upper + 1e-9))


def assert_certified(result, fun, jac, order, epsilon, bounds=FREE, constraints=()):
    """Check C(δ, ε) from its definition, with complementarity."""
    x, values = result.x, fun(result.x)
    matrix, lower, upper = stack(constraints, len(x))
    assert result.success, result.message
    assert_feasible(x, bounds, constraints)
    assert result.fun == np.sort(values)[order - 1]
    band = np.flatnonzero(np.abs(values - result.fun) <= result.delta)
    np.testing.assert_array_equal(result.active, band)

    mu, nu = result.multipliers, result.constraint_multipliers
    below, above = result.lower_multipliers, result.upper_multipliers
    assert min(mu.min(), below.min(), above.min()) >= 0
    assert mu.sum() == pytest.approx(1)
    assert not below[x != bounds[0]].any() and not above[x != bounds[1]].any()
    np.testing.assert_allclose((matrix @ x)[nu > 0], upper[nu > 0], rtol=0, atol=1e-9)
    np.testing.assert_allclose((matrix @ x)[nu < 0], lower[nu < 0], rtol=0, atol=1e-9)
    remainder = np.linalg.norm(mu @ jac(x)[band] + above - below + nu @ matrix)
    assert remainder <= epsilon
    assert result.optimality == pytest.approx(remainder, abs=0.01 * epsilon)


def losses(seed, count=80, size=N):
    return np.random.default_rng(seed).standard_t(3, (count, size))


def minimax(table, bounds, constraints):
    """Return the least max(table @ x), by linear programming."""
    count, size = table.shape
    matrix, lower, upper = stack(constraints, size)
    rows = np.vstack([table, matrix, -matrix])
    limits = np.r_[np.zeros(count), upper, -lower]
    rows = np.column_stack([rows, -1.0 * (np.arange(len(rows)) < count)])
    box = np.column_stack([np.broadcast_to(side, size) for side in bounds])
    finite = np.isfinite(limits)
    cost = np.r_[np.zeros(size), 1]
    return linprog(cost, rows[finite], limits[finite], bounds=[*box, FREE]).fun


@pytest.mark.parametrize("delta", ["auto", 0.05])
@pytest.mark.parametrize("order", [1, 72, 80])
@pytest.mark.parametrize("name", SETS)
def test_iterates_are_feasible_and_the_end_is_certified(name, order, delta):
    bounds, constraints = SETS[name]
    table = losses(order)

    def fun(x):
        return table @ x + x @ x

    def jac(x):
        return table + 2 * x

    result = minimize_order_value(
        fun,
        100 * TILTS[order % 7],
        order,
        jac=jac,
        bounds=bounds,
        constraints=constraints,
        delta=delta,
        callback=lambda step: assert_feasible(step.x, bounds, constraints),
    )
    assert_certified(result, fun, jac, order, 1e-4, bounds, constraints)


@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e6)])
@pytest.mark.parametrize("name", SETS)
def test_the_last_order_is_a_linear_program(name, unit, shift, analytic):
    bounds, constraints = SETS[name]
    table = losses(1) + 1
    result = minimize_order_value(
        lambda x: unit * (table @ x) + shift,
        TILTS[0],
        len(table),
        jac=(lambda x: unit * table) if analytic else None,
        bounds=bounds,
        constraints=constraints,
    )
    assert result.success
    best = minimax(table, bounds, constraints)
    assert (table @ result.x).max() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_the_first_order_is_the_best_of_m_linear_programs(name):
    bounds, constraints = SETS[name]
    table = losses(2, count=5)

    def fun(x):
        assert_feasible(x, bounds, constraints)
        return table @ x

    settings = {"bounds": bounds, "constraints": constraints, "n_starts": 15}
    result = minimize_order_value(fun, ONES, 1, jac=lambda x: table, **settings)
    best = min(minimax(row[None], bounds, constraints) for row in table)
    assert result.fun == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_descent_does_not_stop_where_more_than_p_functions_tie(seed):
    table, order = losses(seed, count=400), 360
    result = minimize_order_value(
        lambda x: table @ x, ONES, order, bounds=LONG_ONLY, constraints=BUDGET
    )
    kept = table[table @ result.x <= result.fun + result.delta]
    assert len(kept) == order
    assert result.fun == pytest.approx(minimax(kept, LONG_ONLY, [BUDGET]))


@pytest.mark.parametrize("delta", ["auto", 0.01])
def test_a_riskless_asset_ties_every_scenario(delta):
    table = losses(3, count=200)
    table[:, 0] = -0.1
    problem = {"bounds": LONG_ONLY, "constraints": [BUDGET]}
    fun, jac = (lambda x: table @ x), (lambda x: table)
    result = minimize_order_value(fun, ONES, 190, delta=delta, n_starts=8, **problem)
    assert result.fun == pytest.approx(-0.1)
    assert_certified(result, fun, jac, 190, 1e-4, **problem)


def test_ten_thousand_scenarios_and_fifty_variables():
    table = losses(4, count=10_000, size=50)
    problem = {"bounds": (0, 1), "constraints": [LinearConstraint(np.ones(50), 1, 1)]}
    fun, jac = (lambda x: table @ x), (lambda x: table)
    result = minimize_order_value(fun, np.ones(50), 9500, jac=jac, **problem)
    assert_certified(result, fun, jac, 9500, 1e-8, **problem)
    assert result.fun < np.sort(table.mean(axis=1))[9499]


def test_an_infeasible_start_moves_to_the_nearest_feasible_point():
    budget = LinearConstraint(sparse.csr_array(np.ones((1, 3))), 1, 1)
    result = minimize_order_value(
        np.square, [2.0, 1.5, -4.0], 3, bounds=(0, 1), constraints=budget, max_iter=0
    )
    np.testing.assert_allclose(result.x, [0.75, 0.25, 0.0])


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint(ONES, lb=N + 1e-6),
        LinearConstraint(ONES, 2, 1),
        LinearConstraint(0 * ONES, 1, 2),
        [BUDGET, LinearConstraint(2 * ONES, 3, 3)],
        [BUDGET, LinearConstraint(MEANS, lb=1.001 * MEANS.max())],
    ],
)
def test_an_empty_set_is_an_error(constraints):
    with pytest.raises(ValueError, match="feasible set is empty"):
        minimize_order_value(np.square, ONES, 1, bounds=(0, 1), constraints=constraints)


@pytest.mark.parametrize(
    "constraint", [NonlinearConstraint(np.prod, 0, 1), {"type": "eq", "fun": np.sum}]
)
def test_other_constraints_are_refused(constraint):
    with pytest.raises(TypeError, match="only linear constraints"):
        minimize_order_value(np.square, ONES, 1, constraints=constraint)


@pytest.mark.parametrize(
    ("bounds", "corner"),
    [
        ((1, 5), [1, 1, 1]),
        (([1, 2, 3], np.inf), [1, 2, 3]),
        (Bounds([1, 2, 3], 9), [1, 2, 3]),
        ([(1, None), (2, 4), (None, -3)], [1, 2, -3]),
        (np.array([[1, 5], [2, 5], [3, 5]]), [1, 2, 3]),
        ([(2, 3)], [2]),
        ([(1, 2), (3, 4)], [1, 2]),
    ],
)
def test_forms_of_bounds(bounds, corner):
    result = minimize_order_value(
        lambda x: x @ x, np.full(len(corner), 4.0), 1, bounds=bounds
    )
    np.testing.assert_array_equal(result.x, corner)


POINTS = np.array([[0, 1], [2, 1], [1, 1.5], [9, 9]])


def distances_and_slopes(x, points):
    return ((points - x) ** 2).sum(axis=1), 2 * (x - points)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 5), (0, 5)], [1, 1]),
        ([(1.5, 2), (5, 5)], [1.5, 2]),
        ([(2, 0), (2, 5)], [2, 1]),
    ],
)
def test_two_pairs_are_two_sides_unless_that_fixes_both_variables(bounds, expected):
    result = minimize_order_value(
        distances_and_slopes, [2, 2], 3, args=POINTS, jac=True, bounds=bounds
    )
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


def test_further_arguments_and_a_joint_jacobian_change_nothing():
    calls = []

    def counted(x, points):
        calls.append(x)
        return distances_and_slopes(x, points)

    joint = minimize_order_value(counted, [5, 5], 3, args=(POINTS,), jac=True)
    apart = minimize_order_value(
        lambda x, points: distances_and_slopes(x, points)[0],
        [5, 5],
        3,
        args=(POINTS,),
        jac=lambda x, points: distances_and_slopes(x, points)[1],
    )
    np.testing.assert_array_equal(joint.x, apart.x)
    assert len(calls) < joint.nfev + joint.njev
    with pytest.raises(ValueError, match="must return a pair"):
        minimize_order_value(np.square, [1, 2], 1, jac=True)
