"""The score: minus the log of the probability of the data and of a set of flags.

The parameters, the size of the noise and the misfit are integrated out by Laplace's
method. The prior of the parameters is on the fitted values, so it serves any function:
at every row, flagged or not, the curve is known to about the range of y.
"""

from typing import NamedTuple

import numpy as np

from skovo._outliers import contamination
from skovo._outliers.misfit import Bend, Misfit
from skovo._outliers.noise import Shape, Shapes, rounding_step, tail_costs
from skovo._problem.algebra import apply, invert
from skovo._problem.batch import descend
from skovo._problem.problem import ROUNDING, Problem, closest_rows
from skovo._typing import Array

# Rounds of fitting the curve and then the shape of the noise, and steps in each fit.
PASSES, ITERATIONS = 4, 15
# A hypothesis that trails the best by this much, and gains slowly, is left as it is.
HOPELESS = 10.0
# Hypotheses × rows × columns in one batch.
BATCH_ENTRIES = 2**21
# Makes a parameter that no row decides cost what any other does.
RIDGE = 1e-9
# The prior deviation of the curve at any row, as a share of the range of y.
PRIOR_WIDTH = 0.5
# At a flagged row, the curve seldom leaves that range by more than this share of it.
OVERSHOOT = 0.3
# The level at which the prior odds of there being any outlier are left as they are.
NEUTRAL_LEVEL = 0.01


class Hypothesis(NamedTuple):
    """A set of kept rows, with the fit and the noise that suit it best."""

    cost: float
    theta: Array
    kept: Array
    shape: Shape
    # The variance of each weighted residual is scale² × variance.
    variance: Array
    scale: float
    # How many deviations each row lies from what the other kept rows predict.
    surprise: Array
    # The size of the misfit over the noise's, and its values at the knots.
    misfit: float
    heights: Array


class _Fits(NamedTuple):
    """Weighted fits to the kept rows, with the misfit integrated out."""

    costs: Array
    gaps: Array
    # The squares of the kept gaps, with what rounding may hide.
    squares: Array
    scales: Array
    dof: Array
    # The variance of each fitted value, over scale².
    leverages: Array
    bend: Bend


class Evidence:
    """Scores hypotheses about one problem. ``guide`` is any robust fit to it."""

    def __init__(
        self,
        problem: Problem,
        guide: Array,
        noise: str,
        level: float,
        for_errors: bool = False,
    ) -> None:
        self.problem, self.level, tame = problem, level, ~problem.wild
        residuals, jacobian = problem.linearise(guide[None])
        errors, jacobian = residuals[0], jacobian.reshape(problem.n_rows, -1)
        self.misfit = Misfit(problem, None if for_errors else errors)
        roots = np.ones(problem.n_rows)
        self.roots = roots if problem.root_weights is None else problem.root_weights
        self.usual_root = np.exp(np.log(self.roots).mean())
        y = problem.target / self.roots
        # An implicit model has no y to speak of, so its residuals set the scale.
        plain = (errors / self.roots)[tame & np.isfinite(errors)]
        self.span = np.ptp(y[tame]) or np.abs(plain).max(initial=0.0) or 1.0
        self.shapes = Shapes(problem, noise, self.span, self.usual_root, for_errors)
        self.farthest = self.roots * (2 * self.span + np.abs(y - np.median(y)))
        self.ends = (y[tame].min(), y[tame].max()) if np.ptp(y) else (-np.inf, np.inf)
        self.is_near = ~(
            problem.clusters.any(axis=0) if problem.is_linear else problem.remote
        )
        self.prior_weights = tame / self.roots**2 / np.count_nonzero(tame)
        step = rounding_step(problem.y[tame])
        closest = np.flatnonzero(closest_rows(errors, problem.majority))
        least = max(problem.noise(guide, jacobian, closest), 1e-150)
        least += (ROUNDING + problem.resolution) * np.abs(problem.target[tame]).max()
        # The variance that rounding, of floats and of y, adds to each row.
        self.floors = least**2 + (step * self.roots) ** 2 / 12

    def assess(self, thetas: Array, kept: Array, variances: Array) -> list[Hypothesis]:
        """Score each set of ``kept`` rows, starting from its θ and its variances."""
        width = self.problem.n_free + len(self.shapes.options) + len(self.misfit.knots)
        size = max(BATCH_ENTRIES // (self.problem.n_rows * width), 1)
        batches = (slice(top, top + size) for top in range(0, len(thetas), size))
        return [
            found
            for part in batches
            for found in self._settle(thetas[part], kept[part], variances[part])
        ]

    def heft(self, roots: Array | float, variances: Array, usual: Array) -> Array:
        """Return the size of the misfit, which grows as the root of the noise's."""
        return np.sqrt(roots / self.usual_root * np.sqrt(variances * usual))

    def flag_costs(self, gaps: Array, noise: Array, kept: Array) -> Array:
        """Return the cost of the rows that are not ``kept``, given their gaps."""
        problem, flags = self.problem, ~kept
        rows = self.misfit.order[flags.any(axis=0)[self.misfit.order]]
        farthest = self.farthest[rows]
        fitted = (problem.target[rows] + gaps[:, rows]) / self.roots[rows]
        beyond = np.maximum(self.ends[0] - fitted, fitted - self.ends[1]) / self.span
        is_judged = flags[:, rows] & self.is_near[rows]
        beyond = np.fmin(beyond, 2.0).max(axis=1, where=is_judged, initial=0.0)
        gaps = gaps[:, rows]
        capped = np.maximum(np.fmin(gaps, farthest), -farthest)
        noise, span = np.fmin(noise[:, rows], farthest), self.span * self.usual_root
        counts, level = flags.sum(axis=1), self.level

        def distances(chosen: Array | slice, members: Array) -> Array:
            return contamination.distance_costs(
                capped[chosen], noise[chosen], members, span, level
            )

        costs = contamination.scatter_costs(counts, problem.n_rows)
        costs += distances(slice(None), flags[:, rows])
        order = self.misfit.order if self.misfit.is_series else None
        for members, prior, others in contamination.groups(problem, flags, order):
            (some,) = np.nonzero(members.sum(axis=1) >= contamination.SMALLEST_GROUP)
            if len(some):
                group, rest = members[some][:, rows], (flags & ~members)[some][:, rows]
                shift = contamination.shift_costs(
                    gaps[some], noise[some], group, span, level
                )
                grouped = prior[some] + np.minimum(shift, distances(some, group))
                grouped += contamination.scatter_costs(rest.sum(axis=1), others[some])
                costs[some] = -np.logaddexp(
                    -costs[some], -grouped - distances(some, rest)
                )
        extra = np.log(NEUTRAL_LEVEL / level) + (beyond / OVERSHOOT) ** 2
        return costs + np.where(counts, extra, 0.0)

    def _settle(self, thetas: Array, kept: Array, variances: Array) -> list[Hypothesis]:
        """Fit the curve and the shape of the noise in turn, and keep the best."""
        problem, best = self.problem, dict[int, Hypothesis]()
        moving, record = np.arange(len(thetas)), np.full(len(thetas), np.inf)
        for _ in range(PASSES):
            thetas, residuals, jacobians = descend(
                problem, thetas, kept / variances, ITERATIONS
            )
            fits = self._regress(residuals, jacobians, kept, variances)
            shares = kept * np.maximum(1 - fits.leverages / variances, RIDGE)
            shapes, chosen, priors = self.shapes.choose(
                problem.fitted(residuals), fits.squares, shares
            )
            # The change of shape is priced at this fit; the next pass refits.
            ratios = np.where(kept, chosen / variances, 1.0)
            change = np.sum(fits.squares / chosen, axis=1)
            change /= np.sum(fits.squares / variances, axis=1)
            costs = fits.costs + priors
            costs += np.sum(shares * np.log(change[:, None] * ratios), axis=1) / 2
            scales = fits.scales * np.sqrt(change)
            noise = scales[:, None] * np.sqrt(chosen)
            tails = tail_costs(fits.squares / noise**2, 1.0 * kept)
            costs += tails * fits.dof / kept.sum(axis=1)
            # A row is no outlier of a curve that the kept rows leave undecided there.
            doubts = np.log(np.fmax(fits.leverages / variances, 1.0))
            costs += np.max(doubts * (~kept & self.is_near), axis=1)
            costs = np.fmin(costs + self.flag_costs(fits.gaps, noise, kept), np.inf)
            spare = np.where(kept, shares, 1 + fits.leverages / variances)
            surprises = np.fmin(np.abs(fits.gaps) / noise / np.sqrt(spare), np.inf)
            gains = record[moving] - costs
            for j in np.flatnonzero(~(gains <= 0)):
                record[moving[j]] = costs[j]
                best[moving[j]] = Hypothesis(
                    *(
                        part[j]
                        for part in (costs, thetas, kept, shapes, chosen, scales)
                    ),
                    surprises[j],
                    fits.bend.sizes[j],
                    fits.bend.heights[j],
                )
            going = np.ptp(np.log(ratios), axis=1) > 0.2
            going &= (gains > 0.1) & (costs - 2 * gains < record.min() + HOPELESS)
            if not going.any():
                break
            moving, thetas, kept = moving[going], thetas[going], kept[going]
            variances = chosen[going]
        return list(best.values())

    def _regress(
        self, residuals: Array, jacobians: Array, kept: Array, variances: Array
    ) -> _Fits:
        """Return the cost of the kept rows, under Gaussian noise of these variances."""
        size, counts, weights = self.problem.n_free, kept.sum(axis=1), kept / variances
        errors, floors = np.where(kept, residuals, 0.0), self.floors
        rss = np.sum(weights * (errors**2 + floors), axis=1)
        noise = rss / np.maximum(counts - size, 1)

        lengths = np.sqrt(self.prior_weights @ jacobians**2)[..., None, :]
        slopes = np.nan_to_num(jacobians / lengths, posinf=0.0, neginf=0.0)
        turned, ridge = np.swapaxes(slopes, -1, -2), RIDGE * np.eye(size)
        prior = (turned * self.prior_weights) @ slopes + ridge
        # Weighing rows by their leverage makes the prior as wide at one as at another.
        reach = np.sum(slopes @ invert(prior.reshape(-1, size, size)) * slopes, axis=2)
        prior = (
            turned * (reach * self.prior_weights / self.roots**2)[:, None]
        ) @ slopes + ridge
        weighted = turned * weights[:, None]
        gram = weighted @ slopes + ridge * (weights @ self.roots**2)[:, None, None]
        vagueness = noise / (PRIOR_WIDTH * self.span) ** 2
        joint = np.nan_to_num(gram + prior * vagueness[:, None, None])
        # A row far out in X would otherwise leave it singular to rounding error.
        joint *= 1 + ROUNDING * size * np.eye(size)
        inverse = invert(joint)
        dof = np.maximum(counts - np.sum(inverse * gram, axis=(1, 2)), 1.0)
        costs = np.linalg.slogdet(joint)[1] - np.linalg.slogdet(prior)[1]
        costs += counts * np.log(2 * np.pi * rss / dof) - size * np.log(vagueness)
        logs = np.log(variances, where=kept, out=np.zeros_like(variances))
        costs += dof + np.log(dof) + logs.sum(axis=1)

        usual = np.exp(logs.sum(axis=1) / counts)[:, None]
        heft = self.heft(self.roots, variances, usual)
        basis, spread = self.misfit.basis * heft[..., None], slopes @ inverse
        basis -= spread @ (weighted @ basis)
        slack = apply(spread, apply(weighted, errors))
        span = self.span * self.usual_root / np.sqrt(usual)
        bend = self.misfit.integrate(basis, slack, errors, weights, rss, dof, span)
        gaps = residuals - bend.values
        return _Fits(
            costs / 2 + bend.costs,
            gaps,
            np.where(kept, gaps**2 + floors, 0.0),
            np.sqrt(bend.rss / dof),
            dof,
            np.sum(spread * slopes, axis=2) + bend.leverages,
            bend,
        )
