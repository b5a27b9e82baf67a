"""Rough derivatives of a curve at many parameter vectors, by forward differences."""

from collections.abc import Callable

import numpy as np

from skovo._numerics import zero_non_finite
from skovo._typing import Array

# Relative steps, in order of preference. The first is about the root of the rounding
# error; the last suits a time stamp.
STEP_CHOICES = np.array([1e-7, 1e-4, 1e-10, 1e-13])
# A step will do if a third of it gives the same slope to this share.
STEADY_SLOPE = 1e-2
# A step never falls below this share of the size that the starts suggest.
SMALLEST_SIZE = 1e-3


class ForwardDifferences:
    """The steps that suit one function. All problems on that function share them.

    ``typical`` is the size of each variable, and ``precision`` the relative error of
    the function's values.
    """

    def __init__(self, typical: Array, precision: float) -> None:
        self.least_sizes, self.precision = SMALLEST_SIZE * typical, precision
        self.shares = np.full(len(typical), STEP_CHOICES[0])
        self.is_moved = np.eye(len(typical) + 1, len(typical), k=-1, dtype=bool)

    def tune(
        self, predict: Callable[[Array], Array], box: tuple[Array, Array], theta: Array
    ) -> None:
        """Shorten the step of a parameter that is far larger than its own scale."""
        choices, count = STEP_CHOICES.copy(), len(STEP_CHOICES)
        choices[0] = max(choices[0], np.sqrt(self.precision))
        shares = np.concatenate([choices, choices / 3])[:, None]
        thetas, every = np.tile(theta, (2 * count, 1)), np.arange(len(theta))
        slopes = self.slopes(predict, box, thetas, predict(theta)[None], every, shares)
        doubt = np.abs(slopes[:count] - slopes[count:]).sum(axis=2)
        steady = doubt < STEADY_SLOPE * np.abs(slopes[:count]).sum(axis=2)
        self.shares = choices[steady.argmax(axis=0)]

    def slopes(
        self,
        predict: Callable[[Array], Array],
        box: tuple[Array, Array],
        thetas: Array,
        values: Array,
        variables: Array,
        shares: Array | None = None,
    ) -> Array:
        """Return the slopes, of shape (candidates, variables, rows).

        ``values`` are the predictions at ``thetas``, and each step is ``shares`` of
        its variable's size. A slope that is not finite is returned as 0.
        """
        shares = self.shares if shares is None else shares
        points, steps = self._neighbours(box, thetas, shares)
        points = points[:, variables + 1].reshape(-1, thetas.shape[1])
        changes = predict(points).reshape(len(thetas), len(variables), -1)
        changes -= values[:, None]
        return zero_non_finite(changes / steps[:, variables, None])

    def linearise(
        self, predict: Callable[[Array], Array], box: tuple[Array, Array], thetas: Array
    ) -> tuple[Array, Array]:
        """Return the predictions and the slopes in every variable, from one batch."""
        points, steps = self._neighbours(box, thetas, self.shares)
        values = predict(points.reshape(-1, thetas.shape[1]))
        values = values.reshape(*points.shape[:2], -1)
        changes = values[:, 1:] - values[:, :1]
        return values[:, 0], zero_non_finite(changes / steps[:, :, None])

    def _neighbours(
        self, box: tuple[Array, Array], thetas: Array, shares: Array
    ) -> tuple[Array, Array]:
        """Return each θ and a move of it along each variable, and those steps."""
        (lower, upper), sizes = box, np.maximum(np.abs(thetas), self.least_sizes)
        steps = np.where(upper - thetas >= thetas - lower, shares, -shares) * sizes
        there = np.minimum(np.maximum(thetas + steps, lower), upper)
        return np.where(self.is_moved, there[:, None], thetas[:, None]), there - thetas
