"""The power law."""

import numpy as np
from scipy.special import xlogy

from skovo._utils.types import Array
from skovo.models._guesses import positive, span_of, table
from skovo.models._limits import UNLIMITED, Pair, log_doses, steepest_rate
from skovo.models._model import JacobianColumns, built_in
from skovo.models._traits import HEIGHT, LARGEST_EXPONENT, NUMBER, Anchor, Traits


def power(x: Array, factor: float, exponent: float) -> Array:
    return factor * x**exponent


def _power_jacobian(x: Array, factor: float, exponent: float) -> JacobianColumns:
    raised = x**exponent
    return [raised, factor * xlogy(raised, x)]


def _power_guess(x: Array, y: Array) -> Array:
    if np.median(x) < 0:
        raise ValueError(
            "Most of x is negative, where a power has no real value. Shift x, or "
            "change its sign."
        )
    doses = positive(x)
    changes = np.geomspace(0.2, 40, 20) / span_of(np.log(doses))
    center = np.median(doses)
    limit = LARGEST_EXPONENT / (abs(np.log(center)) + span_of(np.log(doses)))
    exponents = np.clip(np.append(changes, -changes), -limit, limit)
    return table((np.median(y) or 1.0) / center**exponents, exponents)


def _power_limits(x: Array, y: Array, reach: float) -> list[Pair]:
    steepest = steepest_rate(log_doses(x), reach)
    return [UNLIMITED, (-steepest, steepest)]


built_in(
    power,
    _power_jacobian,
    _power_guess,
    Traits(
        roles=(HEIGHT, NUMBER),
        anchors=(Anchor("power", 0, 1),),
        limits=_power_limits,
    ),
)
