"""Restate a solution in the user's parameters and rows, and warn of its faults."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.exceptions import ConvergenceWarning

from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._solver.descent import Status
from skovo._typing import Array

# An exact fit with a few bad rows is ordinary. With more, y is probably discrete.
SUSPECT_SHARE, SUSPECT_COUNT = 0.25, 3
# With this share of the inliers at one value, their noise is all but zero too.
TIED_SHARE = 0.75


class Errors(NamedTuple):
    """The covariance, and which parameters have no place in it."""

    factor: Array
    covariance: Array
    stderr: Array
    is_fixed: Array
    is_open: Array


def errors_of(task: Task, solution: Solution, is_absolute: bool = False) -> Errors:
    """Return the errors of the parameters, for weights at face value if absolute."""
    coordinates = task.problem.coordinates
    is_fixed = coordinates.lower == coordinates.upper
    is_open = solution.uncertainty.is_open.copy()
    is_open[task.open_params] = True
    factor = solution.uncertainty.factor(is_absolute)
    with np.errstate(all="ignore"):
        covariance = factor @ factor.T
    covariance[is_fixed | is_open] = covariance[:, is_fixed | is_open] = np.nan
    stderr = np.where(
        is_fixed | is_open, np.nan, np.hypot.reduce(np.abs(factor), axis=1)
    )
    return Errors(factor, covariance, stderr, is_fixed, is_open)


def solver_result(task: Task, result: OptimizeResult) -> OptimizeResult:
    """Return the solver's result in terms of the parameters and the rows given."""
    problem, coordinates = task.problem, task.problem.coordinates
    restated = OptimizeResult(result)
    restated.x = coordinates.to_params(result.x)
    restated.active = task.response.positions(result.active)
    for side in ("lower_multipliers", "upper_multipliers"):
        restated[side] = result[side] @ coordinates.inverse
    if problem.is_linear:
        band = problem.subset(result.active)
        pull = result.multipliers * band.residuals(result.x)
        gradient = pull @ band.jacobian(result.x, result.active)
        remainder = gradient + result.upper_multipliers - result.lower_multipliers
        restated.optimality = float(np.linalg.norm(remainder @ coordinates.inverse))
    return restated


def data_cautions(task: Task, solution: Solution, is_auto: bool) -> list[str]:
    """Return what the user must know before trusting the automatic flags."""
    total, size = task.problem.n_rows, task.problem.n_free
    flagged = total - np.count_nonzero(solution.inliers)
    if is_auto and solution.order == total:
        return [
            f"Too few rows to tell outliers: {total} rows for {size} parameters, so "
            "none is flagged. Add data or use fewer parameters."
        ]
    many = flagged >= SUSPECT_COUNT and flagged > SUSPECT_SHARE * total
    if is_auto and many and (solution.is_exact or _mostly_tied(task, solution)):
        return [
            f"Most rows of the {total - flagged} kept fit exactly, so every other row "
            "looks like an outlier. If y is discrete or often takes one value, set "
            "`n_outliers` to a count."
        ]
    return []


def _mostly_tied(task: Task, solution: Solution) -> bool:
    kept = task.response.y[solution.inliers]
    return bool(np.mean(kept == np.median(kept)) > TIED_SHARE)


def convergence_cautions(solution: Solution) -> list[str]:
    """Return a sentence for each stage that ended short of its goal."""
    cautions = []
    if solution.result.status in (Status.MAX_ITER, Status.NOT_FINITE):
        cautions.append(
            "The solver did not converge, and the best point found is used. "
            + solution.result.message
        )
    if not solution.refit_converged:
        cautions.append(
            "The least-squares refit did not converge, and the best point found is "
            "used. The data may not determine every parameter: fix or bound some."
        )
    return cautions


def warn(task: Task, solution: Solution, is_auto: bool) -> None:
    """Issue the warnings, at the caller of the public function that calls this."""
    for caution in data_cautions(task, solution, is_auto):
        warnings.warn(caution, UserWarning, stacklevel=3)
    for caution in convergence_cautions(solution):
        warnings.warn(caution, ConvergenceWarning, stacklevel=3)
