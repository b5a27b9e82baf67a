"""How far the true curve, or a new row, may lie from the fitted curve."""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import fdtrc, stdtrit

from skovo._inference.extremes import Extremes
from skovo._inference.profile import profile_ends
from skovo._inference.region import Region
from skovo._noise.counts import Counts
from skovo._problem.function import Bound
from skovo._problem.layout import is_geometric
from skovo._problem.orthogonal import slopes_in_x
from skovo._problem.predictors import Curve, GeneralisedLinear
from skovo._result.intervals import region_of
from skovo._result.result import Result
from skovo._result.summary import CONFIDENCE
from skovo._utils.linalg import blocks
from skovo._utils.ranks import evenly
from skovo._utils.types import Array

# The extreme curves are found at this many of the x fitted, at these fractions of each
# gap between them, and at these multiples of their range beyond its ends.
ANCHORS = 16
FRACTIONS = np.array([0.03, 0.15, 0.38, 0.62, 0.85, 0.97])
BEYOND = np.array([0.1, 0.5, 2])
# The delta method's band is kept if it is right to this fraction over the x fitted.
AGREEMENT = 0.15
# A kept row's residual has at least this fraction of the variance of its noise.
LEAST_SPARE = 1e-6
# The least tail area whose quantile SciPy finds for any degrees of freedom.
LEAST_PVALUE = 1e-80


class Band:
    """The band at one level: by the delta method, or over the confidence region."""

    def __init__(self, result: Result, confidence: float = CONFIDENCE) -> None:
        self.result, self.model, self.params = result, result.predictor, result.params
        self.noise, self.t = result.noise_model, result.t(confidence)
        self.extremes: Array | None = None
        # The curves with one edge at an end of its interval.
        self.shifted = [
            np.where(np.arange(len(self.params)) == j, end, self.params)
            for j, ends in result.edge_intervals(confidence).items()
            for end in ends
        ]
        region = region_of(result)
        if region is None or region.is_straight:
            return
        inner, *outer = _places(result)
        fitted = self._on(inner).one(self.params)
        by_delta_method = (
            self.reach(inner, fitted) if np.isfinite(fitted).all() else np.nan
        )
        # A function that refuses one set of places may still take another.
        functions = [self._on(X) for X in (inner, *outer)]
        self.extremes = _extreme_params(region, functions, self.t)
        if np.all(
            np.abs(self.reach(inner, fitted) - by_delta_method)
            <= AGREEMENT * by_delta_method
        ):
            self.extremes = None

    def stderr(self, X: Any) -> Array:
        """Return the delta method's errors of the predictions."""
        factor = self.result.covariance_factor
        if self.result.edges:
            factor = factor.copy()
            factor[[j for j, _, _ in self.result.edges]] = 0.0
        return self.model.stderr(X, self.params, factor)

    def _on(self, X: Array) -> Bound:
        assert isinstance(self.model, Curve)
        return self.model.on(X)

    def reach(self, X: Any, fitted: Array) -> Array:
        """Return how far the true curve may lie below and above, of shape (2, rows)."""
        if isinstance(self.model, GeneralisedLinear):
            factor = self.t * self.result.covariance_factor
            return np.abs(self.model.band(X, self.params, factor) - fitted)
        if self.extremes is not None:
            return self._reach_of(self.extremes, X, fitted)
        reach = np.broadcast_to(self.t * self.stderr(X), (2, len(fitted)))
        if not self.shifted:
            return reach
        return reach + self._reach_of(np.array(self.shifted), X, fitted)

    def _reach_of(self, curves: Array, X: Array, fitted: Array) -> Array:
        """Return how far the curves with these parameters lie below and above."""
        reach = np.zeros((2, len(fitted))) + 0 * fitted
        if not len(fitted):
            return reach
        function = self._on(X)
        for block in blocks(len(curves), len(fitted), least=1):
            gaps = function.many(curves[block]) - fitted
            most = np.fmax.reduce([-gaps, gaps], axis=1, initial=0.0)
            reach = np.maximum(reach, most)
        return reach

    def reach_of_rows(self, X: Any, fitted: Array, weights: Array | None) -> Array:
        """Return the same for new rows. One of infinite weight is the curve itself."""
        sds = row_sds(self.result, X, fitted, weights)
        reach = self.noise.distribution.reach
        below, above = self.reach(X, fitted) / self.t
        return np.array([-reach(-self.t, sds, below), reach(self.t, sds, above)])

    def scores(
        self, X: Any, y: Array, weights: Array | None, is_fitted: Array | bool = False
    ) -> Array:
        """Return the Gaussian score of each row: that with the same tail area.

        The error of the fit adds to the noise of a new row. But the fit leans towards
        the rows that it ``is_fitted`` to, so their residuals are studentised.
        """
        fitted = self.model.predict(X, self.params)
        sds = row_sds(self.result, X, fitted, weights)
        below, above = self.reach(X, fitted) / self.t
        errors = np.where(y < fitted, below, above)
        if np.any(is_fitted):
            spare = 1 - (self.stderr(X) / sds) ** 2
            # Errors that allow for correlation can exceed the noise itself.
            sds = sds * np.where(is_fitted & (spare > LEAST_SPARE), spare, 1) ** 0.5
            errors = np.where(is_fitted, 0.0, errors)
        scores = self.noise.distribution.scores(y - fitted, sds, errors)
        if self.result.is_discrete:
            sizes = self.result.root_weight**2 if weights is None else weights
            counts = Counts(y * sizes, sizes + 0 * y, self.result.family == "binomial")
            exact = counts.scores(fitted.clip(*self.result.y_range), sds**2 + errors**2)
            scores = np.where(np.isfinite(exact), exact, scores)
        return np.where((y == fitted) & ~(sds > 0), 0.0, scores)


def noise_sds(
    result: Result, X: Any, fitted: Array, weights: Array | None = None
) -> Array:
    """Return the standard deviations of y. The default weight is the median."""

    def column(j: int) -> Array:
        return X[:, [j]].toarray()[:, 0] if issparse(X) else X[:, j]

    noise, usual = result.noise_model, result.root_weight
    sds = noise.scale * np.sqrt(noise.variance(fitted, column) / noise.typical)
    return sds if weights is None else sds * (usual / np.sqrt(weights))


def row_sds(result: Result, X: Any, fitted: Array, weights: Array | None) -> Array:
    """Return those of y less the fit, which any errors in x add to."""
    sds = noise_sds(result, X, fitted, weights)
    if result.x_errors is None:
        return sds
    moves = slopes_in_x(result.predictor, X, result.params) * result.x_errors
    of_x = noise_sds(result, X, fitted, np.ones(1)) * np.linalg.norm(moves, axis=1)
    return np.where(sds > 0, np.hypot(sds, of_x), sds)


def scores_of(
    result: Result,
    X: Any,
    y: Array,
    weights: Array | None,
    is_fitted: Array | bool = False,
) -> tuple[Array, Array]:
    """Return the score of each y, and for each row the one with the same tail area.

    Those are the same for one target. For several it is that of Hotelling's T².
    """
    if result.target_correlation is None:
        return (scores := Band(result).scores(X, y, weights, is_fitted)), scores
    bands = (Band(result.of_target(j)) for j in range(len(result.targets)))
    scores = np.array(
        [
            band.scores(X, column, weights, is_fitted)
            for band, column in zip(bands, y.T, strict=True)
        ]
    )
    size, dof = len(scores), max(result.dof - len(scores) + 1, 0)
    squares = np.sum(
        scores * np.linalg.solve(result.target_correlation, scores), axis=0
    )
    ratios = squares * dof / (size * max(result.dof, 1))
    pvalues = fdtrc(size, dof or np.nan, ratios)
    # Beyond the reach of floats, the distances still rank the rows.
    sizes = -stdtrit(result.dof, np.maximum(pvalues, LEAST_PVALUE) / 2)
    return scores.T, np.where(
        pvalues > LEAST_PVALUE, sizes, np.fmax(sizes, np.sqrt(squares))
    )


def _places(result: Result) -> list[Array]:
    """Return rows of X that stand for any query: in the range fitted, and beyond it."""
    assert result.profile is not None
    seen = np.unique(result.profile[0].reshape(len(result.profile[0]), -1), axis=0)
    if seen.shape[1] > 1:
        return [seen[evenly(len(seen), ANCHORS * len(FRACTIONS))]]
    levels = seen[evenly(len(seen), ANCHORS), 0]
    x = _with_gaps_filled(levels)
    is_inside = (levels[0] <= x) & (x <= levels[-1])
    return [x[rows, None] for rows in (is_inside, ~is_inside) if rows.any()]


def _extreme_params(region: Region, functions: list[Bound], t: float) -> Array:
    """Return the curves that go farthest on these functions' rows and the data's."""
    problem = region.problem
    to_params = problem.coordinates.to_params
    rows = problem.sequence[evenly(problem.n_rows, ANCHORS)]

    def heights(thetas: Array) -> Array:
        parts = [function.many(to_params(thetas)) for function in functions]
        return np.hstack([*parts, problem.predictions(thetas)[:, rows]])

    # Only a built-in curve knows where else to look.
    seeds = region.theta if len(region.seeds) else profile_ends(region, t)[1]
    # Between two x, the curves that go farthest are often steps beside one of them.
    seeds = np.vstack([seeds, region.steps_beside(rows)])
    found = Extremes(region.within_limits(t), t, heights, seeds)
    return to_params(np.unique(found.thetas, axis=0))


def _with_gaps_filled(levels: Array) -> Array:
    """Return the sorted levels with points between and beyond them."""

    def filled(x: Array) -> Array:
        between = x[:-1, None] + np.diff(x)[:, None] * FRACTIONS
        beyond = np.ptp(x) * BEYOND
        return np.concatenate([x, between.ravel(), x[0] - beyond, x[-1] + beyond])

    if levels[0] >= 0 and is_geometric(levels):
        doses = np.exp(filled(np.log(levels[levels > 0])))
        return np.union1d(levels, doses)
    return np.sort(filled(levels))
