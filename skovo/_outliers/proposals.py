"""Sets of rows worth scoring."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from skovo._noise.variance_fit import FLAT
from skovo._outliers.contamination import scatter_nlls
from skovo._outliers.posterior import CandidateSet, Posterior
from skovo._problem.problem import Problem
from skovo._utils.numerics import magnitudes, zero_non_finite
from skovo._utils.types import Array

# Each fit proposes the rows within this many standard deviations, and these fractions
# of all rows.
NEAR, FRACTIONS = 3.5, (1.0, 0.9, 0.75, 0.5)
# A first guess at uneven noise: its quiet end is this fraction of its noisy end.
QUIETEST = 0.05
# Each rule of cutting has its best proposal scored in full. On up to this many rows its
# second best is too, if no fit has every row within the noise.
FEW_ROWS = 200
# Proposals that differ in this fraction of the rows come from quite different curves.
DISTINCT = 0.25
# The best candidate sets propose the rows within these many standard deviations.
CUTS = np.array([2.5, 3.5, 5.0, 8.0])
# Under even noise and a right formula, no row within this many is worth a flag.
PLAINLY_NOISE = 3.0
# A jump between neighbouring residuals, of this many usual ones, may start a bad run.
CLEAR_JUMP = 4.0
# The jump must also show in the medians of this fraction of the rows on each side.
LASTING = 0.03
# Fewer rows are too few to show a second mode that is not far off anyway.
FEWEST_IN_MODE = 10

# What tells proposals apart: the kept rows, and whether the noise is even.
Key = tuple[bytes, bool]


class Proposals(NamedTuple):
    """Sets of rows to score, each with a start for its fit and for its noise."""

    thetas: Array
    kept: Array
    variances: Array


def from_fits(posterior: Posterior, thetas: Array, is_in_doubt: bool) -> Proposals:
    """Cut the rows of every fit by several rules, and return the best few of each."""
    problem = posterior.problem
    residuals, total = problem.residuals(thetas), problem.n_rows
    abs_residuals = _abs_residuals(posterior, residuals)
    even, finite = np.ones_like(abs_residuals), np.isfinite(abs_residuals)
    count = 1 + (is_in_doubt and total <= FEW_ROWS)
    ordered = np.sort(abs_residuals, axis=1)
    orders = [max(int(fraction * total), problem.majority) for fraction in FRACTIONS]
    cuts = [abs_residuals <= ordered[:, order - 1, None] for order in orders]
    cuts += [_near(problem, abs_residuals), _before_gap(problem, abs_residuals)]
    rules = _rankings(posterior, abs_residuals, cuts & finite, even)
    if (growing := _growing_noise(posterior, residuals, abs_residuals)) is not None:
        cuts = [_near(problem, abs_residuals / np.sqrt(growing)), finite]
        rules += _rankings(posterior, abs_residuals, cuts & finite, growing)

    chosen, seen = [], set[Key]()
    for place, (masks, variances, ranking) in enumerate(rules):
        keys = {j: (masks[j].tobytes(), variances is even) for j in ranking}
        picks = _first_unseen(keys, seen, count)
        if place == len(FRACTIONS) and ranking:
            # The approximate nll can favour a fit that leans towards a large clump of
            # outliers, so the best quite different proposal is scored too.
            is_distinct = (masks != masks[ranking[0]]).sum(axis=1) > DISTINCT * total
            picks += _first_unseen(
                {j: keys[j] for j in keys if is_distinct[j]}, seen, 1
            )
        chosen += [(thetas[j], masks[j], variances[j]) for j in picks]
    return Proposals(*map(np.array, zip(*chosen, strict=True)))


def from_solver(posterior: Posterior, thetas: Array) -> Proposals:
    """Return the rows within each order-value fit, widened to the noise."""
    problem = posterior.problem
    abs_residuals = _abs_residuals(posterior, problem.residuals(thetas))
    kept = _near(problem, abs_residuals) & np.isfinite(abs_residuals)
    return Proposals(thetas, kept, np.ones_like(abs_residuals))


def _abs_residuals(posterior: Posterior, residuals: Array) -> Array:
    """Return the size of each residual, which is never less than its rounding."""
    return magnitudes(np.sqrt(residuals**2 + posterior.data.floors))


def _growing_noise(
    posterior: Posterior, residuals: Array, abs_residuals: Array
) -> Array | None:
    """Return variances that follow each fit, if such noise is on offer."""
    problem, fitter = posterior.problem, posterior.variances
    if not fitter.follows_fit or fitter.kind == "poisson":
        return None
    fitted = problem.fitted(residuals)
    if fitter.kind == "proportional":
        heights = np.fmin(np.abs(fitted), np.abs(problem.y).max())
        return np.fmax(heights / heights.max(axis=1, keepdims=True), 0.0) ** 2 + 1e-3
    heights = np.fmax(np.fmin(fitted, problem.y.max()), problem.y.min())
    heights -= heights.min(axis=1, keepdims=True)
    heights /= np.maximum(
        heights.max(axis=1, keepdims=True), FLAT * posterior.data.span
    )
    is_large = abs_residuals > np.median(abs_residuals, axis=1, keepdims=True)
    lean = np.mean(is_large * (heights - heights.mean(axis=1, keepdims=True)), axis=1)
    return (QUIETEST + np.where(lean[:, None] < 0, 1 - heights, heights)) ** 2


def _first_unseen(keys: dict[int, Key], seen: set[Key], count: int) -> list[int]:
    """Return the first ``count`` entries whose keys are new, and mark those as seen."""
    picks: list[int] = []
    for j, key in keys.items():
        if key not in seen and len(picks) < count:
            seen.add(key)
            picks.append(j)
    return picks


def _rankings(
    posterior: Posterior, abs_residuals: Array, cuts: Array, variances: Array
) -> list[tuple[Array, Array, list[int]]]:
    """Return each cut of the fits, and those that keep a majority, best first.

    They are ranked by an approximate nll, without any refit.
    """
    problem, counts = posterior.problem, cuts.sum(axis=2)
    scales = np.where(cuts, abs_residuals**2 / variances, 0.0).sum(axis=2)
    scales /= np.maximum(counts - problem.n_decided, 1)
    noise = (np.log(scales)[..., None] + np.log(variances)) / 2
    # A kept row has a Gaussian density, and a flagged one is anywhere within its size.
    far = np.maximum(np.log(abs_residuals), noise + np.log(2 * NEAR))
    np.minimum(far, np.log(posterior.data.farthest), out=far)
    nlls = np.where(cuts, noise, far).sum(axis=2)
    nlls += counts * np.log(2 * np.pi * np.e) / 2
    nlls += scatter_nlls(problem.n_rows - counts, problem.n_rows)
    return [
        (masks, variances, ranking[kept[ranking] >= problem.majority].tolist())
        for masks, kept, ranking in zip(cuts, counts, nlls.argsort(), strict=True)
    ]


def neighbours(posterior: Posterior, found: CandidateSet, is_final: bool) -> Proposals:
    """Return the sets of rows that a candidate set's own studentised residuals suggest.

    Single rows are moved only if the flags are final, rather than those of a sample.
    """
    problem, studentised, kept = posterior.problem, found.studentised, found.kept
    sets = [kept[None], _larger_mode(found), *_between_jumps(posterior, found)]
    sets += [kept & ~group for group in problem.layout.clusters]
    if posterior.data.clipping.any():
        sets.append(posterior.data.clipping == 0)
    if not (found.is_plain and kept.all() and studentised.max() < PLAINLY_NOISE):
        sets += [studentised < CUTS[:, None], _before_gap(problem, studentised[None])]
        sets += _one_row_moved(found) if is_final else ()
    masks = np.vstack(sets)
    masks &= kept | np.isfinite(studentised)
    thetas = np.tile(found.theta, (len(masks), 1))
    return Proposals(thetas, masks, np.tile(found.variance, (len(masks), 1)))


def _larger_mode(found: CandidateSet) -> Array:
    """Return the kept rows less a second mode, split off by Otsu's (1979) method.

    A mode of over a third of the rows is as much the data as the other.
    """
    ordered = np.sort(found.errors[found.kept])
    below = np.arange(1, len(ordered) + 1)
    between = np.cumsum(ordered - ordered.mean()) ** 2 / (below * below[::-1])
    place = between.argmax()
    if not FEWEST_IN_MODE <= min(place, len(ordered) - place) < len(ordered) / 3:
        return found.kept
    return found.kept & ((found.errors > ordered[place]) == (2 * place < len(ordered)))


def _one_row_moved(found: CandidateSet) -> tuple[Array, Array]:
    """Return the kept rows less the farthest one, and with the nearest flagged one."""
    fewer, more = found.kept.copy(), found.kept.copy()
    fewer[np.where(found.kept, found.studentised, 0.0).argmax()] = False
    more[np.where(found.kept, np.inf, found.studentised).argmin()] = True
    return fewer, more


def _between_jumps(posterior: Posterior, found: CandidateSet) -> list[Array]:
    """Return the sets of rows on either side of the sharpest jumps in the residuals.

    A fit can bend to a shifted run until no row stands out, but the jump remains.
    """
    problem, order = posterior.problem, posterior.discrepancy.order
    if not posterior.discrepancy.is_series:
        return []
    residuals = zero_non_finite(problem.residuals(found.theta)[order])
    jumps = magnitudes(np.diff(residuals))
    # An outlier on its own makes two jumps that cancel.
    clear, across_two = jumps.copy(), magnitudes(residuals[2:] - residuals[:-2])
    clear[1:] = np.minimum(clear[1:], across_two)
    clear[:-1] = np.minimum(clear[:-1], across_two)
    if reach := int(LASTING * len(order) / 2):
        window = 2 * reach + 1
        levels = median_filter(np.pad(residuals, reach, "edge"), window, mode="nearest")
        clear = np.minimum(clear, magnitudes(levels[window:] - levels[:-window]))
    places = np.argsort(clear)[:-3:-1]
    places = places[clear[places] > CLEAR_JUMP * np.median(jumps)]
    sides = list(np.argsort(order) > places[:, None])
    if len(sides) == 2:
        sides.append(sides[0] ^ sides[1])
    sides += [~side for side in sides]
    return sides + [side & found.kept for side in sides]


def _near(problem: Problem, abs_residuals: Array) -> Array:
    """Return the rows within `NEAR` standard deviations of the closest majority."""
    order, total = problem.majority, problem.n_rows
    edge = np.partition(abs_residuals, order - 1, axis=1)[:, [order - 1]]
    return abs_residuals <= edge * max(NEAR / ndtri(0.5 + order / (2 * total + 2)), 1.0)


def _before_gap(problem: Problem, abs_residuals: Array) -> Array:
    """Return the rows before the largest jump in the sizes beyond the majority."""
    outer = np.sort(abs_residuals, axis=1)[:, problem.majority - 1 :]
    jumps = np.ones_like(outer)
    jumps[:, :-1] = np.fmax(outer[:, 1:] / outer[:, :-1], 1.0)
    return abs_residuals <= outer[np.arange(len(outer)), jumps.argmax(axis=1), None]
