"""Several problems of one built-in curve, evaluated in one call."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from skovo._numerics import zero_non_finite
from skovo._problem.curve import CurveProblem
from skovo._typing import Array


def stacking_key(problem: CurveProblem) -> Hashable:
    """Return what is equal for problems that can be stacked."""
    formula = problem.formula
    curve = formula.function.function if formula.traits.is_built_in else id(problem)
    return curve, problem.n_rows, formula.free.tobytes()


class Stack(NamedTuple):
    """The ``first`` problem gives the curve. Each array has a row for each problem.

    A stack of one serves any number of θ, and may be of any function.
    """

    first: CurveProblem
    target: Array
    # The rounding error of a residual, as a column.
    floors: Array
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
                one.formula.function.x if len(problems) > 1 else (),
                np.ones(one.n_rows) * one.roots * one.formula.gain,
                one.formula.fixed,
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
        curve = self.first.formula.function.function
        return curve(self.x, *self._arguments(thetas)) * self.factors

    def slopes(self, thetas: Array, values: Array, variables: Array) -> Array:
        """Do as `Problem.slopes` does, with one θ for each problem."""
        formula = self.first.formula
        if not self.x.size:
            return self.first.slopes(thetas, values, variables)
        assert formula.jac is not None
        slopes = formula.jac(self.x, *self._arguments(thetas)).swapaxes(1, 2)
        chosen = zero_non_finite(slopes[:, formula.free[variables]])
        return chosen * self.factors[:, None]

    def _arguments(self, thetas: Array) -> Array:
        """Return each parameter with a last axis that broadcasts against x."""
        free = self.first.formula.free
        if len(free) < self.fixed.shape[1]:
            whole = np.zeros((*thetas.shape[:-1], 1)) + self.fixed
            whole[..., free] = thetas
            thetas = whole
        return np.moveaxis(thetas, -1, 0)[..., None]
