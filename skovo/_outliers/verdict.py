"""The outlier test as a whole, and its outcome."""

from typing import NamedTuple

import numpy as np

from skovo._outliers import selection
from skovo._outliers.evidence import Evidence
from skovo._outliers.extension import extend
from skovo._outliers.noise import Shape
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array


class Verdict(NamedTuple):
    """Least squares on the rows that pass, and what the test learned on its way."""

    fit: Fit
    cost: float
    shape: Shape
    # The size of the formula's misfit over that of the noise.
    misfit: float
    # The positions of the rows that passed only on a close call.
    doubtful: Array

    @property
    def is_plain(self) -> bool:
        return self.shape.trend == "constant" and not self.misfit


def judge(
    sample: Problem, problem: Problem, thetas: Array, noise: str, level: float
) -> Verdict:
    """Test the rows of ``problem``, from the robust fits ``thetas`` to a ``sample``."""
    originals, copies = _originals(sample)
    part = sample if len(originals) == sample.n_rows else sample.subset(originals)
    evidence = Evidence(part, thetas[0], noise, level)
    found, doubtful = selection.choose(evidence, thetas)
    if sample is not problem:
        fit, cost = extend(evidence, found, problem)
        return Verdict(fit, cost, found.shape, found.misfit, originals[:0])
    fit = problem.least_squares(found.theta, found.kept[copies], rough=True)
    doubtful = np.flatnonzero(doubtful[copies])
    return Verdict(fit, found.cost, found.shape, found.misfit, doubtful)


def _originals(problem: Problem) -> tuple[Array, Array]:
    """Return the rows to test, and the place among them of every row.

    If y never differs where X is the same, as in a bootstrap sample, then those rows
    are copies. They are no replicates that agree, and count once.
    """
    every = np.arange(problem.n_rows)
    # Rows that differ do so along almost any direction.
    keys = np.sum(problem.inputs * np.cos(np.arange(problem.inputs.shape[1])), axis=1)
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    is_copied = np.array_equal(problem.target[firsts][places], problem.target)
    if is_copied and problem.n_free < len(firsts) < problem.n_rows:
        return firsts, places
    return every, every
