"""Model discrepancy (Kennedy and O'Hagan, 2001): the error of the formula itself.

Neighbours and replicates share it. It is a Gaussian process along one column of X, with
a value at each of a few knots and straight lines between them. So the work is linear in
the rows.
"""

from typing import NamedTuple

import numpy as np

from skovo._outliers.data_scales import DataScales
from skovo._problem.data import Columns
from skovo._problem.problem import Problem
from skovo._utils.linalg import matvec
from skovo._utils.numerics import nan_last, zero_non_finite
from skovo._utils.ranks import evenly
from skovo._utils.types import Array

MOST_KNOTS = 24
# The discrepancy is smooth over this many levels of x, and at least a tenth of them.
SMOOTHNESS = 1.5
# The fraction of its variance that is peculiar to each level of a replicated design.
OWN_FRACTION = 0.25
# Its size over the noise's, and the log prior odds against each; 0 is a right formula.
SIZES = np.append(0.0, 2.0 ** np.arange(8))
SIZE_LOG_ODDS = np.append(0.0, 2.0 + 0.8 * np.log(SIZES[1:]))
# A formula is seldom wrong by more than this fraction of the range of y.
USUAL_DISCREPANCY = 0.1


class Linearisation(NamedTuple):
    """Some weighted fits, linearised."""

    derivatives: Array
    weights: Array
    # The matrix of the normal equations, and its inverse under the prior.
    gram: Array
    inverse: Array
    errors: Array
    # What the parameters seem able to remove, though a bound or a bend stops them.
    unremoved: Array


class DiscrepancyEstimate(NamedTuple):
    """The discrepancy that each of some fits leaves, and what it does to their nll."""

    nlls: Array
    # Its size over the noise's, and the sum of squares that remains.
    sizes: Array
    rss: Array
    # Its part of each residual, with the variance of that over the noise's.
    values: Array
    leverages: Array
    # Its values at the knots.
    heights: Array


class Discrepancy:
    """The discrepancy's prior, along the column where the residuals are smoothest."""

    def __init__(self, problem: Problem, data: DataScales) -> None:
        inputs, errors, self.usual_root = problem.inputs, data.errors, data.usual_root
        self.column, self.knots = 0, np.zeros(0)
        # Whether the rows follow each other along that column, without replicates.
        self.is_series = False
        self.order = np.arange(problem.n_rows)
        self.kernel_root, self.basis = np.zeros((0, 0)), np.zeros((len(inputs), 0))
        if not problem.has_axes:
            return
        ordered = np.sign(np.nan_to_num(errors))[np.argsort(inputs.T, kind="stable")]
        self.column = int(np.sum(ordered[:, 1:] * ordered[:, :-1], axis=1).argmax())
        x = inputs[:, self.column]
        self.order, levels = np.argsort(x, kind="stable"), np.unique(x)
        self.is_series = len(levels) >= 0.7 * len(x)
        count = (len(x) + 1) // 2 if self.is_series else len(levels)
        count = min(count, len(levels), MOST_KNOTS)
        ranks = evenly(len(levels), count)
        self.knots, steps = levels[ranks], np.arange(count)
        apart = (ranks[:, None] - ranks) / max(SMOOTHNESS, len(levels) / 10)
        own = 1e-9 if self.is_series else OWN_FRACTION
        kernel = (1 - own) * np.exp(-(apart**2) / 2) + own * np.eye(count)
        self.kernel_root = np.linalg.cholesky(kernel)
        places = np.interp(x, self.knots, steps)
        interpolation = np.maximum(1 - np.abs(places[:, None] - steps), 0.0)
        self.basis = interpolation @ self.kernel_root

    def at(self, heights: Array, columns: Columns) -> Array:
        """Return the discrepancy with these values at the knots, on any rows."""
        return np.interp(columns.column(self.column), self.knots, heights)

    def relative_size(
        self, roots: Array | float, variances: Array, usual: Array
    ) -> Array:
        """Return its size in each weighted residual: it grows as the noise's root."""
        return np.sqrt(roots / self.usual_root * np.sqrt(variances * usual))

    def integrate(
        self, relative: Array, line: Linearisation, rss: Array, dof: Array, span: Array
    ) -> DiscrepancyEstimate:
        """Integrate a discrepancy of this ``relative`` size out of each fit.

        It counts only where the parameters can't imitate it. ``span`` is the range of
        y, in the units of the residuals.
        """
        derivatives, weights, unremoved = line.derivatives, line.weights, line.unremoved
        transposed, errors = derivatives.swapaxes(-1, -2), line.errors - unremoved
        overlap = (transposed * (weights * relative)[:, None]) @ self.basis
        imitation = line.inverse @ overlap
        # The normal equations of the part of the basis that the parameters can't
        # imitate, without forming that part.
        gram = (self.basis.T * (weights * relative**2)[:, None]) @ self.basis
        gram += imitation.swapaxes(1, 2) @ (line.gram @ imitation - 2 * overlap)
        moments = (weights * relative * errors) @ self.basis
        moments -= matvec(
            imitation.swapaxes(1, 2), matvec(transposed, weights * errors)
        )
        eigenvalues, directions = np.linalg.eigh(zero_non_finite(gram))
        projections = matvec(directions.swapaxes(1, 2), moments)
        # For each of the `SIZES`: the determinant's factors, and the fall in the sum.
        growth = 1 + SIZES[:, None] ** 2 * np.maximum(eigenvalues, 0.0)[:, None]
        variances = SIZES[:, None] ** 2 / growth
        taken = SIZES**2 / (1 + SIZES**2) * bool(len(self.knots))
        removable = (weights * unremoved * (errors + line.errors)).sum(axis=1)
        gains = removable[:, None] * taken + matvec(variances, projections**2)
        left = np.maximum(1 - gains / rss[:, None], 1e-12)
        nlls = (dof[:, None] * np.log(left) + np.log(growth).sum(axis=2)) / 2
        noise = left * (rss / dof)[:, None]
        nlls += SIZE_LOG_ODDS + SIZES**2 * noise / (USUAL_DISCREPANCY * span) ** 2
        nlls = nan_last(nlls)
        best = np.arange(len(nlls)), nlls.argmin(axis=1)
        coefficients = matvec(directions, variances[best] * projections)
        values, leverages = taken[best[1], None] * unremoved, np.zeros(errors.shape)
        if len(some := best[1].nonzero()[0]):
            basis = self.basis * relative[some, :, None]
            basis -= (
                derivatives if derivatives.ndim == 2 else derivatives[some]
            ) @ imitation[some]
            values[some] += matvec(basis, coefficients[some])
            turned = basis @ directions[some]
            leverages[some] = matvec(turned * turned, variances[best][some])
        return DiscrepancyEstimate(
            -np.logaddexp.reduce(-nlls, axis=1),
            SIZES[best[1]],
            rss * left[best],
            values,
            leverages,
            coefficients @ self.kernel_root.T,
        )
