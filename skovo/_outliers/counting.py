"""How many groups of rows could have been picked: what a pick costs in evidence."""

import numpy as np
from scipy.special import gammaln

from skovo._problem.problem import Problem
from skovo._typing import Array


def log_choose(total: Array | int, count: Array | int) -> Array:
    """Return the log of the binomial coefficient."""
    return gammaln(total + 1) - gammaln(count + 1) - gammaln(total - count + 1)


def log_blocks(problem: Problem, masks: Array) -> Array | float:
    """Return the log of the number of masks with as few edges along some feature."""
    if not len(problem.orderings):
        return np.inf
    ordered = masks[:, problem.orderings]
    edges = np.count_nonzero(ordered[:, :, 1:] != ordered[:, :, :-1], axis=2).min(
        axis=1
    )
    choices = 2 * len(problem.orderings) * (edges + 1)
    # Past half of the gaps the count of masks falls again, which is no evidence.
    return np.log(choices) + log_choose(
        problem.n_rows - 1, np.minimum(edges, problem.n_rows // 2)
    )


def log_groups(
    total: Array | int, size: Array, far_total: Array | int, far: Array
) -> Array:
    """Return the log of the number of groups of ``size`` rows like this one.

    That X alone singles out ``far`` of them narrows the choice, which is what keeps a
    cluster of bad leverage points from passing as chance.
    """
    by_kind = log_choose(far_total, far) + log_choose(total - far_total, size - far)
    return np.minimum(
        log_choose(total, size), by_kind + np.log1p(np.minimum(far_total, size))
    )


def log_groups_like(problem: Problem, group: Array, surcharge: float = 0.0) -> float:
    """Return the log of the number of groups that are as easy to name as this one.

    A group that X alone does not single out pays the ``surcharge`` too.
    """
    total, clusters = problem.n_rows, problem.clusters
    sizes, shared = clusters.sum(axis=1), (clusters & group).sum(axis=1)
    missing, extra = sizes - shared, group.sum() - shared
    by_cluster = log_choose(sizes, missing) + log_choose(total - sizes, extra)
    by_cluster += np.log1p(missing) + np.log1p(extra)
    by_cluster = np.where(missing + extra < sizes / 2, by_cluster, np.inf)
    anyhow = log_choose(total, group.sum())
    as_run = np.min(log_blocks(problem, group[None]))
    return float(min(by_cluster.min(), min(anyhow, as_run) + surcharge))
