"""The outlier test as a whole, and its outcome."""

from typing import NamedTuple

import numpy as np

from skovo._outliers import selection
from skovo._outliers.evidence import Evidence, Hypothesis
from skovo._outliers.extension import extend
from skovo._outliers.noise import Shape
from skovo._problem.problem import Fit, Problem
from skovo._typing import Array

# Fits whose sums of squares differ by this many variances draw the same curve.
SAME_CURVE = 0.05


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
    if not problem.is_linear:
        start = part.starts[0] if len(part.starts) == 1 else thetas[0]
        found = found._replace(theta=_kin_of(start, part, found))
    if sample is problem:
        fit = problem.least_squares(found.theta, found.kept[copies], rough=True)
        cost, doubtful = found.cost, np.flatnonzero(doubtful[copies])
    else:
        (fit, cost), doubtful = extend(evidence, found, problem), originals[:0]
    # What a full descent removes was no misfit.
    noise_alone = fit.dof * found.scale**2 * found.variance[found.kept].mean()
    misfit = found.misfit if fit.rss > noise_alone else 0.0
    return Verdict(fit, cost, found.shape, misfit, doubtful)


def _kin_of(start: Array, problem: Problem, found: Hypothesis) -> Array:
    """Return the fit that ``start`` leads to if it is as good, or else that found.

    Swapped peaks or a flipped sign give the same curve, and users expect the one that
    their start points to.
    """
    is_near = np.allclose(start, found.theta, rtol=0.3, atol=0.0)
    if is_near or not np.isfinite(problem.residuals(start)[found.kept]).all():
        return found.theta
    own, other = (
        problem.least_squares(theta, found.kept, rough=True)
        for theta in (start, found.theta)
    )
    is_equal = abs(own.rss - other.rss) <= SAME_CURVE * other.rss / max(other.dof, 1)
    return own.theta if is_equal else found.theta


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
