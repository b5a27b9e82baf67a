"""The outlier test for several targets, which keeps or flags a row whole.

Concentration steps on the Mahalanobis distances lead each robust start towards
multivariate least trimmed squares (Agulló, Croux and Van Aelst, 2008). The sets of rows
that grow from there are scored as in `posterior`, with θ and the covariance of the kept
rows integrated out. There is no variance function and no model discrepancy.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, multigammaln

from skovo._noise.radial import Radial, likeliest_radial
from skovo._noise.tails import tails_of
from skovo._outliers.contamination import level_nlls, scatter_nlls
from skovo._outliers.displacements import outlier_nlls
from skovo._outliers.distances import beta_nlls
from skovo._problem.targets import LinearTargets, SeveralTargets
from skovo._utils.linalg import RIDGE, unit_rows
from skovo._utils.numerics import FEW_ROUNDS, MOST_ROUNDS, magnitudes, nan_last
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# A set proposes those that would be likeliest under these multiples of its noise.
INFLATIONS = (0.75, 1.0, 1.4, 2.0, 4.0)
# The best sets that propose others in each round after the first.
LEADERS = 2
# A tail lies to one side if Rayleigh's test of its directions says so at this level.
LOPSIDED = 0.01


class Candidate(NamedTuple):
    """A set of kept rows with its fit, and the problem under its covariance."""

    nll: float
    problem: SeveralTargets
    theta: Array
    kept: Array
    distribution: Radial


def multivariate_test(
    sample: SeveralTargets, problem: SeveralTargets, thetas: Array, level: float
) -> tuple[Candidate, bool]:
    """Return the best set from robust fits to a ``sample``, and if it converged."""
    every = np.ones(sample.n_rows, dtype=bool)
    starts = [_concentrated(sample, *one) for one in _starts(sample, thetas)]
    found = {every.tobytes(): _scored(starts[0][0], starts[0][1], every, level)}
    found |= {one[2].tobytes(): _scored(*one, level) for one in starts}
    leaders, followed = list(found), set[bytes]()
    for _ in range(MOST_ROUNDS if sample.majority < sample.n_rows else 0):
        for leader in map(found.__getitem__, leaders):
            for kept in _proposals(leader, leader.problem, INFLATIONS, level):
                if (key := kept.tobytes()) not in found:
                    found[key] = _scored(leader.problem, leader.theta, kept, level)
        followed.update(leaders)
        ranked = sorted(found, key=lambda key: found[key].nll)
        if not (leaders := [key for key in ranked[:LEADERS] if key not in followed]):
            break
    best = min(found.values(), key=lambda one: one.nll)
    for _ in range(FEW_ROUNDS if sample.n_rows < problem.n_rows else 0):
        whole = problem.with_covariance(best.problem.covariance)
        (kept,) = _proposals(best, whole, (1.0,), level)
        if np.array_equal(kept, best.kept):
            break
        whole, fit = whole.likeliest(best.theta, kept)
        best = best._replace(problem=whole, theta=fit.theta, kept=kept)
    return _with_long_tail(best), not leaders or sample.majority == sample.n_rows


def _with_long_tail(found: Candidate) -> Candidate:
    """Readmit a tail that thins out steadily on one side, as it is part of the mean."""
    problem, kept = found.problem, found.kept
    errors = problem.errors(found.theta) @ problem.whitening
    distances = np.linalg.norm(errors, axis=1)
    if kept.all() or not np.isfinite(distances).all():
        return found
    end = tails_of(distances, np.median(distances), RIDGE).high
    is_in_tail = ~kept & (distances < end) & ~problem.has_high_leverage
    pull, size = unit_rows(errors[is_in_tail]).sum(axis=0), problem.n_targets
    if size * pull @ pull <= is_in_tail.sum() * chdtri(size, LOPSIDED):
        return found
    problem, fit = problem.likeliest(found.theta, kept | is_in_tail)
    return found._replace(problem=problem, theta=fit.theta, kept=kept | is_in_tail)


def _starts(problem: SeveralTargets, thetas: Array) -> list[tuple[Array, Array]]:
    """Return each θ with the rows that it fits best: jointly, and in each target."""
    found, order = dict[bytes, tuple[Array, Array]](), problem.majority
    for place, theta in enumerate(thetas):
        sizes = magnitudes(problem.errors(theta))
        sizes /= np.median(sizes, axis=0) + np.sqrt(problem.floors)
        for column in [np.linalg.norm(sizes, axis=1), *(() if place else sizes.T)]:
            kept = closest_rows(column, order)
            found.setdefault(kept.tobytes(), (theta, kept))
    if isinstance(problem, LinearTargets):
        # A cluster of high leverage can hold the best fit of every target.
        found |= {kept.tobytes(): (thetas[0], kept) for kept in problem.layout.central}
    return list(found.values())


def _concentrated(
    problem: SeveralTargets, theta: Array, kept: Array
) -> tuple[SeveralTargets, Array, Array]:
    for _ in range(FEW_ROUNDS):
        problem, fit = problem.likeliest(theta, kept)
        theta, before = fit.theta, kept
        kept = closest_rows(problem.residuals(theta), problem.majority)
        if np.array_equal(kept, before):
            break
    return problem, theta, kept


def _scored(
    problem: SeveralTargets, theta: Array, kept: Array, level: float
) -> Candidate:
    """Return the set with its negative log posterior, under Jeffreys's prior."""
    problem, fit = problem.likeliest(theta, kept)
    size, distances = problem.n_targets, magnitudes(problem.residuals(fit.theta))
    count, rank = np.count_nonzero(kept), problem.n_free
    dof = max(count - rank / size, size)
    distribution, tails = likeliest_radial(distances[kept], size)
    # The prior of θ is flat in the predictions, where no pole or valley can inflate it.
    nll = dof * problem.log_volume + rank / 2 * np.log(count) + tails
    nll += dof * size / 2 * np.log(np.pi * dof) - multigammaln(dof / 2, size)
    # A floor under the covariance leaves the distances short of what it assumes.
    nll += (distances[kept] @ distances[kept] - dof * size) / 2
    nlls, priors = outlier_nlls(problem, fit.theta, ~kept)
    flagged = nlls.sum(axis=1) + priors * (not kept.all())
    # Rows of high leverage have their own fraction of outliers, which may be all.
    far, near = problem.has_high_leverage, ~problem.has_high_leverage
    nll += beta_nlls(far[~kept].sum(), far.sum(), 0.5, 0.5)
    nll += scatter_nlls(near[~kept].sum(), near.sum())
    nll += level_nlls(np.sum(~kept), level)
    nll -= logsumexp(-flagged, b=1 / len(flagged))
    return Candidate(float(nan_last(nll)), problem, fit.theta, kept, distribution)


def _proposals(
    found: Candidate,
    problem: SeveralTargets,
    inflations: tuple[float, ...],
    level: float,
) -> list[Array]:
    """Return the likeliest sets at a candidate's θ, for multiples of its noise."""
    distances, total = magnitudes(problem.residuals(found.theta)), problem.n_rows
    distances = np.minimum(distances, np.finfo(float).max ** 0.25)
    ranking = np.argsort(-distances, kind="stable")[: total - problem.majority]
    bad, costs = outlier_nlls(problem, found.theta, ranking)
    bad -= problem.log_volume
    counts, sets = np.arange(len(ranking) + 1), []
    priors = scatter_nlls(counts, total) + level_nlls(counts, level)
    for factor in inflations:
        good = found.distribution._replace(scale=factor * found.distribution.scale)
        # A row that is far beyond any doubt must not cost the sums their digits.
        changes = np.maximum(bad - good.nlls(distances[ranking]), -total)
        nlls = np.append(0.0, (changes.cumsum(axis=1).T + costs).min(axis=1))
        sets.append(np.ones(total, dtype=bool))
        sets[-1][ranking[: (nlls + priors).argmin()]] = False
    return sets
