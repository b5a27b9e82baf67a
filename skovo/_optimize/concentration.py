"""Concentration steps (Rousseeuw and Van Driessen, 2006).

Each step refits θ to the p rows that it fits best. That can only lower the sum of
squares of those rows, and so the trimmed sum.
"""

from collections.abc import Callable

from skovo._optimize.least_squares.batched import Descents
from skovo._optimize.residuals import Residuals
from skovo._utils.numerics import magnitudes
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array


class Refits:
    """Fits that are made anew: ``solve(thetas, weights)`` is weighted least squares."""

    def __init__(
        self, problem: Residuals, solve: Callable[[Array, Array], Array], thetas: Array
    ) -> None:
        self.problem, self.solve, self.thetas = problem, solve, thetas

    def residuals(self) -> Array:
        return self.problem.residuals(self.thetas)

    def refit(self, weights: Array) -> None:
        self.thetas = self.solve(self.thetas, weights)


def concentrate(fits: Refits | Descents, order: int, steps: int) -> Array:
    """Return the θ of each fit after this many steps."""
    for _ in range(steps):
        abs_residuals = magnitudes(fits.residuals())
        fits.refit(
            1.0 * (abs_residuals <= order_statistic(abs_residuals, order)[:, None])
        )
    return fits.thetas
