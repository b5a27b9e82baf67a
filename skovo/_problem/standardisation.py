"""The origins and units in which a problem holds x and y.

An offset such as a time stamp costs every step of a fit its digits, and an extreme unit
overflows in a square. So each is taken out first, wherever the model can absorb it.
"""

from typing import NamedTuple

import numpy as np

from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._utils.types import Array, Box
from skovo.models._guesses import bulk, positive, span_of
from skovo.models._traits import LARGEST_EXPONENT, Anchor, Traits

# Values between the inverse of this and this keep their unit.
EXTREME = 2.0**64


class Standardisation(NamedTuple):
    """A problem holds (x − x_origin) / x_unit and (y − y_origin) / y_unit."""

    x_origin: float = 0.0
    x_unit: float = 1.0
    y_origin: float = 0.0
    y_unit: float = 1.0
    # The parameters that are fitted at the standardised x = 0, or x = 1 for a power.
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

    def of_params(self, traits: Traits) -> tuple[Array, Array]:
        """Return the origins and units of a built-in curve's parameters."""
        origins = {"": 0.0, "x": self.x_origin, "y": self.y_origin}
        x_powers, y_powers, kinds, *_ = zip(*traits.roles, strict=True)
        units = self.x_unit ** np.array(x_powers) * self.y_unit ** np.array(y_powers)
        return np.array([origins[kind] for kind in kinds]), units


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


def for_built_in(
    traits: Traits, x: Array, y: Array, bounds: Box, may_move: bool
) -> Standardisation:
    """Return that of a built-in curve, which is known to absorb origins and units.

    Its anchored parameters are fitted at the data, if they ``may_move``.
    """
    has_level = any(role.origin == "y" for role in traits.roles)
    of_y = Standardisation(
        y_origin=origin_of(y) if has_level else 0.0, y_unit=unit_of(y)
    )
    levels, kinds = np.unique(thin(x, SHAPE_ROWS)), {a.kind for a in traits.anchors}
    may_move = may_move and all(_can_move(one, bounds) for one in traits.anchors)
    anchors = traits.anchors if may_move else ()
    if "power" in kinds and not anchors:
        return of_y
    if not traits.takes_any_origin:
        unit = np.median(positive(np.abs(levels)))
        return of_y._replace(x_unit=float(unit), anchors=anchors)
    span = span_of(levels)
    origin = _first(levels, span) if anchors or not traits.anchors else 0.0
    return of_y._replace(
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
    return np.clip(values / unit, -largest, largest)
