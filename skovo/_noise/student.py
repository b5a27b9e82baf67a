"""Student's t distribution for the noise (Lange, Little and Taylor, 1989).

With ν degrees of freedom and the squared scale s², least squares with the weights
1 / (1 + e² / (ν s²)) raises its likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from skovo._problem.sampling import DETAIL_ROWS, thin
from skovo._utils.types import Array

# The degrees of freedom on offer, the last Gaussian, and the log odds against each.
DOFS = np.array([1.5, 2.5, 4.0, 8.0, 1e6])
PRIOR_LOG_ODDS = np.array([1.0, 1.0, 1.0, 1.0, 0.0])
SCALE_ROUNDS = 8
# At the first ν, error bars lose half of their degrees of freedom. They keep at least
# the second number. Simulated intervals then cover down to ν = 1.
HALVING_DOF, FEWEST_ERROR_DOF = 16.0, 4
# Tails are plainly heavy at this gain in log-likelihood over the Gaussian, and worth a
# note if weights would take the variance of the fit down to this fraction.
CLEAR_GAIN, WORTHWHILE = 2.0, 0.9


class Student(NamedTuple):
    """Student's distribution, with its gain in log-likelihood over the Gaussian."""

    dof: float
    variance: float
    gain: float

    def weights(self, errors: Array) -> Array:
        """Return the weights with which least squares raises the likelihood."""
        return 1 / (1 + errors * errors / (self.dof * self.variance))

    def error_variance(self, errors: Array, dof: int) -> float:
        """Return the Gaussian variance at which least squares would be as precise.

        This is Huber's (1981, section 7.6), with his correction for few rows.
        """
        weights = self.weights(errors)
        derivatives = weights * (2 * weights - 1)
        usual, fraction = derivatives.mean(), 1 - dof / len(errors)
        correction = 1 + fraction * derivatives.var() / usual**2
        return float(
            np.square(weights * errors).sum() / dof * (correction / usual) ** 2
        )

    def error_dof(self, dof: int) -> int:
        """Return that variance's degrees of freedom: heavy tails leave it unsure."""
        return max(
            round(dof / (1 + HALVING_DOF / self.dof)), min(dof, FEWEST_ERROR_DOF)
        )


def likeliest_student(errors: Array, dof: int) -> Student:
    """Return the distribution of the ``errors`` of a fit that has ``dof`` to spare.

    1 / its degrees of freedom is a posterior mean, so it moves smoothly with the data.
    """
    squares = np.square(thin(errors, DETAIL_ROWS)) * (len(errors) / dof)
    unit = squares.mean()
    squares, dofs = squares / unit, DOFS[:, None]
    spreads = _spreads(squares, dofs)
    nlls = (DOFS + 1) / 2 * np.log1p(squares / (dofs * spreads)).sum(axis=1)
    peaks = gammaln((DOFS + 1) / 2) - gammaln(DOFS / 2)
    nlls += len(squares) * (np.log(DOFS * spreads[:, 0]) / 2 - peaks)
    probabilities = np.exp(nlls.min() - nlls - PRIOR_LOG_ODDS)
    chosen = probabilities.sum() / (probabilities @ (1 / DOFS))
    variance = unit * _spreads(squares, np.array([[chosen]])).item()
    return Student(float(chosen), float(variance), float(nlls[-1] - nlls.min()))


def _spreads(squares: Array, dofs: Array) -> Array:
    """Return the likeliest squared scale for each of a column of degrees of freedom."""
    spreads = np.ones_like(dofs)
    for _ in range(SCALE_ROUNDS):
        weights = 1 / (dofs * spreads + squares)
        spreads = (weights @ squares / weights.sum(axis=1))[:, None]
    return spreads


def would_help(errors: Array, dof: int) -> bool:
    """Say whether errors of equal variance have plainly heavy tails."""
    if not (student := likeliest_student(errors, dof)).gain > CLEAR_GAIN:
        return False
    return student.error_variance(errors, dof) < WORTHWHILE * (errors @ errors) / dof
