"""Several groups of rows as one `Problem`: curves that share some parameters."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skovo._least_squares.accurate import ROUGH_ITERATIONS, marquardt
from skovo._least_squares.algebra import column_lengths
from skovo._least_squares.differences import Differences
from skovo._least_squares.fit import Fit
from skovo._numerics import zero_non_finite
from skovo._problem.frame import Frame, Scaling, power_of_two, unit_of
from skovo._problem.function import BoundFunction
from skovo._problem.layout import CurveLayout
from skovo._problem.observations import Columns, Observations
from skovo._problem.problem import Problem
from skovo._typing import Array, Box

# The start is near, so only a flat valley takes more iterations than this.
ITERATIONS = 200


class Series(NamedTuple):
    """One group's curve on its rows, in the user's units and parameters."""

    function: BoundFunction
    jac: Callable[..., Any] | None
    y: Array
    root_weights: Array
    resolution: float

    def jacobian(self, params: Array, box: Box) -> Array:
        if self.jac is not None:
            return self.function.derivatives(self.jac, params)
        values = self.function.one(params)
        differences = Differences(self.function.many, box)
        return differences.jacobian(params, values, np.isfinite(values))


class SharedProblem(Problem):
    """The residuals of every series, with θ the joint parameters over their sizes.

    ``params`` has a row of starting values for each series, and ``box`` likewise. Those
    that are marked in ``is_shared`` are equal in all rows, and stand once in θ.
    """

    has_local_minima = True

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
        self.scaling = Scaling(0 * start, power_of_two(np.abs(start) + (start == 0)))
        self.coordinates = self.scaling.coordinates((lower, upper), Frame())
        (self.free,) = np.nonzero(lower < upper)
        self.lower, self.upper, theta = (
            self.scaling.of(values)[self.free] for values in (lower, upper, start)
        )
        self.starts = self.clip(theta[None])

        counts = [len(one.y) for one in series]
        # Taking the series in turn keeps the first rows a fair sample of all.
        shares = np.concatenate([np.arange(count) / count for count in counts])
        # For each row: its place in the series laid end to end, and its series.
        self.rows = np.argsort(shares, kind="stable")
        self.groups = np.repeat(np.arange(len(series)), counts)[self.rows]
        y = self.joined([one.y for one in series])
        data = Observations(
            y,
            self.joined([one.root_weights for one in series]),
            max(one.resolution for one in series),
            Columns(np.empty((len(y), 0)), np.arange(len(y))),
        )
        self._observe(data, Frame(y_unit=unit_of(y)))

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
        joint[self.free] = theta * self.scaling.units[self.free]
        return joint[self.places]

    @cached_property
    def layout(self) -> CurveLayout:
        return CurveLayout(self.inputs, self.target, self.majority)

    def predictions(self, theta: Array) -> Array:
        if theta.ndim > 1:
            return np.array([self.predictions(one) for one in theta])
        assert self.root_weights is not None
        pairs = zip(self.series, self.params_of(theta), strict=True)
        values = self.joined([one.function.one(params) for one, params in pairs])
        return values / self.y_unit * self.root_weights

    def jacobian(self, theta: Array, rows: Array) -> Array:
        assert self.root_weights is not None
        lower, upper = self.params_of(self.lower), self.params_of(self.upper)
        each = zip(self.series, self.params_of(theta), lower, upper, strict=True)
        blocks = self.joined(
            [one.jacobian(p, (low, high)) for one, p, low, high in each]
        )
        places = self.places[self.groups]
        blocks *= self.scaling.units[places] / self.y_unit * self.root_weights[:, None]
        matrix = np.zeros((self.n_rows, len(self.scaling.units)))
        np.put_along_axis(matrix, places, blocks, axis=1)
        return matrix[:, self.free]

    def slopes(self, thetas: Array, values: Array, variables: Array) -> Array:
        every = np.arange(self.n_rows)
        slopes = [self.jacobian(theta, every).T[variables] for theta in thetas]
        return zero_non_finite(np.array(slopes))

    def column_sizes(self, fit: Fit) -> Array:
        return column_lengths(np.nan_to_num(fit.jacobian[fit.mask]))

    def least_squares(self, theta: Array, mask: Array, rough: bool = False) -> Fit:
        limit = ROUGH_ITERATIONS if rough else ITERATIONS
        return marquardt(self, theta, mask, rough, limit)

    def subset(self, rows: Array) -> "SharedProblem":
        part = self.uncached_copy()
        part._take_rows(rows)
        part.rows, part.groups = self.rows[rows], self.groups[rows]
        return part
