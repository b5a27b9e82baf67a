"""One robust fit to groups that share parameters.

Given the shared values, the groups are independent. So each is searched and tested by
itself at those values, which first come from the separate fits. Least squares on all
rows that pass then moves every parameter, and a group that moves far is tested again.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from sklearn.base import clone

from skovo._fitting import joint, member
from skovo._fitting.settings import Settings
from skovo._inference.covariance import assess
from skovo._inputs import members, settings
from skovo._inputs.containers import row_labels
from skovo._inputs.groups import Part
from skovo._inputs.problems import Sharing, Task
from skovo._noise.estimate import fixed_noise
from skovo._problem.adequacy import flat_line
from skovo._problem.problem import Problem
from skovo._problem.shared import SharedProblem
from skovo._regressor import OVORegressor
from skovo._report.outcome import reported
from skovo._typing import Array

MOST_RETESTS = 4
# The chance that a table whose groups all agree gets a note that one of them differs.
DIFFERS_LEVEL = 0.05
# The weight, in the first shared values, of a group with no response or no error bar.
FAINT_SAY = 1e-9

# Calls a function on each value of a dict, and drops the labels for which it fails.
Mapper = Callable[[Callable[[Any], Any], dict[Hashable, Any]], dict[Hashable, Any]]


@dataclass(frozen=True)
class Group:
    """One group: its separate fit, and its last test at shared values."""

    estimator: OVORegressor
    part: Part
    task: Task
    alone: member.Tested
    # Its parameters as last fitted, and their limits.
    params: Array
    limits: Array
    held: member.Tested

    @property
    def how(self) -> Settings:
        return _settings(self.estimator)

    def task_at(self, is_shared: Array) -> Task:
        return members.task_at(
            self.estimator, self.part, self.task, self.params, is_shared
        )


def fit_shared(
    template: OVORegressor, parts: dict[Hashable, Part], is_shared: Array, each: Mapper
) -> dict[Hashable, OVORegressor]:
    """Return the fitted estimator of each group that can be fitted."""
    groups = each(partial(_fitted_alone, template), parts)
    if not groups:
        return {}
    how, level = _settings(template), DIFFERS_LEVEL / len(groups)
    with np.errstate(all="ignore"):
        values = _consensus(list(groups.values()))
    stale = {
        label: replace(one, params=np.where(is_shared, values, one.params))
        for label, one in groups.items()
    }
    for done in range(MOST_RETESTS):
        retested = each(partial(_tested_at_shared, is_shared, level), stale)
        groups = {
            label: retested.get(label, one)
            for label, one in groups.items()
            if label in retested or label not in stale
        }
        if not groups:
            return {}
        with np.errstate(all="ignore"):
            problem = _joint_problem(list(groups.values()), is_shared)
            kept = problem.joined([one.held.fit.mask for one in groups.values()])
            # The first shared values are rough, so in the first round a row is left out
            # only if its group's separate fit flags it too.
            alone = problem.joined([one.alone.fit.mask for one in groups.values()])
            spared = alone & ~kept & (done == 0)
            passed = joint.levelled_fit(problem, problem.starts[0], kept | spared, how)
            has_moved = np.bincount(problem.groups, spared | _has_moved(passed)) > 0
        groups = _with_params(groups, problem.params_of(passed.fit.theta))
        stale = dict(compress(groups.items(), has_moved))
        if not stale:
            break
    count = settings.outlier_count(template.n_outliers, problem)
    verdicts = [one.held.verdict for one in groups.values()]
    with np.errstate(all="ignore"):
        final = joint.finished(problem, passed, verdicts, count, how)
    groups = _with_params(groups, problem.params_of(final.fit.theta))
    numbered = {label: (j, groups[label]) for j, label in enumerate(groups)}
    return each(partial(_stored, final, count, is_shared, level), numbered)


def _settings(estimator: OVORegressor) -> Settings:
    return settings.estimator_settings(clone(estimator).set_params(verbose=0))


def _fitted_alone(template: OVORegressor, part: Part) -> Group:
    estimator = clone(template)
    task = members.bounded_task(estimator, part)
    with np.errstate(all="ignore"):
        alone = member.tested(task.problem, _settings(estimator))
        limits = members.limits_of(task, alone.limited)
    params, _ = reported(task, alone.fit.theta)
    return Group(estimator, part, task, alone, params, limits, alone)


def _consensus(groups: list[Group]) -> Array:
    """Return each parameter's median over the separate fits, by their precision."""
    says = np.array([_precisions(one) for one in groups])
    says = np.nan_to_num(says / np.fmax.reduce(says), nan=0.0) + FAINT_SAY**2
    params = np.array([one.params for one in groups])
    ranking, each = params.argsort(axis=0), np.arange(params.shape[1])
    below = says[ranking, each].cumsum(axis=0)
    return params[ranking[(below >= below[-1] / 2).argmax(axis=0), each], each]


def _precisions(group: Group) -> Array:
    problem, _, fit = group.alone
    errors = assess(problem, fit.theta, fit, fixed_noise(problem, fit))
    stderr = np.where(errors.is_open, np.inf, np.hypot.reduce(errors.factor, axis=1))
    flat = flat_line(problem, group.alone.verdict.fit, problem.root_weights)
    say = 1.0 if flat.is_beaten(problem.n_free, fit.dof) else FAINT_SAY
    return say / reported(group.task, fit.theta)[1].reorder(stderr) ** 2


def _tested_at_shared(is_shared: Array, level: float, group: Group) -> Group:
    task, alone = group.task_at(is_shared), group.alone
    with np.errstate(all="ignore"):
        limited, verdict, fit = member.tested(task.problem, group.how)
        rows = alone.fit.mask
        # One new flag may be an outlier that the separate fit had bent to. Several new
        # flags rather mean that the group differs, and then it keeps those rows.
        loses_signal = np.count_nonzero(rows & ~fit.mask) > 1
        if loses_signal and _differs(group, limited, fit.theta, rows, level):
            fit = limited.least_squares(fit.theta, rows, rough=True)
            verdict = verdict._replace(fit=fit, doubtful=alone.verdict.doubtful)
        params = task.problem.coordinates.to_params(fit.theta)
        limits = np.where(is_shared, group.limits, members.limits_of(task, limited))
    held = member.Tested(limited, verdict, fit)
    return replace(group, params=params, limits=limits, held=held)


def _differs(
    group: Group, held: Problem, theta: Array, rows: Array, level: float
) -> bool:
    # A peak that is free to move finds some bump even in a blank.
    pvalue = member.agreement(group.alone, held, theta, rows)
    return pvalue * group.task.chances(rows) < level


def _joint_problem(groups: list[Group], is_shared: Array) -> SharedProblem:
    params = np.array([one.params for one in groups])
    lower, upper = np.stack([one.limits for one in groups], axis=1)
    lower, upper = np.minimum(lower, params), np.maximum(upper, params)
    lower[:, is_shared] = lower[:, is_shared].min(axis=0)
    upper[:, is_shared] = upper[:, is_shared].max(axis=0)
    series = [members.series_of(one.estimator, one.task) for one in groups]
    return SharedProblem(series, params, (lower, upper), is_shared)


def _has_moved(passed: joint.Levelled) -> Array:
    """Say at which rows the joint fit has moved a curve by more than its noise."""
    problem, fit = passed.problem, passed.fit
    moves = np.abs(
        problem.predictions(fit.theta) - problem.predictions(problem.starts[0])
    )
    noise = np.sqrt(fit.rss / max(fit.dof, 1)) + problem.floor_of(fit)
    return moves > noise


def _with_params(groups: dict[Hashable, Group], params: Array) -> dict[Hashable, Group]:
    rows = zip(groups.items(), params, strict=True)
    return {label: replace(one, params=row) for (label, one), row in rows}


def _stored(
    final: joint.Joint,
    count: int | None,
    is_shared: Array,
    level: float,
    numbered: tuple[int, Group],
) -> OVORegressor:
    place, group = numbered
    task, whole = group.task_at(is_shared), final.levelled.problem
    with np.errstate(all="ignore"):
        solution = member.solution_of(
            task.problem, group.held.verdict, final, place, count, group.how
        )
        rows, limited = solution.inliers, task.problem.within_limits(1.0)
        differs = _differs(group, limited, solution.theta, rows, level)
    ends = [whole.params_of(side)[place] for side in whole.box]
    at_limit = (group.params == ends).any(axis=0) & is_shared
    at_limit &= (group.params != group.task.bounds).all(axis=0)
    sharing = Sharing(is_shared, group.task.bounds, at_limit, differs)
    # The separate fit's estimator has seen the features, and has the user's settings.
    index = row_labels(group.part.X, group.part.y)
    group.estimator._store(task._replace(sharing=sharing), solution, index)
    return group.estimator
