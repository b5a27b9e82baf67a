"""Several problems of one built-in curve, evaluated in one call."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from skovo._problem.curve import BuiltInProblem, CurveProblem
from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array


def stacking_key(problem: CurveProblem) -> Hashable:
    """Return what is equal for problems that can be stacked."""
    is_formula = isinstance(problem, BuiltInProblem)
    curve = problem.function.function if is_formula else id(problem)
    return curve, problem.n_rows, problem.free.tobytes()


class Stack(NamedTuple):
    """The ``first`` problem gives the curve. Each array has a row for each problem.

    A stack of one serves any number of θ, and may be of any function.
    """

    first: CurveProblem
    target: Array
    # The rounding error of a residual, as a column.
    floors: Array
    # The sum of squares at its first start.
    least: Array
    x: Array
    # What multiplies the curve at each x, and its parameters where they are fixed.
    factors: Array
    fixed: Array

    @classmethod
    def of(cls, problems: list[CurveProblem]) -> "Stack":
        rows = [
            (
                one.target,
                [one.least_residual],
                np.sum(one.residuals(one.starts[0]) ** 2),
                one.function.x if len(problems) > 1 else (),
                one.multipliers,
                one.fixed,
            )
            for one in problems
        ]
        return cls(problems[0], *map(np.array, zip(*rows, strict=True)))

    def take(self, rows: Array | slice) -> "Stack":
        if len(self.target) == 1:
            return self
        return Stack(self.first, *(field[rows] for field in self[1:]))

    def predictions(self, thetas: Array) -> Array:
        """Return the values at layers of θ, of shape (layers, problems, variables)."""
        if not self.x.size:
            values = self.first.predictions(thetas.reshape(-1, thetas.shape[-1]))
            return values.reshape(*thetas.shape[:-1], -1)
        curve = self.first.function.function
        return curve(self.x, *self._arguments(thetas)) * self.factors

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        """Do as `Problem.derivatives` does, with one θ for each problem."""
        first = self.first
        if not self.x.size:
            return self.first.derivatives(thetas, values, variables)
        assert first.jac is not None
        derivatives = first.jac(self.x, *self._arguments(thetas)).swapaxes(1, 2)
        chosen = zero_non_finite(derivatives[:, first.free[variables]])
        return chosen * self.factors[:, None]

    def _arguments(self, thetas: Array) -> Array:
        """Return each parameter with a last axis that broadcasts against x."""
        free = self.first.free
        if len(free) < self.fixed.shape[1]:
            whole = np.zeros((*thetas.shape[:-1], 1)) + self.fixed
            whole[..., free] = thetas
            thetas = whole
        return np.moveaxis(thetas, -1, 0)[..., None]
