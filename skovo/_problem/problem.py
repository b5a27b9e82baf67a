"""What every stage of a fit needs to know about the model and the data."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._optimize.least_squares.batched import Stack, weighted_descents
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import LOOSE, TIGHT
from skovo._problem.categories import (
    FEWEST_VOTERS,
    Factor,
    factors_of,
    levels_of,
    with_majorities,
)
from skovo._problem.data import Columns, Data
from skovo._problem.layout import MOST_FEATURES_TO_ORDER, Layout
from skovo._problem.reparametrisation import Reparametrisation
from skovo._problem.sampling import SIZING_ROWS, lexical_order, thin
from skovo._problem.standardisation import Standardisation, unit_of
from skovo._utils.linalg import column_lengths
from skovo._utils.numerics import EPS, FEW_ROUNDS, ROUNDING, magnitudes, zero_non_finite
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array, Box

# The user's own arithmetic, and storing its result, leave this relative error.
STORED = 4 * EPS
# With more rows a parameter than this, an ordinary row has no leverage to speak of.
MANY_ROWS_PER_PARAM = 2000

# A gain in log-likelihood below this is no evidence for anything.
NO_GAIN = 0.05
# The steps of a descent from a fair start, and those that show whether a start is one.
DESCENT_STEPS, TRIAL_STEPS = 16, 6
Kind = TypeVar("Kind", bound="Problem")


class Problem(ABC):
    """Weighted residuals √w (prediction − y) as a function of θ inside a box.

    Its rows come in the order that `sampling` gives them. It is not changed once it is
    built; its methods return changed copies.
    """

    # Whether the residuals are linear in θ, so that least squares has one minimum.
    is_linear = False
    # Whether it is a generalised linear model, whose penalty adds to the deviance.
    has_link = False
    # Whether a search can afford the residuals and Jacobians of thousands of θ.
    has_cheap_residuals = True
    # Whether the box is only the neighbourhood of the user's start.
    is_near_start = False
    # The variables that a descent should solve for at each point, not step in.
    linear = np.empty(0, dtype=int)
    # Whether that is known from the formula, and not from a few trials.
    is_surely_linear = False
    # The variables on which the predictions depend only in jumps.
    edges = np.empty(0, dtype=int)
    coordinates: Reparametrisation
    # The box. It is that of the user's bounds, or lies inside it.
    lower: Array
    upper: Array
    bounds: Box
    # y and √w in units of their own, which are the user's unless those are extreme.
    y: Array
    roots: Array
    y_unit: float
    # The unit of a weighted residual.
    unit: float
    # √w (y − its origin), and the relative rounding error with which y was stored.
    target: Array
    resolution: float
    # One row for each guess at θ; there may be none.
    starts: Array
    # Below 1 if the user has said that the good rows may be a minority.
    clean_fraction = 1.0
    # The columns of X as given, or none if they can't be told apart.
    columns: Columns
    # The x of a curve in one variable, standardised.
    positions: Array | None = None
    # P, if each row's squared residual carries a ridge penalty ‖P θ‖².
    penalty: Array | None = None
    # A factor of the parameters' covariance, per unit of noise, that θ leaves out.
    unseen: Array | None = None
    # The parameters that X leaves unidentified, whatever y is.
    unidentified = np.empty(0, dtype=int)

    def __init__(self, data: Data, units: Standardisation, bounds: Box) -> None:
        """Take in the rows. The target leaves out the origin of y."""
        self.columns, self.resolution = data.columns, data.resolution
        self.lower, self.upper = self.bounds = bounds
        weight_unit = unit_of(data.roots)
        self.y_unit, self.unit = units.y_unit, units.y_unit * weight_unit
        self.y = units._replace(y_origin=0.0).y(data.y)
        self.roots = data.roots / weight_unit
        self.target = units.y(data.y) * self.roots

    @cached_property
    def inputs(self) -> Array:
        """All of the ``columns``."""
        return self.columns.gathered()

    @cached_property
    def factors(self) -> list[tuple[Factor, Array]]:
        """The categories in X, each with the level of every row."""
        return [
            (factor, levels_of(factor, self.inputs.T.__getitem__))
            for factor in factors_of(self.inputs)
        ]

    @property
    def has_axes(self) -> bool:
        """Whether there are a few columns along which errors may follow each other."""
        is_table = self.is_linear and self.n_columns <= MOST_FEATURES_TO_ORDER
        return is_table or self.positions is not None

    @property
    def n_columns(self) -> int:
        return self.columns.X.shape[1]

    @property
    def n_rows(self) -> int:
        return len(self.target)

    @property
    def n_free(self) -> int:
        return len(self.lower)

    @property
    def n_decided(self) -> int:
        """How many variables the rows decide: under a penalty, fewer than are free."""
        return self.n_free

    @cached_property
    def majority(self) -> int:
        """The order p of the fit that withstands the most outliers."""
        half = (self.n_rows + self.n_decided + 1) // 2
        clean = max(round(self.clean_fraction * self.n_rows), self.n_decided + 1)
        return min(half, clean, self.n_rows)

    @property
    def box(self) -> Box:
        return self.lower, self.upper

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def least_residual(self) -> float:
        """The rounding error of a typical row, before any fit, and never 0."""
        usual = np.median(np.abs(thin(self.target, SIZING_ROWS)))
        return float(ROUNDING * usual + np.finfo(float).tiny ** 0.5)

    @property
    def has_many_rows(self) -> bool:
        return self.n_rows > MANY_ROWS_PER_PARAM * self.n_free

    @cached_property
    @abstractmethod
    def layout(self) -> Layout:
        """Where the rows lie, before any fit."""

    @cached_property
    def sequence(self) -> Array:
        """The rows in an order that keeps neighbours in x together."""
        if not self.n_columns:
            return np.argsort(self.columns.rows)
        return lexical_order(self.inputs.T, self.n_rows)

    @abstractmethod
    def predictions(self, theta: Array) -> Array:
        """Return a new array of √w f at θ, or a row of them for each row of θ."""

    @abstractmethod
    def jacobian(self, theta: Array, rows: Array) -> Array:
        """Return the Jacobian of all the residuals, accurate at least on ``rows``."""

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        """Return approximate derivatives in ``variables``, given the predictions.

        Their shape is (θ, variables, rows), or (variables, rows) if θ doesn't matter.
        """
        every = np.arange(self.n_rows)
        own = [self.jacobian(theta, every).T[variables] for theta in thetas]
        return zero_non_finite(np.array(own))

    @abstractmethod
    def least_squares(self, theta: Array, mask: Array, tol: float = LOOSE) -> Fit:
        """Fit the rows in ``mask``, to within ``tol`` standard errors."""

    @abstractmethod
    def subset(self, rows: Array) -> "Problem":
        """Return the problem on some of the rows."""

    def reweighted(self: Kind, factors: Array, shift: Array | float = 0.0) -> Kind:
        """Return the problem whose residuals are ``factors`` × (these + ``shift``)."""
        twin = self.uncached_copy()
        twin._reweigh(factors, shift)
        return twin

    def residuals(self, theta: Array) -> Array:
        """Return the residuals at θ, or a row of them for each row of θ."""
        residuals = self.predictions(theta)
        residuals -= self.target
        return residuals

    def linearise(self, thetas: Array) -> tuple[Array, Array]:
        """Return the residuals at each θ, and about the Jacobian for each or all."""
        values = self.predictions(thetas)
        derivatives = self.derivatives(thetas, values, np.arange(self.n_free))
        return values - self.target, derivatives.swapaxes(-1, -2)

    @property
    def stack(self) -> Stack:
        """The problem as descents take it."""
        return Stack(self, (), self.target, self.box, self.least_residual)

    def weighted_fits(
        self,
        thetas: Array,
        weights: Array,
        iterations: int,
        held: Array | None = None,
        tol: float = NO_GAIN,
    ) -> tuple[Array, Array, Array]:
        """Lower Σ weight × residual² from each θ.

        ``held`` marks the variables of each θ that stay as they are. A descent ends at
        a step that gains less log-likelihood than ``tol``. Returns the θ reached,
        their residuals, and an approximate Jacobian for each or for all.
        """
        rows = slice(self.n_rows)
        problem, weights = self.with_penalty_as_rows(weights)
        stack = problem.stack if held is None else problem.stack.holding(thetas, held)
        thetas, residuals, derivatives = weighted_descents(
            thetas, stack, weights, iterations=iterations, tol=tol
        )
        return thetas, residuals[:, rows], derivatives[..., rows].swapaxes(-1, -2)

    def short_fits(self, thetas: Array, weights: Array) -> Array:
        """Return the θ of `weighted_fits` after the few steps that a refit needs."""
        return self.weighted_fits(thetas, weights, FEW_ROUNDS)[0]

    def penalties(self, theta: Array) -> Array:
        """Return each row's penalty at θ, or at each row of θ."""
        if self.penalty is None:
            return np.zeros(theta.shape[:-1])
        return np.square(theta @ self.penalty.T).sum(axis=-1)

    @property
    def penalty_rows(self) -> Array:
        """Rows whose target is 0, and whose sum of squares is the whole penalty."""
        if self.penalty is None:
            return np.empty((0, self.n_free))
        return self.penalty * np.sqrt(self.n_rows)

    @property
    def fewest_rows(self) -> int:
        """How many rows a fit needs. A penalty decides whatever they leave open."""
        return self.n_free if self.penalty is None else 1

    def with_majorities(self, kept: Array, residuals: Array, levels: Array) -> Array:
        """Return ``kept``, with at least half of the rows of each of the ``levels``."""
        # A penalty speaks for any level that is too small to take a vote.
        fewest = 0 if self.penalty is None else FEWEST_VOTERS
        return with_majorities(kept, residuals, levels, fewest)

    def with_penalty_as_rows(self, weights: Array) -> tuple["Problem", Array]:
        """Return a problem with no penalty, and weights that give it the same fits."""
        return self, weights

    def with_clean_fraction(self: Kind, fraction: float) -> Kind:
        """Return the problem, given that only this fraction of the rows may be good."""
        twin = self.uncached_copy()
        twin.clean_fraction = fraction
        return twin

    def rows_with_leverage(self) -> Array:
        """Return the rows at which the error of a fit may matter beside the noise."""
        return np.arange(self.n_rows)

    def rare_rows(self) -> Array:
        """Return the rows that may be all there is to decide some parameter."""
        return np.empty(0, dtype=int)

    def recentred(
        self, theta: Array, kept: Array, fit: Fit | None = None
    ) -> Array | None:
        """Return θ with each category that ``kept`` neglects moved to its median.

        ``fit`` is least squares on those rows, if at hand. None means no change.
        """
        return None

    def recentred_at(self, theta: Array, order: int) -> Array | None:
        """Return θ `recentred` for the ``order`` rows that it fits best."""
        return None

    def usual_start(self, theta: Array) -> Array | None:
        """Return a start near θ's curve, if θ is not in the form that users expect."""
        return None

    def column_sizes(self, fit: Fit) -> Array:
        """Return the size of each column of the Jacobian."""
        return column_lengths(np.nan_to_num(fit.jacobian[fit.mask]))

    def profile_sample(self, fit: Fit) -> tuple[Array, Array, Array] | None:
        """Return some x, their rows, and √ of how many of a fit's rows each stands for.

        None means that intervals are to be the estimate ± t standard errors.
        """
        return None

    def optimality(self, result: OptimizeResult) -> float:
        """Return a descent's optimality, in the parameters rather than in θ."""
        return float(result.optimality)

    def within(self: Kind, lower: Array, upper: Array) -> Kind:
        """Return the problem in another box."""
        twin = self.uncached_copy()
        twin.lower, twin.upper, twin.is_near_start = lower, upper, False
        return twin

    def at_limit(self, theta: Array) -> Array:
        """Mark the variables that the box holds where no bound of the user's does."""
        low = (theta <= self.lower) & (self.lower > self.bounds[0])
        return low | ((theta >= self.upper) & (self.upper < self.bounds[1]))

    def within_limits(self, reach: float) -> "Problem":
        """Return the problem inside the model's limits, widened by ``reach``."""
        return self

    def with_linear(self: Kind, probes: Array) -> Kind:
        """Return the problem, knowing the variables that are linear at ``probes``."""
        return self

    def with_edges(self) -> "Problem":
        """Return the problem, knowing the variables that act only in jumps."""
        return self

    def near_start(self, *others: Array) -> "Problem":
        """Return the problem near a start that the user gave, and near other θ."""
        return self

    def released(self) -> "Problem":
        """Return the problem without the limits that keep a search near a start."""
        return self.within(*self.bounds) if self.is_near_start else self

    def fitted(self, residuals: Array) -> Array:
        """Return the predictions behind these residuals, in the units of y."""
        return self.y + residuals / self.roots

    def clip(self, theta: Array) -> Array:
        """Return θ moved into the box."""
        if not self.is_bounded:
            return theta
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def uncached_copy(self: Kind) -> Kind:
        """Return a shallow copy without what was cached about these rows."""
        twin = copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(twin)[name]
        return twin

    def _take_rows(self, rows: Array) -> None:
        self.y, self.target = self.y[rows], self.target[rows]
        self.columns = self.columns.subset(rows)
        self.roots = self.roots[rows]

    def _reweigh(self, factors: Array, shift: Array | float) -> None:
        self.y = self.y - shift / self.roots
        self.target = (self.target - shift) * factors
        self.roots = self.roots * factors

    def polish(self, fit: Fit) -> Fit:
        """Return a loose fit at full accuracy."""
        return self.least_squares(fit.theta, fit.mask, TIGHT)

    def require_finite(self, thetas: Array, order: int) -> None:
        """Refuse to go on unless some θ gives ``order`` finite residuals."""
        finite = np.count_nonzero(np.isfinite(self.residuals(thetas)), axis=1).max()
        if finite < order:
            raise ValueError(
                f"`model` is not finite at any start: at best on {finite} of "
                f"{self.n_rows} rows. Check that x lies in the model's domain, or give "
                "a `p0` at which it is finite, or `bounds` that keep it so."
            )

    def require_squares(self, theta: Array, order: int) -> None:
        """Refuse a start at which the order value overflows, or is not defined."""
        residuals = self.residuals(theta)
        if np.count_nonzero(np.isfinite(residuals**2)) < order:
            self.require_finite(theta[None], order)
            level = order_statistic(magnitudes(residuals), order)
            raise ValueError(
                f"A residual of {level * self.unit:g} is too large to square, and "
                "`n_outliers` keeps it in the fit. Trim more rows, or rescale y."
            )

    def rounding_error(self, theta: Array, jacobian: Array, rows: Array) -> float:
        """Return the size of residual that our own rounding can cause in ``rows``."""
        rows = thin(rows, SIZING_ROWS)
        terms = _largest(np.abs(jacobian[rows]) @ np.abs(theta))
        return float(ROUNDING * (np.abs(self.target[rows]).max() + terms))

    def noise_floor(self, theta: Array, jacobian: Array, rows: Array) -> float:
        """Return the least scale in ``rows`` that counts as noise, not as rounding.

        The data were rounded at the user's origins, which may be far from ours.
        """
        rows, coordinates = thin(rows, SIZING_ROWS), self.coordinates
        moves = coordinates.inverse_at(theta) * coordinates.to_params(theta)
        terms = _largest(np.abs(jacobian[rows] @ moves).sum(axis=1))
        largest = np.abs(self.y[rows] * self.roots[rows]).max()
        stored = STORED * (largest + terms) + self.resolution * largest
        return self.rounding_error(theta, jacobian, rows) + float(stored)

    def is_exact(self, fit: Fit) -> bool:
        """Say whether the rows of a fit have no noise beyond rounding error."""
        return bool(fit.rss <= fit.dof * np.square(self.floor_of(fit)))

    def noise_variance(self, fit: Fit) -> float:
        """Return the variance of a fit's residuals, with that of rounding."""
        return fit.rss / max(fit.dof, 1) + np.square(self.floor_of(fit))

    def floor_of(self, fit: Fit) -> float:
        """Return the `noise_floor` of the rows of a fit."""
        return self.noise_floor(fit.theta, fit.jacobian, np.flatnonzero(fit.mask))


def _largest(sizes: Array) -> float:
    return float(sizes.max(initial=0.0, where=np.isfinite(sizes)))
