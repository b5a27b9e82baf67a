"""The confidence interval of an edge, from its profile.

About the true place, the deviance is a random walk with a drift on each side. Its
greatest fall is not χ²: it is below c with a probability of about (1 − exp(−c / 2))²
(Siegmund, 1988; Hansen, 2000). On many rows the edge is independent of the rest.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri, stdtrit

from skovo._inference.covariance import Uncertainty, meat_factor
from skovo._optimize.least_squares.scan import Scan
from skovo._problem.edges import edge_scan
from skovo._problem.problem import Problem
from skovo._utils.types import Array

# An edge's standard error is the one that gives as wide an interval at this level.
USUAL_CONFIDENCE = 0.95
# The rows about an edge whose greatest noise counts for them all.
BESIDE = 21


def with_edges(problem: Problem, found: Uncertainty) -> Uncertainty:
    """Add the profile of each parameter that is an edge, in the user's units."""
    if not len(problem.edges):
        return found
    fit, noise, coordinates = found.reference, found.noise, problem.coordinates
    rows = np.flatnonzero(fit.mask)
    sds, scale = noise.relative_sds(problem, fit.theta), noise.scale
    if not noise.is_even:
        # A row beside an edge may belong to the noisier side.
        sds[problem.sequence] = maximum_filter1d(sds[problem.sequence], BESIDE)
    if noise.correlation is not None:
        # The rows tell as much less of an edge as they do of the other parameters.
        independent = np.sqrt(fit.leverages(rows) @ sds[rows] ** 2)
        scale *= np.linalg.norm(meat_factor(problem, fit, noise)) / independent
    even = problem.reweighted(1 / np.maximum(scale * sds, problem.floor_of(fit)))
    even = even.subset(rows)
    profiles = {}
    for j in problem.edges:
        values, deviances = edge_scan(even, fit.theta, j, 1.0).envelope()
        position = int(np.abs(coordinates.matrix[:, j]).argmax())
        values = coordinates.offset[position] + coordinates.matrix[position, j] * values
        profiles[position] = Scan(values, deviances)
    return found._replace(edges=profiles)


def edge_interval(profile: Scan, confidence: float, t: float) -> Array:
    """Return the ends. Student's ``t`` at that level allows for the unknown noise."""
    limit = -2 * np.log1p(-np.sqrt(confidence))
    return profile.interval(limit * np.fmax(t / ndtri((1 + confidence) / 2), 1) ** 2)


def with_edge_errors(found: Uncertainty) -> tuple[Array, Array]:
    """Return the covariance factor and the unidentified mask, with the edges in."""
    factor, is_unidentified = found.factor, found.is_unidentified.copy()
    level = (1 + USUAL_CONFIDENCE) / 2
    t = ndtri(level) if found.is_absolute else stdtrit(found.noise.dof or np.nan, level)
    for j, profile in found.edges.items():
        error = np.ptp(edge_interval(profile, USUAL_CONFIDENCE, t)) / (2 * t)
        is_unidentified[j], column = not np.isfinite(error), np.zeros(len(factor))
        column[j] = 0.0 if is_unidentified[j] else error
        factor = np.column_stack([factor, column])
    return factor, is_unidentified
