"""Several targets: a row's residual is the Mahalanobis distance of its errors.

The solver sees one residual for each row, as for any problem. Least squares sees them
all, whitened by the covariance that the problem holds.
"""

from abc import abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import LOOSE
from skovo._problem.data import Data
from skovo._problem.layout import LinearLayout
from skovo._problem.linear import LinearProblem
from skovo._problem.predictors import LinearModel, Predictor
from skovo._problem.problem import Problem
from skovo._problem.reparametrisation import Reparametrisation
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._problem.wrapper import Wrapper
from skovo._utils.linalg import RIDGE, unit_rows
from skovo._utils.numerics import FEW_ROUNDS, ROUNDING, SQUARABLE
from skovo._utils.types import Array

# A target is rounded if it has at most this many distinct values for each row.
ROUNDED = 0.5
# The covariance has converged when no whitened entry changes by this much.
SAME_COVARIANCE = 0.02


class SeveralTargets(Wrapper):
    """``observed`` and the errors are weighted, and have a column for each target."""

    has_cheap_residuals = False

    def __init__(
        self, inner: Problem, data: Data, observed: Array, units: Array
    ) -> None:
        """The ``units`` turn a column into √w y, as the user has it."""
        super().__init__(inner)
        self.observed, self.units, self.n_targets = observed, units, len(units)
        self.columns, self.positions = data.columns, None
        self.y, self.roots = data.y[:, 0], data.roots / data.usual_root
        self.target, self.unit, self.y_unit = np.zeros(len(observed)), 1.0, 1.0
        sample, units = thin(data.y, SHAPE_ROWS), units / data.usual_root
        sizes = np.quantile(np.abs(sample), 0.75, axis=0, method="higher")
        self.rounding = (ROUNDING + data.resolution) * np.where(sizes, sizes / units, 1)
        steps = np.array([_step(column) for column in sample.T]) / units
        self.floors = self.rounding**2 + steps**2 / 12
        self.covariance = self.whitening = np.eye(self.n_targets)

    @abstractmethod
    def _errors(self, theta: Array) -> Array:
        """Return the predictions less the observations."""

    @abstractmethod
    def gradients(self, theta: Array, directions: Array) -> Array:
        """Return the gradient of each row's errors along that row's direction."""

    @abstractmethod
    def solve(self, theta: Array, mask: Array, tol: float) -> Fit:
        """Do generalised least squares. The fit's arrays of rows mean nothing."""

    @property
    def fewest_rows(self) -> int:
        # Rows that leave the parameters open anyway lose nothing by a trimming.
        return self.n_decided if self.n_decided < self.n_rows else 1

    @property
    def n_decided(self) -> int:
        """The rows that the parameters take up, each with a value for every target."""
        return -(-self.n_free // self.n_targets)

    @cached_property
    def majority(self) -> int:
        # A covariance needs a row for each target, and is erratic without twice that.
        fewest = self.n_decided + 2 * self.n_targets
        return min(max(super().majority, fewest), self.n_rows)

    @property
    def has_high_leverage(self) -> Array:
        return np.zeros(self.n_rows, dtype=bool)

    @property
    def log_volume(self) -> float:
        """Half the log determinant of the covariance."""
        return -float(np.linalg.slogdet(self.whitening)[1])

    def errors(self, theta: Array) -> Array:
        """Return the predictions less the observations, of a size to be squared."""
        return self._errors(theta).clip(-SQUARABLE, SQUARABLE)

    def predictions(self, theta: Array) -> Array:
        if theta.ndim > 1:
            return np.array([self.predictions(one) for one in theta])
        return np.linalg.norm(self.errors(theta) @ self.whitening, axis=1)

    def jacobian(self, theta: Array, rows: Array) -> Array:
        outwards = unit_rows(self.errors(theta) @ self.whitening)
        return self.gradients(theta, outwards @ self.whitening.T)

    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        fit = self.solve(theta, mask, tol)
        distances, rank = self.residuals(fit.theta), fit.cov_factor.shape[1]
        mask = mask & np.isfinite(distances)
        return fit._replace(
            mask=mask,
            residuals=distances,
            jacobian=self.jacobian(fit.theta, np.flatnonzero(mask)),
            rss=float(distances[mask] @ distances[mask]),
            # Each row gives a degree of freedom to every target.
            shrunk=rank + (-rank // self.n_targets),
        )

    def with_covariance(self, covariance: Array) -> "SeveralTargets":
        """Return the problem whose distances are under this covariance."""
        twin, ridge = copy(self), RIDGE * covariance.diagonal()
        twin.covariance = covariance + np.diag(ridge + self.floors)
        sds = np.sqrt(twin.covariance.diagonal())
        variances, axes = np.linalg.eigh(twin.covariance / sds / sds[:, None])
        twin.whitening = axes / np.sqrt(np.maximum(variances, RIDGE)) / sds[:, None]
        return twin

    def likeliest(
        self, theta: Array, mask: Array, tol: float = LOOSE
    ) -> tuple["SeveralTargets", Fit]:
        """Fit θ and the covariance to some rows, in turn (Box and Draper, 1965)."""
        problem = self
        for _ in range(FEW_ROUNDS + 1):
            fit, whitening = problem.solve(theta, mask, tol), problem.whitening
            theta, errors = fit.theta, self.errors(fit.theta)[mask]
            errors = errors[np.isfinite(errors).all(axis=1)]
            dof = len(errors) - fit.cov_factor.shape[1] / self.n_targets
            problem = self.with_covariance(errors.T @ errors / max(dof, 1))
            change = whitening.T @ problem.covariance @ whitening - np.eye(
                self.n_targets
            )
            if np.abs(change).max() < SAME_COVARIANCE * tol / LOOSE:
                break
        return problem, fit

    def rounding_error(self, theta: Array, jacobian: Array, rows: Array) -> float:
        return float(np.linalg.norm(self.rounding[:, None] * self.whitening))

    def noise_floor(self, theta: Array, jacobian: Array, rows: Array) -> float:
        return self.rounding_error(theta, jacobian, rows)

    def within_limits(self, reach: float) -> Problem:
        return self

    def with_clean_fraction(self, fraction: float) -> Any:
        return Problem.with_clean_fraction(self, fraction)

    def _take_rows(self, rows: Array) -> None:
        super()._take_rows(rows)
        self.observed = self.observed[rows]


class LinearTargets(SeveralTargets):
    """The targets share one design, so each has its own ordinary least squares."""

    layout: LinearLayout

    def __init__(self, parts: list[LinearProblem], data: Data) -> None:
        observed = np.column_stack([one.target for one in parts])
        units = np.array([one.unit for one in parts])
        super().__init__(parts[0], data, observed, units)
        self.parts, each = parts, [one.coordinates for one in parts]
        size, count = len(each[0].offset), len(parts)
        self.coordinates = Reparametrisation(
            np.concatenate([one.offset for one in each]),
            block_diag(*(one.matrix for one in each)),
            block_diag(*(one.inverse for one in each)),
            *np.tile([each[0].lower, each[0].upper], count),
        )
        self.bounds = self.lower, self.upper = (*np.tile(parts[0].box, count),)
        self.starts = np.empty((0, self.n_free))
        starts = size * np.arange(count)[:, None]
        self.unidentified = (starts + parts[0].unidentified).ravel()

    def _errors(self, theta: Array) -> Array:
        return (
            self.parts[0].matrix @ theta.reshape(self.n_targets, -1).T - self.observed
        )

    def gradients(self, theta: Array, directions: Array) -> Array:
        products = directions[:, :, None] * self.parts[0].matrix[:, None]
        return products.reshape(self.n_rows, -1)

    def solve(self, theta: Array, mask: Array, tol: float) -> Fit:
        pairs = zip(self.parts, np.split(theta, self.n_targets), strict=True)
        fits = [part.least_squares(start, mask, tol) for part, start in pairs]
        return fits[0]._replace(
            theta=np.concatenate([one.theta for one in fits]),
            cov_factor=np.kron(self.covariance @ self.whitening, fits[0].cov_factor),
            null=np.kron(np.eye(self.n_targets), fits[0].null),
        )

    @property
    def has_high_leverage(self) -> Array:
        return self.layout.high_leverage | self.layout.clusters[0]

    def column_sizes(self, fit: Fit) -> Array:
        return np.ones(self.n_free)

    def subset(self, rows: Array) -> "LinearTargets":
        part = self.uncached_copy()
        part._take_rows(rows)
        part.parts = _sharing_a_design([one.subset(rows) for one in self.parts])
        part.inner = part.parts[0]
        return part


class FunctionTargets(SeveralTargets):
    """The ``inner`` problem has each row's targets one after another."""

    def _errors(self, theta: Array) -> Array:
        return self.inner.residuals(theta).reshape(self.observed.shape)

    def gradients(self, theta: Array, directions: Array) -> Array:
        matrix = self.inner.jacobian(theta, np.arange(self.inner.n_rows))
        return np.einsum(
            "ij,ijk->ik", directions, matrix.reshape(*directions.shape, -1)
        )

    def solve(self, theta: Array, mask: Array, tol: float) -> Fit:
        whitened = _Whitened(self.inner, self.whitening)
        return whitened.least_squares(theta, mask.repeat(self.n_targets), tol)

    def subset(self, rows: Array) -> "FunctionTargets":
        part = self.uncached_copy()
        part._take_rows(rows)
        part.inner = self.inner.subset(_entries(rows, self.n_targets))
        return part


class _Whitened(Wrapper):
    """The entries of each row, mixed so that they are independent."""

    def __init__(self, inner: Problem, whitening: Array) -> None:
        super().__init__(inner)
        self.whitening, self.target = whitening, np.zeros(inner.n_rows)

    def predictions(self, theta: Array) -> Array:
        errors = self.inner.residuals(theta).reshape(-1, len(self.whitening))
        return (errors @ self.whitening).ravel()

    def jacobian(self, theta: Array, rows: Array) -> Array:
        matrix = self.inner.jacobian(theta, rows)
        by_row = matrix.reshape(-1, len(self.whitening), self.n_free)
        return (self.whitening.T @ by_row).reshape(matrix.shape)


def with_several_targets(model: Predictor, data: Data) -> SeveralTargets:
    """Return the problem of fitting the model to a y with several columns."""
    count = data.y.shape[1]
    if isinstance(model, LinearModel):
        own = slice(len(model.names) // count)
        box = model.bounds[0][own], model.bounds[1][own]
        line = replace(
            model, names=model.names[own], bounds=box, start=model.start[own]
        )
        parts: Any = (line.problem(data._replace(y=column)) for column in data.y.T)
        return LinearTargets(_sharing_a_design(parts), data)
    # In units of its own spread, no target drowns the others in the search.
    sample = thin(data.y, SHAPE_ROWS)
    deviations = np.abs(sample - np.median(sample, axis=0))
    choices = [np.median(deviations, axis=0), deviations.mean(axis=0), np.ones(count)]
    spreads = np.select(np.greater(choices, 0), choices)
    entries = data._replace(
        y=data.y.ravel(),
        roots=np.outer(data.roots, 1 / spreads).ravel(),
        places=_entries(data.places, count),
        width=count,
    )
    inner = model.problem(entries)
    observed = inner.target.reshape(data.y.shape)
    return FunctionTargets(inner, data, observed, inner.unit * spreads)


def _sharing_a_design(parts: Any) -> list[LinearProblem]:
    """Return the problems with one copy of their matrix."""
    found: list[LinearProblem] = []
    for part in parts:
        part.matrix = (found or [part])[0].matrix
        found.append(part)
    return found


def _entries(rows: Array, width: int) -> Array:
    return (width * rows[:, None] + np.arange(width)).ravel()


def _step(y: Array) -> float:
    """Return the step to which y seems to be rounded, or 0."""
    levels, counts = np.unique(y, return_counts=True)
    levels = levels[counts > 1]
    is_rounded = len(levels) > 1 and len(counts) <= ROUNDED * len(y)
    return float(np.diff(levels).min()) if is_rounded else 0.0
