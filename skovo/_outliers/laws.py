"""The laws of noise beside the Gaussian: heavy-tailed, skewed, and Poisson's."""

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from skovo._least_squares.algebra import matvec
from skovo._numerics import nan_last
from skovo._typing import Array

# Degrees of freedom of Student's t, and their prior cost over Gaussian tails.
TAIL_DOFS, TAIL_COSTS = np.array([8.0, 4.0]), np.array([2.0, 6.0])
# A fit to counts can dip below zero. Its magnitude, at least this, is then the mean.
LEAST_MEAN = 0.01
# Skewed noise is sinh(spread × (normal + lean)), Johnson's law, for one of these pairs.
# It tends to the lognormal as the lean grows.
SPREADS, LEANS = np.array([[0.6, 0.8, 1.2, 1.6], [4.0, 3.0, 2.5, 2.0]])
SKEW_COST = 9.0
# It is not offered if a kept row lies this many deviations out, and would pull the fit.
LONGEST_TAIL = 4.5
# Its place and scale are those that match these quantiles.
MATCHED = np.array([0.1, 0.75])


def tail_costs(squares: Array, counts: Array) -> Array:
    """Return what allowing heavy tails adds to the cost of Gaussian errors; often 0.

    ``squares`` are squared standardised errors, each of which stands ``counts`` times.
    """
    total = counts.sum(axis=1, keepdims=True)
    squares = squares / matvec(squares[:, None], counts / total)
    squares, dofs = squares[:, None], TAIL_DOFS[:, None]
    spread = dofs - 2
    for _ in range(3):
        weighted = (dofs + 1) * squares / (1 + squares / spread)
        spread = matvec(weighted, counts / total)[..., None]
    peak = gammaln((TAIL_DOFS + 1) / 2) - gammaln(TAIL_DOFS / 2)
    costs = (TAIL_DOFS + 1) / 2 * matvec(np.log1p(squares / spread), counts)
    costs += total * (np.log(spread[..., 0] / 2) / 2 - peak - 0.5) + TAIL_COSTS
    return -np.logaddexp.reduce(-nan_last(costs), axis=1, initial=0.0)


def poisson_costs(y: Array, means: Array) -> Array:
    """Return minus the log of the probability of each count."""
    means = np.maximum(np.abs(means), LEAST_MEAN)
    return np.where(y < 0, np.inf, means - xlogy(y, means) + gammaln(np.abs(y) + 1))


def skew_costs(errors: Array, kept: Array, grain: Array) -> Array:
    """Return what a skewed law would add to the cost of standardised Gaussian errors.

    ``grain`` is the rounding error of each set, below which no law can be sharp.
    """
    counts, errors = kept.sum(axis=1), np.where(kept, errors, 0.0)
    squares, costs = errors * errors, np.full(len(kept), np.inf)
    variances, cubes = np.sum([squares, squares * errors], axis=2) / counts
    # Below two standard errors of skewness, it could not repay its prior cost.
    is_tried = cubes**2 > 24 * variances**3 / counts
    is_tried &= squares.max(axis=1) < LONGEST_TAIL**2 * variances
    if is_tried.any():
        rightwards = (errors * np.sign(cubes[:, None]))[is_tried]
        skewed = _johnson_costs(rightwards, kept[is_tried], grain[is_tried])
        gaussian = counts * (1 + np.log(variances + grain**2)) / 2
        costs[is_tried] = SKEW_COST + skewed - gaussian[is_tried]
    return costs


def _johnson_costs(errors: Array, kept: Array, grain: Array) -> Array:
    """Return the least cost under those laws, less the Gaussian's constant."""
    counts = kept.sum(axis=1, keepdims=True)
    ordered = np.sort(np.where(kept, errors, np.inf))
    ends = np.take_along_axis(ordered, (MATCHED * counts).astype(int), axis=1)
    first, second = np.sinh(SPREADS * (ndtri(MATCHED)[:, None] + LEANS))
    scales = np.hypot(np.diff(ends) / (second - first), grain[:, None] / SPREADS)
    places = (errors - ends[:, :1])[:, None] / scales[..., None] + first[:, None]
    # Single precision is ample for a cost, and quicker.
    places, (spreads, leans) = places.astype("f4"), np.array([SPREADS, LEANS], "f4")
    normals = np.arcsinh(places) / spreads[:, None] - leans[:, None]
    costs = matvec(np.log1p(places * places) + normals * normals, 1.0 * kept) / 2
    return np.fmin.reduce(costs + counts * np.log(scales * SPREADS), 1, initial=np.inf)
