"""Tell from the flags of a curve whether its search should be repeated, and how."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._problem.layout import is_geometric
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._problem.split import clump_ends
from skovo._typing import Array

# Runs of this many flags are a feature if there are this many times too many of them.
RUN_LENGTH, RUN_EXCESS = 4, 3.0
# Rows of such runs that join a sample: well seen, yet far from a majority.
FOCUS_ROWS = 100


class Restart(NamedTuple):
    """Rows that a new sample must include, or else a part of the old one to search."""

    focus: Array | None = None
    part: Problem | None = None


def restarts_for(
    problem: CurveProblem, sample: CurveProblem, flags: Array
) -> Iterator[Restart]:
    """Yield a search that sees a narrow feature, and one that ignores a clump."""
    focus = None if sample is problem else _unexplained_runs(problem, flags)
    if focus is not None:
        yield Restart(focus=focus)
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
        yield Restart(part=sample.subset(rest))


def _unexplained_runs(problem: CurveProblem, flags: Array) -> Array | None:
    """Return rows from runs of flags too long for chance, if there are such runs.

    They may be a narrow feature of the curve that a random sample all but missed.
    """
    order = problem.sequence
    in_run = np.convolve(flags[order], np.ones(RUN_LENGTH), "same") == RUN_LENGTH
    expected = len(flags) * flags.mean() ** RUN_LENGTH
    if np.count_nonzero(in_run) <= RUN_EXCESS * (expected + 1):
        return None
    rows = order[np.convolve(in_run, np.ones(RUN_LENGTH), "same") > 0]
    return thin(np.sort(rows), FOCUS_ROWS)
