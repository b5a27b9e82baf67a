"""The checked settings of one fit."""

from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from skovo._optimize.criteria import Criterion, OrderValue
from skovo._optimize.local import LocalSolver
from skovo._optimize.trimmed_sum import concentrated
from skovo._problem.problem import Problem
from skovo._utils.parallel import Workers
from skovo._utils.types import Array


@dataclass(frozen=True)
class Settings:
    """How to fit. ``n_starts`` is None for the default effort."""

    # "auto", a count or a fraction of the rows.
    n_outliers: Any
    solver: LocalSolver
    n_starts: int | None
    refit: bool
    level: float
    noise: str
    workers: Workers
    # Whether the weights are to be taken at face value in the error bars.
    is_absolute: bool = False
    # Whether the user has asked for a proof of the optimum.
    is_exhaustive: bool = False
    # Whether the ridge penalty is still to be chosen.
    chooses_alpha: bool = False
    criterion: type[Criterion] = OrderValue

    def descend(self, problem: Problem, theta: Array, order: int) -> OptimizeResult:
        """Lower the criterion from θ, to a stationary point."""
        if self.criterion is OrderValue:
            return self.solver.solve(problem, theta, order)
        return concentrated(problem, theta, order, self.solver)

    @property
    def variance_kind(self) -> str:
        """The kind of noise for the outlier test, which allows for tails anyway."""
        return "constant" if self.noise == "student" else self.noise
