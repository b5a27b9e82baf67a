"""Restate a solution in the user's parameters and rows."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._typing import Array


class Errors(NamedTuple):
    """The covariance, and the parameters for which it means less or nothing."""

    factor: Array
    covariance: Array
    stderr: Array
    is_fixed: Array
    is_open: Array
    at_bound: Array
    at_limit: Array


def errors_of(task: Task, solution: Solution, is_absolute: bool = False) -> Errors:
    """Return the errors of the parameters, for weights at face value if absolute."""
    coordinates = task.problem.coordinates
    is_fixed = coordinates.lower == coordinates.upper
    is_open = solution.uncertainty.is_open.copy()
    is_open[task.open_params] = True
    with np.errstate(all="ignore"):
        factor = solution.uncertainty.factor(is_absolute)
        covariance = factor @ factor.T
    covariance[is_fixed | is_open] = covariance[:, is_fixed | is_open] = np.nan
    stderr = np.where(
        is_fixed | is_open, np.nan, np.hypot.reduce(np.abs(factor), axis=1)
    )
    params = coordinates.to_params(solution.theta)
    at_bound = ~is_fixed & (
        (params == coordinates.lower) | (params == coordinates.upper)
    )
    at_limit = coordinates.matrix @ solution.at_limit != 0
    return Errors(factor, covariance, stderr, is_fixed, is_open, at_bound, at_limit)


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
