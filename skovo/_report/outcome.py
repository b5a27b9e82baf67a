"""Restate a solution in the user's parameters and rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._problem.problem import Problem
from skovo._report.spare import spare_amplitudes
from skovo._typing import Array
from skovo.models._forms import Form, as_given


class Parameters(NamedTuple):
    """The parameters, their covariance, and masks of those that need a remark."""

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
    # The amplitudes of the parts of a sum that the data don't need.
    is_spare: Array


def reported(task: Task, theta: Array) -> tuple[Array, Form]:
    """Return the parameters, in the model's one form unless the bounds forbid that."""
    with np.errstate(all="ignore"):
        params = task.problem.coordinates.to_params(theta)
        form = task.traits.form(params)
        turned = form.of(params)
    if np.all((task.bounds[0] <= turned) & (turned <= task.bounds[1])):
        return turned, form
    return params, as_given(params)


def estimate_of(task: Task, solution: Solution) -> Parameters:
    """Return the parameters and errors."""
    coordinates = task.problem.coordinates
    params, form = reported(task, solution.theta)
    _require_representable(task, solution.theta)
    lower, upper = task.given_bounds
    is_fixed = lower == upper
    is_open = form.reorder(solution.uncertainty.is_open)
    is_open[task.open_params] = True
    with np.errstate(all="ignore"):
        factor = form.turn(solution.uncertainty.factor)
        covariance = factor @ factor.T
    covariance[is_open] = covariance[:, is_open] = np.nan
    covariance[is_fixed] = covariance[:, is_fixed] = 0.0
    stderr = np.where(
        is_fixed | is_open, np.nan, np.hypot.reduce(np.abs(factor), axis=1)
    )
    at_bound = ~is_fixed & ((params == lower) | (params == upper))
    at_limit = form.reorder(coordinates.matrix @ solution.at_limit != 0)
    if task.sharing is not None:
        at_limit |= task.sharing.at_limit
    ratios = np.empty(len(params))
    with np.errstate(all="ignore"):
        ratios[form.reorder(np.arange(len(params)))] = params / stderr
        is_spare = form.reorder(spare_amplitudes(task, solution, ratios))
    masks = is_fixed, is_open, at_bound, at_limit, is_spare
    return Parameters(params, form, factor, covariance, stderr, *masks)


def _require_representable(task: Task, theta: Array) -> None:
    """Refuse a fit whose parameters overflow or vanish in the user's units."""
    coordinates = task.problem.coordinates
    with np.errstate(all="ignore"):
        params = coordinates.to_params(theta)
        if (
            np.isfinite(params).all()
            and np.isfinite(coordinates.from_params(params)).all()
        ):
            return
    raise ValueError(
        "The fitted parameters are too large or too small for float64 in these units. "
        "Subtract the first x from all if x has an offset, or rescale x and y."
    )


def noise_of(task: Task, solution: Solution) -> float:
    """Return the deviation of a row of median weight, in the units of y."""
    return solution.uncertainty.noise.scale * (
        task.problem.unit / task.response.median_root_weight()
    )


def squared_units(values: Any, problem: Problem) -> Any:
    """Return values of the size of a squared residual in the user's units."""
    with np.errstate(over="ignore", under="ignore"):
        return np.multiply(values, problem.unit) * problem.unit


def solver_result(task: Task, result: OptimizeResult) -> OptimizeResult:
    """Return the solver's result in terms of the parameters and the rows given."""
    problem, coordinates = task.problem, task.problem.coordinates
    restated = OptimizeResult(result)
    restated.x, form = reported(task, result.x)
    active = task.response.positions(result.active)
    rising = np.argsort(active)
    restated.active, restated.multipliers = active[rising], result.multipliers[rising]
    restated.fun, restated.delta = (
        float(squared_units(result[key], problem)) for key in ("fun", "delta")
    )
    sides = np.array([result.lower_multipliers, result.upper_multipliers])
    with np.errstate(all="ignore"):
        sides = squared_units(sides @ coordinates.inverse_at(result.x), problem)
        restated.optimality = float(squared_units(problem.optimality(result), problem))
    sides = form.reorder(sides.T).T
    # Negating a parameter exchanges its two sides.
    sides = np.where(form.matrix.sum(axis=1) < 0, sides[::-1], sides)
    restated.lower_multipliers, restated.upper_multipliers = sides
    return restated
