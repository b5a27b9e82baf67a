"""Test a built-in curve against a flat line."""

from functools import partial

import numpy as np

from skovo._fit.stages import Solution
from skovo._noise.correlation import generalised_rss
from skovo._noise.estimate import LEAST_DOF
from skovo._problem.adequacy import FlatLine, flat_line
from skovo._problem.predictors import BuiltInCurve
from skovo._result.row_notes import rows_of_full_leverage

# A flagged row counts as noise of this many standard deviations. Wrong flags would
# otherwise leave so little noise that any wiggle is significant.
FLAGGED_SIZE = 3.0


def response_pvalue(solution: Solution) -> float | None:
    """Return a screen's p-value, which discounts one row that a curve rests on."""
    if not isinstance(solution.model, BuiltInCurve):
        return None
    problem, fit = solution.problem, solution.uncertainty.reference
    mask = fit.mask.copy()
    alone = rows_of_full_leverage(problem, solution.fit)
    gaps = np.abs(problem.y[alone] - np.median(problem.y))
    mask[alone[np.argsort(gaps)[-1:]]] = False
    flagged = np.count_nonzero(~fit.mask)
    widening = np.divide(fit.dof + flagged * FLAGGED_SIZE**2, fit.dof + flagged)
    flat = flat_line(problem, fit._replace(mask=mask), solution.uncertainty.roots)
    flat = flat._replace(variance=flat.variance * widening)
    pvalue = flat.pvalue(problem.n_free, fit.dof, solution.comparisons)
    return max(pvalue, pvalue_under_noise(solution))


def pvalue_under_noise(solution: Solution) -> float:
    """Return that of generalised least squares, or 0 if the noise is plain.

    A curve can absorb a drift, or the noisiest rows, and its residuals then understate
    them. So the test has the fewest degrees of freedom that learned noise can leave.
    """
    noise, fit = solution.uncertainty.noise, solution.uncertainty.reference
    if solution.is_weighted or noise.is_plain:
        return 0.0
    problem = solution.problem.subset(np.flatnonzero(fit.mask))
    problem = problem.reweighted(1 / noise.relative_sds(problem, fit.theta))
    rows = np.arange(problem.n_rows)
    roots = problem.roots
    curve = problem.least_squares(fit.theta, np.ones(len(rows), dtype=bool))
    centred = roots * (problem.y - np.average(problem.y, weights=roots**2))
    rss_of = partial(generalised_rss, noise.correlation, problem.columns)
    rss = rss_of(curve.residuals, curve.basis(rows))
    total = rss_of(centred, roots[:, None])
    flat = FlatLine(total - rss, rss / fit.dof, total)
    return flat.pvalue(problem.n_free, LEAST_DOF, solution.comparisons)
