"""The kept rows' marginal likelihood, by Laplace's method (Tierney and Kadane, 1986).

For n rows with Gaussian noise of relative variances v, the normal equations' matrix G,
the prior precision A and ν residual degrees of freedom,

    2 nll = n log(2π RSS / ν) + ν + log ν + Σ log v + log det(G + A) − log det A,

before the discrepancy is integrated out too. The prior is on the fitted values, so it
serves any function: at every row, flagged or not, the curve is known to about the range
of y. A ridge penalty is a further prior.
"""

from typing import NamedTuple

import numpy as np

from skovo._outliers.data_scales import DataScales
from skovo._outliers.discrepancy import (
    SIZES,
    Discrepancy,
    DiscrepancyEstimate,
    Linearisation,
)
from skovo._problem.problem import Problem
from skovo._utils.linalg import grams, invert, matvec
from skovo._utils.numerics import ROUNDING, zero_non_finite
from skovo._utils.types import Array

# The prior standard deviation of the curve at any row, as a fraction of the range of y.
PRIOR_WIDTH = 0.5
# Rows whose leverages sum to this decide a parameter more than the others do.
DECIDING_LEVERAGE = 0.5
# Keeps the determinants finite where no row decides some parameter.
RIDGE = 1e-9


class ScaledJacobians(NamedTuple):
    """Jacobians with columns of like size, and the precision of the prior."""

    derivatives: Array
    prior: Array
    # What a ridge penalty adds to the normal equations, and the variables it leaves.
    shrinkage: Array
    n_decided: int


class Fits(NamedTuple):
    """One weighted fit for each candidate set."""

    nlls: Array
    # The residuals less the discrepancy, and their squares with what rounding may hide.
    gaps: Array
    squares: Array
    scales: Array
    dof: Array
    # The variance of each fitted value over that of its row's noise.
    leverages: Array
    estimate: DiscrepancyEstimate


def regress(
    data: DataScales,
    discrepancy: Discrepancy,
    residuals: Array,
    scaled: ScaledJacobians,
    kept: Array,
    variances: Array,
    penalties: Array,
) -> Fits:
    """Score the fits that have these residuals and these penalties."""
    derivatives, prior, shrinkage, n_decided = scaled
    size, counts, weights = derivatives.shape[-1], kept.sum(axis=1), kept / variances
    errors = np.where(kept, residuals, 0.0)
    rss = np.sum(weights * (errors**2 + data.floors), axis=1)
    noise = rss / np.maximum(counts - n_decided, 1) / (PRIOR_WIDTH * data.span) ** 2
    logs = np.log(variances).sum(axis=1, where=kept)
    usual = np.exp(logs / counts)[:, None]
    prior = prior * noise[:, None, None] + shrinkage / usual[..., None]

    # The posterior precision of the parameters, and from it Laplace's approximation.
    gram, identity = grams(derivatives, weights), np.eye(size)
    ridges = RIDGE * weights.sum(axis=1) * data.usual_root**2
    ridged = gram + ridges[:, None, None] * identity
    joint = zero_non_finite(ridged + prior)
    # A row of high leverage would otherwise leave it singular to rounding error.
    joint *= 1 + ROUNDING * size * identity
    inverse = invert(joint)
    dof = np.maximum(counts - (inverse * ridged).sum(axis=(1, 2)), 1.0)
    nlls = np.linalg.slogdet(joint)[1] - np.linalg.slogdet(prior)[1]
    nlls += counts * np.log(2 * np.pi * (rss + penalties / usual[:, 0]) / dof)
    nlls += dof + np.log(dof) + logs

    spread = derivatives @ inverse
    relative = discrepancy.relative_size(data.roots, variances, usual)
    unremoved = matvec(spread, matvec(derivatives.swapaxes(-1, -2), weights * errors))
    leverages = np.einsum("...ij,...ij->...i", spread, derivatives)
    # If rows of high leverage decide the fit, it misses the others because it was
    # pulled, and not because the formula is wrong. So no discrepancy is allowed.
    far_leverage = (leverages * weights).sum(axis=1, where=~data.is_attached)
    is_held = far_leverage > DECIDING_LEVERAGE
    relative[is_held], unremoved[is_held] = 0.0, 0.0
    line = Linearisation(derivatives, weights, gram, inverse, errors, unremoved)
    span = data.weighted_span / np.sqrt(usual)
    estimate = discrepancy.integrate(relative, line, rss, dof, span)
    gaps, scales = residuals - estimate.values, np.sqrt(estimate.rss / dof)
    # The knots can't follow a discrepancy exactly, so a little counts as rounding.
    detail = scales * estimate.sizes / SIZES[-1]
    floors = data.floors + detail[:, None] ** 2 * variances
    leverages = leverages + estimate.leverages
    return Fits(
        nlls / 2 + estimate.nlls,
        gaps,
        np.where(kept, gaps**2 + floors, 0.0),
        scales,
        dof,
        leverages / variances,
        estimate,
    )


def scale_jacobians(
    problem: Problem, data: DataScales, jacobians: Array
) -> ScaledJacobians:
    """Scale one Jacobian for each fit, or one for all, and find the prior."""
    size = jacobians.shape[-1]
    # In a column of tiny values, a row that looks like a sentinel may be all that shows
    # its size. So in a linear model such rows count, unless they are of high leverage.
    rows = data.ordinary | (~data.has_high_leverage & (jacobians.ndim == 2))
    weights = rows / data.usual_root**2 / np.count_nonzero(rows)
    lengths = np.sqrt(weights @ jacobians**2)[..., None, :]
    penalty = problem.penalty_rows
    lengths = np.hypot(lengths, np.linalg.norm(penalty, axis=0) / len(rows) ** 0.5)
    penalty = zero_non_finite(penalty / lengths)
    shrinkage = penalty.swapaxes(-1, -2) @ penalty
    derivatives = zero_non_finite(jacobians / lengths)
    transposed, ridge = np.swapaxes(derivatives, -1, -2), RIDGE * np.eye(size)
    mean = ((transposed * weights) @ derivatives + ridge).reshape(-1, size, size)
    # Weighing rows by their leverage makes the prior as wide at one as at another.
    leverages = weights * np.sum(derivatives @ invert(mean) * derivatives, axis=2)
    prior = grams(derivatives, leverages / data.usual_root**2) + ridge
    return ScaledJacobians(derivatives, prior, shrinkage, problem.n_decided)
