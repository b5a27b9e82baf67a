"""Refuse to go on from points at which the order value is not finite."""

import numpy as np

from skovo._numerics import magnitudes
from skovo._problem.problem import Problem
from skovo._problem.ranks import order_statistic
from skovo._typing import Array


def require_finite(problem: Problem, thetas: Array, order: int) -> None:
    """Refuse to go on unless some θ gives ``order`` finite residuals."""
    finite = np.count_nonzero(np.isfinite(problem.residuals(thetas)), axis=1).max()
    if finite < order:
        raise ValueError(
            f"`model` is not finite at any start: at best on {finite} of "
            f"{problem.n_rows} rows. Check that x lies in the model's domain, or give "
            "a `p0` at which it is finite, or `bounds` that keep it so."
        )


def require_squares(problem: Problem, theta: Array, order: int) -> None:
    """Refuse a start at which the order value overflows, or is not defined."""
    residuals = problem.residuals(theta)
    if np.count_nonzero(np.isfinite(residuals**2)) < order:
        require_finite(problem, theta[None], order)
        level = order_statistic(magnitudes(residuals), order)
        raise ValueError(
            f"A residual of {level * problem.unit:g} is too large to square, and "
            "`n_outliers` keeps it in the fit. Trim more rows, or rescale y."
        )
