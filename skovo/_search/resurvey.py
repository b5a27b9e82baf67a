"""Search a curve again where the flags suggest that the first search was misled."""

from collections.abc import Iterator

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._problem.problem import Problem, thin
from skovo._problem.split import clump_ends
from skovo._search import curve_search, search
from skovo._search.workers import Workers
from skovo._typing import Array

# Runs of this many flags are a feature if there are this many times too many of them.
RUN_LENGTH, RUN_SURPRISE = 4, 3.0
# Rows of such runs that join a sample: well seen, yet far from a majority.
FOCUS_ROWS = 100
# A clump may have drawn the curve to it if this share of the other rows is flagged.
NEGLECTED = 0.15


def second_looks(
    problem: Problem,
    found: search.Survey,
    flags: Array,
    n_starts: int | None,
    workers: Workers,
) -> Iterator[search.Survey]:
    """Yield a search that sees a narrow feature, and one that ignores a clump."""
    sample = found.sample
    focus = None if sample is problem else _unexplained_runs(problem, flags)
    if focus is not None:
        yield search.survey(problem, n_starts, workers, focus)
    if problem.positions is None or sample.positions is None:
        return
    low, high = clump_ends(sample.positions)
    rest = np.flatnonzero((sample.positions < low) | (sample.positions > high))
    if not 2 * problem.n_free < len(rest) < sample.n_rows:
        return
    inside = (low <= problem.positions) & (problem.positions <= high)
    if flags[inside].mean() < 0.5 and flags[~inside].mean() > NEGLECTED:
        part = sample.subset(rest)
        assert isinstance(part, CurveProblem)
        _, contenders = curve_search.explore(part, n_starts, workers)
        yield found._replace(contenders=contenders)


def _unexplained_runs(problem: Problem, flags: Array) -> Array | None:
    """Return rows from runs of flags too long for chance, if there are such runs.

    They may be a narrow feature of the curve that a random sample all but missed.
    """
    order = problem.orderings[0] if len(problem.orderings) else np.arange(len(flags))
    in_run = np.convolve(flags[order], np.ones(RUN_LENGTH), "same") == RUN_LENGTH
    expected = len(flags) * flags.mean() ** RUN_LENGTH
    if np.count_nonzero(in_run) <= RUN_SURPRISE * (expected + 1):
        return None
    return thin(order[np.convolve(in_run, np.ones(RUN_LENGTH), "same") > 0], FOCUS_ROWS)
