"""The parts of each built-in curve, by which we tell whether the data show them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skovo._typing import Array
from skovo.models import _formulas as formulas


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


def _decayed(x: Array, params: Array) -> Array:
    exponents = -params[1] * x
    return -np.expm1(exponents - exponents.max())


def _fast_part_decayed(x: Array, params: Array) -> Array:
    return -np.expm1(-params[1] * (x - x.min()))


def _sigmoid(formula: Callable[..., Array], has_width: bool) -> CurveParts:
    return CurveParts(
        lambda x, p: formula(x, 0, 1, *p[2:]),
        (0, 1),
        2,
        3,
        has_width=has_width,
        is_mirrored=True,
    )


def _peak(formula: Callable[..., Array]) -> CurveParts:
    return CurveParts(
        lambda x, p: formula(x, 1, *p[1:3], 0),
        plateaus=(3, None),
        place=1,
        steepness=2,
        points_needed=3,
        chances_per_x=1,
        has_width=True,
    )


hill = _sigmoid(formulas.hill, has_width=False)
logistic = _sigmoid(formulas.logistic, has_width=True)
gaussian, lorentzian = _peak(formulas.gaussian), _peak(formulas.lorentzian)
gompertz = CurveParts(lambda x, p: formulas.gompertz(x, 1, *p[1:]), (None, 0), 1, 2)
michaelis_menten = CurveParts(lambda x, p: x / (p[1] + x), (None, 0), place=1)
exponential = CurveParts(_decayed, (None, 2), steepness=1, points_needed=1)
biexponential = CurveParts(_fast_part_decayed, steepness=1, points_needed=1)
sine = CurveParts(chances_per_x=5)
