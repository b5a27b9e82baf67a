"""The size of the noise at each row, as the error bars need it."""

from typing import NamedTuple

import numpy as np

from skovo._inference.sandwich import orthonormal_rows
from skovo._least_squares.algebra import row_squares
from skovo._least_squares.fit import Fit
from skovo._noise.model import NoiseModel
from skovo._noise.variance import OfFit, VarianceFunction, variances
from skovo._noise.variance_fit import GROWTH_COST_SHARE, size_costs
from skovo._outliers.contamination import NEUTRAL_LEVEL
from skovo._outliers.evidence import Evidence
from skovo._problem.problem import Problem
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._typing import Array

# The noise suspected on few rows grows with the fit, from this share of its largest.
SUSPECTED_FLOOR = 0.15
# It is assumed if its log-likelihood exceeds this cost, less this much for each factor
# of e by which it would raise the variance of the fit, down to this least cost.
SUSPICION_COST, PER_WIDENING, LEAST_COST = 2.5, 1.7, -0.8


class Noise(NamedTuple):
    """A model of the noise, and the variance that it gives each weighted residual."""

    model: NoiseModel
    variances: Array


def noise_about(
    problem: Problem, fit: Fit, guess: VarianceFunction, is_plain: bool, kind: str
) -> Noise:
    """Return the noise about an unweighted fit, with any misfit as a part of it.

    ``guess`` is the variance function that the outlier test found. It ``is_plain`` if
    that was even noise and no misfit.
    """
    found = None
    if fit.dof >= 2 and not is_plain:
        found = _learned(problem, fit, guess, kind)
    elif fit.dof >= 2 and kind == "auto" and problem.penalty is None:
        found = _suspected(problem, fit)
    if found is None:
        level = fit.rss / max(fit.dof, 1)
        return Noise(
            NoiseModel(scale=level**0.5), np.broadcast_to(level, problem.n_rows)
        )
    function, theta, level = found
    spread = level * variances(problem, theta, function)
    return Noise(NoiseModel(function, level**0.5), spread)


def _learned(
    problem: Problem, fit: Fit, guess: VarianceFunction, kind: str
) -> tuple[VarianceFunction, Array, float] | None:
    """Return the likeliest function if it is uneven, its θ and its level."""
    part, kept = problem, fit.mask
    if problem.n_rows > SHAPE_ROWS:
        part = problem.subset(thin(np.flatnonzero(kept), SHAPE_ROWS))
        kept = np.ones(part.n_rows, dtype=bool)
    evidence = Evidence(part, fit.theta, kind, NEUTRAL_LEVEL, for_errors=True)
    start = variances(part, fit.theta, guess)
    (found,) = evidence.assess(fit.theta[None], kept[None], start[None])
    if found.noise.is_even:
        return None
    squares = (part.residuals(found.theta) ** 2 / found.variance)[kept]
    return (
        found.noise.variance,
        found.theta,
        squares.sum() / (len(squares) - fit.n_decided),
    )


def _suspected(
    problem: Problem, fit: Fit
) -> tuple[VarianceFunction, Array, float] | None:
    """Return growing noise likewise, if it is plausible and would matter.

    The first rows of a decay are fitted almost exactly. They hide their noise, and yet
    they decide the rate.
    """
    rows = thin(np.flatnonzero(fit.mask), SHAPE_ROWS)
    if not np.ptp(problem.y[rows]) or not fit.root.size:
        return None
    errors, roots = fit.residuals[rows], problem.root_weights
    fitted = problem.y[rows] + (errors if roots is None else errors / roots[rows])
    floor, rise = SUSPECTED_FLOOR, 1 - SUSPECTED_FLOOR
    terms = floor**2, 2 * floor * rise, rise**2
    function = OfFit(float(fitted.min()), float(fitted.max()), terms)
    spread = function(fitted, problem.columns.column)
    if not np.isfinite(spread).all():
        return None
    basis = np.linalg.qr(orthonormal_rows(fit, rows))[0]
    # The restricted likelihood of the linearised fit, against that under even noise.
    gram, moments = basis.T / spread @ basis, errors / spread @ basis
    rss = errors @ (errors / spread) - moments @ np.linalg.solve(gram, moments)
    dof = len(rows) - len(gram)
    gain = dof * np.log(errors @ errors / rss) - np.log(spread).sum()
    gain = (gain - np.linalg.slogdet(gram)[1]) / 2
    widening = np.linalg.eigvalsh(basis.T * spread @ basis)[-1]
    widening /= (1 - row_squares(basis)) @ spread / dof
    cost = max(SUSPICION_COST - PER_WIDENING * np.log(widening), LEAST_COST)
    usual_root = 1.0 if roots is None else np.median(roots[rows])
    cost += GROWTH_COST_SHARE * size_costs(rss / dof, np.ptp(fitted) * usual_root)
    if not gain > cost:
        return None
    return function, fit.theta, rss / dof
