"""What every stage of a fit needs to know about the model and the data."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from skovo._problem.algebra import blocks
from skovo._problem.sentinels import ordinary_limits
from skovo._problem.split import split_rows
from skovo._solver.subproblem import EPS
from skovo._typing import Array

# A formula and its fit each lose a few bits; this covers both with room to spare.
ROUNDING = 32 * EPS
# Enough rows to tell the size of a typical one.
SIZING_ROWS = 300
# With more rows a parameter than this, an ordinary row has no leverage to speak of.
CROWDED = 2000
# Blocks of outliers along a feature are looked for up to this many features.
MOST_FEATURES_TO_ORDER = 12

Kind = TypeVar("Kind", bound="Problem")


class Coordinates(NamedTuple):
    """The map from the free coordinates θ, in which we fit, to the parameters."""

    offset: Array
    matrix: Array
    inverse: Array
    # The bounds of the parameters.
    lower: Array
    upper: Array

    def to_params(self, theta: Array) -> Array:
        return np.clip(self.offset + theta @ self.matrix.T, self.lower, self.upper)

    def from_params(self, params: Array) -> Array:
        return (params - self.offset) @ self.inverse.T


class Fit(NamedTuple):
    """A least-squares fit to the rows in ``mask``.

    With J the Jacobian on those rows, ``root @ root.T`` is the pseudo-inverse of JᵀJ,
    and the columns of ``null`` are the directions that those rows leave open.
    """

    theta: Array
    mask: Array
    residuals: Array
    jacobian: Array
    root: Array
    null: Array
    rss: float
    converged: bool = True

    @property
    def dof(self) -> int:
        return int(np.count_nonzero(self.mask)) - self.root.shape[1]

    def leverages(self, rows: Array | None = None) -> Array:
        """Return the variance of the fitted value at ``rows``, in units of noise."""
        chosen = np.arange(len(self.mask)) if rows is None else rows
        leverages = np.empty(len(chosen))
        for block in blocks(len(chosen), len(self.root)):
            spread = self.jacobian.take(chosen[block], axis=0) @ self.root
            leverages[block] = np.einsum("ij,ij->i", spread, spread)
        return leverages


class Problem(ABC):
    """Weighted residuals √w (prediction − y) as a function of θ inside a box."""

    is_linear: bool
    coordinates: Coordinates
    lower: Array
    upper: Array
    # y, then √w y, and the relative rounding error with which y was stored.
    y: Array
    target: Array
    resolution: float
    # √w, or None for equal weights.
    root_weights: Array | None
    # One row for each guess at θ; there may be none.
    starts: Array
    # Below 1 if the user has said that the good rows may be a minority.
    clean_share = 1.0
    # The columns of X as given, or none if they can't be told apart.
    inputs: Array
    # The x of a curve in one variable.
    positions: Array | None = None

    @property
    def n_rows(self) -> int:
        return len(self.target)

    @property
    def n_free(self) -> int:
        return len(self.lower)

    @property
    def majority(self) -> int:
        """The order p of the fit that withstands the most outliers."""
        half = (self.n_rows + self.n_free + 1) // 2
        clean = max(round(self.clean_share * self.n_rows), self.n_free + 1)
        return min(half, clean, self.n_rows)

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def is_crowded(self) -> bool:
        return self.n_rows > CROWDED * self.n_free

    @cached_property
    def wild(self) -> Array:
        """The mask of the rows whose x or y is of another magnitude than the rest."""
        values = np.column_stack([self.target, self.features])
        deviations = np.abs(values - np.median(values, axis=0))
        limits = ordinary_limits(np.sort(deviations, axis=0), self.majority)
        wild = (deviations > limits).any(axis=1)
        return wild & (np.count_nonzero(~wild) >= self.majority)

    @cached_property
    def orderings(self) -> Array:
        """The rows in order of each feature, if there are few features."""
        features = self.features
        if features.shape[1] > MOST_FEATURES_TO_ORDER:
            features = features[:, :0]
        return np.argsort(features.T, axis=1, kind="stable")

    @property
    @abstractmethod
    def features(self) -> Array:
        """The columns of X, in any units, as far as they are known."""

    @property
    @abstractmethod
    def remote(self) -> Array:
        """The mask of the rows that lie far out in X."""

    def rare_rows(self) -> Array:
        """Return the rows that may be all there is to decide some parameter."""
        return np.empty(0, dtype=int)

    @cached_property
    def clusters(self) -> Array:
        """Masks of the groups that X alone sets apart; some may be empty."""
        return np.array([self.remote, *split_rows(self.features, self.majority)])

    @abstractmethod
    def residuals(self, theta: Array) -> Array:
        """Return the residuals at θ, or a row of them for each row of θ."""

    @abstractmethod
    def jacobian(self, theta: Array, rows: Array) -> Array:
        """Return the Jacobian of all the residuals, accurate at least on ``rows``."""

    @abstractmethod
    def linearise(self, thetas: Array) -> tuple[Array, Array]:
        """Return the residuals at each θ, and a rough Jacobian for each or for all."""

    @abstractmethod
    def least_squares(self, theta: Array, mask: Array, rough: bool = False) -> Fit:
        """Fit the rows in ``mask``; if ``rough``, only to well within the noise."""

    @abstractmethod
    def subset(self, rows: Array) -> "Problem":
        """Return the problem on some of the rows."""

    @abstractmethod
    def reweighted(self, factors: Array, shift: Array | float = 0.0) -> "Problem":
        """Return the problem whose residuals are ``factors`` × (these + ``shift``)."""

    def within(self, reach: float) -> "Problem":
        """Return the problem inside the model's limits, widened by ``reach``."""
        return self

    def fitted(self, residuals: Array) -> Array:
        """Return the predictions behind these residuals, in the units of y."""
        if self.root_weights is None:
            return self.y + residuals
        return self.y + residuals / self.root_weights

    def inside(self, theta: Array) -> Array:
        """Return θ moved into the box."""
        if not self.is_bounded:
            return theta
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def blank_copy(self: Kind) -> Kind:
        """Return a shallow copy without what was cached about these rows."""
        twin = copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(twin)[name]
        return twin

    def _take_rows(self, rows: Array) -> None:
        self.y, self.target = self.y[rows], self.target[rows]
        self.inputs = self.inputs[rows]
        if self.root_weights is not None:
            self.root_weights = self.root_weights[rows]

    def _reweigh(self, factors: Array, shift: Array | float) -> None:
        roots = 1.0 if self.root_weights is None else self.root_weights
        self.y, self.target = self.y - shift / roots, (self.target - shift) * factors
        self.root_weights = roots * factors

    def polish(self, fit: Fit) -> Fit:
        """Return a rough fit at full accuracy."""
        return self.least_squares(fit.theta, fit.mask)

    def noise(self, theta: Array, jacobian: Array, rows: Array) -> float:
        """Return the size of residual that rounding alone can cause in ``rows``."""
        rows = thin(rows, SIZING_ROWS)
        params = self.coordinates.to_params(theta)
        terms = np.abs(jacobian[rows] @ self.coordinates.inverse) @ np.abs(params)
        largest = terms.max(initial=0.0, where=np.isfinite(terms))
        return float(ROUNDING * (np.abs(self.target[rows]).max() + largest))

    def noise_floor(self, fit: Fit) -> float:
        """Return the least scale that counts as noise rather than as rounding error."""
        rows = np.flatnonzero(fit.mask)
        floor = self.noise(fit.theta, fit.jacobian, rows)
        if self.resolution:
            floor += self.resolution * np.abs(self.target[rows]).max()
        return floor


def thin(rows: Array, count: int) -> Array:
    """Return at most ``count`` evenly spaced entries of ``rows``."""
    return rows[:: -(-len(rows) // count) or 1]


def magnitudes(residuals: Array) -> Array:
    """Return |r|, with NaN ranked last as infinity."""
    sizes = np.abs(residuals)
    return np.fmin(sizes, np.inf, out=sizes)


def order_statistic(sizes: Array, order: int) -> Array:
    """Return the ``order``-th smallest along the last axis, counting from 1."""
    return np.partition(sizes, order - 1, axis=-1)[..., order - 1]


def distinct_best(scores: Array, count: int, margin: Array | float) -> Array:
    """Return where the lowest scores are, but for repeats within ``margin``."""
    ranking = np.argsort(scores, kind="stable")
    fresh = (
        np.diff(scores[ranking], prepend=-np.inf)
        > np.resize(margin, len(scores))[ranking]
    )
    fresh[0] = True
    return ranking[fresh][:count]


def closest_rows(residuals: Array, order: int) -> Array:
    """Return the mask of exactly ``order`` rows that fit best; early rows win ties."""
    sizes = magnitudes(residuals)
    limit = order_statistic(sizes, order)
    mask = sizes <= limit
    if surplus := np.count_nonzero(mask) - order:
        mask[np.flatnonzero(sizes == limit)[-surplus:]] = False
    return mask
