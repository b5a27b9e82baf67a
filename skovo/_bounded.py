"""Fit without the user's bounds first, and with them only if they are needed.

A search takes other paths inside a box, and there is no proof in one. So this is the
one way to make sure that a bound which the answer meets changes nothing.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from skovo._fitting import stages
from skovo._fitting.settings import Settings
from skovo._inputs.problems import Task
from skovo._problem.problem import Problem
from skovo._report.outcome import reported
from skovo._typing import Array

Result = TypeVar("Result")


def within_bounds(
    task: Task,
    run: Callable[[Problem], Result],
    thetas_of: Callable[[Result], Iterable[Array]],
) -> tuple[Task, Result]:
    """Return a result whose every θ meets the bounds, and the task that gave it."""
    result = run(task.problem)
    if task.bounded is None:
        return task, result
    (lower, upper) = task.bounds
    found = np.array([reported(task, theta)[0] for theta in thetas_of(result)])
    if np.all((lower <= found) & (found <= upper)):
        return task, result
    task = task.bounded()
    return task, run(task.problem)


def solve(
    task: Task, count: int | None, settings: Settings
) -> tuple[Task, stages.Solution]:
    """Return the solution at one count, and the task that gave it."""
    return within_bounds(
        task,
        lambda problem: stages.fit(problem, count, settings),
        lambda solution: (solution.theta, solution.result.x),
    )
