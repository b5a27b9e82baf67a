"""The cost of the flagged rows: which rows they are, and where they lie."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from skovo._numerics import nan_last
from skovo._outliers.data_scales import DataScales
from skovo._outliers.distances import beta_costs, distance_costs, shift_costs
from skovo._outliers.misfit import Misfit
from skovo._problem.problem import Problem
from skovo._typing import Array

# The share of outliers has this Beta law: mostly small, at times near a half.
SHARE_PRIOR = (0.5, 2.0)
# In a cluster or a stretch of X it has this one: often, all of its rows are bad.
CLUSTER_PRIOR = (2.0, 0.5)
# The prior cost of outliers that come in runs, beyond saying where those end.
RUN_COST = 3.0
# The fewest flags that count as a run or a cluster.
SMALLEST_GROUP = 3
# The prior cost of rows far out in X whose x is wrong.
WRONG_X_COST = 3.0
# The prior cost of each x at which the flagged replicates outnumber the kept ones.
OUTVOTED_COST = 4.0
# The level of the test that leaves the prior odds of outliers as they are.
NEUTRAL_LEVEL = 0.01


def scatter_costs(flagged: Array, total: Array | int) -> Array:
    """Return the prior cost of one choice of ``flagged`` rows among ``total``."""
    return beta_costs(flagged, total, *SHARE_PRIOR)


def level_costs(flagged: Array, level: float) -> Array:
    """Return what a stricter level adds to the cost of flags: most for the first."""
    return np.log(NEUTRAL_LEVEL / level) * np.log2(1 + flagged)


class Groups(NamedTuple):
    """Sets of flags that may have one cause, each within the flags of a hypothesis."""

    owners: Array
    members: Array
    # The prior cost of those rows, and the count of rows that could not be members.
    costs: Array
    n_outside: Array


class Contamination:
    """Prices the flags of hypotheses about one problem."""

    def __init__(
        self, problem: Problem, data: DataScales, misfit: Misfit, level: float
    ) -> None:
        self.problem, self.data, self.level = problem, data, level
        self.order, self.has_runs = misfit.order, misfit.is_series
        self.ranks, self.clusters = np.argsort(self.order), problem.layout.clusters
        self.level_starts = None
        if problem.inputs.shape[1] == 1 and not misfit.is_series:
            x = problem.inputs[self.order, 0]
            self.level_starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        # The rows that are not far out in X. Only there is an unsure fit penalised.
        self.is_near = ~data.is_remote

    def costs(self, gaps: Array, noise: Array, leverages: Array, flags: Array) -> Array:
        """Return the cost of each row of ``flags``, as scattered or with one group.

        ``gaps`` are the residuals less the misfit, and ``noise`` their deviations.
        """
        # A clipped row agrees with any fit that passes it, as well as a good row would.
        is_passed = flags & (self.data.clipping * gaps > 0)
        as_good = np.log(2 * np.pi * np.e * noise**2) / 2
        clipped = as_good.sum(axis=1, where=is_passed) + RUN_COST * is_passed.any(
            axis=1
        )
        flags = flags & ~is_passed
        # A flag costs more where the fit extrapolates, since the fit may be what is
        # off.
        extra = np.log(
            np.fmax.reduce(leverages, axis=1, where=flags & self.is_near, initial=1.0)
        )
        rows = self.order[flags[:, self.order].any(axis=0)]
        farthest, counts = self.data.farthest[rows], flags.sum(axis=1)
        noise = np.maximum(noise[:, rows], np.sqrt(self.data.floors[rows]))
        gaps, noise = gaps[:, rows], np.fmin(noise, farthest)
        capped = np.copysign(np.fmin(np.abs(gaps), farthest), gaps)
        span, level = self.data.weighted_span, self.level
        groups = self._groups(flags)
        owners, members = groups.owners, groups.members[:, rows]
        flagged = flags[:, rows]
        rest = flagged[owners] & ~members

        every = np.concatenate([np.arange(len(flags)), owners, owners])
        sets = np.concatenate([flagged, members, rest])
        distances = distance_costs(capped[every], noise[every], sets, span, level)
        costs = scatter_costs(counts, self.problem.n_rows) + distances[: len(flags)]
        costs += OUTVOTED_COST * self._outvoted(flags)
        if len(owners):
            of_members, of_rest = distances[len(flags) :].reshape(2, -1)
            shift = shift_costs(
                gaps[owners], noise[owners], members, span, level, self.data.grain
            )
            grouped = groups.costs + np.minimum(shift, of_members) + of_rest
            grouped += scatter_costs(rest.sum(axis=1), groups.n_outside)
            # The ways to explain the same flags add their probabilities.
            np.logaddexp.at(log_chances := -costs, owners, -grouped)
            costs = -log_chances
        if (flags & ~self.is_near).any():
            wrong_x = self._with_wrong_x(flags, rows, capped, noise)
            costs = -np.logaddexp(-costs, -wrong_x)
        return costs + clipped + extra + level_costs(counts, level)

    def _with_wrong_x(
        self, flags: Array, rows: Array, gaps: Array, noise: Array
    ) -> Array:
        """Return the cost if the flagged rows far out in X have the y of any other row.

        ``gaps`` and ``noise`` are those of the ``rows`` that some hypothesis flags.
        """
        y, roots = self.problem.target / self.data.roots, self.data.roots
        usual = y[self.is_near & self.data.ordinary]
        low, high = np.quantile(usual if len(usual) else y, [0.1, 0.9])
        # The logistic law has these quantiles 4.4 of its scales apart.
        scale = (high - low) / 4.4
        z = np.fmin(np.abs(y - (low + high) / 2) / scale, 1e9)
        each = np.log(scale * roots) + z + 2 * np.log1p(np.exp(-z))
        far, near = flags & ~self.is_near, flags & self.is_near
        costs = WRONG_X_COST + far @ each
        costs += beta_costs(far.sum(axis=1), (~self.is_near).sum(), 0.5, 0.5)
        costs += scatter_costs(near.sum(axis=1), self.is_near.sum())
        costs += distance_costs(
            gaps, noise, near[:, rows], self.data.weighted_span, self.level
        )
        return np.where(far.any(axis=1), nan_last(costs), np.inf)

    def _outvoted(self, flags: Array) -> Array | int:
        """Count the levels of x at which two or more flags outnumber the kept rows."""
        if self.level_starts is None:
            return 0
        counts = np.add.reduceat(1 * flags[:, self.order], self.level_starts, axis=1)
        sizes = np.diff(self.level_starts, append=len(self.order))
        return np.sum((2 * counts > sizes) & (counts > 1), axis=1)

    def _groups(self, flags: Array) -> Groups:
        """Return the flags that may form one group: a cluster, runs or a stretch."""
        total, each = self.problem.n_rows, np.arange(len(flags))
        found = [Groups(each[:0], flags[:0], np.zeros(0), each[:0])]
        for cluster in self.clusters:
            found.append(_most_of(flags, np.broadcast_to(cluster, flags.shape)))
        if self.has_runs:
            runs = _long_runs(flags[:, self.order])
            members, outside = runs[:, self.ranks], total - runs.sum(axis=1)
            found.append(Groups(each, members, _run_costs(runs), outside))
            if runs.any():
                found.append(self._stretches(flags, runs))
        groups = Groups(*map(np.concatenate, zip(*found, strict=True)))
        is_large = groups.members.sum(axis=1) >= SMALLEST_GROUP
        return Groups(*(field[is_large] for field in groups))

    def _stretches(self, flags: Array, runs: Array) -> Groups:
        """Return the flags from the first run to the last, if they are most rows there.

        Good rows lie among those of a clump, and break it into many short runs.
        """
        has_begun = np.logical_or.accumulate(runs, axis=1)
        stretch = has_begun & np.logical_or.accumulate(runs[:, ::-1], axis=1)[:, ::-1]
        regions = stretch[:, self.ranks]
        groups = _most_of(flags, regions)
        # A stretch without a good row is a run, and already counted.
        is_broken = (regions & ~flags).any(axis=1, keepdims=True)
        return groups._replace(
            members=groups.members & is_broken, costs=groups.costs + _run_costs(stretch)
        )


def _most_of(flags: Array, regions: Array) -> Groups:
    """Return each hypothesis's flags in its region, if they are most rows there."""
    members = flags & regions
    size, inside = regions.sum(axis=1), members.sum(axis=1)
    members &= (2 * inside > size)[:, None]
    costs = beta_costs(inside, size, *CLUSTER_PRIOR)
    return Groups(np.arange(len(flags)), members, costs, flags.shape[1] - size)


def _run_costs(runs: Array) -> Array:
    """Return the prior cost of each row of ``runs``, which must say where they end."""
    edges = np.count_nonzero(runs[:, 1:] != runs[:, :-1], axis=1)
    return RUN_COST + edges * np.log(runs.shape[1]) - gammaln(edges + 1)


def _long_runs(flags: Array) -> Array:
    """Return the flags that stand in runs of at least `SMALLEST_GROUP`."""
    count = max(flags.shape[1] - SMALLEST_GROUP + 1, 0)
    shifts = [slice(first, first + count) for first in range(SMALLEST_GROUP)]
    is_start = np.all([flags[:, shift] for shift in shifts], axis=0)
    runs = np.zeros_like(flags)
    for shift in shifts:
        runs[:, shift] |= is_start
    return runs
