"""How m losses become one number that the largest m − p of them can't spoil.

For squared residuals, the order value gives least quantile of squares, or least median
of squares where p is about m / 2. The trimmed sum gives least trimmed squares. Both
are due to Rousseeuw (1984). Each works along the last axis, where NaN ranks last.
"""

from typing import Any, NamedTuple

import numpy as np

from skovo._utils.arguments import is_auto, require
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array


class OrderValue(NamedTuple):
    """The p-th smallest loss."""

    order: int

    def __call__(self, losses: Array) -> Array:
        return order_statistic(losses, self.order)


class TrimmedSum(NamedTuple):
    """The sum of the p smallest losses."""

    order: int

    def __call__(self, losses: Array) -> Array:
        return np.partition(losses, self.order - 1)[..., : self.order].sum(axis=-1)


Criterion = OrderValue | TrimmedSum
CRITERIA: dict[str, type[Criterion]] = {
    "order_value": OrderValue,
    "trimmed_sum": TrimmedSum,
}


def check_criterion(name: Any, delta: Any, method: Any = None) -> type[Criterion]:
    """Return the criterion of this name, if it has a use for the other arguments."""
    holds = isinstance(name, str) and name in CRITERIA
    require(holds, "criterion", name, " or ".join(map(repr, CRITERIA)))
    if CRITERIA[name] is TrimmedSum:
        remedy = "the default with criterion='trimmed_sum', which has its own descent"
        require(is_auto(delta), "delta", delta, remedy)
        require(method != "first-order", "method", method, remedy)
    return CRITERIA[name]
