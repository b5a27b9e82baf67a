"""The exhaustive search, against brute force."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from simulate import plane

from skovo import OVORegressor, outlier_path
from skovo._input.estimator import read_fit
from skovo._optimize import proof
from skovo._utils.numerics import quiet
from skovo._utils.parallel import Workers

ROWS = 9


def least_residual(A, y, order):
    """Return the least minimax residual over every subset of ``order`` rows."""
    costs, least = np.append(np.zeros(A.shape[1]), 1), np.inf
    for rows in map(list, combinations(range(len(y)), order)):
        limits = np.c_[np.r_[A[rows], -A[rows]], -np.ones(2 * order)]
        least = min(
            least,
            linprog(costs, limits, np.r_[y[rows], -y[rows]], bounds=(None, None)).fun,
        )
    return least


def repeated(rng):
    rows = rng.integers(6, size=ROWS)
    return rng.normal(size=(6, 2))[rows], rng.normal(size=6)[rows]


def exact(rng):
    X = rng.integers(4, size=(ROWS, 2))
    return X, X @ [1, 2] + (rng.random(ROWS) < 0.3)


KINDS = {
    "one column": lambda rng: (rng.normal(size=(ROWS, 1)), rng.normal(size=ROWS)),
    "general": lambda rng: (rng.normal(size=(ROWS, 3)), rng.standard_cauchy(ROWS)),
    "integers": lambda rng: (
        rng.integers(3, size=(ROWS, 2)),
        rng.integers(4, size=ROWS),
    ),
    "ties in x": lambda rng: (rng.integers(2, size=(ROWS, 3)), rng.normal(size=ROWS)),
    "dummies": lambda rng: (
        np.eye(3)[rng.integers(3, size=ROWS)],
        rng.integers(9, size=ROWS),
    ),
    "repeated rows": repeated,
    "exact": exact,
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
@quiet
def test_it_equals_brute_force(kind, seed):
    rng = np.random.default_rng(seed)
    X, y = KINDS[kind](rng)
    intercept, count = bool(seed % 2), 2 + seed % 3 // 2
    weights = rng.choice([1.0, 4.0], ROWS) if seed > 2 else np.ones(ROWS)
    A = np.c_[np.ones((ROWS, int(intercept))), X] * np.sqrt(weights)[:, None]
    least = least_residual(A, y * np.sqrt(weights), ROWS - count)
    fit = OVORegressor(n_outliers=count, n_starts="exhaustive", fit_intercept=intercept)
    assert fit.fit(X, y, weights).proved_optimal_
    assert_allclose(np.sqrt(2 * fit.order_value_), least, rtol=1e-6, atol=1e-9)

    # The sweep must also see a better fit from any worse one, with no help.
    line, data = read_fit(fit, X, y, weights)
    problem, workers = line.problem(data), Workers(rng, 1, 0)
    for size in (1e-4, 1e-2, 1):
        theta = problem.coordinates.from_params(fit.raw_params_)
        theta += rng.normal(0, size, len(theta))
        level = np.sort(abs(problem.residuals(theta)))[-1 - count]
        better = proof.find_better(problem, theta, ROWS - count, workers)
        if not least * (1 + 1e-8) < level < least * (1 + 1e-6):
            assert (better is not None) == (level > least * (1 + 1e-6) + 1e-12)


def test_jobs_change_nothing_and_the_bar_ends_full(monkeypatch, capsys):
    monkeypatch.setattr(proof, "TASK_WORK", 10**5)
    X, y, _ = plane(rows=40, features=3)
    one = OVORegressor(n_starts="exhaustive").fit(X, y)
    two = OVORegressor(n_starts="exhaustive", n_jobs=2, verbose=1).fit(X, y)
    assert_array_equal(one.raw_params_, two.raw_params_)
    assert "100%" in capsys.readouterr().err.split("\r")[-1]


def test_the_path_is_proved_too():
    X, y = KINDS["general"](np.random.default_rng(0))
    path = outlier_path(OVORegressor(n_starts="exhaustive"), X, y, [0, 2, 3])
    least = [least_residual(np.c_[np.ones(ROWS), X], y, p) for p in (9, 7, 6)]
    assert_allclose(np.sqrt(2 * path.order_values), least, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "settings", "is_proved"),
    [
        (20, {}, True),
        (20, {"n_starts": 50}, False),
        (20, {"bounds": (-9, 9)}, True),
        (20, {"bounds": (-9, 0.5)}, False),
        (20, {"model": lambda x, a: a * x[:, 0]}, False),
        (500, {}, False),
        (500, {"n_outliers": 0, "bounds": (-9, 9)}, True),
        (500, {"n_outliers": 0, "tol": 0.5}, False),
        (5000, {"n_outliers": 0, "n_starts": "exhaustive"}, True),
    ],
)
def test_only_a_proof_or_convexity_counts(rows, settings, is_proved):
    X, y, _ = plane(rows)
    assert OVORegressor(**settings).fit(X, y).proved_optimal_ is is_proved


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (20, {"model": lambda x, a: a * x[:, 0]}, "needs the linear model"),
        (20, {"bounds": (2, 9)}, "without bounds"),
        (5000, {}, "too long on 5,000 rows and 3 parameters.*n_starts='auto'"),
    ],
)
def test_refusals(rows, settings, message):
    with pytest.raises(ValueError, match=message):
        OVORegressor(n_starts="exhaustive", **settings).fit(*plane(rows)[:2])


def test_a_path_refuses_before_any_search():
    calls = []

    def line(x, offset, slope):
        calls.append(slope)
        return offset + slope * x

    x = np.arange(30.0)
    with pytest.raises(ValueError, match="needs the linear model"):
        outlier_path(OVORegressor(line, n_starts="exhaustive"), x[:, None], 2 * x)
    assert len(calls) == 1
