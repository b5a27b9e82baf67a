"""Errors in x: orthogonal distance regression (Boggs, Byrd and Schnabel, 1987).

A row's loss is its least weighted squared distance to the curve, which for a line gives
the regressions of Deming and of York. The signed distance is one residual like any
other. The nearest point minimises it, so that point's own movement adds nothing to the
Jacobian.
"""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from skovo._optimize.least_squares.fit import Fit
from skovo._problem.data import Columns, Data
from skovo._problem.predictors import Curve, LinearModel, Predictor
from skovo._problem.problem import Problem
from skovo._problem.wrapper import Wrapper
from skovo._utils.numerics import EPS, nan_last, zero_non_finite
from skovo._utils.types import Array, VectorFunction

# The nearest point is no further than the curve is along y. The search for it starts
# at the best of these fractions of that distance, so it can find another branch.
FRACTIONS = (0.1, -0.1, 0.3, -0.3, 0.55, -0.55, 0.8, -0.8)
# Newton's steps end when they would lower a squared distance by under this fraction.
MOST_STEPS, LEAST_GAIN = 40, 1e-14
# Differences in x are taken over this fraction of its size.
STEP = 1e-5
# An error in x seldom exceeds this many standard deviations.
REACH = 2.0


class Nearest(NamedTuple):
    """The points of a curve that are nearest to the rows."""

    X: Array
    # The residuals there, and their derivatives in those along y.
    distances: Array
    cosines: Array


class Orthogonal(Wrapper):
    """The residuals are distances to the curve, in the unit of the ``inner`` ones."""

    def __init__(self, inner: Problem, model: Predictor, data: Data) -> None:
        super().__init__(inner)
        assert data.x_errors is not None
        self.model, self.ratios = model, data.x_errors
        self.target, self.unit = inner.target, inner.unit
        # How much of each distance lies along y.
        self.cosines = np.ones(self.n_rows)

    @abstractmethod
    def _search(self, theta: Array) -> Nearest:
        """Find the nearest points."""

    def nearest(self, theta: Array) -> Nearest:
        """Return the nearest points. A Jacobian asks for those of the last θ again."""
        key, known = theta.tobytes(), self._latest
        if (found := known.get(key)) is None:
            known.clear()
            found = known[key] = self._search(theta)
        return found

    @cached_property
    def _latest(self) -> dict[bytes, Nearest]:
        return {}

    def predictions(self, theta: Array) -> Array:
        if theta.ndim > 1:
            return np.array([self.predictions(one) for one in theta])
        values = self.nearest(theta).distances + self.inner.target
        return values * (self.roots / self.inner.roots)

    def jacobian(self, theta: Array, rows: Array) -> Array:
        (X, _, cosines), coordinates = self.nearest(theta), self.coordinates
        params, moves = coordinates.to_params(theta), coordinates.matrix_at(theta)
        factors = cosines * self.roots / self.y_unit
        return self.model.changes(X, params, moves) * factors[:, None]

    def fitted(self, residuals: Array) -> Array:
        return self.y + residuals / self.roots * self.cosines

    def effective_weights(self, fit: Fit) -> Array:
        """Return the factors that give a fit's residuals along y one variance."""
        return self.nearest(fit.theta).cosines

    def seen_from(self, theta: Array, box: Problem) -> "Orthogonal":
        """Return the problem in another's box, with the nearest points as its columns.

        Residuals follow the error in the measured x, but are independent of those.
        """
        twin = self.within(*box.box)
        X, _, twin.cosines = self.nearest(theta)
        twin.columns = Columns(X, np.arange(self.n_rows))
        return twin

    def with_edges(self) -> Problem:
        if len(self.inner.with_edges().edges):
            raise ValueError(
                "Errors in x need a smooth curve, but this one jumps. Use 'logistic' "
                "for a step, or leave out the errors in x."
            )
        return self

    def _take_rows(self, rows: Array) -> None:
        super()._take_rows(rows)
        self.ratios, self.cosines = self.ratios[rows], self.cosines[rows]


class OrthogonalLine(Orthogonal):
    """The distance to a plane is its residual along y times a cosine."""

    def _search(self, theta: Array) -> Nearest:
        inner, slopes = self.inner, self.coordinates.to_params(theta)[-self.n_columns :]
        cosines = 1 / np.sqrt(1 + self.ratios**2 @ slopes**2)
        distances = inner.residuals(theta) * cosines
        heights = distances * cosines * self.y_unit / inner.roots
        X = inner.inputs - heights[:, None] * self.ratios**2 * slopes
        return Nearest(X, distances, cosines)


class OrthogonalCurve(Orthogonal):
    """That of a curve in one variable."""

    model: Curve
    has_cheap_residuals = False

    def __init__(self, inner: Problem, model: Predictor, data: Data) -> None:
        super().__init__(inner, model, data)
        self.steps = _steps_for(inner.inputs[:, 0])

    def _search(self, theta: Array) -> Nearest:
        inner, params = self.inner, self.coordinates.to_params(theta)
        rows = inner.inputs[:, 0], inner.y * self.y_unit, self.ratios[:, 0], self.steps
        found = _nearest(partial(_heights, self.model, params), *rows)
        return found._replace(distances=found.distances * inner.roots / self.y_unit)

    def effective_weights(self, fit: Fit) -> Array:
        # Secants over the reach of each error show the bend at a peak; slopes do not.
        curve = partial(_heights, self.model, self.coordinates.to_params(fit.theta))
        distances = self.nearest(fit.theta).distances[fit.mask]
        sds = np.sqrt(np.mean(distances**2)) * self.y_unit / self.inner.roots
        x, reach = self.inner.inputs[:, 0], REACH * sds
        moves = self.ratios[:, 0] * reach
        rises = np.fmax(*(np.abs(curve(x + one) - curve(x)) for one in (moves, -moves)))
        return 1 / np.hypot(1, zero_non_finite(rises / reach))

    def _take_rows(self, rows: Array) -> None:
        super()._take_rows(rows)
        self.steps = self.steps[rows]


def with_errors_in_x(model: Predictor, data: Data) -> Problem:
    """Return the problem of fitting the model to rows that have ``x_errors``."""
    kind = OrthogonalLine if isinstance(model, LinearModel) else OrthogonalCurve
    return kind(model.problem(data), model, data)


def slopes_in_x(model: Predictor, X: Any, params: Array) -> Array:
    """Return the derivative of the predictions in each column of X."""
    if not isinstance(model, Curve):
        return params[None, -X.shape[1] :]
    curve, x = partial(_heights, model, params), X[:, 0]
    return _derivatives(curve, x, curve(x), _steps_for(x))[0][:, None]


def _nearest(
    curve: VectorFunction, x: Array, y: Array, ratios: Array, steps: Array
) -> Nearest:
    """Use Newton's method, on moves along x that are in the units of y."""
    vertical = curve(x) - y
    moves, errors, least = np.zeros(len(x)), vertical.copy(), nan_last(vertical**2)

    def accept(rows: Any, trial: Array) -> Array:
        found = curve(x[rows] + ratios[rows] * trial) - y[rows]
        is_nearer = (squares := found**2 + trial**2) < least[rows]
        for old, new in (moves, trial), (errors, found), (least, squares):
            old[rows] = np.where(is_nearer, new, old[rows])
        return is_nearer

    for fraction in FRACTIONS:
        accept(slice(None), fraction * zero_non_finite(vertical))
    rows, damping, cosines = np.arange(len(x)), np.ones(len(x)), np.ones(len(x))
    for _ in range(MOST_STEPS):
        ratio, move, error = ratios[rows], moves[rows], errors[rows]
        at = x[rows] + ratio * move, error + y[rows], steps[rows]
        slopes, bends = _derivatives(curve, *at) * np.array([ratio, ratio**2])
        gradient, plain = error * slopes + move, 1 + slopes**2
        curvature = np.where(plain + error * bends > 0, plain + error * bends, plain)
        step = damping[rows] * gradient / curvature
        # At the end of the curve's domain, the nearest point makes no right angle.
        is_at_end = (damping[rows] < 1) & (gradient**2 > STEP * plain * least[rows])
        cosines[rows] = np.where(is_at_end, error**2 / least[rows], 1 / plain) ** 0.5
        goes_on = step * gradient > LEAST_GAIN * least[rows] + (EPS * y[rows]) ** 2
        if not len(rows := rows[goes_on]):
            break
        is_nearer = accept(rows, (move - step)[goes_on])
        damping[rows] = np.where(is_nearer, 1.0, damping[rows] / 8)
    distances = np.where(least < np.inf, np.copysign(np.sqrt(least), vertical), np.nan)
    return Nearest((x + ratios * moves)[:, None], distances, cosines)


def _heights(model: Curve, params: Array, x: Array) -> Array:
    return model.on(x[:, None]).one(params)


def _steps_for(x: Array) -> Array:
    """Return a step for differences at each x, which suits dilutions and offsets."""
    sizes, spread = np.abs(x), (np.ptp(x) if len(x) else 0.0) or np.inf
    sizes = np.maximum(sizes, sizes.min(where=sizes > 0, initial=sizes.max(initial=0)))
    steps = STEP * np.minimum(np.where(sizes > 0, sizes, 1.0), spread)
    return np.maximum(steps, EPS / STEP * np.abs(x))


def _derivatives(
    curve: VectorFunction, x: Array, heights: Array, steps: Array
) -> Array:
    """Return the first two, given the ``heights``. They are one-sided where it ends."""
    below, above = (
        (curve(other) - heights) / (other - x) for other in (x - steps, x + steps)
    )
    slopes = (np.fmin(below, above) + np.fmax(below, above)) / 2
    return zero_non_finite(np.array([slopes, (above - below) / steps]))
