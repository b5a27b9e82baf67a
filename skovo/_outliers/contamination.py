"""The probability of the flagged rows: which rows they are, and where they lie.

The fraction of outliers has a Beta prior, so their choice among the rows is
beta-binomial. A run or a cluster may instead have one cause.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from skovo._outliers.data_scales import DataScales
from skovo._outliers.discrepancy import Discrepancy
from skovo._outliers.distances import beta_nlls, distance_nlls, shift_nlls
from skovo._problem.problem import Problem
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# The Beta distribution of the fraction of outliers: mostly small, at times near half.
FRACTION_PRIOR = (0.5, 2.0)
# In a cluster or a stretch of X it has this one: often, all of its rows are bad.
CLUSTER_PRIOR = (2.0, 0.5)
# The log prior odds against outliers that come in runs, beyond saying where those end.
RUN_LOG_ODDS = 3.0
# The fewest flags that count as a run or a cluster.
SMALLEST_GROUP = 3
# The log prior odds against rows of high leverage whose x is wrong.
WRONG_X_LOG_ODDS = 3.0
# The log prior odds against each x at which flagged replicates outnumber kept ones.
OUTVOTED_LOG_ODDS = 4.0
# The level of the test that leaves the prior odds of outliers as they are.
NEUTRAL_LEVEL = 0.01


def scatter_nlls(flagged: Array, total: Array | int) -> Array:
    """Return the prior nll of one choice of ``flagged`` rows among ``total``."""
    return beta_nlls(flagged, total, *FRACTION_PRIOR)


def level_nlls(flagged: Array, level: float) -> Array:
    """Return what a stricter level adds to the nll of flags: most for the first."""
    return np.log(NEUTRAL_LEVEL / level) * np.log2(1 + flagged)


class Groups(NamedTuple):
    """Sets of flags that may have one cause, each within those of a candidate set."""

    owners: Array
    members: Array
    # The log prior odds against those rows, and how many rows could not be members.
    nlls: Array
    n_outside: Array


class Contamination:
    """Scores the flags of candidate sets about one problem."""

    def __init__(
        self, problem: Problem, data: DataScales, discrepancy: Discrepancy, level: float
    ) -> None:
        self.problem, self.data, self.level = problem, data, level
        self.order, self.has_runs = discrepancy.order, discrepancy.is_series
        self.ranks, self.clusters = np.argsort(self.order), problem.layout.clusters
        self.level_starts = None
        if problem.inputs.shape[1] == 1 and not discrepancy.is_series:
            x = problem.inputs[self.order, 0]
            self.level_starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        # The rows that are not of high leverage. Only there is an unsure fit penalised.
        self.is_near = ~data.has_high_leverage

    def nlls(self, gaps: Array, noise: Array, leverages: Array, flags: Array) -> Array:
        """Return the nll of each row of ``flags``, as scattered or with one group.

        ``gaps`` are the residuals less the discrepancy, and ``noise`` their standard
        deviations.
        """
        # A clipped row agrees with any fit that passes it, as well as a good row would.
        is_passed = flags & (self.data.clipping * gaps > 0)
        as_good = np.log(2 * np.pi * np.e * noise**2) / 2
        clipped = as_good.sum(axis=1, where=is_passed) + RUN_LOG_ODDS * is_passed.any(
            axis=1
        )
        flags = flags & ~is_passed
        # A flag is less likely where the fit extrapolates, since the fit may be off.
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
        distances = distance_nlls(capped[every], noise[every], sets, span, level)
        nlls = scatter_nlls(counts, self.problem.n_rows) + distances[: len(flags)]
        nlls += OUTVOTED_LOG_ODDS * self._outvoted(flags)
        if len(owners):
            of_members, of_rest = distances[len(flags) :].reshape(2, -1)
            shift = shift_nlls(
                gaps[owners],
                noise[owners],
                members,
                span,
                level,
                self.data.rounding_error,
            )
            grouped = groups.nlls + np.minimum(shift, of_members) + of_rest
            grouped += scatter_nlls(rest.sum(axis=1), groups.n_outside)
            # The ways to explain the same flags add their probabilities.
            np.logaddexp.at(log_probabilities := -nlls, owners, -grouped)
            nlls = -log_probabilities
        if (flags & ~self.is_near).any():
            wrong_x = self._with_wrong_x(flags, rows, capped, noise)
            nlls = -np.logaddexp(-nlls, -wrong_x)
        return nlls + clipped + extra + level_nlls(counts, level)

    def _with_wrong_x(
        self, flags: Array, rows: Array, gaps: Array, noise: Array
    ) -> Array:
        """Return the nll if the flagged rows of high leverage have any row's y.

        ``gaps`` and ``noise`` are those of the ``rows`` that some candidate set flags.
        """
        y, roots = self.problem.target / self.data.roots, self.data.roots
        usual = y[self.is_near & self.data.ordinary]
        low, high = np.quantile(usual if len(usual) else y, [0.1, 0.9])
        # The logistic distribution has these quantiles 4.4 of its scales apart.
        scale = (high - low) / 4.4
        z = np.fmin(np.abs(y - (low + high) / 2) / scale, 1e9)
        each = np.log(scale * roots) + z + 2 * np.log1p(np.exp(-z))
        far, near = flags & ~self.is_near, flags & self.is_near
        nlls = WRONG_X_LOG_ODDS + far @ each
        nlls += beta_nlls(far.sum(axis=1), (~self.is_near).sum(), 0.5, 0.5)
        nlls += scatter_nlls(near.sum(axis=1), self.is_near.sum())
        nlls += distance_nlls(
            gaps, noise, near[:, rows], self.data.weighted_span, self.level
        )
        return np.where(far.any(axis=1), nan_last(nlls), np.inf)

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
            found.append(Groups(each, members, _run_nlls(runs), outside))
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
            members=groups.members & is_broken, nlls=groups.nlls + _run_nlls(stretch)
        )


def _most_of(flags: Array, regions: Array) -> Groups:
    """Return each candidate set's flags in its region, if they are most rows there."""
    members = flags & regions
    size, inside = regions.sum(axis=1), members.sum(axis=1)
    members &= (2 * inside > size)[:, None]
    nlls = beta_nlls(inside, size, *CLUSTER_PRIOR)
    return Groups(np.arange(len(flags)), members, nlls, flags.shape[1] - size)


def _run_nlls(runs: Array) -> Array:
    """Return the prior nll of each row of ``runs``, which must say where they end."""
    edges = np.count_nonzero(runs[:, 1:] != runs[:, :-1], axis=1)
    return RUN_LOG_ODDS + edges * np.log(runs.shape[1]) - gammaln(edges + 1)


def _long_runs(flags: Array) -> Array:
    """Return the flags that stand in runs of at least `SMALLEST_GROUP`."""
    count = max(flags.shape[1] - SMALLEST_GROUP + 1, 0)
    shifts = [slice(first, first + count) for first in range(SMALLEST_GROUP)]
    is_start = np.all([flags[:, shift] for shift in shifts], axis=0)
    runs = np.zeros_like(flags)
    for shift in shifts:
        runs[:, shift] |= is_start
    return runs
