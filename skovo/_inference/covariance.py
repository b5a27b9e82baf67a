"""The noise and the covariance of a trimmed fit.

Trimming good rows shrinks the residuals while it makes the fit noisier, so the plain
least-squares formula fails twice over. We use the *reference* fit instead: least
squares on every row that is kept or that passes the outlier test. Under Gaussian
noise its error is independent of its residuals, and hence of the gap g between it and
the trimmed fit. The mean square error of the trimmed fit is therefore V + g gᵀ, where
V is the covariance of the reference.
"""

from typing import NamedTuple

import numpy as np

from skovo._inference import sandwich
from skovo._inference.student import likeliest_law
from skovo._least_squares.algebra import column_lengths, qr_triangle
from skovo._least_squares.fit import Fit
from skovo._noise.model import NoiseModel
from skovo._noise.variance import OfFit, VarianceFunction
from skovo._problem.problem import Problem
from skovo._typing import Array

# A parameter is open if it makes up this share of a direction that no row decides.
OPEN_SHARE = 1e-4


class Uncertainty(NamedTuple):
    """The covariance in the parameters is ``scale**2 * root @ root.T + gap gapᵀ``."""

    noise: NoiseModel
    root: Array
    gap: Array
    is_open: Array
    # The fit behind the errors, and its √w.
    reference: Fit
    root_weights: Array
    # Whether the weights, and not the scatter, gave the scale.
    is_absolute: bool = False

    @property
    def factor(self) -> Array:
        """L, with L Lᵀ the covariance."""
        return np.column_stack([self.noise.scale * self.root, self.gap])


def assess(
    problem: Problem,
    theta: Array,
    reference: Fit,
    noise: NoiseModel,
    is_absolute: bool = False,
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` weighted as the noise asks."""
    roots, unit = np.atleast_1d(problem.roots), np.sqrt(noise.typical)
    if not noise.is_even:
        roots = roots / (unit * noise.relative_sds(problem, reference.theta))
    if is_absolute:
        noise = noise._replace(scale=float(unit * face_value(problem, noise.variance)))
    matrix = problem.coordinates.matrix_at(theta)
    root = matrix @ reference.root / unit
    return Uncertainty(
        noise,
        root if problem.unseen is None else np.hstack([root, problem.unseen]),
        matrix @ (theta - reference.theta),
        _open_params(problem, reference),
        reference,
        roots,
        is_absolute,
    )


def face_value(problem: Problem, variance: VarianceFunction) -> float:
    """Return the deviation where a named noise is largest, if weights are 1 / σ²."""
    if not isinstance(variance, OfFit):
        return 1 / problem.unit
    return (variance.end * problem.y_unit) ** (variance.named_power / 2) / problem.unit


def of_plain_fit(
    problem: Problem, theta: Array, reference: Fit, noise: NoiseModel
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` that ignores the ``noise``."""
    plain = assess(problem, theta, reference, NoiseModel())._replace(noise=noise)
    if noise.is_plain or not reference.root.size:
        return plain
    meat = sandwich.meat_factor(problem, reference, noise)
    if problem.penalty is not None:
        prior = np.sqrt(problem.n_rows) * problem.penalty @ reference.root
        meat = qr_triangle([meat, prior])
    root, unseen = np.hsplit(plain.root, [reference.root.shape[1]])
    return plain._replace(root=np.hstack([root @ meat.T, unseen]))


def of_student_fit(
    problem: Problem, theta: Array, reference: Fit, noise: NoiseModel
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` fitted by Student's law.

    The scale stays the standard deviation, which is what new rows will show.
    """
    plain = assess(problem, theta, reference, noise)
    if noise.dof < 2 or noise.scale <= problem.floor_of(reference):
        return plain
    errors = reference.residuals[reference.mask]
    law = likeliest_law(errors, noise.dof)
    return plain._replace(
        root=plain.root * np.sqrt(law.error_variance(errors, noise.dof)) / noise.scale,
        noise=noise._replace(dof=law.error_dof(noise.dof)),
    )


def _open_params(problem: Problem, fit: Fit) -> Array:
    matrix = problem.coordinates.matrix_at(fit.theta)
    if not fit.null.size:
        return np.zeros(len(matrix), dtype=bool)
    units = problem.column_sizes(fit)
    # Both in coordinates where every column of the Jacobian has about the same size.
    matrix, null = matrix / units, fit.null * units[:, None]
    matrix /= column_lengths(matrix.T)[:, None]
    overlap = np.linalg.norm(matrix @ (null / np.linalg.norm(null, axis=0)), axis=1)
    return overlap > OPEN_SHARE * np.linalg.norm(matrix, axis=1)
