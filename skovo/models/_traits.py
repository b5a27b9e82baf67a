"""What a `Model` may know of its curve beyond the formula."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from skovo._typing import Array
from skovo.models._forms import Form, as_given

# exp overflows at 709, and an amplitude has to make up for it.
LARGEST_EXPONENT = 600.0


class Role(NamedTuple):
    """The unit of a parameter, as powers of those of x and y, and its origin.

    A curve is linear in the parameters that have the unit of y.
    """

    x_power: int = 0
    y_power: int = 0
    origin: Literal["", "x", "y"] = ""


NUMBER = Role()
LEVEL, HEIGHT = Role(y_power=1, origin="y"), Role(y_power=1)
PLACE, LENGTH, RATE = Role(x_power=1, origin="x"), Role(x_power=1), Role(x_power=-1)


class Anchor(NamedTuple):
    """A parameter that describes the curve at one x, perhaps far from the data.

    The amplitude of a "decay" and a "phase" belong to x = 0, and the factor of a
    "power" to x = 1. The parameter ``partner`` says how it changes with that x: it is
    the rate, the period or the exponent.
    """

    kind: Literal["decay", "phase", "power"]
    position: int
    partner: int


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
    chances_per_x: int = 0
    # Whether the steepness is given as a width, rather than as a rate.
    has_width: bool = False
    # Whether negating it and swapping the plateaus draws the same curve.
    is_mirrored: bool = False


class Traits(NamedTuple):
    """The defaults are those of a function of which nothing is known."""

    roles: tuple[Role, ...] = ()
    anchors: tuple[Anchor, ...] = ()
    # `limits(x, y, reach)` gives the pairs at which undecided parameters stop.
    limits: Callable[[Array, Array, float], Any] | None = None
    parts: CurveParts = CurveParts()
    # The one way to report a curve that several parameter vectors draw.
    form: Callable[[Array], Form] = as_given

    @property
    def is_built_in(self) -> bool:
        """Whether the formula and its Jacobian broadcast, and raise nothing."""
        return bool(self.roles)
