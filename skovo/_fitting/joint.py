"""The fit of groups that share parameters, given the rows that pass in each."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skovo._fitting import stages, weighting
from skovo._fitting.settings import Settings
from skovo._inference.covariance import Uncertainty
from skovo._least_squares.fit import Fit
from skovo._noise.model import NoiseModel
from skovo._noise.variance import Constant, OfFit
from skovo._numerics import MOST_ROUNDS
from skovo._outliers.verdict import Verdict
from skovo._problem.ranks import closest_rows
from skovo._problem.shared import SharedProblem
from skovo._solver.descent import Status
from skovo._typing import Array

# A group's noise is known beforehand as if from this many rows with the usual variance,
# or with the nearest one that its own rows leave this chance.
PRIOR_DOF, PLAUSIBLE = 4.0, 0.002
# The levels are settled when a round changes none by this share.
SETTLED = 0.01


class Levelled(NamedTuple):
    """Least squares in which each group's rows are divided by its level of noise."""

    problem: SharedProblem
    fit: Fit
    levels: Array
    # The degrees of freedom behind a typical level, or None if all have one level.
    dof: int | None


class Joint(NamedTuple):
    """The final fit, and its errors."""

    levelled: Levelled
    fit: Fit
    uncertainty: Uncertainty
    # False if the order-value solver, which applies a count, stopped short.
    is_solved: bool


def levelled_fit(
    problem: SharedProblem, theta: Array, kept: Array, settings: Settings
) -> Levelled:
    """Fit the curves and the levels in turn. Known or constant noise has one level."""
    levels, noise = np.ones(len(problem.series)), settings.noise
    for _ in range(MOST_ROUNDS):
        weighted = problem.reweighted(1 / levels[problem.groups])
        fit = weighted.least_squares(theta, kept, rough=True)
        if noise in weighting.NAMED:
            fit = weighting.reweighted_fit(weighted, fit, Constant(), noise)
        if noise == "constant" or settings.is_absolute or fit.dof < 1:
            return Levelled(weighted, fit, levels, None)
        found, dof = _levels(weighted, fit, levels)
        if np.ptp(np.log(found / levels)) < SETTLED:
            break
        theta, used, levels = fit.theta, levels, found / np.median(found)
    else:
        levels = used
    return Levelled(weighted, fit, levels, dof)


def _levels(problem: SharedProblem, fit: Fit, levels: Array) -> tuple[Array, int]:
    """Return each group's noise, and the harmonic mean of their degrees of freedom."""
    rows = np.flatnonzero(fit.mask)
    groups, count = problem.groups[rows], len(levels)
    sums = np.bincount(groups, fit.residuals[rows] ** 2, count)
    dofs = np.bincount(groups, 1 - np.nan_to_num(fit.leverages(rows)), count)
    # A group that is constant, as if clipped, or fitted exactly shows no noise at all.
    is_varied = np.array([np.ptp(one.y) > 0 for one in problem.series])
    is_shown = is_varied & (dofs >= 1) & (sums > dofs * problem.floor_of(fit) ** 2)
    if not is_shown.any():
        return levels, fit.dof
    known = np.maximum(dofs, 1)
    own = sums * levels**2 / known
    usual = np.median(own[is_shown])
    ends = own * known / chdtri(known, [[PLAUSIBLE], [1 - PLAUSIBLE]])
    prior = np.clip(usual, *ends)
    drawn = (dofs * own + PRIOR_DOF * prior) / (dofs + PRIOR_DOF)
    variances = np.where(is_shown, drawn, np.maximum(own, usual))
    # Only half of the prior's degrees of freedom count, since the groups may differ.
    dof = 1 / np.mean(1 / (dofs[is_shown] + PRIOR_DOF / 2))
    return np.sqrt(variances), min(round(dof), fit.dof)


def finished(
    problem: SharedProblem,
    passed: Levelled,
    verdicts: list[Verdict],
    count: int | None,
    settings: Settings,
) -> Joint:
    """Apply any count to the whole table, from the fit to the rows that ``passed``."""
    theta, kept, is_solved = passed.fit.theta, passed.fit.mask, True
    if count == 0:
        passed = levelled_fit(problem, theta, np.ones_like(kept), settings)
    weighted = passed.problem
    if count:
        variance = weighting.named_variance(weighted, passed.fit, settings.noise)
        ranked, order = weighting.evened(weighted, theta, variance), len(kept) - count
        result = settings.solver.solve(ranked, theta, order)
        fit = weighted.least_squares(
            theta, closest_rows(ranked.residuals(result.x), order)
        )
        is_solved = result.status not in (Status.MAX_ITER, Status.NOT_FINITE)
    else:
        fit = weighted.polish(passed.fit)
    uneven = (
        one.noise.variance for one in verdicts if isinstance(one.noise.variance, OfFit)
    )
    noise = NoiseModel(next(uneven, Constant()))
    verdict = verdicts[0]._replace(fit=passed.fit, noise=noise, misfit=0.0)
    _, fit = stages.finish(weighted, weighted, fit, verdict, settings)
    found = stages.uncertainty_of(weighted, fit.theta, fit, verdict, count, settings)
    dof = min(found.noise.dof, passed.dof or found.noise.dof)
    found = found._replace(noise=found.noise._replace(dof=dof))
    return Joint(passed, fit, found, is_solved)
