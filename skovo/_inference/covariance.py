"""The noise and the covariance of a trimmed fit.

Trimming good rows shrinks the residuals while it makes the fit noisier, so the plain
least-squares formula fails twice over. We use the *reference* fit instead: least
squares on every row that is kept or that passes the outlier test. Under Gaussian
noise its error is independent of its residuals, and hence of the gap g between it and
the trimmed fit. The mean square error of the trimmed fit is therefore V + g gᵀ, where
V is the covariance of the reference.

Under plain noise V = σ² (JᵀJ)⁻¹ = σ² L Lᵀ, for the covariance factor L. Otherwise it is
the sandwich L Qᵀ Σ Q Lᵀ (White, 1980), where Q = J L has orthonormal columns and Σ is
the covariance of the rows. The middle, Qᵀ Σ Q, is its meat.
"""

from typing import NamedTuple

import numpy as np

from skovo._noise.estimate import NARROW_FLAG
from skovo._noise.model import NoiseModel
from skovo._noise.radial import likeliest_radial
from skovo._noise.student import likeliest_student
from skovo._noise.variance import AlongColumn, OfFit, VarianceFunction
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._optimize.least_squares.scan import Scan
from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._problem.targets import SeveralTargets
from skovo._utils.linalg import blocks, column_lengths, qr_triangle, row_squares
from skovo._utils.types import Array

# A parameter is unidentified if it makes up this fraction of a null direction.
NULL_FRACTION = 1e-4

# A residual says little of the noise at a row with more leverage.
MOST_LEVERAGE = 0.7
# A flagged row is only noisy if its leverage is within this many times the kept rows'.
FARTHEST_IN_X = 1.5


class Uncertainty(NamedTuple):
    """The covariance is scale² L Lᵀ + gap gapᵀ, for the factor L."""

    noise: NoiseModel
    cov_factor: Array
    gap: Array
    is_unidentified: Array
    # The fit behind the errors, and its √w.
    reference: Fit
    roots: Array
    # Whether the weights, and not the scatter, gave the scale.
    is_absolute: bool = False
    # The profile of each parameter that is an edge. The factor leaves those out.
    edges: dict[int, Scan] = {}
    # For several targets, a factor of the covariance of √w y. The scale is then 1.
    noise_factor: Array | None = None

    @property
    def factor(self) -> Array:
        """L, with L Lᵀ the covariance."""
        return np.column_stack([self.noise.scale * self.cov_factor, self.gap])


def assess(
    problem: Problem,
    theta: Array,
    reference: Fit,
    noise: NoiseModel,
    is_absolute: bool = False,
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` weighted as the noise asks."""
    roots, unit = problem.roots, np.sqrt(noise.typical)
    if not noise.is_even:
        roots = roots / (unit * noise.relative_sds(problem, reference.theta))
    if is_absolute:
        noise = noise._replace(scale=float(unit * known_scale(problem, noise.variance)))
    matrix = problem.coordinates.matrix_at(theta)
    cov_factor = matrix @ reference.cov_factor / unit
    if problem.unseen is not None:
        cov_factor = np.hstack([cov_factor, problem.unseen])
    return Uncertainty(
        noise,
        cov_factor,
        matrix @ (theta - reference.theta),
        _unidentified(problem, reference),
        reference,
        roots,
        is_absolute,
    )


def known_scale(problem: Problem, variance: VarianceFunction) -> float:
    """Return the scale where a named noise is largest, if weights are 1 / σ²."""
    if not isinstance(variance, OfFit):
        return 1 / problem.unit
    return (variance.end * problem.y_unit) ** (variance.named_power / 2) / problem.unit


def of_plain_fit(
    problem: Problem, theta: Array, reference: Fit, noise: NoiseModel
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` that ignores the ``noise``."""
    plain = assess(problem, theta, reference, NoiseModel())._replace(noise=noise)
    if noise.is_plain or not reference.cov_factor.size:
        return plain
    prior = problem.penalty_rows @ reference.cov_factor
    meat = qr_triangle([meat_factor(problem, reference, noise), prior])
    cov_factor, unseen = np.hsplit(plain.cov_factor, [reference.cov_factor.shape[1]])
    return plain._replace(cov_factor=np.hstack([cov_factor @ meat.T, unseen]))


def of_student_fit(
    problem: Problem, theta: Array, reference: Fit, noise: NoiseModel
) -> Uncertainty:
    """Return the uncertainty of θ, given a ``reference`` fitted by Student's t.

    The scale stays the standard deviation, which is what new rows will show.
    """
    plain = assess(problem, theta, reference, noise)
    if noise.dof < 2 or noise.scale <= problem.floor_of(reference):
        return plain
    errors = reference.residuals[reference.mask]
    student = likeliest_student(errors, noise.dof)
    ratio = np.sqrt(student.error_variance(errors, noise.dof)) / noise.scale
    return plain._replace(
        cov_factor=ratio * plain.cov_factor,
        noise=noise._replace(dof=student.error_dof(noise.dof)),
    )


def of_several_targets(
    problem: SeveralTargets, theta: Array, reference: Fit, learns: bool
) -> Uncertainty:
    """Return the uncertainty of θ, under the covariance of the ``reference`` rows.

    If it ``learns`` that their sizes are not Gaussian, as under uneven noise, it is the
    sandwich.
    """
    kept, dof = reference.mask, reference.dof
    problem, fit = problem.likeliest(reference.theta, kept, TIGHT)
    fit = problem.least_squares(fit.theta, kept, TIGHT)
    noise = NoiseModel(scale=1.0 if dof > 0 else np.nan, dof=dof)
    if learns and likeliest_radial(fit.residuals[kept], problem.n_targets)[0].dof:
        scores = fit.residuals[kept, None] * fit.basis(np.flatnonzero(kept))
        meat = qr_triangle([scores * (len(scores) / max(dof, 1))])
        fit = fit._replace(cov_factor=fit.cov_factor @ meat.T)
    factor = problem.units[:, None] * problem.covariance @ problem.whitening
    return assess(problem, theta, fit, noise)._replace(noise_factor=factor)


def _unidentified(problem: Problem, fit: Fit) -> Array:
    matrix = problem.coordinates.matrix_at(fit.theta)
    if not fit.null.size:
        return np.zeros(len(matrix), dtype=bool)
    units = problem.column_sizes(fit)
    # Both in coordinates where every column of the Jacobian has about the same size.
    matrix, null = matrix / units, fit.null * units[:, None]
    matrix /= column_lengths(matrix.T)[:, None]
    overlap = np.linalg.norm(matrix @ (null / np.linalg.norm(null, axis=0)), axis=1)
    return overlap > NULL_FRACTION * np.linalg.norm(matrix, axis=1)


def meat_factor(problem: Problem, fit: Fit, noise: NoiseModel) -> Array:
    """Return F with Fᵀ F = Qᵀ Σ Q, in units of the noise's scale."""
    rows, sds = np.flatnonzero(fit.mask), noise.relative_sds(problem, fit.theta)
    if noise.correlation is not None:
        columns = problem.columns.of(rows)
        scaled = fit.basis(rows) * sds[rows, None]
        return qr_triangle([noise.correlation.transformed(columns, scaled, 0.5)])
    # One column only stands in for whatever the noise follows in X.
    if isinstance(noise.variance, AlongColumn):
        return _empirical(fit, (sds * noise.scale) ** 2) / noise.scale
    parts = (rows[block] for block in blocks(len(rows), len(fit.cov_factor)))
    return qr_triangle(fit.basis(part) * sds[part, None] for part in parts)


def _empirical(fit: Fit, variances: Array) -> Array:
    """Return the factor of HC3 (MacKinnon and White, 1985).

    It falls back on these ``variances`` as a row's leverage nears 1, and also counts
    the move that each narrow flag has made.
    """
    used = _not_far(fit, variances, np.arange(len(fit.mask)))

    def part(rows: Array) -> Array:
        basis, kept = fit.basis(rows), fit.mask[rows]
        leverages = row_squares(basis)
        spare = _spare(leverages, kept)
        unseen = kept * np.maximum(leverages - MOST_LEVERAGE, 0) / spare
        spread = (fit.residuals[rows] / spare) ** 2 + unseen * variances[rows]
        return np.sqrt(spread)[:, None] * basis

    return qr_triangle(
        part(used[block]) for block in blocks(len(used), len(fit.cov_factor))
    )


def _not_far(fit: Fit, variances: Array, rows: Array) -> Array:
    """Return the kept ``rows``, and the flagged ones that are only narrowly out."""
    is_used = fit.mask[rows]
    is_near = fit.residuals[rows] ** 2 < NARROW_FLAG**2 * variances[rows]
    if len(near := np.flatnonzero(is_near & ~is_used)):
        most = fit.leverages(thin(rows[is_used], SHAPE_ROWS)).max()
        is_used[near] = fit.leverages(rows[near]) < FARTHEST_IN_X * most
    return rows[is_used]


def _spare(leverages: Array, kept: Array) -> Array:
    """Return the variance of each residual over that of its noise."""
    return np.where(kept, np.maximum(1 - leverages, 1 - MOST_LEVERAGE), 1 + leverages)
