"""The base of the problems that are built on another one, with the same variables."""

from functools import cached_property
from typing import Any

import numpy as np

from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import (
    LOOSE,
    LOOSE_ITERATIONS,
    TIGHT_ITERATIONS,
    marquardt,
)
from skovo._problem.edges import with_best_edges
from skovo._problem.layout import Layout
from skovo._problem.problem import Kind, Problem
from skovo._utils.types import Array

# What a wrapper takes over as it is: of the box, and of all else.
OF_THE_BOX = ("lower", "upper", "starts", "edges", "is_near_start")
INHERITED = (
    *("coordinates", "bounds", "columns", "positions", "y", "roots", "y_unit"),
    *("resolution", "clean_fraction", "penalty", "unidentified"),
)


class Wrapper(Problem):
    """It has the rows and variables of the ``inner`` problem, and other residuals."""

    def __init__(self, inner: Problem) -> None:
        self.inner = inner
        for name in (*OF_THE_BOX, *INHERITED):
            setattr(self, name, getattr(inner, name))

    @property
    def has_axes(self) -> bool:
        return self.inner.has_axes

    @property
    def n_decided(self) -> int:
        return self.inner.n_decided

    @cached_property
    def layout(self) -> Layout:
        return self.inner.layout

    def rare_rows(self) -> Array:
        return self.inner.rare_rows()

    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        limit = LOOSE_ITERATIONS if tol >= LOOSE else TIGHT_ITERATIONS
        whole, (used,) = self.with_penalty_as_rows(mask[None])
        fit = with_best_edges(
            self, lambda start: marquardt(whole, start, used, tol, limit), theta
        )
        mask, residuals = fit.mask[: len(mask)], fit.residuals[: len(mask)]
        return fit._replace(
            mask=mask,
            residuals=residuals,
            jacobian=fit.jacobian[: len(mask)],
            rss=float(residuals[mask] @ residuals[mask]),
            shrunk=round(float(np.square(self.penalty_rows @ fit.cov_factor).sum())),
        )

    def subset(self: Kind, rows: Array) -> Kind:
        part: Any = self.uncached_copy()
        part._take_rows(rows)
        part.inner = part.inner.subset(rows)
        part.positions = part.inner.positions
        return part

    def within(self, lower: Array, upper: Array) -> Any:
        return self._around(self.inner.within(lower, upper))

    def within_limits(self, reach: float) -> Problem:
        return self._around(self.inner.within_limits(reach))

    def with_clean_fraction(self, fraction: float) -> Any:
        twin = self._around(self.inner.with_clean_fraction(fraction))
        twin.clean_fraction = fraction
        return twin

    def _around(self, inner: Problem) -> "Wrapper":
        """Return the problem in the box of another inner one."""
        if inner is self.inner:
            return self
        twin = self.uncached_copy()
        twin.inner = inner
        for name in OF_THE_BOX:
            setattr(twin, name, getattr(inner, name))
        return twin
