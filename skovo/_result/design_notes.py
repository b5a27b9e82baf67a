"""The doubts about a linear model that come from its columns."""

import numpy as np

from skovo._fit.penalty import MOST_DECIDED
from skovo._fit.stages import Solution
from skovo._problem.linear import LinearProblem
from skovo._problem.transformed import LinkedProblem
from skovo._utils.numerics import HALF_DIGITS

# From this many columns, they are nearly redundant if they inflate a variance so much.
FEWEST_COLUMNS, MOST_INFLATION = 2, 1e8
# From this many parameters, a penalty is needed if the variance of the fit exceeds this
# fraction of that of the noise. With fewer, one far row is the usual cause.
MANY_PARAMS, MOST_ERROR = 8, 0.5
# A mean this near the end of its range has a link that is as good as infinite.
SATURATED = 1e-6


def penalty_notes(solution: Solution) -> dict[str, str]:
    """Return ``needs_penalty``, if the fit needs one or a stronger one."""
    problem = solution.problem
    if solution.model.alpha and problem.n_decided > MOST_DECIDED * problem.n_rows:
        return {
            "needs_penalty": "Even under this penalty the fit all but passes through "
            "its rows, so it may hide outliers. A larger alpha would show them."
        }
    if not solution.model.alpha and _needs_penalty(solution):
        return {
            "needs_penalty": "The columns are nearly redundant, or the rows too few "
            "for so many. The fit may then hide outliers, and predict new rows wildly. "
            "Set alpha='auto'."
        }
    return {}


def _needs_penalty(solution: Solution) -> bool:
    """Say whether the design of an unpenalised line is too weak to be trusted."""
    problem, fit = solution.problem, solution.uncertainty.reference
    if not isinstance(problem, LinearProblem) or problem.n_columns < FEWEST_COLUMNS:
        return False
    if problem.inflation > MOST_INFLATION or 2 * problem.n_free > problem.n_rows:
        return True
    if problem.n_free < MANY_PARAMS or problem.has_many_rows:
        return False
    # The variance of each row's prediction by the others, over that of the noise.
    leverages = fit.leverages(np.flatnonzero(fit.mask))
    leverages[leverages > 1 - HALF_DIGITS] = 0.0
    return bool(np.mean(leverages / (1 - leverages)) > MOST_ERROR)


def against_redundancy(solution: Solution) -> str:
    """Return the remedy for parameters that the data leave unidentified."""
    X, slopes = solution.problem.columns.X, solution.problem.unidentified[1:]
    if (
        0 in solution.problem.unidentified
        and len(solution.model.names) == X.shape[1] + 1
    ):
        is_constant = np.ptp(X[:, slopes - 1], axis=0) == 0
        if is_constant.any():
            name = solution.model.names[slopes[is_constant.argmax()]]
            return (
                f"The column {name} is constant, and so repeats the intercept. Drop "
                "it, or set fit_intercept=False."
            )
    return "Fix a parameter or drop a redundant column."


def separation_notes(solution: Solution) -> dict[str, str]:
    """Return ``separation``, if only rows fitted at 0 or 1 see some direction."""
    problem, kept = solution.problem, solution.inliers
    if not isinstance(problem, LinkedProblem) or problem.penalty is not None:
        return {}
    means = problem.fitted(problem.residuals(solution.theta))
    is_at_end = np.isin(problem.y, [0, problem.link.top])
    is_at_end &= np.abs(means - problem.y) < SATURATED * problem.y[kept].max()
    if not (is_at_end & kept).any():
        return {}
    matrix, rank = problem.inner.matrix, np.linalg.matrix_rank
    if rank(matrix * (kept & ~is_at_end)[:, None]) == rank(matrix[kept]):
        return {}
    return {
        "separation": "The columns predict some rows perfectly, so the likeliest "
        "coefficients are infinite. Don't report them or their errors. Set alpha, or "
        "merge the categories in which y never varies."
    }
