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

from skovo._fitting.weighting import variances
from skovo._least_squares.algebra import blocks, column_lengths, qr_triangle
from skovo._least_squares.fit import Fit
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.evidence import Evidence
from skovo._outliers.shape import Shape
from skovo._problem.problem import Problem
from skovo._problem.sampling import thin
from skovo._typing import Array

# A parameter is open if it makes up this share of a direction that no row decides.
OPEN_SHARE = 1e-4
# Enough rows to learn how the noise varies.
LEARNING_ROWS = 5000


class Uncertainty(NamedTuple):
    """The covariance in the parameters is ``scale**2 * root @ root.T + gap gapᵀ``.

    ``scale`` is the noise of a typical row, at which ``shape`` has the variance
    ``typical``.
    """

    scale: float
    dof: int
    root: Array
    gap: Array
    is_open: Array
    shape: Shape
    typical: float
    # The fit behind the errors, and its √w.
    reference: Fit
    root_weights: Array

    def factor(self, problem: Problem, is_absolute: bool) -> Array:
        """Return L with L Lᵀ the covariance, for weights at face value if absolute."""
        scale = self.scale
        if is_absolute:
            largest = max(abs(self.shape.low), abs(self.shape.high)) * problem.y_unit
            power = {"proportional": 2, "poisson": 1}.get(self.shape.trend, 0)
            scale = np.sqrt(self.typical) * largest ** (power / 2) / problem.unit
        return np.column_stack([scale * self.root, self.gap])


def assess(problem: Problem, theta: Array, reference: Fit, shape: Shape) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` weighted by ``shape``."""
    typical, dof = 1.0, reference.dof
    roots = np.ones(1) if problem.root_weights is None else problem.root_weights
    if shape.trend != "constant":
        spread = variances(problem, reference.theta, shape)
        typical, roots = np.median(spread[reference.mask]), roots / np.sqrt(spread)
    scale = np.sqrt(typical * reference.rss / dof) if dof > 0 else np.nan
    matrix = problem.coordinates.matrix_at(theta)
    root = matrix @ reference.root / np.sqrt(typical)
    gap = matrix @ (theta - reference.theta)
    is_open = _open_params(problem, reference)
    return Uncertainty(
        float(scale), dof, root, gap, is_open, shape, float(typical), reference, roots
    )


def learn_noise(
    problem: Problem, theta: Array, reference: Fit, guess: Shape
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` that ignores uneven noise.

    The noise is learned anew with the formula's misfit as a part of it, and the
    covariance is the sandwich (JᵀJ)⁻¹ JᵀVJ (JᵀJ)⁻¹.
    """
    plain = assess(problem, theta, reference, Shape())
    part, kept = problem, reference.mask
    if problem.n_rows > LEARNING_ROWS:
        part = problem.subset(thin(np.flatnonzero(kept), LEARNING_ROWS))
        kept = np.ones(part.n_rows, dtype=bool)
    evidence = Evidence(part, reference.theta, "auto", NEUTRAL_LEVEL, for_errors=True)
    start = variances(part, reference.theta, guess)
    (found,) = evidence.assess(reference.theta[None], kept[None], start[None])
    dof = np.count_nonzero(kept) - reference.root.shape[1]
    if found.shape.trend == "constant" or dof < 2:
        return plain
    squares = (part.residuals(found.theta) ** 2 / found.variance)[kept]
    spread = variances(problem, found.theta, found.shape)
    typical = float(np.median(spread[reference.mask]))
    rows = np.flatnonzero(reference.mask)
    filling = qr_triangle(
        np.sqrt(spread[rows[block], None] / typical)
        * (np.nan_to_num(reference.jacobian[rows[block]]) @ reference.root)
        for block in blocks(len(rows), problem.n_free)
    )
    return plain._replace(
        scale=float(np.sqrt(typical * squares.sum() / dof)),
        # The quiet rows tell little of the noise among the others, and the reverse.
        dof=plain.dof // 2,
        root=plain.root @ filling.T,
        shape=found.shape,
        typical=typical,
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
