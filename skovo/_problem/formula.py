"""A model's curve on given x, as a function of the coordinates θ.

A built-in formula is evaluated in the frame of the data. A user's function always gets
the user's own x and parameters, and only θ and its values are scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skovo._problem.coordinates import Coordinates
from skovo._problem.frame import Frame, Scaling, power_of_two
from skovo._problem.function import BoundFunction
from skovo._typing import Array, Box
from skovo.models._limits import Size
from skovo.models._traits import LARGEST_EXPONENT, Traits

# Points near the start at which a function shows whether it broadcasts.
PROBES = 6


@dataclass(frozen=True, eq=False)
class Formula:
    """The function, and the way from θ to its arguments and from its values to ours."""

    function: BoundFunction
    jac: Callable[..., Any] | None
    traits: Traits
    frame: Frame
    coordinates: Coordinates
    # The bounds of θ.
    box: Box
    # The function's arguments are these where fixed, and θ × `units` at `free`.
    fixed: Array
    free: Array
    units: Array
    # The factor that brings its values into the frame's unit of y.
    gain: float

    @property
    def linear(self) -> Array | None:
        """The variables in which the curve is linear, if that is known."""
        if not self.traits.is_built_in:
            return None
        return np.flatnonzero([self.traits.roles[j].y_power for j in self.free])

    def arguments(self, theta: Array) -> Array:
        """Return the function's parameters at θ, or at each row of θ."""
        if len(self.fixed) == len(self.free):
            return theta * self.units
        arguments = np.tile(self.fixed, (*theta.shape[:-1], 1))
        arguments[..., self.free] = theta * self.units
        return arguments

    def values(self, theta: Array) -> Array:
        """Return the curve at θ, or a row of values for each row of θ."""
        evaluate = self.function.one if theta.ndim == 1 else self.function.many
        values = evaluate(self.arguments(theta))
        return values if self.gain == 1 else values * self.gain

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives that ``jac`` gives at θ."""
        assert self.jac is not None
        matrix = self.function.derivatives(self.jac, self.arguments(theta))
        return matrix[:, self.free] * (self.units * self.gain)

    def slopes(self, thetas: Array, variables: Array) -> Array:
        """Return a built-in curve's slopes, of shape (θ, variables, rows)."""
        assert self.jac is not None
        stack = self.jac(self.function.x, *self.arguments(thetas).T[:, :, None])
        slopes = stack.swapaxes(1, 2)[:, self.free[variables]]
        return slopes if self.gain == 1 else slopes * self.gain

    def limits(
        self, x: Array, y: Array, reach: float, start: Array, given: Array
    ) -> Box:
        """Return the box narrowed to the model's limits, which yield to a start."""
        assert self.traits.limits is not None
        pairs = self.traits.limits(x, y, reach)
        low, high = np.transpose(pairs)
        for anchor in self.frame.anchors:
            kind, _, partner = anchor
            if anchor.is_factor:
                # Beyond this the parameter would overflow where the user has it.
                span = self.frame.x_unit if kind == "decay" else 1.0
                most = reach * LARGEST_EXPONENT / (abs(self.frame.distance) / span + 1)
                low[partner], high[partner] = (
                    max(low[partner], -most),
                    min(high[partner], most),
                )
        low, high = low[self.free], high[self.free]
        # Swapping the plateaus makes up for a wrong sign, unless bounds forbid it.
        is_open = not np.isfinite(
            [self.coordinates.lower, self.coordinates.upper]
        ).any()
        signs = np.sign(start) * is_open
        is_size = np.array([isinstance(pairs[j], Size) for j in self.free])
        low, high = (
            np.where(is_size & (signs <= 0), -high, low),
            np.where(is_size & (signs < 0), -low, high),
        )
        held = np.where(given, start, np.nan)
        low = np.fmax(np.fmin(low, held), self.box[0])
        high = np.fmin(np.fmax(high, held), self.box[1])
        return np.where(low < high, low, self.box[0]), np.where(
            low < high, high, self.box[1]
        )


def formula_of(
    function: BoundFunction,
    jac: Callable[..., Any] | None,
    traits: Traits,
    frame: Frame,
    bounds: Box,
    start: Array | None,
) -> Formula:
    """Bind a curve to a frame. The parameters ``start`` size a user's function."""
    free = np.flatnonzero(bounds[0] < bounds[1])
    if traits.is_built_in:
        scaling, x = frame.scaling(traits), frame.x(function.x)
        function = replace(function, x=x, numbers=x)
        fixed, units = scaling.of(bounds[0]), np.ones(len(free))
    else:
        assert start is not None
        sizes = power_of_two(np.where(start == 0, 1.0, np.abs(start)))
        scaling = Scaling(np.zeros(len(start)), sizes)
        fixed = bounds[0]
        units = sizes[free]
        # Unequal values, lest a neutral start hide how the rows depend on each other.
        shares = 1 / (7.0 + np.add.outer(np.arange(PROBES), np.arange(len(start))))
        probes = np.clip(start + sizes * shares, *bounds)
        function = replace(function, start=start, probes=probes)
    has_unit_of_y = any(role.y_power for role in traits.roles)
    lower, upper = scaling.box(bounds)
    return Formula(
        function,
        jac,
        traits,
        frame,
        scaling.coordinates(bounds, frame),
        (lower[free], upper[free]),
        fixed,
        free,
        units,
        1.0 if has_unit_of_y else 1 / frame.y_unit,
    )
