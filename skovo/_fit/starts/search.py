"""The search for robust fits, on a sample of the rows."""

from typing import Any, NamedTuple

import numpy as np

from skovo._fit.starts.curve import curve_candidates
from skovo._fit.starts.linear import linear_candidates, linked_candidates
from skovo._fit.starts.sums import feature_rows, is_sum
from skovo._optimize.concentration import Refits, concentrate
from skovo._optimize.criteria import TrimmedSum
from skovo._optimize.residuals import objective
from skovo._problem.linear import LinearProblem
from skovo._problem.problem import Problem
from skovo._problem.sampling import RARE_ROWS, thin
from skovo._problem.targets import LinearTargets, SeveralTargets
from skovo._problem.transformed import DevianceProblem, LinkedProblem
from skovo._utils.numerics import FEW_ROUNDS
from skovo._utils.parallel import Workers
from skovo._utils.types import Array

# A sample has at least this many rows for each parameter.
SAMPLE_PER_PARAM = 30
# The rows of a line and of a curve that are searched. They place a fit well within the
# noise, and all rows finish it.
LINEAR_SAMPLE, CURVE_SAMPLE = 1000, 500
# The best fits that go on under a named noise.
CONTINUED = 24
# Those that go on with several targets.
JOINT_STARTS = 4


class SearchResult(NamedTuple):
    """The rows searched, their fraction of all, and the robust fits found on them."""

    sample: Problem
    fraction: float
    # Best first.
    candidates: Array
    # The fits from which the outlier test starts.
    test_starts: Array
    converged: bool


def robust_fits(
    problem: Problem, n_starts: int | None, workers: Workers, focus: Array | None = None
) -> SearchResult:
    """Search with the effort ``n_starts``, or the default effort if it is None.

    A sample of the rows includes those in ``focus``.
    """
    if isinstance(problem, LinearProblem):
        sample: Any = _sample(problem, LINEAR_SAMPLE, focus)
        found = linear_candidates(sample, n_starts, workers)
    elif isinstance(problem, LinkedProblem):
        sample = _sample(problem, LINEAR_SAMPLE, focus)
        found = linked_candidates(sample, n_starts, workers)
    else:
        sample, x = _sample(problem, CURVE_SAMPLE, focus), problem.positions
        places = None if focus is None or x is None else x[focus]
        found = curve_candidates(sample, n_starts, workers, places)
    sample.require_finite(found.ranked, sample.majority)
    return SearchResult(sample, sample.n_rows / problem.n_rows, *found)


def joint_fits(
    problem: SeveralTargets, n_starts: int | None, workers: Workers
) -> SearchResult:
    """Search each linear target by itself, or all the values of a function at once."""
    sample: Any = _sample(problem, LINEAR_SAMPLE, None)
    is_linear = isinstance(sample, LinearTargets)
    parts = sample.parts if is_linear else [sample.inner.near_start()]
    found = [robust_fits(part, n_starts, workers) for part in parts]
    count = min(JOINT_STARTS, *(len(one.candidates) for one in found))
    thetas = np.hstack([one.candidates[:count] for one in found])
    converged = all(one.converged for one in found)
    return SearchResult(
        sample, sample.n_rows / problem.n_rows, thetas, thetas, converged
    )


def by_deviance(found: SearchResult, noise: str) -> SearchResult:
    """Return the search with deviance residuals, and its fits concentrated on those."""
    sample, thetas = DevianceProblem(found.sample, noise), found.candidates[:CONTINUED]

    thetas = concentrate(
        Refits(sample, sample.short_fits, thetas), sample.majority, FEW_ROUNDS
    )
    thetas = np.vstack([found.candidates, thetas])
    sums = objective(sample, TrimmedSum(sample.majority), thetas)
    return found._replace(sample=sample, candidates=thetas[np.argsort(sums)])


def _sample(problem: Problem, size: int, focus: Array | None) -> Problem:
    size = max(size, SAMPLE_PER_PARAM * problem.n_free)
    if problem.n_rows <= 1.5 * size:
        return problem
    rows = thin(np.arange(problem.n_rows), size)
    if is_sum(problem):
        rows = np.union1d(rows, feature_rows(problem))
    if focus is None:
        # A narrow peak in one column would be missed, and leave its slope unidentified.
        rare = problem.rare_rows()
        is_seen = len(rare) * size > RARE_ROWS * problem.n_rows
        focus = rare[:0] if is_seen else thin(rare, RARE_ROWS)
    return problem.subset(np.union1d(rows, focus))
