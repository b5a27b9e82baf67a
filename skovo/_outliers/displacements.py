"""Where the outliers of several targets lie, in whitened errors.

Their distances have a Pareto distribution. They point anywhere, or along one line, as a
shared shift or a fault in one target does. Some instead have a y like that of any row,
as a false match does.
"""

import numpy as np
from scipy.special import chdtri, gammaln

from skovo._noise.radial import Radial
from skovo._problem.targets import SeveralTargets
from skovo._utils.linalg import unit_rows
from skovo._utils.numerics import EPS, SQUARABLE, magnitudes
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# Outliers lie beyond all but this fraction of Gaussian noise.
NEAREST = 1e-3
# The distributions on offer begin at a multiple of that distance, and have an index.
BEGINNINGS, INDICES = np.array(
    [(1, 3), (1, 1), (1, 0.2), (2, 2), (2, 0.3), (5, 1), (5, 0.2)]
).T[..., None]
# Nearer in, their density in the log of the distance rises with this power.
RISE = 12.0
# Under each, this fraction of the outliers is of the other kinds.
STRAYS = 0.05
# The degrees of freedom of Student's distribution of the y of any row.
ANY_DOF = 5.0


def outlier_nlls(
    problem: SeveralTargets, theta: Array, rows: Array
) -> tuple[Array, Array]:
    """Return the nll of these rows under each distribution, and its own prior nll."""
    size, errors = problem.n_targets, problem.errors(theta) @ problem.whitening
    distances = magnitudes(np.linalg.norm(errors, axis=1))
    usual = closest_rows(distances, problem.majority)
    unrelated = _unrelated_nlls(problem, usual, rows) - problem.log_volume
    errors, distances = np.nan_to_num(errors[rows], nan=SQUARABLE), distances[rows]
    anywhere = _pareto_nlls(distances, size)

    far = errors[distances**2 > chdtri(size, NEAREST)]
    line = np.linalg.eigh(unit_rows(far).T @ unit_rows(far))[1][:, -1]
    along = errors @ line
    across = np.linalg.norm(errors - np.outer(along, line), axis=1)
    aligned = _pareto_nlls(np.abs(along), 1) + Radial(size - 1).nlls(across)
    # The far rows fix the line to within about this many parts, in each direction.
    parts = np.sqrt(len(far)) * np.median(np.abs(far @ line)) if len(far) else 1.0

    strays = -np.logaddexp(-anywhere[2], -unrelated) + np.log(2 / STRAYS)
    nlls = np.vstack([unrelated, anywhere, aligned]) - np.log1p(-STRAYS)
    priors = np.zeros(len(nlls))
    priors[-len(aligned) :] = (size - 1) * np.log(max(parts, 1.0))
    return problem.log_volume - np.logaddexp(-nlls, -strays), priors


def _pareto_nlls(distances: Array, size: int) -> Array:
    """Return the nll of errors of these lengths, in so many dimensions."""
    nearest = BEGINNINGS * np.sqrt(chdtri(size, NEAREST))
    logs = np.log(np.clip(distances / nearest, EPS, SQUARABLE))
    sphere = np.log(2) + size * np.log(np.sqrt(np.pi) * nearest) - gammaln(size / 2)
    constant = sphere + np.log(1 / INDICES + 1 / RISE)
    return constant + size * logs + np.maximum(INDICES * logs, -RISE * logs)


def _unrelated_nlls(problem: SeveralTargets, usual: Array, rows: Array) -> Array:
    """Return the nll of each y among those of the ``usual`` rows, whatever its x."""
    size, y = problem.n_targets, problem.observed / problem.roots[:, None]
    spread = problem.with_covariance(np.cov(y[usual].T) + problem.covariance)
    moves = (y[rows] - y[usual].mean(axis=0)).clip(-SQUARABLE, SQUARABLE)
    nlls = Radial(size, ANY_DOF).nlls(np.linalg.norm(moves @ spread.whitening, axis=1))
    return nlls + spread.log_volume + size * np.log(problem.roots[rows])
