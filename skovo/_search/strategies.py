"""How a line and a curve are each searched, and with how much effort."""

from functools import partial
from typing import Any, Protocol

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._problem.linear import LinearProblem
from skovo._problem.problem import Problem
from skovo._search import curve_search, linear_search, proof
from skovo._search.curve_search import Candidates
from skovo._search.workers import Workers
from skovo._typing import Array

# Linear candidates in one task, and rows × candidates at the default effort.
TASK_SIZE, LINEAR_WORK = 64, 40_000
# The best linear fits that the outlier test gets to see, beside the built ones.
LEADERS = 3
# Rows × chains of the walk at the default effort.
LINEAR_WALK, CURVE_WALK = 4500, 1500
# Passes of a chain over its k slots, and the most steps of a longer walk.
LINEAR_SWEEPS, CURVE_SWEEPS, MOST_STEPS = 5, 7, 250
# The walk of a curve ends after this many passes, and steps, without a gain.
IDLE_SWEEPS, IDLE_STEPS = 4, 17
# Up to this many rows a walk can find the global minimum.
FEW_ROWS = 100
# The work of a proof that takes about as long as a walk, and of one that takes seconds.
# Up to the second, a walk is cheap enough to make even where it decides no flag.
CHEAP_PROOF, SHORT_PROOF = 500_000, 10**9


class Strategy(Protocol):
    """What the search asks of each kind of problem."""

    # Rows searched. They place a fit well within the noise, and all rows finish it.
    sample_size: int

    def candidates(
        self, sample: Any, n_starts: int | None, workers: Workers, focus: Array | None
    ) -> Candidates:
        """Search the sample. ``focus`` has values of x at a feature missed before."""

    def chains(self, sample: Any, is_decisive: bool) -> int:
        """Return the default chains of the walk, whose result may not be decisive."""

    def steps(self, sample: Any, n_orders: int) -> tuple[int, int]:
        """Return the most steps of a chain, and how many in a row may gain nothing."""

    def is_quicker_to_prove(self, problem: Any) -> bool:
        """Say whether the optimum can be proved for no more than a walk costs."""


class LinearStrategy:
    sample_size = 1000

    def candidates(
        self,
        sample: LinearProblem,
        n_starts: int | None,
        workers: Workers,
        focus: Array | None,
    ) -> Candidates:
        if n_starts == 1 and len(sample.starts):
            return Candidates(sample.starts, sample.starts)
        built = np.vstack([sample.starts, linear_search.built_starts(sample)])
        if n_starts == 1:
            guess = linear_search.ranked(sample, built)[:1]
            return Candidates(guess, guess)
        count = n_starts or int(np.clip(LINEAR_WORK // sample.n_rows, 8, TASK_SIZE))
        sizes = np.diff([*range(0, count, TASK_SIZE), count])
        tasks = [partial(linear_search.explore, sample, built, size) for size in sizes]
        thetas = np.vstack(workers.map(tasks))
        # The built starts lead each task's fits, and may be right without ranking high.
        own = thetas[: len(built)]
        # On many rows the test sees the random fits only if they are clearly better.
        # Otherwise the seed would decide between sets that score alike.
        is_drawn = sample.n_rows <= FEW_ROWS or linear_search.beats(sample, thetas, own)
        tested = thetas if is_drawn else own
        halves = linear_search.fits_to_halves(sample, tested)
        special = linear_search.ranked(sample, np.vstack([own, halves]))
        leaders = linear_search.ranked(sample, np.vstack([special, tested]))[:LEADERS]
        ranked = linear_search.ranked(sample, np.vstack([special, thetas]))
        return Candidates(ranked, np.vstack([leaders, special]))

    def chains(self, sample: LinearProblem, is_decisive: bool) -> int:
        is_small = sample.n_rows <= FEW_ROWS and proof.work_of(sample) <= SHORT_PROOF
        return LINEAR_WALK // sample.n_rows if is_decisive or is_small else 0

    def steps(self, sample: LinearProblem, n_orders: int) -> tuple[int, int]:
        most = LINEAR_SWEEPS * sample.n_free
        if sample.n_rows <= FEW_ROWS and n_orders == 1:
            # Local minima multiply with the parameters.
            most = max(most, min(2 ** (sample.n_free + 1), MOST_STEPS))
        return most, most

    def is_quicker_to_prove(self, problem: LinearProblem) -> bool:
        is_plain = not problem.is_bounded and problem.penalty is None
        return is_plain and proof.work_of(problem) <= CHEAP_PROOF


class CurveStrategy:
    sample_size = 500

    def candidates(
        self,
        sample: CurveProblem,
        n_starts: int | None,
        workers: Workers,
        focus: Array | None,
    ) -> Candidates:
        return curve_search.explore(sample, n_starts, workers, focus)

    def chains(self, sample: CurveProblem, is_decisive: bool) -> int:
        return CURVE_WALK // sample.n_rows if is_decisive else 0

    def steps(self, sample: CurveProblem, n_orders: int) -> tuple[int, int]:
        # On a path, neighbouring orders make up for shorter chains.
        sweeps = CURVE_SWEEPS * (2 if n_orders == 1 else 1)
        return sweeps * sample.n_free, max(IDLE_SWEEPS * sample.n_free, IDLE_STEPS)

    def is_quicker_to_prove(self, problem: CurveProblem) -> bool:
        return False


STRATEGIES: dict[type, Strategy] = {
    LinearProblem: LinearStrategy(),
    CurveProblem: CurveStrategy(),
}


def strategy_for(problem: Problem) -> Strategy:
    """Return the way to search this kind of problem."""
    return STRATEGIES[type(problem)]
