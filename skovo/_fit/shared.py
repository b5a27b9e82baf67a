"""One robust fit to groups that share parameters.

Given the shared values, the groups are independent. So each is searched and tested by
itself at those values, which first come from the separate fits. Least squares on all
rows that pass then moves every parameter, and a group that moves far is tested again.
"""

from collections.abc import Callable, Hashable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from skovo._fit.detection import detect
from skovo._fit.joint import GroupWeighted, Joint, finished, group_weighted_fit
from skovo._fit.order_value import minimise
from skovo._fit.reweighting import NAMED
from skovo._fit.settings import Settings
from skovo._fit.stages import Sharing, Solution, finish, uncertainty_of
from skovo._fit.trimming import Trimming, trimming_for
from skovo._inference.covariance import Uncertainty, assess
from skovo._noise.estimate import fixed_noise
from skovo._noise.variance import in_units, variances
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._outliers.detect import OutlierTest
from skovo._problem.adequacy import FAMILY_LEVEL, flat_line
from skovo._problem.curve import CurveProblem
from skovo._problem.data import Data
from skovo._problem.predictors import Predictor
from skovo._problem.problem import Problem
from skovo._problem.shared import Series, SharedProblem
from skovo._problem.transformed import DevianceProblem
from skovo._utils.numerics import quiet
from skovo._utils.types import Array

MOST_RETESTS = 4
# The weight, in the first shared values, of a group with no response or no error bar.
FAINT_SAY = 1e-9

# A gain of this many variances moves a fit by a third of a standard error.
NEGLIGIBLE = 0.1
# Calls a function on each value of a dict, and drops the labels for which it fails.
Mapper = Callable[[Callable[[Any], Any], dict[Hashable, Any]], dict[Hashable, Any]]


class Tested(NamedTuple):
    """A group's problem inside its limits, its test, and the fit that follows."""

    problem: Problem
    test: OutlierTest
    fit: Fit


@dataclass(frozen=True)
class Group:
    """One group: its separate fit, and its last test at shared values."""

    model: Predictor
    data: Data
    alone: Tested
    # Its parameters as last fitted, and their limits.
    params: Array
    limits: Array
    held: Tested


def fit_shared(
    members: dict[Hashable, tuple[Predictor, Data]],
    is_shared: Array,
    settings: Settings,
    each: Mapper,
) -> dict[Hashable, Solution]:
    """Return the solution of each group that can be fitted."""
    if not (groups := each(partial(_fitted_alone, settings), members)):
        return {}
    level, values = FAMILY_LEVEL / len(groups), _consensus(list(groups.values()))
    stale = {
        label: replace(one, params=np.where(is_shared, values, one.params))
        for label, one in groups.items()
    }
    for done in range(MOST_RETESTS):
        retested = each(partial(_tested_at_shared, is_shared, level, settings), stale)
        groups = {
            label: retested.get(label, one)
            for label, one in groups.items()
            if label in retested or label not in stale
        }
        if not groups:
            return {}
        problem = _joint_problem(list(groups.values()), is_shared)
        kept = problem.joined([one.held.fit.mask for one in groups.values()])
        # The first shared values are rough, so in the first round a row is left out
        # only if its group's separate fit flags it too.
        alone = problem.joined([one.alone.fit.mask for one in groups.values()])
        spared = alone & ~kept & (done == 0)
        passed = group_weighted_fit(problem, problem.starts[0], kept | spared, settings)
        has_moved = np.bincount(problem.groups, spared | _has_moved(passed)) > 0
        groups = _with_params(groups, problem.params_of(passed.fit.theta))
        if not (stale := dict(compress(groups.items(), has_moved))):
            break

    trimming = trimming_for(settings.n_outliers, problem)
    tests = [one.held.test for one in groups.values()]
    joint = finished(problem, passed, tests, trimming, settings)
    groups = _with_params(groups, problem.params_of(joint.fit.theta))
    numbered = {label: (j, groups[label]) for j, label in enumerate(groups)}
    return each(
        partial(_solution, joint, trimming, is_shared, level, settings), numbered
    )


def _tested(model: Predictor, data: Data, settings: Settings) -> Tested:
    """Search and test the rows of one group, with the seeds of a separate fit."""
    problem, _, _, test = detect(model.problem(data), deepcopy(settings))
    problem, fit = finish(problem, test.fit, test, settings)
    return Tested(problem, test, fit)


@quiet
def _fitted_alone(settings: Settings, member: tuple[Predictor, Data]) -> Group:
    model, data = member
    alone = _tested(model, data, settings)
    params, _ = model.reported(alone.problem, alone.fit.theta)
    return Group(model, data, alone, params, _limits(model, alone.problem), alone)


def _limits(model: Predictor, problem: Problem) -> Array:
    """Return the box of a problem inside a curve's limits, in the user's parameters."""
    box = np.array(model.bounds)
    if isinstance(problem, CurveProblem):
        box[:, problem.free] = problem.free_params(problem.box)
        for anchor in problem.coordinates.anchors:
            box[:, anchor.position] = -np.inf, np.inf
    return box.clip(*model.bounds)


def _consensus(groups: list[Group]) -> Array:
    """Return each parameter's median over the separate fits, by their precision."""
    says = np.array([_precisions(one) for one in groups])
    says = np.nan_to_num(says / np.fmax.reduce(says), nan=0.0) + FAINT_SAY**2
    params = np.array([one.params for one in groups])
    ranking, each = params.argsort(axis=0), np.arange(params.shape[1])
    below = says[ranking, each].cumsum(axis=0)
    return params[ranking[(below >= below[-1] / 2).argmax(axis=0), each], each]


def _precisions(group: Group) -> Array:
    problem, test, fit = group.alone
    errors = assess(problem, fit.theta, fit, fixed_noise(problem, fit))
    stderr = np.where(
        errors.is_unidentified, np.inf, np.hypot.reduce(errors.factor, axis=1)
    )
    flat = flat_line(problem, test.fit, problem.roots)
    say = 1.0 if flat.is_beaten(problem.n_free, fit.dof) else FAINT_SAY
    return say / group.model.reported(problem, fit.theta)[1].reorder(stderr) ** 2


@quiet
def _tested_at_shared(
    is_shared: Array, level: float, settings: Settings, group: Group
) -> Group:
    model, rows = group.model.holding(is_shared, group.params), group.alone.fit.mask
    problem, test, fit = _tested(model, group.data, settings)
    # One new flag may be an outlier that the separate fit had bent to. Several new
    # flags rather mean that the group differs, and then it keeps those rows.
    loses_signal = np.count_nonzero(rows & ~fit.mask) > 1
    if loses_signal and _agreement(group, problem, fit.theta, rows) < level:
        fit = problem.least_squares(fit.theta, rows)
        test = test._replace(fit=fit, doubtful=group.alone.test.doubtful)
    return replace(
        group,
        params=problem.coordinates.to_params(fit.theta),
        limits=np.where(is_shared, group.limits, _limits(model, problem)),
        held=Tested(problem, test, fit),
    )


def _agreement(group: Group, held: Problem, theta: Array, rows: Array) -> float:
    """Return the F test's p-value, on these rows, of the values that ``held`` fixes."""
    problem, test, _ = group.alone
    factors = variances(problem, test.fit.theta, test.noise.variance) ** -0.5
    problem, held = problem.reweighted(factors), held.reweighted(factors)
    bound = held.least_squares(held.clip(theta), rows)
    near = problem.coordinates.from_params(held.coordinates.to_params(bound.theta))
    fits = [
        problem.least_squares(problem.clip(s), rows) for s in (test.fit.theta, near)
    ]
    free, size = min(fits, key=lambda fit: fit.rss), problem.n_free - held.n_free
    if free.dof < 1 or size < 1:
        return 1.0
    rise = bound.rss * (held.unit / problem.unit) ** 2 - free.rss
    pvalue = fdtrc(size, free.dof, max(rise, 0.0) / size / problem.noise_variance(free))
    # A peak that is free to move finds some bump even in a blank.
    return float(pvalue * group.model.comparisons(problem, rows))


def _joint_problem(groups: list[Group], is_shared: Array) -> SharedProblem:
    params = np.array([one.params for one in groups])
    lower, upper = np.stack([one.limits for one in groups], axis=1)
    lower, upper = np.minimum(lower, params), np.maximum(upper, params)
    lower[:, is_shared] = lower[:, is_shared].min(axis=0)
    upper[:, is_shared] = upper[:, is_shared].max(axis=0)
    return SharedProblem(list(map(_series, groups)), params, (lower, upper), is_shared)


def _series(group: Group) -> Series:
    problem = group.alone.problem
    edges = np.flatnonzero(group.model.is_free)[problem.edges]
    return Series(*group.model.series(problem), group.data, edges)


def _has_moved(passed: GroupWeighted) -> Array:
    """Say at which rows the joint fit has moved a curve by more than its noise."""
    problem, fit = passed.problem, passed.fit
    moves = problem.predictions(fit.theta) - problem.predictions(problem.starts[0])
    return np.abs(moves) > np.sqrt(fit.rss / max(fit.dof, 1)) + problem.floor_of(fit)


def _with_params(groups: dict[Hashable, Group], params: Array) -> dict[Hashable, Group]:
    rows = zip(groups.items(), params, strict=True)
    return {label: replace(one, params=row) for (label, one), row in rows}


@quiet
def _solution(
    joint: Joint,
    trimming: Trimming,
    is_shared: Array,
    level: float,
    settings: Settings,
    numbered: tuple[int, Group],
) -> Solution:
    """Return a group's part of the joint fit. Its model holds what is shared."""
    (place, group), whole = numbered, joint.by_group.problem
    model = group.model.holding(is_shared, group.params)
    kept = whole.split(joint.fit.mask)[place]
    problem = model.problem(group.data).with_edges()
    theta = problem.clip(problem.coordinates.from_params(group.params))
    problem = problem.within_limits(1.0)
    start = problem.clip(theta)
    order = problem.majority if trimming.is_auto else max(int(kept.sum()), 1)
    is_named = settings.noise in NAMED
    ranked = DevianceProblem(problem, settings.noise) if is_named else problem
    raw, _ = minimise(ranked, start, order, settings)
    test = group.held.test._replace(
        fit=problem.least_squares(start, group.held.test.fit.mask)
    )
    differs = _agreement(group, problem, theta, kept) < level

    # A count may take every row of a small group, which is then assessed on its own.
    fit = problem.least_squares(start, kept if kept.any() else test.fit.mask, TIGHT)
    # One group that creeps along a flat valley keeps the joint fit from converging.
    before = np.sum(problem.residuals(start)[fit.mask] ** 2)
    is_at_rest = before <= fit.rss * (1 + NEGLIGIBLE / max(fit.dof, 1))
    problem, fit = finish(problem, fit, test, settings)
    fit = fit._replace(
        converged=joint.is_solved and (joint.fit.converged or is_at_rest)
    )
    own = uncertainty_of(problem, fit.theta, fit, test, trimming, settings)

    ends = [whole.params_of(side)[place] for side in whole.box]
    at_limit = (group.params == ends).any(axis=0) & is_shared
    at_limit &= (group.params != group.model.bounds).all(axis=0)
    errors = _part_of_uncertainty(joint, place, problem, own)
    sharing = Sharing(is_shared, group.model.bounds, at_limit, differs)
    given = model, group.data, settings, trimming, problem
    return Solution(
        *given, test, order, raw, False, fit, theta, kept, errors, ranked, sharing
    )


def _part_of_uncertainty(
    joint: Joint, place: int, problem: Problem, own: Uncertainty
) -> Uncertainty:
    """Return the joint errors of one group's parameters, beside its ``own`` fit."""
    whole, errors = joint.by_group.problem, joint.uncertainty
    places = whole.places[place]
    ratio = joint.by_group.levels[place] * whole.unit / problem.unit
    noise = errors.noise._replace(
        scale=errors.noise.scale * ratio,
        variance=in_units(errors.noise.variance, whole.y_unit / problem.y_unit),
    )
    return own._replace(
        noise=noise,
        cov_factor=errors.cov_factor[places] / ratio,
        gap=errors.gap[places],
        is_unidentified=errors.is_unidentified[places],
        edges=own.edges
        | {j: errors.edges[one] for j, one in enumerate(places) if one in errors.edges},
    )
