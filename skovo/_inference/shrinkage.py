"""How likely some rows are under each strength of a ridge penalty, taken as a prior."""

from typing import NamedTuple

import numpy as np

from skovo._least_squares.algebra import row_squares
from skovo._numerics import nan_last
from skovo._problem.copies import original_rows
from skovo._problem.problem import Problem
from skovo._typing import Array

# The strengths on offer, as multiples of the problem's own.
FACTORS = np.logspace(-8, 5, 53)
# No prior is vaguer than this share of what the rows say, even that of the intercept.
VAGUEST = 1e-14


class Strengths(NamedTuple):
    """For each of the `FACTORS`: minus the log-likelihood, and the mean leverage."""

    costs: Array
    leverages: Array


def strengths(problem: Problem, kept: Array) -> Strengths:
    """Integrate out the coefficients and the noise of a penalised linear problem."""
    assert problem.penalty is not None
    fit = problem.least_squares(np.zeros(problem.n_free), kept)
    # In these directions both the rows and the penalty are diagonal.
    prior = np.sqrt(problem.n_rows) * problem.penalty @ fit.root
    way = fit.root @ np.linalg.eigh(prior.T @ prior)[1]
    basis, errors = fit.jacobian[kept] @ way, fit.residuals[kept]
    prior = np.sqrt(problem.n_rows) * problem.penalty @ way
    seen, held = row_squares(basis.T), np.outer(FACTORS, row_squares(prior.T))
    # Measuring from the fit in hand keeps the digits of a small sum.
    shrunk = np.sqrt(problem.n_rows) * problem.penalty @ fit.theta
    pulls = errors @ basis + np.outer(FACTORS, shrunk @ prior)
    sums = (
        fit.rss + FACTORS * (shrunk @ shrunk) - (pulls**2 / (seen + held)).sum(axis=1)
    )
    sums = np.maximum(sums, VAGUEST * fit.rss + problem.least_residual**2)
    volumes = np.log((seen + held) / (held + VAGUEST * seen)).sum(axis=1)
    count = np.count_nonzero(kept[original_rows(problem)[0]])
    costs = (count - 1) * np.log(sums) + volumes
    leverages = (seen / (seen + held)).sum(axis=1) / count
    return Strengths(nan_last(costs / 2), leverages)
