"""Sets of rows worth scoring. Each comes as its θ, its kept rows and its variances."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from skovo._outliers.contamination import scatter_costs
from skovo._outliers.evidence import Evidence, Hypothesis
from skovo._problem.problem import Problem
from skovo._problem.ranks import magnitudes
from skovo._typing import Array

# Each fit proposes the rows within this many deviations, and these shares of all rows.
NEAR, SHARES = 3.5, (1.0, 0.9, 0.75, 0.5)
# Rows that tell the local size of the noise.
WINDOW = 13
# The best proposal of each kind is scored in full, and up to this many rows, the next.
FEW_ROWS = 200
# The best hypotheses propose the rows within each of these many deviations.
CUTS = np.array([2.5, 3.5, 5.0, 8.0])
# They also propose to cut at a step this many times the usual one between neighbours.
CLEAR_JUMP = 4.0


def from_fits(evidence: Evidence, thetas: Array) -> tuple[Array, Array, Array]:
    """Return the most promising θ, kept rows and variances for each way to cut."""
    problem = evidence.problem
    residuals, total = problem.residuals(thetas), problem.n_rows
    sizes = magnitudes(np.sqrt(residuals**2 + evidence.sizes.floors))
    even, finite = np.ones_like(sizes), np.isfinite(sizes)
    ordered = np.sort(sizes, axis=1)
    kinds = [
        (sizes <= ordered[:, [max(int(share * total), problem.majority) - 1]], even)
        for share in SHARES
    ]
    kinds += [(_near(problem, sizes), even), (_before_gap(problem, sizes), even)]
    if len(evidence.misfit.knots):
        kinds.append((_near_neighbours(sizes, evidence.misfit.order), even))
    if "proportional" in evidence.shapes.trends:
        heights = np.fmin(np.abs(problem.fitted(residuals)), np.abs(problem.y).max())
        heights = heights / heights.max(axis=1, keepdims=True)
        growing = np.fmax(heights, 0.0) ** 2 + 1e-3
        kinds += [
            (_near(problem, sizes / np.sqrt(growing)), growing),
            (finite, growing),
        ]

    # A curve has several basins, and the fit to all rows is far from any start.
    chosen, seen = [], set()
    for kind, (masks, variances) in enumerate(kinds):
        masks, is_first = masks & finite, kind == 0 and problem.has_local_minima
        ranking = np.argsort(_rough_costs(evidence, sizes, masks, variances))
        taken = 0
        for j in ranking[masks[ranking].sum(axis=1) >= problem.majority]:
            key = masks[j].tobytes(), variances is even
            if is_first or key not in seen:
                seen.add(key)
                chosen.append((thetas[j], masks[j], variances[j]))
                taken += 1
            if taken == 1 + (total <= FEW_ROWS) + is_first:
                break
    starts, kept, variances = map(np.array, zip(*chosen, strict=True))
    return starts, kept, variances


def _rough_costs(
    evidence: Evidence, sizes: Array, masks: Array, variances: Array
) -> Array:
    """Return a cost without any refit, good enough to rank proposals of one kind."""
    counts, total = masks.sum(axis=1), masks.shape[1]
    noise = np.sum(sizes**2 / variances, axis=1, where=masks)
    noise /= np.maximum(counts - evidence.problem.n_free, 1)
    noise = np.sqrt(noise[:, None] * variances)
    # A kept row has a Gaussian density, and a flagged one is anywhere within its size.
    far = np.minimum(np.maximum(sizes, 2 * NEAR * noise), evidence.sizes.farthest)
    costs = np.log(np.where(masks, np.sqrt(2 * np.pi * np.e) * noise, far)).sum(axis=1)
    return costs + scatter_costs(total - counts, total)


def neighbours(evidence: Evidence, found: Hypothesis) -> tuple[Array, Array, Array]:
    """Return the sets of rows that a hypothesis's own surprises suggest."""
    problem, surprise, kept = evidence.problem, found.surprise, found.kept
    fewer, more = kept.copy(), kept.copy()
    fewer[np.where(kept, surprise, 0.0).argmax()] = False
    more[np.where(kept, np.inf, surprise).argmin()] = True
    cuts = surprise < CUTS[:, None]
    masks = np.vstack([cuts, fewer, more, _before_gap(problem, surprise[None])])
    masks = np.vstack([masks, *_between_jumps(evidence, found)])
    masks = np.vstack([masks, *(kept & ~group for group in problem.layout.clusters)])
    masks &= kept | np.isfinite(surprise)
    thetas = np.tile(found.theta, (len(masks), 1))
    theta = None if kept.all() else problem.recentred(found.theta, kept)
    if theta is not None:
        noise = found.scale * np.sqrt(found.variance)
        near = magnitudes(problem.residuals(theta)) < NEAR * noise
        thetas, masks = np.vstack([thetas, theta]), np.vstack([masks, near])
    return thetas, masks, np.tile(found.variance, (len(masks), 1))


def _between_jumps(evidence: Evidence, found: Hypothesis) -> list[Array]:
    """Return the sets of rows on either side of the sharpest jumps in the residuals.

    A fit can bend to a shifted run until no row stands out, but the jump remains.
    """
    problem, order = evidence.problem, evidence.misfit.order
    if not evidence.misfit.is_series:
        return []
    residuals = problem.residuals(found.theta)[order]
    jumps = magnitudes(np.diff(residuals))
    # An outlier on its own makes two jumps that cancel.
    wider = np.pad(
        magnitudes(residuals[2:] - residuals[:-2]), 1, constant_values=np.inf
    )
    clear = np.minimum(jumps, np.minimum(wider[1:], wider[:-1]))
    places = np.argsort(clear)[:-3:-1]
    places = places[clear[places] > CLEAR_JUMP * np.median(jumps)]
    sides = list(np.argsort(order) > places[:, None])
    if len(sides) == 2:
        sides.append(sides[0] ^ sides[1])
    sides += [~side for side in sides]
    return sides + [side & found.kept for side in sides]


def _near(problem: Problem, sizes: Array) -> Array:
    """Return the rows within `NEAR` deviations, judged by the closest majority."""
    order, total = problem.majority, problem.n_rows
    edge = np.partition(sizes, order - 1, axis=1)[:, [order - 1]]
    return sizes <= edge * max(NEAR / ndtri(0.5 + order / (2 * total + 2)), 1.0)


def _near_neighbours(sizes: Array, order: Array) -> Array:
    """Return the rows within `NEAR` deviations, judged by those beside them."""
    padded = np.pad(sizes[:, order], [(0, 0), (WINDOW // 2, WINDOW // 2)], "reflect")
    windows = sliding_window_view(padded, WINDOW, axis=1)
    local = np.sort(windows, axis=2)[:, np.argsort(order), int(0.7 * WINDOW)]
    return sizes <= NEAR * local


def _before_gap(problem: Problem, sizes: Array) -> Array:
    """Return the rows before the largest jump in the sizes beyond the majority."""
    outer = np.sort(sizes, axis=1)[:, problem.majority - 1 :]
    jumps = np.fmax(np.diff(np.log(outer), axis=1, append=-np.inf), 0.0)
    return sizes <= np.take_along_axis(outer, jumps.argmax(axis=1)[:, None], axis=1)
