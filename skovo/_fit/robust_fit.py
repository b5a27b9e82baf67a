"""The whole fit: the stages, repeated where the bounds or the penalty need it."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import TypeVar

from skovo._fit.penalty import at_best_penalty
from skovo._fit.reweighting import NAMED
from skovo._fit.settings import Settings
from skovo._fit.stages import Solution, run_stages
from skovo._problem.data import Data
from skovo._problem.design import usual_alpha
from skovo._problem.predictors import Predictor
from skovo._problem.problem import Problem
from skovo._problem.transformed import DevianceProblem
from skovo._utils.types import Array

Found = TypeVar("Found")


def robust_fit(model: Predictor, data: Data, settings: Settings) -> Solution:
    """Return the solution within the model's bounds, at its penalty or the best one."""

    def at_alpha(alpha: float) -> Solution:
        penalised = replace(model, alpha=alpha)
        # With the same seeds each time, the last fit is that of a user who gave alpha.
        how = deepcopy(settings) if settings.chooses_alpha else settings
        solution = within_bounds(
            penalised,
            lambda one: run_stages(one, data, how),
            lambda found: (found.problem, [found.theta, found.raw.x]),
        )
        return solution._replace(model=penalised)

    if not settings.chooses_alpha:
        return at_alpha(model.alpha)
    alpha = usual_alpha(data)
    problem = replace(model, alpha=alpha).relaxed().problem(data)
    if problem.has_link and settings.noise in NAMED:
        problem = DevianceProblem(problem, settings.noise)
    return at_best_penalty(problem, lambda factor: at_alpha(alpha * factor), settings)


def within_bounds(
    model: Predictor,
    run: Callable[[Predictor], Found],
    thetas_of: Callable[[Found], tuple[Problem, list[Array]]],
) -> Found:
    """Run without the user's bounds first, and with them only if some θ breaks them.

    A search takes other paths inside a box, and there is no proof in one. So this is
    the one way to make sure that a bound which the answer meets changes nothing.
    """
    found = run(relaxed := model.relaxed())
    problem, thetas = thetas_of(found)
    if relaxed is model or all(
        model.allows(model.reported(problem, one)[0]) for one in thetas
    ):
        return found
    return run(model)
