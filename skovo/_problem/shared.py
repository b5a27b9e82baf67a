"""Several groups of rows as one `Problem`: curves that share some parameters."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skovo._optimize.least_squares.differences import Differences
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import LOOSE, LOOSE_ITERATIONS, marquardt
from skovo._problem.data import Data, Inputs
from skovo._problem.edges import with_best_edges
from skovo._problem.function import Bound
from skovo._problem.layout import CurveLayout
from skovo._problem.problem import Problem
from skovo._problem.reparametrisation import Reparametrisation
from skovo._problem.standardisation import Standardisation, power_of_two, unit_of
from skovo._utils.types import Array, Box

# The start is near, so only a flat valley takes more iterations than this.
JOINT_ITERATIONS = 200


class Series(NamedTuple):
    """One group's curve on its rows, in the user's units and parameters."""

    function: Bound
    jac: Callable[..., Any] | None
    data: Data
    # The positions of the parameters that are edges.
    edges: Array

    def jacobian(self, params: Array, box: Box) -> Array:
        if self.jac is not None:
            return self.function.derivatives(self.jac, params)
        values = self.function.one(params)
        differences = Differences(self.function.many, box, edges=self.edges)
        return differences.jacobian(params, values, np.isfinite(values))


class SharedProblem(Problem):
    """The residuals of every series, with θ the joint parameters over their sizes.

    ``params`` has a row of starting values for each series, and ``box`` likewise. Those
    that are marked in ``is_shared`` are equal in all rows, and stand once in θ.
    """

    def __init__(
        self, series: list[Series], params: Array, box: Box, is_shared: Array
    ) -> None:
        self.series = series
        own = np.arange(params.size).reshape(params.shape)
        firsts, places = np.unique(
            np.where(is_shared, own[0], own), return_inverse=True
        )
        # Where each parameter of each series stands among the joint ones.
        self.places = places.reshape(params.shape)
        start, lower, upper = (table.ravel()[firsts] for table in (params, *box))
        self.units = power_of_two(np.abs(start) + (start == 0))
        self.coordinates = Reparametrisation.scaled(
            0 * start, self.units, (lower, upper)
        )
        (self.free,) = np.nonzero(lower < upper)
        lower, upper, theta = (np.array([lower, upper, start]) / self.units)[
            :, self.free
        ]

        counts = [len(one.data.y) for one in series]
        # Taking the series in turn keeps the first rows a fair sample of all.
        fractions = np.concatenate([np.arange(count) / count for count in counts])
        # For each row: its place in the series laid end to end, and its series.
        self.rows = np.argsort(fractions, kind="stable")
        self.groups = np.repeat(np.arange(len(series)), counts)[self.rows]
        y = self.joined([one.data.y for one in series])
        roots = self.joined([one.data.roots for one in series])
        data = Data.in_order(Inputs(None, None, None, len(y)), y, roots)
        data = data._replace(resolution=max(one.data.resolution for one in series))
        super().__init__(data, Standardisation(y_unit=unit_of(y)), (lower, upper))
        self.starts = self.clip(theta[None])
        # A series' own edges are placed when it is fitted by itself.
        edges = np.concatenate([one.edges for one in series])
        shared = self.places[0, edges[is_shared[edges]]]
        self.edges = np.flatnonzero(np.isin(self.free, shared))

    def joined(self, parts: list[Array]) -> Array:
        """Return values that each series has for its rows, in this problem's order."""
        return np.concatenate(parts)[self.rows]

    def split(self, values: Array) -> list[Array]:
        """Undo `joined`."""
        return np.split(
            values[np.argsort(self.rows)], np.bincount(self.groups).cumsum()[:-1]
        )

    def params_of(self, theta: Array) -> Array:
        """Return a row of parameters for each series."""
        joint = self.coordinates.offset.copy()
        joint[self.free] = theta * self.units[self.free]
        return joint[self.places]

    @cached_property
    def layout(self) -> CurveLayout:
        return CurveLayout(self.inputs, self.target, self.majority, self.y)

    def predictions(self, theta: Array) -> Array:
        if theta.ndim > 1:
            return np.array([self.predictions(one) for one in theta])
        pairs = zip(self.series, self.params_of(theta), strict=True)
        values = self.joined([one.function.one(params) for one, params in pairs])
        return values / self.y_unit * self.roots

    def jacobian(self, theta: Array, rows: Array) -> Array:
        lower, upper = self.params_of(self.lower), self.params_of(self.upper)
        each = zip(self.series, self.params_of(theta), lower, upper, strict=True)
        blocks = self.joined(
            [one.jacobian(p, (low, high)) for one, p, low, high in each]
        )
        places = self.places[self.groups]
        blocks *= self.units[places] / self.y_unit * self.roots[:, None]
        matrix = np.zeros((self.n_rows, len(self.units)))
        np.put_along_axis(matrix, places, blocks, axis=1)
        return matrix[:, self.free]

    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        limit = LOOSE_ITERATIONS if tol >= LOOSE else JOINT_ITERATIONS
        return with_best_edges(
            self, lambda start: marquardt(self, start, mask, tol, limit), theta
        )

    def subset(self, rows: Array) -> "SharedProblem":
        part = self.uncached_copy()
        part._take_rows(rows)
        part.rows, part.groups = self.rows[rows], self.groups[rows]
        return part
