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

from skovo._inference import sandwich, serial
from skovo._inference.noise import Noise
from skovo._inference.student import likeliest_law
from skovo._least_squares.algebra import column_lengths, qr_triangle
from skovo._least_squares.fit import Fit
from skovo._noise.variance import (
    AlongColumn,
    Constant,
    OfFit,
    VarianceFunction,
    variances,
)
from skovo._problem.problem import Problem
from skovo._typing import Array

# A parameter is open if it makes up this share of a direction that no row decides.
OPEN_SHARE = 1e-4


class Uncertainty(NamedTuple):
    """The covariance in the parameters is ``scale**2 * root @ root.T + gap gapᵀ``.

    ``scale`` is the noise of a typical row, at which the function ``variance`` is
    ``typical``.
    """

    scale: float
    dof: int
    root: Array
    gap: Array
    is_open: Array
    variance: VarianceFunction
    typical: float
    # The fit behind the errors, and its √w.
    reference: Fit
    root_weights: Array
    # Whether the weights, and not the scatter, gave the scale.
    is_absolute: bool = False
    # What the errors also allow for: "", "uneven" or "correlated" noise.
    allowance: str = ""

    @property
    def factor(self) -> Array:
        """L, with L Lᵀ the covariance."""
        return np.column_stack([self.scale * self.root, self.gap])


def assess(
    problem: Problem,
    theta: Array,
    reference: Fit,
    variance: VarianceFunction,
    is_absolute: bool = False,
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` weighted by ``variance``."""
    typical, dof = 1.0, reference.dof
    roots = np.atleast_1d(problem.roots)
    if not isinstance(variance, Constant):
        spread = variances(problem, reference.theta, variance)
        typical, roots = np.median(spread[reference.mask]), roots / np.sqrt(spread)
    scale = np.sqrt(typical * reference.rss / dof) if dof > 0 else np.nan
    if is_absolute:
        scale = np.sqrt(typical) * face_value(problem, variance)
    matrix = problem.coordinates.matrix_at(theta)
    root = matrix @ reference.root / np.sqrt(typical)
    return Uncertainty(
        float(scale),
        dof,
        root if problem.unseen is None else np.hstack([root, problem.unseen]),
        matrix @ (theta - reference.theta),
        _open_params(problem, reference),
        variance,
        float(typical),
        reference,
        roots,
        is_absolute,
    )


def face_value(problem: Problem, variance: VarianceFunction) -> float:
    """Return the deviation where a named noise is largest, if weights are 1 / σ²."""
    if not isinstance(variance, OfFit):
        return 1 / problem.unit
    return (variance.end * problem.y_unit) ** (variance.named_power / 2) / problem.unit


def adapted(
    problem: Problem, theta: Array, reference: Fit, noise: Noise
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` that ignores the ``noise``.

    The errors are the textbook ones unless that is uneven, or the residuals reject it.
    """
    plain = assess(problem, theta, reference, Constant())
    is_exact = reference.rss <= plain.dof * problem.floor_of(reference) ** 2
    if plain.dof < 2 or is_exact or not reference.root.size:
        return plain
    is_even, spread = noise.model.is_even, noise.variances
    allowance, column = "", serial.correlated_column(problem, reference)
    if column is not None:
        allowance = "correlated"
        filling = serial.filling(problem, reference, spread, column)
    # One column only stands in for whatever the noise follows in X.
    elif isinstance(noise.model.variance, AlongColumn) or sandwich.is_underrated(
        problem, reference, spread
    ):
        allowance, filling = "uneven", sandwich.filling(reference, spread, True)
    elif is_even:
        return plain
    else:
        filling = sandwich.filling(reference, spread, False)
    usual = float(np.median(spread[reference.mask]))
    root, unseen = np.hsplit(plain.root, [reference.root.shape[1]])
    if problem.penalty is not None:
        prior = np.sqrt(usual * problem.n_rows) * problem.penalty @ reference.root
        filling = qr_triangle([filling, prior])
    return plain._replace(
        scale=usual**0.5,
        # The quiet rows tell little of the noise among the others, and the reverse.
        dof=plain.dof if is_even and column is not None else plain.dof // 2,
        root=np.hstack([root @ filling.T / usual**0.5, unseen]),
        variance=noise.model.variance,
        typical=usual / noise.model.scale**2,
        allowance=allowance,
    )


def of_student_fit(problem: Problem, theta: Array, reference: Fit) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` fitted by Student's law.

    The scale stays the standard deviation, which is what new rows will show.
    """
    plain = assess(problem, theta, reference, Constant())
    if plain.dof < 2 or plain.scale <= problem.floor_of(reference):
        return plain
    errors = reference.residuals[reference.mask]
    law = likeliest_law(errors, plain.dof)
    variance, dof = law.error_variance(errors, plain.dof), law.error_dof(plain.dof)
    return plain._replace(root=plain.root * np.sqrt(variance) / plain.scale, dof=dof)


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
