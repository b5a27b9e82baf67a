"""A built-in curve as a function of θ, for descents that each have their own data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array


@dataclass(frozen=True)
class Formula:
    """A `Curve` that is equal for all problems that can share their descents.

    Its data are x, what multiplies the curve there, and the parameters where they are
    fixed.
    """

    function: Callable[..., Array]
    jac: Callable[..., Array]
    free: tuple[int, ...]
    linear: tuple[int, ...]
    is_surely_linear: bool = True

    def predictions(self, thetas: Array, /, *data: Array) -> Array:
        # Each row of the data serves a layer of θ.
        x, factors, fixed = (one[:, None] if one.ndim > 1 else one for one in data)
        layers = thetas.reshape(*x.shape[:-2], -1, thetas.shape[1])
        values = self.function(x, *self._arguments(layers, fixed)) * factors
        return values.reshape(len(thetas), -1)

    def derivatives(
        self, thetas: Array, values: Array, variables: Array, /, *data: Array
    ) -> Array:
        x, factors, fixed = data
        every = self.jac(x, *self._arguments(thetas, fixed)).swapaxes(1, 2)
        chosen = every[:, np.array(self.free)[variables]]
        return zero_non_finite(chosen) * factors[..., None, :]

    def _arguments(self, thetas: Array, fixed: Array) -> Array:
        """Return each parameter with a last axis that broadcasts against x."""
        if len(self.free) < fixed.shape[-1]:
            whole = np.zeros((*thetas.shape[:-1], 1)) + fixed
            whole[..., list(self.free)] = thetas
            thetas = whole
        return thetas.transpose(-1, *range(thetas.ndim - 1))[..., None]
