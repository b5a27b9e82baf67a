"""The outlier test as a whole, and its outcome."""

from typing import NamedTuple

import numpy as np

from skovo._noise.model import NoiseModel
from skovo._optimize.least_squares.fit import SIGNIFICANT, Fit
from skovo._optimize.local import LocalSolver
from skovo._outliers import selection
from skovo._outliers.eligibility import Path
from skovo._outliers.extension import extend
from skovo._outliers.posterior import CandidateSet, Posterior
from skovo._problem.problem import DESCENT_STEPS, Problem
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array


class OutlierTest(NamedTuple):
    """Least squares on the rows that pass, and what the test learned on its way."""

    fit: Fit
    nll: float
    noise: NoiseModel
    # The size of the formula's discrepancy over that of the noise.
    discrepancy: float
    # The positions of the rows that passed only on a close call.
    doubtful: Array
    # The column of X along which rows are neighbours, if there is one.
    axis: int | None
    # False if the search or the test was still changing when its rounds ran out.
    converged: bool
    # The order-value fits that it asked for.
    solved: list[Array]

    @property
    def is_plain(self) -> bool:
        return self.noise.is_even and not self.discrepancy

    @property
    def is_mostly_discrepancy(self) -> bool:
        """Whether the residuals show the formula's faults, more than the noise."""
        return self.discrepancy > 2


def outlier_test(
    sample: Problem,
    problem: Problem,
    thetas: Array,
    solver: LocalSolver,
    noise: str,
    level: float,
    keeps_all: bool,
) -> OutlierTest:
    """Test the rows of ``problem``, from the robust fits ``thetas`` to a ``sample``.

    ``keeps_all`` says that no row will be trimmed. If some fit also has every row
    within its noise, no flags are then tried, and only the noise is learned.
    """
    posterior = Posterior(sample, thetas[0], noise, level)
    path = Path(sample, posterior.data.rounding_error)
    solved = path.solve(thetas, solver)
    found, doubtful, theta, converged = selection.choose(
        posterior, path, thetas, solved, sample is problem, keeps_all and not solved
    )
    start = _plain_start(sample, found._replace(theta=theta), thetas)
    if sample is problem:
        fit = problem.least_squares(start, found.kept)
        nll, doubtful = found.nll, np.flatnonzero(doubtful)
    else:
        fit, nll, is_at_rest = extend(posterior, found, problem, start)
        doubtful, converged = np.arange(0), converged and is_at_rest
    # The discrepancy was estimated about a fit that had not quite converged. It was
    # not real if the converged fit leaves no more than the noise.
    noise_alone = fit.dof * found.noise.scale**2 * found.variance[found.kept].mean()
    discrepancy = found.discrepancy if fit.rss > noise_alone else 0.0
    axis = posterior.discrepancy.column if problem.has_axes else None
    return OutlierTest(
        fit, nll, found.noise, discrepancy, doubtful, axis, converged, solved
    )


def _plain_start(problem: Problem, found: CandidateSet, thetas: Array) -> Array:
    """Return the start of unweighted least squares on the kept rows.

    A discrepancy and uneven noise can favour another basin than least squares does. And
    of fits that draw one curve, as with swapped peaks or a flipped sign, users expect
    the one that their start points to.
    """
    if problem.is_linear or (found.is_plain and len(problem.starts) > 1):
        return found.theta
    given = problem.starts[0] if len(problem.starts) == 1 else thetas[0]
    starts = np.vstack([given, found.theta, *([] if found.is_plain else thetas)])
    weights = np.tile(1.0 * found.kept, (len(starts), 1))
    reached, residuals, _ = problem.weighted_fits(starts, weights, 2 * DESCENT_STEPS)
    sums = nan_last(np.sum(residuals[:, found.kept] ** 2, axis=1))
    # Exact fits differ only by rounding error, which the scale allows for.
    sums = np.maximum(sums, found.noise.scale**2 * found.is_plain)
    variances = sums * np.count_nonzero(found.kept) / sums.min()
    return reached[np.argmax(variances <= variances.min() + SIGNIFICANT)]
