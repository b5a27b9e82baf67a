"""What the methods ask of a problem whose losses are f_i = ½ (r_i(θ)² + ‖P θ‖²)."""

from typing import Any, Protocol

import numpy as np

from skovo._optimize.criteria import Criterion
from skovo._optimize.least_squares.fit import Fit
from skovo._utils.numerics import magnitudes, nan_last
from skovo._utils.types import Array


class Residuals(Protocol):
    """m residuals of k variables θ in a box. A `Problem` documents each member."""

    lower: Array
    upper: Array
    penalty: Array | None
    is_linear: bool
    # The unit of the residuals, and the map from θ to the user's parameters.
    unit: float
    coordinates: Any

    @property
    def n_rows(self) -> int: ...
    @property
    def n_free(self) -> int: ...
    @property
    def is_bounded(self) -> bool: ...
    def clip(self, theta: Array) -> Array: ...
    def residuals(self, theta: Array) -> Array: ...
    def penalties(self, theta: Array) -> Array: ...
    def jacobian(self, theta: Array, rows: Array) -> Array: ...
    def linearise(self, thetas: Array) -> tuple[Array, Array]: ...
    def subset(self, rows: Array) -> "Residuals": ...
    def least_squares(self, theta: Array, mask: Array, tol: float) -> Fit: ...
    def rare_rows(self) -> Array: ...
    def rounding_error(self, theta: Array, jacobian: Array, rows: Array) -> float: ...
    def require_squares(self, theta: Array, order: int) -> None: ...


def objective(problem: Residuals, criterion: Criterion, thetas: Array) -> Array:
    """Return the criterion of the losses at each θ."""
    squares = problem.residuals(thetas) ** 2 + problem.penalties(thetas)[..., None]
    return nan_last(criterion(squares)) / 2


def levels(problem: Residuals, thetas: Array, orders: Array) -> Array:
    """Return √(2 × order value) at each order (columns) for each θ (rows)."""
    abs_residuals = magnitudes(problem.residuals(thetas))
    if len(orders) == 1:
        abs_residuals.partition(orders[0] - 1, axis=1)
    else:
        abs_residuals.sort(axis=1)
    return np.hypot(
        abs_residuals[:, orders - 1], np.sqrt(problem.penalties(thetas))[:, None]
    )
