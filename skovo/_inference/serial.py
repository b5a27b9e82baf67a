"""The covariance of least squares where neighbours along x share their noise.

Rows with the same x count as one level, so the order of the rows plays no part. The
noise of successive levels is taken as autoregressive, of the order that AIC prefers.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter
from scipy.special import ndtri

from skovo._inference.sandwich import MATERIAL, orthonormal_rows
from skovo._least_squares.algebra import blocks
from skovo._least_squares.fit import Fit
from skovo._problem.adequacy import TEST_LEVEL
from skovo._problem.layout import MOST_FEATURES_TO_ORDER
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, SHAPE_ROWS, thin
from skovo._typing import Array

# Fewer values of x can't show a correlation.
FEWEST_LEVELS = 20
MOST_LAGS = 24
# The noise before the first level is followed back for this many steps.
RUN_IN = 2000
# The fewest degrees of freedom that the variance of a correlated series is given.
LEAST_DOF = 4.0


def correlated_column(problem: Problem, fit: Fit) -> int | None:
    """Return the column along which neighbouring residuals clearly agree, if any."""
    if not 0 < problem.n_columns <= MOST_FEATURES_TO_ORDER:
        return None
    scores = np.zeros(problem.n_columns)
    for column, x, rows in _stretches(problem, fit):
        errors = _by_level(x, fit.residuals[rows])
        products = errors[1:] * errors[:-1]
        correlation = products.sum() / (errors @ errors)
        is_material = 1 + correlation > MATERIAL * (1 - correlation)
        if len(errors) >= FEWEST_LEVELS and is_material:
            scores[column] = products.sum() / np.sqrt(products @ products)
    is_clear = scores.max() > -ndtri(TEST_LEVEL / len(scores))
    return int(scores.argmax()) if is_clear else None


def _stretches(problem: Problem, fit: Fit) -> Iterator[tuple[int, Array, Array]]:
    """Yield each column, and the values and the kept rows of its middle stretch.

    A random sample would thin the neighbours out, and a full sort is slow.
    """
    (X, sources), kept = problem.columns, np.flatnonzero(fit.mask)
    if len(kept) <= 2 * PATTERN_ROWS:
        for column, x in enumerate(X[sources[kept]].T):
            yield column, x, kept
        return
    reach = PATTERN_ROWS / len(kept) / 2
    sample = np.sort(X[sources[thin(kept, SHAPE_ROWS)]].T)
    ends = (np.array([0.5 - reach, 0.5 + reach]) * (sample.shape[1] - 1)).astype(int)
    places, columns = np.divmod(_entries_between(X, *sample.T[ends]), X.shape[1])
    row_at = np.full(len(X), -1)
    row_at[sources[kept]] = kept
    is_kept = row_at[places] >= 0
    for column in range(X.shape[1]):
        if len(own := places[is_kept & (columns == column)]):
            yield column, X[own, column], row_at[own]


def _entries_between(X: Array, low: Array, high: Array) -> Array:
    """Return the flat positions of the entries between the limits of their column."""
    parts, width = list(blocks(*X.shape)), X.shape[1]
    # Broadcasting along a few columns would take ten times as long.
    lows, highs = np.tile(low, parts[0].stop), np.tile(high, parts[0].stop)
    found = []
    for part in parts:
        entries = X[part].ravel()
        is_inside = (lows[: len(entries)] < entries) & (entries < highs[: len(entries)])
        found.append(part.start * width + np.flatnonzero(is_inside))
    return np.concatenate(found)


def _by_level(x: Array, values: Array) -> Array:
    """Return the sum of the values at each x in turn, over the root of their count."""
    order = np.argsort(x)
    ordered = x[order]
    if (is_new := ordered[1:] != ordered[:-1]).all():
        return values[order]
    starts = np.flatnonzero(np.append(True, is_new))
    sums = np.add.reduceat(values[order], starts)
    return (sums.T / np.sqrt(np.diff(starts, append=len(x)))).T


def filling(problem: Problem, fit: Fit, variances: Array, column: int) -> Array:
    """Return F with Fᵀ F = Qᵀ Σ Q, for a covariance Σ that has these ``variances``."""
    rows = np.flatnonzero(fit.mask)
    x, sizes = problem.columns.column(column)[rows], np.sqrt(variances[rows])
    usual = np.sqrt(np.mean(sizes**2))
    # The noisy rows make most of the error, so they say most about the correlation.
    errors = _by_level(x, fit.residuals[rows] / usual)
    basis = _by_level(x, orthonormal_rows(fit, rows) * (sizes / usual)[:, None])
    total = len(errors)
    lags = range(min(int(np.sqrt(total)), MOST_LAGS) + 1)
    seen = np.array([errors[lag:] @ errors[: total - lag] for lag in lags]) / total
    order, absorbed = _best_order(seen, total), 0.0
    backwards = np.pad(basis[::-1], [(0, min(total, RUN_IN)), (0, 0)])
    for _ in range(3):
        # The fit has absorbed the slow part of the noise, so that is added back.
        covariances = seen[: order + 1] + absorbed
        weights, innovation = _autoregression(covariances)
        filtered = lfilter([1.0], np.append(1.0, -weights), backwards, axis=0)
        sums, directions = np.linalg.eigh(innovation * filtered.T @ filtered)
        absorbed = min(sums.sum() / total, seen[0])
    # Each variance rests on few independent stretches, and widens as Student's t does.
    dof = np.maximum(total / 2 / (sums / covariances[0] + order), LEAST_DOF)
    return (usual * directions * np.sqrt(np.abs(sums) * dof / (dof - 2))).T


def _best_order(covariances: Array, total: int) -> int:
    orders = np.arange(1, len(covariances))
    innovations = [_autoregression(covariances[: order + 1])[1] for order in orders]
    return int(orders[np.argmin(total * np.log(innovations) + 2 * orders)])


def _autoregression(covariances: Array) -> tuple[Array, float]:
    """Solve Yule and Walker's equations, for the weights and the variance left."""
    weights = solve_toeplitz(covariances[:-1], covariances[1:])
    return weights, covariances[0] - weights @ covariances[1:]
