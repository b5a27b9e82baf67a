"""Edges: the variables on which a curve depends only in jumps, as a step on its place.

Least squares and the Jacobian can't see them. Each is scanned instead, in turn with a
fit of the other variables, and is put half-way between the rows that it separates.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from skovo._optimize.least_squares.batched import cauchy_terms
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.scan import MARGIN, SLIGHT, Scan, scan
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._utils.linalg import blocks
from skovo._utils.numerics import MOST_ROUNDS, magnitudes
from skovo._utils.types import Array

# In a Jacobian of up to this many entries, the other variables follow an edge.
REFITTED_ENTRIES = 10_000
# A round of a scan divides as many gaps as make this many rows, within these limits.
SCANNED_ROWS, GAPS = 2**16, (2, 32)
# Where several edges are put in their gaps, before they go to the middle.
OFF_CENTRE = (0.2, 0.8, 0.3)


def with_best_edges(
    problem: Problem, solve: Callable[[Array], Fit], theta: Array
) -> Fit:
    """Return least squares in all variables, given one that leaves the edges."""
    fit = solve(theta)
    for _ in range(MOST_ROUNDS if len(problem.edges) and fit.mask.any() else 0):
        variance, before = problem.noise_variance(fit), fit.rss
        kept = problem.subset(np.flatnonzero(fit.mask))
        fit = solve(placed(kept, fit.theta, np.sqrt(variance), is_robust=False))
        if not before - fit.rss > SLIGHT * variance:
            break
    return fit


def placed(problem: Problem, theta: Array, scale: float, is_robust: bool) -> Array:
    """Return θ with each edge at its best, by squares or by the Cauchy loss."""
    theta = theta.copy()
    # From the middle of its gap, a pulse's centre would let its width move both ends
    # at once, or neither.
    fractions = (*OFF_CENTRE * (len(problem.edges) > 1), 0.5)
    for fraction, j in product(fractions, problem.edges):
        found = edge_scan(problem, theta, j, scale, is_robust)
        theta[j] = found.best(theta[j], fraction)
    return theta


def edge_scan(
    problem: Problem, theta: Array, j: int, scale: float, is_robust: bool = False
) -> Scan:
    """Return the profile of one edge, for noise of this ``scale``."""
    ends, is_own = (problem.lower[j], problem.upper[j]), np.arange(len(theta)) == j
    size = problem.n_rows * problem.n_free
    refits = (
        not is_robust and size <= REFITTED_ENTRIES and problem.n_rows <= PATTERN_ROWS
    )

    def scanned(part: Problem) -> Scan:
        def sums(thetas: Array) -> Array:
            if is_robust:
                sizes = magnitudes(part.residuals(thetas))
                return 2 * cauchy_terms(sizes, np.array(scale)).sum(axis=1)
            if refits:
                weights = np.ones((len(thetas), part.n_rows))
                errors = part.weighted_fits(thetas, weights, 1)[1]
            else:
                errors = part.residuals(thetas)
            return np.sum(np.square(errors / scale), axis=1)

        def deviances(values: Array) -> Array:
            thetas = np.where(is_own, values[:, None], theta)
            parts = blocks(len(thetas), part.n_rows, least=1)
            return np.hstack([sums(thetas[block]) for block in parts])

        n_gaps = int(np.clip(SCANNED_ROWS // part.n_rows, *GAPS))
        return scan(deviances, theta[j], *ends, n_gaps)

    # A sample narrows the range, and only the rows that change in that range count.
    for _ in range(MOST_ROUNDS):
        if problem.n_rows <= PATTERN_ROWS:
            break
        sample = problem.subset(thin(np.arange(problem.n_rows), PATTERN_ROWS))
        low, high = scanned(sample).interval(MARGIN)
        tried = np.array([min(low, theta[j]), theta[j], max(high, theta[j])])
        values = problem.predictions(np.where(is_own, tried[:, None], theta))
        (rows,) = np.nonzero((values != values[1]).any(axis=0))
        if not 0 < 2 * len(rows) < problem.n_rows:
            break
        problem, ends = problem.subset(rows), (tried[0], tried[2])
    return scanned(problem)
