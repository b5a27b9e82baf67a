"""What a `Model` may know of its curve beyond the formula."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from skovo._utils.types import Array

# exp overflows at 709, and an amplitude has to make up for it.
LARGEST_EXPONENT = 600.0


class Role(NamedTuple):
    """The unit of a parameter, as powers of those of x and y, and its origin.

    A curve is linear in the parameters that have the unit of y.
    """

    x_power: int = 0
    y_power: int = 0
    origin: Literal["", "x", "y"] = ""
    is_peak_width: bool = False
    is_edge: bool = False


# A pure number, such as an exponent.
NUMBER = Role()
# A value of y, such as a plateau, and a difference of two, such as an amplitude.
LEVEL, HEIGHT = Role(y_power=1, origin="y"), Role(y_power=1)
# A value of x that moves with its origin; one that only scales with x, such as a width
# or an EC50; and the inverse of that.
PLACE, LENGTH, RATE = Role(x_power=1, origin="x"), Role(x_power=1), Role(x_power=-1)
PEAK_WIDTH = Role(x_power=1, is_peak_width=True)
# A place on which the curve depends only in jumps.
EDGE = PLACE._replace(is_edge=True)
GRADIENT = Role(x_power=-1, y_power=1)


class Anchor(NamedTuple):
    """A parameter that describes the curve at one x, perhaps far from the data.

    The amplitude of a "decay", a "phase" and the offset of a "line" belong to x = 0,
    and the factor of a "power" to x = 1. The parameter ``partner`` says how it changes
    with that x: it is the rate, the period, the slope or the exponent.
    """

    kind: Literal["decay", "phase", "line", "power"]
    position: int
    partner: int

    @property
    def is_factor(self) -> bool:
        """Whether another x multiplies the parameter, rather than adds to it."""
        return self.kind in ("decay", "power")


class CanonicalForm(NamedTuple):
    """The parameters ``matrix @ params + shift``; the matrix swaps and negates."""

    matrix: Array
    shift: Array | float = 0.0

    def of(self, params: Array) -> Array:
        return self.turn(params) + self.shift

    def turn(self, values: Array) -> Array:
        """Return ``matrix @ values``, without letting an infinity spread as NaN."""
        return (self.reorder(values).T * self.matrix.sum(axis=1)).T

    def reorder(self, values: Array) -> Array:
        """Move values that belong to the parameters to their new places."""
        return values[np.abs(self.matrix).argmax(axis=1)]


def as_given(params: Array) -> CanonicalForm:
    return CanonicalForm(np.eye(len(params)))


class CurveParts(NamedTuple):
    """Where a curve does what. The whole numbers are positions of parameters."""

    # `progress(x, params)` runs from 0 at one level of the curve to 1 at the other.
    progress: Callable[[Array, Array], Array] | None = None
    # The parameters that are the plateaus at a progress of 0 and of 1.
    plateaus: tuple[int | None, int | None] = (None, None)
    # The x at which the curve changes, and how abruptly it does.
    place: int | None = None
    steepness: int | None = None
    # Values of x between the levels that it takes to measure the steepness.
    points_needed: int = 2
    # For each value of x, how many ways the curve has to fit a chance pattern.
    comparisons_per_x: int = 0
    # Whether the steepness is given as a width, rather than as a rate.
    has_width: bool = False
    # Whether negating it and swapping the plateaus draws the same curve.
    is_mirrored: bool = False


class InSum(NamedTuple):
    """What helps to find a curve among others."""

    # A wider guess than its own.
    guess: Callable[[Array, Array], Array] | None = None
    # Given its parameters, those of two neighbours that may have passed for one.
    halves: Callable[[Array], Array] | None = None


class Term(NamedTuple):
    """One part of a sum, as the search needs it."""

    # Terms of one kind can stand in for each other.
    kind: Any
    # Where its parameters stand among those of the sum.
    positions: list[int]
    # `guess(x, y)` gives rows of values for them, with NaN where it has none.
    guess: Callable[[Array, Array], Array]
    is_built_in: bool
    # As in `InSum`.
    halves: Callable[[Array], Array] | None


class Traits(NamedTuple):
    """The defaults are those of a function of which nothing is known."""

    roles: tuple[Role, ...] = ()
    anchors: tuple[Anchor, ...] = ()
    # `limits(x, y, reach)` gives the pairs at which unidentified parameters stop.
    limits: Callable[[Array, Array, float], Any] | None = None
    parts: CurveParts = CurveParts()
    # The one way to report a curve that several parameter vectors draw.
    form: Callable[[Array], CanonicalForm] = as_given
    # Given parameters in an unusual form, a start from which the usual may fit as well.
    usual_start: Callable[[Array], Array | None] | None = None
    in_sum: InSum = InSum()
    # The parts, if the curve is itself a sum, and its `Sum.partial_sum`.
    terms: tuple[Term, ...] = ()
    partial_sum: Callable[[Array], Any] | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether the formula and its Jacobian broadcast, and raise nothing."""
        return bool(self.roles)

    @property
    def needs_one_column(self) -> bool:
        return self.is_built_in or any(term.is_built_in for term in self.terms)

    @property
    def takes_any_origin(self) -> bool:
        """Whether its parameters can make up for a shift of x."""
        kinds = {anchor.kind for anchor in self.anchors}
        return bool(kinds - {"power"}) or any(r.origin == "x" for r in self.roles)
