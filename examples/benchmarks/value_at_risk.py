"""Measure minimize_order_value on long-only, fully invested portfolios.

    python examples/benchmarks/value_at_risk.py [--tiny]

Compares its value at risk with the minimum-CVaR portfolio, the best of many random
portfolios and the optimum that a mixed-integer program proves, then times an
iteration against the number of scenarios.
"""

import argparse
import itertools
import time

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from skovo import minimize_order_value

KINDS = ("independent", "factors", "crashes")


def scenarios(kind, count, assets, seed):
    """Return heavy-tailed losses in per cent, one row a scenario."""
    rng = np.random.default_rng([KINDS.index(kind), count, assets, seed])
    shape = (count, assets)
    if kind == "independent":
        shocks = rng.standard_t(3, shape)
    elif kind == "factors":
        common = rng.normal(size=(count, 3)) @ rng.uniform(-0.2, 0.8, (3, assets))
        turmoil = np.sqrt(4 / rng.chisquare(4, (count, 1)))
        shocks = turmoil * (common + rng.normal(size=shape))
    else:
        crashes = rng.random(shape) < rng.uniform(0.003, 0.03, assets)
        shocks = 0.5 * rng.standard_t(5, shape) + crashes * rng.exponential(8, shape)
        shocks -= shocks.mean(axis=0)
    return rng.uniform(1, 3, assets) * (shocks - rng.uniform(0, 0.15, assets))


class Portfolio:
    """One problem, and the ways of solving it. Each returns a value at risk."""

    def __init__(self, losses, level, floored):
        self.losses = losses
        self.count, self.assets = losses.shape
        self.order = round(level * self.count)
        self.means = -losses.mean(axis=0)
        # Every portfolio earns the lowest mean, so that is no floor at all.
        self.floor = np.quantile(self.means, 0.6) if floored else self.means.min() - 1
        self.rows = np.vstack([np.ones(self.assets), self.means])
        self.limits = ([1, self.floor], [1, np.inf])

    def risk(self, weights):
        position = self.order - 1
        return np.partition(weights @ self.losses.T, position)[..., position]

    def solve(self, **settings):
        return minimize_order_value(
            lambda x: self.losses @ x,
            np.full(self.assets, 1 / self.assets),
            self.order,
            jac=lambda x: self.losses,
            bounds=(0, 1),
            constraints=LinearConstraint(self.rows, *self.limits),
            **settings,
        )

    def least_cvar(self):
        """Solve for the weights, a threshold, and each scenario's excess over it."""
        m, n = self.count, self.assets
        excess = sparse.hstack([self.losses, -np.ones((m, 1)), -sparse.eye(m)])
        rows = np.hstack([self.rows, np.zeros((2, m + 1))])
        result = linprog(
            np.r_[np.zeros(n), 1, np.full(m, 1 / (m - self.order))],
            A_ub=sparse.vstack([excess, -rows[1:]]),
            b_ub=np.r_[np.zeros(m), -self.floor],
            A_eq=rows[:1],
            b_eq=[1],
            bounds=[(0, 1)] * n + [(None, None)] + [(0, None)] * m,
        )
        return self.risk(result.x[:n])

    def best_random(self, draws):
        """Try ``draws`` portfolios, uniform among those that reach the floor."""
        rng, best = np.random.default_rng(0), np.inf
        while draws > 0:
            weights = rng.dirichlet(np.ones(self.assets), 2000)
            weights = weights[weights @ self.means >= self.floor][:draws]
            best = self.risk(weights).min(initial=best)
            draws -= len(weights)
        return best

    def proved(self):
        """Solve for the weights, a threshold, and which scenarios may exceed it."""
        m, n = self.count, self.assets
        lowest = np.sort(self.losses.min(axis=1))[self.order - 1]
        reach = np.maximum(self.losses.max(axis=1) - lowest, 0)
        excused = np.r_[np.zeros(n + 1), np.ones(m)]
        below = np.hstack([self.losses, -np.ones((m, 1)), -np.diag(reach)])
        rows = np.hstack([self.rows, np.zeros((2, m + 1))])
        result = milp(
            np.r_[np.zeros(n), 1, np.zeros(m)],
            integrality=excused,
            bounds=Bounds(
                np.r_[np.zeros(n), lowest, np.zeros(m)],
                np.r_[np.ones(n), np.inf, np.ones(m)],
            ),
            constraints=[
                LinearConstraint(below, ub=0),
                LinearConstraint(excused, ub=m - self.order),
                LinearConstraint(rows, *self.limits),
            ],
            options={"mip_rel_gap": 1e-6},
        )
        assert result.success, result.message
        return self.risk(result.x[:n])


def excess(value, reference):
    return 100 * (value - reference) / abs(reference)


def compare_with_rivals(count, sizes, levels, draws, n_starts):
    print(f"Value at risk on {count} scenarios, in % above each rival (worst, median)")
    print(f"assets level     least CVaR  {draws:>6} random      one start  seconds")
    for assets, level in itertools.product(sizes, levels):
        gaps, seconds = [], []
        for kind, floored in itertools.product(KINDS, (False, True)):
            problem = Portfolio(scenarios(kind, count, assets, 0), level, floored)
            began = time.perf_counter()
            value = problem.solve(n_starts=n_starts).fun
            seconds.append(time.perf_counter() - began)
            rivals = problem.least_cvar(), problem.best_random(draws)
            gaps.append(excess(value, np.array([*rivals, problem.solve().fun])))
        cells = "".join(f"{g.max():8.2f}{np.median(g):7.2f}" for g in np.array(gaps).T)
        print(f"{assets:6} {level:5}{cells}{np.median(seconds):9.1f}", flush=True)


def compare_with_optimum(count, shapes, seeds, n_starts):
    print(f"\nAgainst the proved optimum on {count} scenarios")
    print("assets level  within 0.5%  worst gap, %")
    for assets, level in shapes:
        gaps = []
        for seed in range(seeds):
            losses = scenarios(KINDS[seed % len(KINDS)], count, assets, seed)
            problem = Portfolio(losses, level, floored=seed % 2)
            gaps.append(excess(problem.solve(n_starts=n_starts).fun, problem.proved()))
        hits = f"{np.sum(np.array(gaps) <= 0.5)} of {seeds}"
        print(f"{assets:6} {level:5}{hits:>13}{max(gaps):14.2f}", flush=True)


def time_iterations(counts, assets):
    print(f"\nOne descent with {assets} assets at level 0.95 (median of 3 data sets)")
    print("scenarios  iterations  ms an iteration")
    for count in counts:
        runs = []
        for kind in KINDS:
            problem = Portfolio(scenarios(kind, count, assets, 0), 0.95, False)
            began = time.perf_counter()
            nit = problem.solve().nit
            runs.append((nit, 1e3 * (time.perf_counter() - began) / max(nit, 1)))
        nit, each = np.median(runs, axis=0)
        print(f"{count:9}{nit:12.0f}{each:17.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    if parser.parse_args().tiny:
        compare_with_rivals(200, [4], [0.95], draws=2000, n_starts=3)
        compare_with_optimum(30, [(3, 0.9)], seeds=2, n_starts=10)
        time_iterations([200, 400], assets=5)
        return
    compare_with_rivals(2000, [4, 20], [0.95, 0.99], draws=200_000, n_starts=100)
    shapes = [(4, 0.95), (8, 0.9)]
    compare_with_optimum(60, shapes, seeds=20, n_starts=100)
    time_iterations([2500, 10_000, 40_000], assets=50)


if __name__ == "__main__":
    main()
