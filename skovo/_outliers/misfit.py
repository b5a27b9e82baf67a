"""The error of the formula itself, which neighbours and replicates share.

It is a Gaussian process along one column of X, with a value at each of a few knots and
straight lines between them. So the work is linear in the rows.
"""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import matvec
from skovo._numerics import zero_non_finite
from skovo._outliers.data_scales import DataScales
from skovo._problem.observations import Columns
from skovo._problem.problem import Problem
from skovo._typing import Array

MOST_KNOTS = 24
# The misfit is smooth over this many levels of x, or a tenth of them if that is more.
SMOOTHNESS = 1.5
# The share of its variance that is peculiar to each level of a replicated design.
OWN_SHARE = 0.25
# Its size over the noise's, and the prior cost of each; size 0 is a right formula.
SIZES = np.append(0.0, 2.0 ** np.arange(8))
SIZE_COSTS = np.append(0.0, 2.0 + 0.8 * np.log(SIZES[1:]))
# A formula is seldom wrong by more than this share of the range of y.
USUAL_MISFIT = 0.1


class MisfitEstimate(NamedTuple):
    """The misfit that each of some fits leaves, and what it does to their costs."""

    costs: Array
    # Its size over the noise's, and the sum of squares that remains.
    sizes: Array
    rss: Array
    # Its part of each residual, with the variance of that over the noise's.
    values: Array
    leverages: Array
    # Its values at the knots.
    heights: Array


class Misfit:
    """The prior of the misfit, along the column where the residuals are smoothest."""

    def __init__(self, problem: Problem, data: DataScales, is_allowed: bool) -> None:
        inputs, errors, self.usual_root = problem.inputs, data.errors, data.usual_root
        self.column, self.knots = 0, np.zeros(0)
        # Whether the rows follow each other along that column, without replicates.
        self.is_series = False
        self.order = np.arange(problem.n_rows)
        self.kernel_root, self.basis = np.zeros((0, 0)), np.zeros((len(inputs), 0))
        if not is_allowed or not problem.has_axes:
            return
        ordered = np.sign(np.nan_to_num(errors))[np.argsort(inputs.T, kind="stable")]
        self.column = int(np.sum(ordered[:, 1:] * ordered[:, :-1], axis=1).argmax())
        x = inputs[:, self.column]
        self.order, levels = np.argsort(x, kind="stable"), np.unique(x)
        self.is_series = len(levels) >= 0.7 * len(x)
        count = (len(x) + 1) // 2 if self.is_series else len(levels)
        count = min(count, len(levels), MOST_KNOTS)
        ranks = np.linspace(0, len(levels) - 1, count).round().astype(int)
        self.knots, steps = levels[ranks], np.arange(count)
        apart = (ranks[:, None] - ranks) / max(SMOOTHNESS, len(levels) / 10)
        own = 1e-9 if self.is_series else OWN_SHARE
        kernel = (1 - own) * np.exp(-(apart**2) / 2) + own * np.eye(count)
        self.kernel_root = np.linalg.cholesky(kernel)
        places = np.interp(x, self.knots, steps)
        interpolation = np.maximum(1 - np.abs(places[:, None] - steps), 0.0)
        self.basis = interpolation @ self.kernel_root

    def at(self, heights: Array, columns: Columns) -> Array:
        """Return the misfit with these values at the knots, on any rows."""
        return np.interp(columns.column(self.column), self.knots, heights)

    def relative_size(
        self, roots: Array | float, variances: Array, usual: Array
    ) -> Array:
        """Return its size in each weighted residual: it grows as the noise's root."""
        return np.sqrt(roots / self.usual_root * np.sqrt(variances * usual))

    def integrate(
        self,
        basis: Array,
        unremoved: Array,
        residuals: Array,
        weights: Array,
        rss: Array,
        dof: Array,
        span: Array,
    ) -> MisfitEstimate:
        """Integrate the misfit out of each weighted fit.

        ``basis`` is what the model's parameters can't imitate of this one's.
        ``unremoved`` is the part of the residuals that they seem able to remove, though
        a bound or a curved valley stops them; it is misfit too. ``span`` is the range
        of y. All are in the units of the residuals.
        """
        weighted = basis.transpose(0, 2, 1) * weights[:, None]
        eigenvalues, directions = np.linalg.eigh(zero_non_finite(weighted @ basis))
        moments = matvec(weighted, residuals - unremoved)
        projections = matvec(directions.transpose(0, 2, 1), moments)
        # For each of the `SIZES`: the determinant's factors, and the fall in the sum.
        growth = 1 + SIZES[:, None] ** 2 * np.maximum(eigenvalues, 0.0)[:, None]
        variances = SIZES[:, None] ** 2 / growth
        taken = SIZES**2 / (1 + SIZES**2) * bool(len(self.knots))
        removable = np.sum(weights * unremoved * (2 * residuals - unremoved), axis=1)
        gains = removable[:, None] * taken + matvec(variances, projections**2)
        left = np.maximum(1 - gains / rss[:, None], 1e-12)
        costs = (dof[:, None] * np.log(left) + np.log(growth).sum(axis=2)) / 2
        noise = left * (rss / dof)[:, None]
        costs += SIZE_COSTS + SIZES**2 * noise / (USUAL_MISFIT * span) ** 2
        costs = np.fmin(costs, np.inf)
        best = np.arange(len(costs)), costs.argmin(axis=1)
        coefficients = matvec(directions, variances[best] * projections)
        return MisfitEstimate(
            -np.logaddexp.reduce(-costs, axis=1),
            SIZES[best[1]],
            rss * left[best],
            matvec(basis, coefficients) + taken[best[1], None] * unremoved,
            matvec((basis @ directions) ** 2, variances[best]),
            coefficients @ self.kernel_root.T,
        )
