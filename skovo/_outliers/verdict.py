"""The outlier test as a whole, and its outcome."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skovo._least_squares.fit import SIGNIFICANT, Fit
from skovo._noise.model import NoiseModel
from skovo._numerics import nan_last
from skovo._outliers import selection
from skovo._outliers.evidence import ITERATIONS, Evidence, Hypothesis
from skovo._outliers.extension import extend
from skovo._outliers.path import Path
from skovo._problem.batch import weighted_fits
from skovo._problem.problem import Problem
from skovo._typing import Array

# Given a path and some starts, it returns order-value fits.
Solver = Callable[[Path, Array], list[Array]]


class Verdict(NamedTuple):
    """Least squares on the rows that pass, and what the test learned on its way."""

    fit: Fit
    cost: float
    noise: NoiseModel
    # The size of the formula's misfit over that of the noise.
    misfit: float
    # The positions of the rows that passed only on a close call.
    doubtful: Array
    # The column of X along which rows are neighbours, if there is one.
    axis: int | None
    # False if the search or the test was still changing when its rounds ran out.
    is_settled: bool
    # The order-value fits that it asked for.
    solved: list[Array]

    @property
    def is_plain(self) -> bool:
        return self.noise.is_even and not self.misfit

    @property
    def is_mostly_misfit(self) -> bool:
        """Whether the residuals show the formula's faults, more than the noise."""
        return self.misfit > 2


def judge(
    sample: Problem,
    problem: Problem,
    thetas: Array,
    solve: Solver,
    noise: str,
    level: float,
    keeps_all: bool,
) -> Verdict:
    """Test the rows of ``problem``, from the robust fits ``thetas`` to a ``sample``.

    ``keeps_all`` says that no row will be trimmed. If some fit also has every row
    within its noise, no flags are then tried, and only the noise is learned.
    """
    evidence = Evidence(sample, thetas[0], noise, level)
    path = Path(sample, evidence.data.grain)
    solved = solve(path, thetas)
    found, doubtful, theta, is_settled = selection.choose(
        evidence, path, thetas, solved, sample is problem, keeps_all and not solved
    )
    start = _plain_start(sample, found._replace(theta=theta), thetas)
    if sample is problem:
        fit = problem.least_squares(start, found.kept, rough=True)
        cost, doubtful = found.cost, np.flatnonzero(doubtful)
    else:
        fit, cost, is_at_rest = extend(evidence, found, problem, start)
        doubtful, is_settled = np.arange(0), is_settled and is_at_rest
    # The score found its misfit about a rough fit. If the full fit leaves no more than
    # the noise, that misfit was only the roughness.
    noise_alone = fit.dof * found.noise.scale**2 * found.variance[found.kept].mean()
    misfit = found.misfit if fit.rss > noise_alone else 0.0
    axis = evidence.misfit.column if problem.has_axes else None
    return Verdict(fit, cost, found.noise, misfit, doubtful, axis, is_settled, solved)


def _plain_start(problem: Problem, found: Hypothesis, thetas: Array) -> Array:
    """Return the start of unweighted least squares on the kept rows.

    Misfit and uneven noise can favour another basin than least squares does. And of
    fits that draw one curve, as with swapped peaks or a flipped sign, users expect the
    one that their start points to.
    """
    if not problem.has_local_minima or (found.is_plain and len(problem.starts) > 1):
        return found.theta
    given = problem.starts[0] if len(problem.starts) == 1 else thetas[0]
    starts = np.vstack([given, found.theta, *([] if found.is_plain else thetas)])
    weights = np.tile(1.0 * found.kept, (len(starts), 1))
    reached, residuals, _ = weighted_fits(problem, starts, weights, 2 * ITERATIONS)
    sums = nan_last(np.sum(residuals[:, found.kept] ** 2, axis=1))
    # Exact fits differ only by rounding error, which the scale allows for.
    sums = np.maximum(sums, found.noise.scale**2 * found.is_plain)
    variances = sums * np.count_nonzero(found.kept) / sums.min()
    return reached[np.argmax(variances <= variances.min() + SIGNIFICANT)]
