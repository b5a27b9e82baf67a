"""Search again where the flags of a curve suggest that the first search was misled."""

from collections.abc import Iterator

import numpy as np

from skovo._fit.starts.curve import curve_candidates
from skovo._fit.starts.search import SearchResult, robust_fits
from skovo._problem.curve import CurveProblem
from skovo._problem.layout import is_geometric
from skovo._problem.leverage import clump_ends
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._utils.parallel import Workers
from skovo._utils.types import Array

# Runs of this many flags are a feature if there are this many times too many of them.
RUN_LENGTH, RUN_EXCESS = 4, 3.0
# Rows of such runs that join a sample: well seen, yet far from a majority.
FOCUS_ROWS = 100


def further_searches(
    problem: Problem,
    found: SearchResult,
    flags: Array,
    n_starts: int | None,
    workers: Workers,
) -> Iterator[SearchResult]:
    """Yield a search that sees a narrow feature, and one that ignores a clump."""
    sample = found.sample
    if not isinstance(sample, CurveProblem):
        return
    if sample is not problem and len(focus := _unexplained_runs(problem, flags)):
        yield robust_fits(problem, n_starts, workers, focus)
    if problem.positions is None or sample.positions is None:
        return
    if is_geometric(sample.positions):
        # Dilutions crowd at the low end by design.
        return
    low, high = clump_ends(sample.positions)
    rest = np.flatnonzero((sample.positions < low) | (sample.positions > high))
    if not 2 * problem.n_free < len(rest) < sample.n_rows:
        return
    inside = (low <= problem.positions) & (problem.positions <= high)
    # A clump that is kept may have drawn the curve to it.
    if flags[inside].mean() < 0.5:
        again = curve_candidates(sample.subset(rest), n_starts, workers, None)
        yield found._replace(test_starts=again.test_starts)


def _unexplained_runs(problem: Problem, flags: Array) -> Array:
    """Return rows from runs of flags too long for chance, if there are such runs.

    They may be a narrow feature of the curve that a random sample all but missed.
    """
    order = problem.sequence
    in_run = np.convolve(flags[order], np.ones(RUN_LENGTH), "same") == RUN_LENGTH
    expected = len(flags) * flags.mean() ** RUN_LENGTH
    if np.count_nonzero(in_run) <= RUN_EXCESS * (expected + 1):
        return order[:0]
    rows = order[np.convolve(in_run, np.ones(RUN_LENGTH), "same") > 0]
    return thin(np.sort(rows), FOCUS_ROWS)
