"""How hard to seek the least order value: by a proof, or by an exchange search."""

from functools import partial

import numpy as np

from skovo._optimize import proof
from skovo._optimize.exchange import exchange
from skovo._optimize.residuals import Residuals, levels
from skovo._utils.parallel import Workers
from skovo._utils.types import Array

# An exchange search gains little when it has fewer chains or more variables.
FEWEST_CHAINS, MOST_VARIABLES = 4, 20
# The most chains at the default effort, and in one task.
MOST_CHAINS = 56
# On a path each chain can set a record at any order, so each order has this fraction.
PATH_FRACTION = 0.4
# For linear residuals and for others: rows × chains at the default effort, and the
# passes of a chain over its k slots.
LINEAR_WORK, CURVE_WORK = 4500, 1500
LINEAR_SWEEPS, CURVE_SWEEPS = 5, 7
# Up to this many rows a search can find the global minimum, in at most so many steps.
SMALL_TABLE, MOST_STEPS = 100, 250
# The chains of a curve end after this many passes, and steps, without a gain.
IDLE_SWEEPS, IDLE_STEPS = 4, 17
# The work of a proof that takes about as long as an exchange search, and of one that
# takes seconds. Up to the second, that search is made even where it decides no flag.
CHEAP_PROOF, SHORT_PROOF = 500_000, 10**9


def is_convex(problem: Residuals, order: int) -> bool:
    """Say whether the order value is convex, so that any descent will do."""
    return order == problem.n_rows and problem.is_linear


def has_cheap_proof(problem: Residuals) -> bool:
    """Say whether a proof is the quickest way to the global minimum."""
    is_provable = problem.is_linear and not problem.is_bounded
    return (
        is_provable
        and problem.penalty is None
        and proof.work_of(problem) <= CHEAP_PROOF
    )


def require_provable(problem: Residuals, orders: Array) -> None:
    """Refuse a proof that is impossible, or would take too long."""
    remedy = "Use n_starts='auto', or a number such as 1000 for a longer search."
    if not problem.is_linear or problem.is_bounded:
        raise ValueError(
            "n_starts='exhaustive' needs the linear model, without bounds, several "
            f"targets or errors in x. {remedy}"
        )
    if proof.work_of(problem) * int(np.sum(orders < problem.n_rows)) > proof.MOST_WORK:
        raise ValueError(
            f"n_starts='exhaustive' would take too long on {problem.n_rows:,} rows and "
            f"{problem.n_free} parameters. For one count it reaches about 30,000 rows "
            f"with 2 parameters, 1,200 with 3, 200 with 4 and 85 with 5. {remedy}"
        )


def exchanged(
    problem: Residuals,
    candidates: Array,
    orders: Array,
    n_starts: int | None,
    workers: Workers,
    is_decisive: bool,
) -> list[Array]:
    """Return what chains from each order's best candidates find, if worth it."""
    effort = _linear_effort if problem.is_linear else _curve_effort
    usual, steps, patience = effort(problem, len(orders), is_decisive)
    chains = n_starts or min(usual, MOST_CHAINS)
    if len(orders) > 1:
        chains = int(np.ceil(PATH_FRACTION * chains))
    is_idle = chains < FEWEST_CHAINS or problem.n_free > MOST_VARIABLES
    # Under a penalty the optimum lies at no vertex.
    if is_idle or is_convex(problem, orders.min()) or problem.penalty is not None:
        return []
    ranking = np.argsort(levels(problem, candidates, orders), axis=0, kind="stable")
    thetas = candidates[np.resize(ranking, (chains, len(orders))).T]
    parts = np.array_split(thetas, -(-chains // MOST_CHAINS), axis=1)
    return workers.map(
        [partial(exchange, problem, one, orders, steps, patience) for one in parts]
    )


def _linear_effort(
    problem: Residuals, n_orders: int, is_decisive: bool
) -> tuple[int, int, int]:
    """Return the usual chains, their most steps, and how many may gain nothing."""
    is_small, steps = problem.n_rows <= SMALL_TABLE, LINEAR_SWEEPS * problem.n_free
    if is_small and n_orders == 1:
        # Local minima multiply with the variables.
        steps = max(steps, min(2 ** (problem.n_free + 1), MOST_STEPS))
    is_made = is_decisive or (is_small and proof.work_of(problem) <= SHORT_PROOF)
    return is_made * (LINEAR_WORK // problem.n_rows), steps, steps


def _curve_effort(
    problem: Residuals, n_orders: int, is_decisive: bool
) -> tuple[int, int, int]:
    # On a path, neighbouring orders make up for shorter chains.
    steps = CURVE_SWEEPS * (2 if n_orders == 1 else 1) * problem.n_free
    patience = max(IDLE_SWEEPS * problem.n_free, IDLE_STEPS)
    return is_decisive * (CURVE_WORK // problem.n_rows), steps, patience
