"""The origins and units in which a problem holds x and y.

An offset such as a time stamp costs every step of a fit its digits, and an extreme unit
overflows in a square. So each is taken out first, wherever the model can absorb it.
"""

from typing import NamedTuple

import numpy as np

from skovo._numerics import EPS
from skovo._problem.coordinates import Coordinates
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._typing import Array, Box
from skovo.models._guesses import bulk, positive, span_of
from skovo.models._traits import LARGEST_EXPONENT, Anchor, Traits

# Values between the inverse of this and this keep their unit.
EXTREME = 2.0**64


class Frame(NamedTuple):
    """A problem holds (x − x_origin) / x_unit and (y − y_origin) / y_unit."""

    x_origin: float = 0.0
    x_unit: float = 1.0
    y_origin: float = 0.0
    y_unit: float = 1.0
    # The parameters that are fitted at the frame's x = 0, or x = 1 for a power.
    anchors: tuple[Anchor, ...] = ()

    @property
    def distance(self) -> float:
        """How far that is from where the user has them, along x or log x."""
        is_power = any(anchor.kind == "power" for anchor in self.anchors)
        return float(np.log(self.x_unit)) if is_power else self.x_origin

    def x(self, x: Array) -> Array:
        return _within_floats(x - self.x_origin, self.x_unit)

    def y(self, y: Array) -> Array:
        return _within_floats(y - self.y_origin, self.y_unit)

    def scaling(self, traits: Traits) -> "Scaling":
        """Return the origins and units of a built-in curve's parameters."""
        origins = {"": 0.0, "x": self.x_origin, "y": self.y_origin}
        x_powers, y_powers, kinds = zip(*traits.roles, strict=True)
        with np.errstate(all="ignore"):
            units = self.x_unit ** np.array(x_powers) * self.y_unit ** np.array(
                y_powers
            )
        return Scaling(np.array([origins[kind] for kind in kinds]), units)


class Scaling(NamedTuple):
    """Each parameter is its origin plus its unit times a scaled value."""

    origins: Array
    units: Array

    def of(self, params: Array) -> Array:
        """Return the scaled values."""
        return (params - self.origins) / self.units

    def box(self, bounds: Box) -> Box:
        """Return the scaled bounds, rounded outwards so that a bound is met exactly."""
        lower, upper = map(self.of, bounds)
        is_rounded = (lower < upper) & (
            (self.origins != 0) | (np.frexp(self.units)[0] != 0.5)
        )
        outwards = 4 * EPS * is_rounded
        return lower * (1 - outwards * np.sign(lower)), upper * (
            1 + outwards * np.sign(upper)
        )

    def coordinates(self, bounds: Box, frame: Frame) -> Coordinates:
        """Return the coordinates whose θ is the scaled values that are not fixed."""
        is_free = bounds[0] < bounds[1]
        return Coordinates(
            np.where(is_free, self.origins, bounds[0]),
            np.diag(self.units)[:, is_free],
            np.diag(1 / self.units)[is_free],
            *bounds,
            frame.anchors,
            frame.distance,
        )


def unit_of(values: Array) -> float:
    """Return 1, or a power of two near the size of values too extreme to square."""
    sizes = np.abs(thin(values, SHAPE_ROWS))
    size = np.clip(1.0, np.sort(sizes)[len(sizes) // 2], sizes.max())
    return (
        1.0 if not size or 1 / EXTREME < size < EXTREME else float(power_of_two(size))
    )


def power_of_two(sizes: Array | float) -> Array:
    """Return the nearest powers of two, which scale without rounding."""
    return np.exp2(np.minimum(np.round(np.log2(sizes)), 1023))


def origin_of(y: Array) -> float:
    """Return the value nearest 0 in the bulk of y, so small y keep their digits."""
    return float(np.clip(0.0, *bulk(thin(y, SHAPE_ROWS))))


def curve_frame(
    traits: Traits, x: Array | None, y: Array, bounds: Box, may_move: bool = True
) -> Frame:
    """Return the frame of a curve. Only a built-in one is known to absorb anything.

    Its anchored parameters are fitted at the data, if they ``may_move``.
    """
    frame, origins = Frame(y_unit=unit_of(y)), {role.origin for role in traits.roles}
    if x is None or not traits.is_built_in:
        return frame
    if "y" in origins:
        frame = frame._replace(y_origin=origin_of(y))
    levels, kinds = np.unique(thin(x, SHAPE_ROWS)), {a.kind for a in traits.anchors}
    anchors = (
        traits.anchors
        if may_move and all(_can_move(a, bounds) for a in traits.anchors)
        else ()
    )
    if "power" in kinds and not anchors:
        return frame
    if not traits.takes_any_origin:
        unit = np.median(positive(np.abs(levels)))
        return frame._replace(x_unit=float(unit), anchors=anchors)
    span = span_of(levels)
    origin = _first(levels, span) if anchors or not traits.anchors else 0.0
    return frame._replace(
        x_origin=origin, x_unit=float(span), anchors=anchors if origin else ()
    )


def require_representable(traits: Traits, x: Array) -> None:
    """Refuse a decay so far from x = 0 that its amplitude there would overflow."""
    if not any(anchor.kind == "decay" for anchor in traits.anchors):
        return
    levels = np.unique(thin(x, SHAPE_ROWS))
    span = span_of(levels)
    if abs(_first(levels, span)) > LARGEST_EXPONENT * span and len(levels) > 1:
        raise ValueError(
            f"x lies near {np.median(levels):g} but spans only {span:g}, so the "
            "amplitude at x = 0 of an exponential would overflow. Subtract the first "
            "x from all."
        )


def _first(levels: Array, span: float) -> float:
    """Return the least x that is no sentinel."""
    return float(levels[levels >= bulk(levels)[0] - span][0])


def _can_move(anchor: Anchor, bounds: Box) -> bool:
    """Say whether the bounds of an anchored parameter are the same at any x."""
    lower, upper = (side[anchor.position] for side in bounds)
    same = (-np.inf, 0.0, np.inf) if anchor.is_factor else (-np.inf, np.inf)
    return bool(lower < upper and lower in same and upper in same)


def _within_floats(values: Array, unit: float) -> Array:
    """Divide by a unit, without turning a sentinel into infinity."""
    if unit == 1:
        return values
    largest = np.finfo(float).max
    with np.errstate(over="ignore"):
        return np.clip(values / unit, -largest, largest)
