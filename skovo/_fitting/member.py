"""One group of a joint fit: its outlier test, and whether it agrees with the others."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from skovo._fitting import order_value, stages
from skovo._fitting.examination import examine
from skovo._fitting.joint import Joint
from skovo._fitting.settings import Settings
from skovo._least_squares.fit import Fit
from skovo._noise.variance import in_units, variances
from skovo._outliers.verdict import Verdict
from skovo._problem.problem import Problem
from skovo._typing import Array

# A gain of this many variances moves a fit by a third of a standard error.
NEGLIGIBLE = 0.1


class Tested(NamedTuple):
    """A group's problem inside its limits, its test, and the fit that follows."""

    limited: Problem
    verdict: Verdict
    fit: Fit


def tested(problem: Problem, settings: Settings) -> Tested:
    """Search and test the rows of one group."""
    limited, _, _, verdict = examine(problem, settings)
    limited, fit = stages.finish(problem, limited, verdict.fit, verdict, settings)
    return Tested(limited, verdict, fit)


def agreement(alone: Tested, held: Problem, theta: Array, rows: Array) -> float:
    """Return the p-value, on these rows, of the shared values that ``held`` fixes."""
    start = alone.verdict.fit.theta
    factors = variances(alone.limited, start, alone.verdict.noise.variance) ** -0.5
    problem, held = alone.limited.reweighted(factors), held.reweighted(factors)
    bound = held.least_squares(held.clip(theta), rows, rough=True)
    near = problem.coordinates.from_params(held.coordinates.to_params(bound.theta))
    fits = [problem.least_squares(problem.clip(s), rows, True) for s in (start, near)]
    free, size = min(fits, key=lambda fit: fit.rss), problem.n_free - held.n_free
    if free.dof < 1 or size < 1:
        return 1.0
    rise = bound.rss * (held.unit / problem.unit) ** 2 - free.rss
    variance = free.rss / free.dof + problem.floor_of(free) ** 2
    return float(fdtrc(size, free.dof, np.divide(max(rise, 0.0) / size, variance)))


def solution_of(
    problem: Problem,
    verdict: Verdict,
    joint: Joint,
    group: int,
    count: int | None,
    settings: Settings,
) -> stages.Solution:
    """Return a group's part of the joint fit. ``problem`` fixes what is shared."""
    whole, errors = joint.levelled.problem, joint.uncertainty
    params, places = whole.params_of(joint.fit.theta)[group], whole.places[group]
    theta = problem.clip(problem.coordinates.from_params(params))
    kept = whole.split(joint.fit.mask)[group]
    limited = problem.within_limits(1.0)
    start = limited.clip(theta)
    order = problem.majority if count is None else max(int(kept.sum()), 1)
    result, _ = order_value.solve(limited, start, order, settings, proves=False)
    passed = limited.least_squares(start, verdict.fit.mask, rough=True)
    # A count may take every row of a small group, which is then assessed on its own.
    final = limited.least_squares(start, kept if kept.any() else passed.mask)
    own = stages.concluded(
        problem, limited, verdict._replace(fit=passed), result, final, count, settings
    )
    # One group that creeps along a flat valley keeps the joint fit from converging.
    before = np.sum(limited.residuals(start)[final.mask] ** 2)
    is_at_rest = before <= final.rss * (1 + NEGLIGIBLE / max(final.dof, 1))
    ratio = joint.levelled.levels[group] * whole.unit / problem.unit
    uncertainty = errors._replace(
        noise=errors.noise._replace(
            scale=errors.noise.scale * ratio,
            variance=in_units(errors.noise.variance, whole.y_unit / problem.y_unit),
        ),
        root=errors.root[places] / ratio,
        gap=errors.gap[places],
        is_open=errors.is_open[places],
        reference=own.uncertainty.reference,
        root_weights=own.uncertainty.root_weights,
    )
    return own._replace(
        theta=theta,
        inliers=kept,
        order=order,
        uncertainty=uncertainty,
        refit_converged=joint.is_solved and bool(joint.fit.converged or is_at_rest),
    )
