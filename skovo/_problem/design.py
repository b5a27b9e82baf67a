"""Turn X into a well-conditioned design of full rank.

Columns are centred and scaled by their ordinary values, so offsets, units and sentinels
do no harm. They are then made orthogonal, but two kinds keep a coordinate of their own:
a bounded one, so that its bounds remain a box, and one with huge entries. Only y can
tell whether those are sentinels, and mixing would drown the rest of their rows.
"""

from typing import NamedTuple

import numpy as np

from skovo._problem.data import Data
from skovo._problem.layout import ordinary_limits
from skovo._problem.reparametrisation import Reparametrisation
from skovo._problem.sampling import RARE_ROWS, SHAPE_ROWS, thin
from skovo._problem.standardisation import (
    Standardisation,
    origin_of,
    power_of_two,
    unit_of,
)
from skovo._utils.linalg import blocks, qr_triangle, row_squares
from skovo._utils.numerics import EPS, ROUNDING, SQUARABLE
from skovo._utils.types import Array

# A row further out than this many scales is shortened before the rank is judged.
FAR_ROW = 30.0
# An entry of this many scales is huge: squared, it leaves its neighbours six digits.
HUGE = 1e5
# An entry of a null vector below this is rounding error.
NULL_NOISE = 1e-9


class Design(NamedTuple):
    """The matrix of a linear model in the coordinates θ."""

    matrix: Array
    standardisation: Standardisation
    coordinates: Reparametrisation
    lower: Array
    upper: Array
    # What the fixed parameters add to each prediction.
    fixed_part: Array | float
    # `matrix @ axes` has the standardised features as its columns.
    axes: Array
    # The parameters that X leaves unidentified, whatever y is.
    unidentified: Array
    # The most by which the other columns inflate the variance of a coefficient.
    inflation: float
    # P, for which the ridge penalty is ‖P θ‖² in the standardised unit of y; or None.
    penalty: Array | None = None
    # A factor of the covariance, per unit of noise, along slopes that no row sees.
    unseen: Array | None = None


class _ScaledColumns:
    """The columns of the free parameters, centred and scaled."""

    def __init__(
        self,
        data: Data,
        intercept: bool,
        free: Array,
        bounded: Array,
        centred: bool,
        ridge: Array,
    ) -> None:
        self.X, self.intercept, self.free = data.columns.X, intercept, free
        sample = self._columns(thin(data.columns.rows, SHAPE_ROWS))
        self.centers = np.zeros(len(free))
        # The columns in which a huge entry has been met so far.
        self.is_huge = np.zeros(len(free), dtype=bool)
        if centred:
            self.centers[1:] = np.median(sample[:, 1:], axis=0)
        deviations = sample - self.centers
        # A spline's value at one x can come out in two roundings.
        deviations[np.abs(deviations) <= 4 * EPS * np.abs(self.centers)] = 0.0
        self.scales = _typical_sizes(deviations)
        # The sample can miss a rare level, or all but the tails of a narrow peak.
        fewest = RARE_ROWS if len(sample) < len(data.y) else 1
        for j in np.flatnonzero(np.count_nonzero(deviations, axis=0) < fewest):
            column = data.columns.column(free[j] - intercept)[:, None] - self.centers[j]
            self.scales[j] = _typical_sizes(column)[0] or abs(self.centers[j]) or 1.0
        # A column that is tiny beside its penalty must not make that a huge entry.
        self.scales, self.ridge = np.maximum(self.scales, ridge), ridge
        # Powers of two scale without rounding, so a bound is met exactly.
        self.scales[bounded] = power_of_two(self.scales[bounded])
        # From coefficients of these columns to the free parameters, and back.
        self.forward = np.diag(1 / self.scales)
        self.forward[0] -= self.centers / self.scales
        self.backward = np.diag(self.scales)
        self.backward[0] += self.centers

    def _columns(self, rows: Array | slice) -> Array:
        """Return a copy of the raw columns, each contiguous for speed."""
        features = self.X[rows]
        part = np.empty((len(features), features.shape[1] + self.intercept), order="F")
        part[:, : self.intercept] = 1.0
        part[:, self.intercept :] = features
        return part if len(self.free) == part.shape[1] else part[:, self.free]

    def __call__(self, rows: Array | slice) -> Array:
        part = self._columns(rows)
        part -= self.centers
        part /= self.scales
        if part.max() > HUGE or part.min() < -HUGE:
            self.is_huge |= np.abs(part).max(axis=0) > HUGE
            np.clip(part, -SQUARABLE, SQUARABLE, out=part)
        return part

    def factor(self, rows: Array) -> Array:
        """Return R: RᵀR is the ridge and the mean square of ``rows``, if not far."""
        parts = (self(rows[block]) for block in blocks(len(rows), len(self.free)))
        factor = qr_triangle(map(self._shortened, parts)) / np.sqrt(len(rows))
        if self.ridge.any():
            return qr_triangle([factor, np.diag(self.ridge / self.scales)])
        return factor

    def times(self, transform: Array, order: Array) -> Array:
        """Return the product with ``transform``, with the rows in this order."""
        height, width = len(order), transform.shape[1]
        # Reading X in its own order, and writing each row whole, is the quickest way.
        product, places = np.empty((height, width)), np.empty_like(order)
        places[order] = np.arange(height)
        row = np.dtype((np.void, product.itemsize * width))
        rows = product.view(row)
        for block in blocks(height, len(self.free)):
            rows.put(places[block], (self(block) @ transform).view(row))
        return product

    def _shortened(self, part: Array) -> Array:
        # A row with a huge entry still tells how the other columns relate.
        part[self.is_huge & (np.abs(part) > FAR_ROW)] = 0.0
        return part / np.maximum(np.abs(part).max(axis=1, keepdims=True) / FAR_ROW, 1.0)


def build_design(
    data: Data, intercept: bool, lower: Array, upper: Array, alpha: float
) -> Design:
    """Return the design, given the bounds of every parameter. Every row of X counts."""
    (X, order), fixed = data.columns, lower == upper
    free = np.flatnonzero(~fixed)
    bounded = np.isfinite(lower[free]) | np.isfinite(upper[free])
    centred = intercept and not fixed[0] and not bounded[0]
    is_shrunk = (free >= intercept) & (alpha > 0)
    ridge = is_shrunk * np.sqrt(alpha / len(X))
    ridge /= data.usual_root
    columns = _ScaledColumns(data, intercept, free, bounded, centred, ridge)

    # A second pass is needed if the sample lacks a category or a sentinel.
    for rows in (thin(order, SHAPE_ROWS), order):
        factor = columns.factor(rows)
        apart = bounded | columns.is_huge
        transform, axes, null = _whiten(factor, apart, columns)
        if null.size and len(rows) < len(X):
            continue
        matrix = columns.times(transform, order)
        if apart[columns.is_huge].all():
            break
    idle = _redundant(matrix, transform, apart, columns)
    matrix[:, idle] = 0.0

    to_free, unidentified = _shortest_solution(columns, transform, null, centred)
    offset = np.where(fixed, lower, 0.0)
    fixed_part = (
        (X @ offset[intercept:] + intercept * offset[0])[order] if offset.any() else 0.0
    )
    units = Standardisation(
        y_origin=origin_of(data.y) if centred else 0.0, y_unit=unit_of(data.y)
    )
    offset[0] += units.y_origin
    forward = np.zeros((len(lower), transform.shape[1]))
    forward[free] = to_free * units.y_unit
    inverse = np.zeros_like(forward.T)
    inverse[:, free] = axes @ columns.backward / units.y_unit
    box = np.repeat([[-np.inf], [np.inf]], transform.shape[1], axis=1)
    if apart.any():
        scaled = np.stack([lower, upper])[:, free] * columns.scales / units.y_unit
        box[:, -apart.sum() :] = scaled[:, apart]
    features = axes[:, int(intercept and not fixed[0]) :]
    coordinates = Reparametrisation(offset, forward, inverse, lower, upper)
    return Design(
        matrix,
        units,
        coordinates,
        box[0],
        box[1],
        fixed_part,
        features,
        free[unidentified],
        float(np.max(row_squares(transform) * row_squares(factor.T))),
        np.sqrt(alpha) * to_free[is_shrunk] if is_shrunk.any() else None,
    )


def narrowed(design: Design) -> Design:
    """Return a penalised design with no more coordinates than rows, if it is unbounded.

    The penalty alone decides the directions that no row sees, so they are solved for.
    """
    (rows, size), penalty = design.matrix.shape, design.penalty
    if (
        penalty is None
        or size <= rows
        or np.isfinite([design.lower, design.upper]).any()
    ):
        return design
    seen, unseen = np.hsplit(np.linalg.qr(design.matrix.T, "complete")[0], [rows])
    basis, triangle = np.linalg.qr(penalty @ unseen)
    unseen = unseen @ np.linalg.inv(triangle)
    way, old = seen - unseen @ (basis.T @ penalty @ seen), design.coordinates
    return design._replace(
        matrix=design.matrix @ seen,
        coordinates=old._replace(matrix=old.matrix @ way, inverse=seen.T @ old.inverse),
        lower=design.lower[:rows],
        upper=design.upper[:rows],
        axes=seen.T @ design.axes,
        penalty=qr_triangle([penalty @ way]),
        unseen=old.matrix @ unseen,
    )


def usual_alpha(data: Data) -> float:
    """Return the penalty that shrinks the slope of a typical column by about 1%."""
    rows = thin(np.arange(len(data.y)), SHAPE_ROWS)
    sample = data.columns.subset(rows).X
    sample = sample - np.median(sample, axis=0)
    limits = np.minimum(FAR_ROW * _typical_sizes(sample), SQUARABLE)
    if not limits.any():
        return 1.0
    sample = sample.clip(-limits, limits)[:, limits > 0]
    weights = data.roots[rows] ** 2
    sums = weights @ (sample - weights @ sample / weights.sum()) ** 2
    return float(np.clip(np.median(sums) / 100, SQUARABLE**-2, SQUARABLE**2))


def _typical_sizes(deviations: Array) -> Array:
    """Return each column's median non-zero magnitude, or 0 if it has none.

    A peak is tiny on most rows, so the size is raised until no ordinary row is far.
    """
    ordered = np.sort(np.abs(deviations), axis=0)
    middle = len(ordered) - 1 - np.count_nonzero(ordered, axis=0) // 2
    largest = ordinary_limits(ordered, len(ordered) // 2 + 1)
    return np.maximum(ordered[middle, np.arange(ordered.shape[1])], largest / FAR_ROW)


def _whiten(
    factor: Array, apart: Array, columns: _ScaledColumns
) -> tuple[Array, Array, Array]:
    """Return the map from θ to coefficients, a left inverse, and the null space."""
    size, count = len(apart), int(apart.sum())
    left, singular, right = np.linalg.svd(factor[:, ~apart])
    # Centring exposes the rounding error that a large offset had.
    offsets = (np.abs(columns.centers) / columns.scales)[~apart]
    error_sizes = (
        np.sqrt(size) * singular.max(initial=0.0) + np.abs(right) @ offsets / 8
    )
    is_significant = np.zeros(len(right), dtype=bool)
    is_significant[: len(singular)] = singular > ROUNDING * error_sizes[: len(singular)]
    kept = np.flatnonzero(is_significant)
    # With nothing to estimate, one idle coordinate spares every stage a special case.
    rank = max(len(kept), int(not count))

    transform, axes = np.zeros((size, rank + count)), np.zeros((rank + count, size))
    turn = _turn_towards_columns(right[kept])
    whitening = right[kept].T / singular[kept] @ turn
    axes[: len(kept)] = turn.T @ left[:, kept].T @ factor
    transform[~apart, : len(kept)] = whitening
    transform[~apart, rank:] = -whitening @ axes[: len(kept), apart]
    transform[apart, rank:] = axes[rank:, apart] = np.eye(count)
    null = np.zeros((size, len(right) - len(kept)))
    weak = right[~is_significant].T
    null[~apart] = np.where(np.abs(weak) < NULL_NOISE, 0, weak)
    return transform, axes, null


def _redundant(
    matrix: Array, transform: Array, apart: Array, columns: _ScaledColumns
) -> Array:
    """Return the coordinates kept apart whose columns the others can replace.

    All that is left of such a column is rounding error, which must not be fitted.
    """
    own = np.arange(matrix.shape[1] - apart.sum(), matrix.shape[1])
    sizes = FAR_ROW + np.abs(columns.centers) / columns.scales / 8
    errors = ROUNDING * sizes @ np.abs(transform[:, own])
    left = np.array([np.abs(matrix[:, j]).max() for j in own])
    return own[left <= errors]


def _turn_towards_columns(directions: Array) -> Array:
    """Return the rotation that takes these orthonormal rows to a basis of their own.

    Singular vectors are arbitrary where singular values tie, as in a balanced design.
    """
    rank, size = directions.shape
    if rank == size:
        return directions
    generic = np.random.default_rng(0).standard_normal((size, rank))
    turn, triangle = np.linalg.qr(directions @ generic)
    return turn * np.sign(np.diag(triangle))


def _shortest_solution(
    columns: _ScaledColumns, transform: Array, null: Array, centred: bool
) -> tuple[Array, Array]:
    """Map θ to the parameters of least norm, and list those that X leaves unidentified.

    As in scikit-learn's LinearRegression, the intercept doesn't count in the norm.
    """
    to_free, null_moves = columns.forward @ transform, columns.forward @ null
    if null.size:
        # The rounding error of a slope in other units must not reach those concerned.
        slopes = null_moves.any(axis=1) & (np.arange(len(null)) >= centred)
        excess = np.linalg.lstsq(null_moves[slopes], to_free[slopes], rcond=None)[0]
        to_free = to_free - null_moves @ excess
    cancelled = NULL_NOISE * np.abs(columns.forward) @ np.abs(null)
    return to_free, np.flatnonzero((np.abs(null_moves) > cancelled).any(axis=1))
