"""Least squares for groups that share parameters, given the rows that pass in each.

Each group has its own level of noise. That is shrunk towards the usual level, as for
Smyth's (2004) moderated variances, and the rows are weighted by it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from skovo._fit.reweighting import (
    NAMED,
    evened,
    named_variance,
    named_variances,
    require_sizes,
    reweighted_fit,
    under_noise,
)
from skovo._fit.settings import Settings
from skovo._fit.stages import finish, uncertainty_of
from skovo._fit.trimming import Trimming
from skovo._inference.covariance import Uncertainty
from skovo._noise.model import NoiseModel
from skovo._noise.variance import Constant, OfFit
from skovo._optimize.descent import UNFINISHED
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import LOOSE, TIGHT
from skovo._outliers.detect import OutlierTest
from skovo._problem.shared import SharedProblem
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# A group's noise is known beforehand as if from this many rows with the usual variance,
# or with the nearest one that its own rows leave this probability.
PRIOR_DOF, PLAUSIBLE = 4.0, 0.002


class GroupWeighted(NamedTuple):
    """Least squares in which each group's rows are divided by its level of noise."""

    problem: SharedProblem
    fit: Fit
    levels: Array
    # The degrees of freedom behind a typical level, or None if all have one level.
    dof: int | None


class Joint(NamedTuple):
    """The final fit, and its errors."""

    by_group: GroupWeighted
    fit: Fit
    uncertainty: Uncertainty
    # False if the order-value solver, which applies a count, stopped short.
    is_solved: bool


def group_weighted_fit(
    problem: SharedProblem, theta: Array, kept: Array, settings: Settings
) -> GroupWeighted:
    """Fit the curves and the levels in turn. Known or constant noise has one level."""
    fit, noise = problem.least_squares(theta, kept), settings.noise
    if noise in ("constant", "binomial") or settings.is_absolute or fit.dof < 1:
        fit = under_noise(problem, fit, Constant(), noise) if noise in NAMED else fit
        return GroupWeighted(problem, fit, np.ones(len(problem.series)), None)
    if noise in NAMED:
        require_sizes(problem.y[fit.mask] * problem.y_unit, noise)

    def variances_of(fit: Fit) -> Array:
        named = named_variances(problem, noise, fit)
        return named * _levels(problem, fit, named)[0][problem.groups] ** 2

    first = (
        named_variances(problem, noise, fit) if noise in NAMED else variances_of(fit)
    )
    fit = reweighted_fit(problem, fit, first, variances_of, LOOSE)
    levels, dof = _levels(problem, fit, named_variances(problem, noise, fit))
    return GroupWeighted(
        problem.reweighted(1 / levels[problem.groups]), fit, levels, dof
    )


def _levels(problem: SharedProblem, fit: Fit, named: Array) -> tuple[Array, int]:
    """Return each group's relative noise, and their harmonic mean degrees of freedom.

    ``named`` are the variances that the kind of noise gives the rows.
    """
    rows = np.flatnonzero(fit.mask)
    groups, count = problem.groups[rows], len(problem.series)
    sums = np.bincount(groups, (problem.residuals(fit.theta) ** 2 / named)[rows], count)
    dofs = np.bincount(groups, 1 - np.nan_to_num(fit.leverages(rows)), count)
    # A group that is constant, as if clipped, or fitted exactly shows no noise at all.
    is_varied = np.array([np.ptp(one.data.y) > 0 for one in problem.series])
    is_shown = is_varied & (dofs >= 1) & (sums > dofs * problem.floor_of(fit) ** 2)
    if not is_shown.any():
        return np.ones(count), fit.dof
    known = np.maximum(dofs, 1)
    own = sums / known
    usual = np.median(own[is_shown])
    ends = own * known / chdtri(known, [[PLAUSIBLE], [1 - PLAUSIBLE]])
    prior = np.clip(usual, *ends)
    drawn = (dofs * own + PRIOR_DOF * prior) / (dofs + PRIOR_DOF)
    variances = np.where(is_shown, drawn, np.maximum(own, usual))
    # Only half of the prior's degrees of freedom count, since the groups may differ.
    dof = 1 / np.mean(1 / (dofs[is_shown] + PRIOR_DOF / 2))
    return np.sqrt(variances) / np.median(np.sqrt(variances)), min(round(dof), fit.dof)


def finished(
    problem: SharedProblem,
    passed: GroupWeighted,
    tests: list[OutlierTest],
    trimming: Trimming,
    settings: Settings,
) -> Joint:
    """Apply any count to the whole table, from the fit to the rows that ``passed``."""
    theta, kept, is_solved = passed.fit.theta, passed.fit.mask, True
    if trimming.keeps_all:
        passed = group_weighted_fit(problem, theta, np.ones_like(kept), settings)
    weighted = passed.problem
    if trimming.trims_some:
        variance = named_variance(weighted, passed.fit, settings.noise)
        ranked, order = evened(weighted, theta, variance), trimming.order(problem)
        result = settings.descend(ranked, theta, order)
        fit = weighted.least_squares(
            theta, closest_rows(ranked.residuals(result.x), order), TIGHT
        )
        is_solved = result.status not in UNFINISHED
    else:
        fit = weighted.polish(passed.fit)
    uneven = (
        one.noise.variance for one in tests if isinstance(one.noise.variance, OfFit)
    )
    noise = NoiseModel(next(uneven, Constant()))
    test = tests[0]._replace(fit=passed.fit, noise=noise, discrepancy=0.0)
    _, fit = finish(weighted, fit, test, settings)
    found = uncertainty_of(weighted, fit.theta, fit, test, trimming, settings)
    dof = min(found.noise.dof, passed.dof or found.noise.dof)
    found = found._replace(noise=found.noise._replace(dof=dof))
    return Joint(passed, fit, found, is_solved)
