"""Restate a solution in the user's parameters and rows."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._typing import Array
from skovo.models._forms import Form, as_given


class Estimate(NamedTuple):
    """The parameters, their covariance, and those for which it means less."""

    params: Array
    # How the parameters were brought into their reported form.
    form: Form
    factor: Array
    covariance: Array
    stderr: Array
    is_fixed: Array
    is_open: Array
    at_bound: Array
    at_limit: Array


def reported(task: Task, theta: Array) -> tuple[Array, Form]:
    """Return the parameters, in the model's one form unless the bounds forbid that."""
    coordinates = task.problem.coordinates
    params = coordinates.to_params(theta)
    form = task.traits.form(params)
    turned = form.of(params)
    if np.all((coordinates.lower <= turned) & (turned <= coordinates.upper)):
        return turned, form
    return params, as_given(params)


def estimate_of(task: Task, solution: Solution, is_absolute: bool = False) -> Estimate:
    """Return the parameters and errors, for weights at face value if absolute."""
    coordinates = task.problem.coordinates
    params, form = reported(task, solution.theta)
    is_fixed = coordinates.lower == coordinates.upper
    is_open = form.reorder(solution.uncertainty.is_open)
    is_open[task.open_params] = True
    with np.errstate(all="ignore"):
        factor = form.turn(solution.uncertainty.factor(is_absolute))
        covariance = factor @ factor.T
    covariance[is_fixed | is_open] = covariance[:, is_fixed | is_open] = np.nan
    stderr = np.where(
        is_fixed | is_open, np.nan, np.hypot.reduce(np.abs(factor), axis=1)
    )
    at_bound = ~is_fixed & (
        (params == coordinates.lower) | (params == coordinates.upper)
    )
    at_limit = form.reorder(coordinates.matrix @ solution.at_limit != 0)
    return Estimate(
        params, form, factor, covariance, stderr, is_fixed, is_open, at_bound, at_limit
    )


def solver_result(task: Task, result: OptimizeResult) -> OptimizeResult:
    """Return the solver's result in terms of the parameters and the rows given."""
    problem, coordinates = task.problem, task.problem.coordinates
    restated = OptimizeResult(result)
    restated.x, form = reported(task, result.x)
    restated.active = task.response.positions(result.active)
    sides = np.array([result.lower_multipliers, result.upper_multipliers])
    sides = form.reorder((sides @ coordinates.inverse).T).T
    # Negating a parameter exchanges its two sides.
    sides = np.where(form.matrix.sum(axis=1) < 0, sides[::-1], sides)
    restated.lower_multipliers, restated.upper_multipliers = sides
    restated.optimality = problem.optimality(result)
    return restated
