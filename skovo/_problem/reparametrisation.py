"""The map between the parameters and the coordinates θ in which we fit."""

from typing import NamedTuple

import numpy as np

from skovo._utils.numerics import EPS
from skovo._utils.types import Array, Box
from skovo.models._traits import Anchor


class Reparametrisation(NamedTuple):
    """The parameters are ``offset + matrix @ θ``, with their ``anchors`` moved.

    θ has no entry for a fixed parameter. An anchored parameter is fitted at the data,
    and reported ``distance`` before that: along x, or along log x for a power.
    """

    offset: Array
    matrix: Array
    inverse: Array
    # The bounds of the parameters.
    lower: Array
    upper: Array
    anchors: tuple[Anchor, ...] = ()
    distance: float = 0.0

    @classmethod
    def scaled(cls, origins: Array, units: Array, bounds: Box) -> "Reparametrisation":
        """Return the map whose θ is each free parameter, standardised."""
        is_free = bounds[0] < bounds[1]
        offset = np.where(is_free, origins, bounds[0])
        return cls(
            offset, np.diag(units)[:, is_free], np.diag(1 / units)[is_free], *bounds
        )

    def to_params(self, theta: Array) -> Array:
        params = self._moved(self.offset + theta @ self.matrix.T, self.distance)
        return np.clip(params, self.lower, self.upper)

    def from_params(self, params: Array) -> Array:
        return (self._moved(params, -self.distance) - self.offset) @ self.inverse.T

    def matrix_at(self, theta: Array) -> Array:
        """Return the derivative of the parameters in θ."""
        if not self.anchors:
            return self.matrix
        params = self.offset + theta @ self.matrix.T
        return self._derivative(params, self.distance) @ self.matrix

    def inverse_at(self, theta: Array) -> Array:
        """Return the derivative of θ in the parameters."""
        if not self.anchors:
            return self.inverse
        return self.inverse @ self._derivative(self.to_params(theta), -self.distance)

    def _moved(self, params: Array, distance: float) -> Array:
        moved = np.array(params, dtype=float)
        for kind, position, partner in self.anchors:
            factor, shift, _ = _carry(kind, params[..., partner], distance)
            moved[..., position] = params[..., position] * factor + shift
        return moved

    def _derivative(self, params: Array, distance: float) -> Array:
        derivative, moved = np.eye(len(params)), self._moved(params, distance)
        for anchor in self.anchors:
            kind, position, partner = anchor
            factor, _, slope = _carry(kind, params[partner], distance)
            derivative[position, position] = factor
            size = moved[position] if anchor.is_factor else 1.0
            derivative[position, partner] = size * slope
        return derivative


def _carry(kind: str, partner: Array, distance: float) -> tuple[Array | float, ...]:
    """Return the factor and the shift that move an anchor back by ``distance``.

    The third value is the slope in the partner of the shift, or of the factor's log.
    """
    if kind == "phase":
        shift = -2 * np.pi * distance / partner
        return 1.0, shift, -shift / partner
    if kind == "line":
        return 1.0, -distance * partner, -distance
    slope = distance if kind == "decay" else -distance
    return np.exp(slope * partner), 0.0, slope


def scaled_box(origins: Array, units: Array, bounds: Box) -> Box:
    """Return the bounds in these units, rounded outwards so that one is met exactly."""
    lower, upper = ((side - origins) / units for side in bounds)
    is_rounded = (lower < upper) & ((origins != 0) | (np.frexp(units)[0] != 0.5))
    outwards = 4 * EPS * is_rounded
    return lower * (1 - outwards * np.sign(lower)), upper * (
        1 + outwards * np.sign(upper)
    )
