"""The test behind ``n_outliers="auto"``.

From a robust start, rows are tested and the rest refitted until the flags settle.
Four things can make them settle in the wrong place, and each has its remedy:

- A tight cluster of outliers can outscore the true majority, so several starts are
  tried, and the result that describes all rows best is kept.
- A small sample often has a majority that is tight by chance, so flagged rows are let
  back in unless they stand out as a group.
- The model can bend to a whole group, so that no row stands out; see `offset_test`.
- A precise series can be fitted better in part than whole; see `smooth_misfit`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skovo._outliers import evidence, scan, smooth_misfit
from skovo._outliers.majorities import restore_majorities
from skovo._outliers.offset_fit import OffsetFit
from skovo._outliers.offset_test import find_offset_group
from skovo._problem.problem import Fit, Problem, magnitudes
from skovo._typing import Array

# The flags settle in two to four rounds; this only guards against a cycle.
MOST_ROUNDS = 30
# Rounds that change under this share of the rows no longer move the fit.
NEGLIGIBLE_CHANGE = 1e-3
# Starts followed to the end, if within this log-likelihood a row of the best start.
MOST_STARTS, CONTENDING = 3, 0.3
# Starts whose flags differ on under this share of the rows end alike.
ALIKE = 0.04
# Rows this many deviations from a trusted fit may be barred from coming back in.
FAR_OUT = 4.5
# An offset group has been absorbed if this share of it passes the test.
ABSORBED = 0.05


def noise_floor(problem: Problem, fit: Fit) -> float:
    """Return the least scale that counts as noise rather than as rounding error."""
    rows = np.flatnonzero(fit.mask)
    floor = problem.noise(fit.theta, fit.jacobian, rows)
    if problem.resolution:
        floor += problem.resolution * np.abs(problem.target[rows]).max()
    return floor


def best_described(problem: Problem, fits: list[Fit]) -> Fit:
    """Return the fit that describes all rows best, and the first of equals."""
    return fits[_Test(problem, 1.0).lengths(fits).argmin()]


def find_inliers(sample: Problem, problem: Problem, starts: Array, level: float) -> Fit:
    """Return the fit to the inliers of ``problem``, deciding first on ``sample``."""
    test = _Test(sample, level)
    fit, group = test.decide(starts)
    if coarse := smooth_misfit.coarse_scale(sample, fit):
        wide = replace(test, floor=coarse).best_of(np.vstack([fit.theta, starts]))
        if test.prefers_misfit(fit, group, wide):
            test = replace(test, floor=smooth_misfit.misfit_scale(fit, wide))
            fit, group = test.settle(wide), None
    if sample is problem:
        return fit
    return replace(test, problem=problem).extend(fit, group)


@dataclass(frozen=True)
class _Test:
    """The test on one set of rows, with the noise taken as at least ``floor``."""

    problem: Problem
    level: float
    floor: float = 0.0
    barred: Array | None = None

    def best_of(self, starts: Array) -> Fit:
        """Follow the most promising distinct starts, and return the best result."""
        problem = self.problem
        residuals = problem.residuals(starts)
        test = partial(scan.plain_inliers, problem, level=self.level, floor=self.floor)
        masks = np.array([test(row) for row in residuals])
        contenders = np.arange(len(starts))
        if (masks != masks[0]).any():
            lengths = evidence.description_lengths(
                problem, residuals, masks, self.floor
            )
            close = lengths <= lengths.min() + CONTENDING * problem.n_rows
            contenders = np.argsort(lengths, kind="stable")[: np.count_nonzero(close)]
        fits: list[Fit] = []
        while len(contenders) and len(fits) < MOST_STARTS:
            chosen = contenders[0]
            fit = problem.least_squares(starts[chosen], masks[chosen], rough=True)
            fits.append(self.follow(fit))
            for mask in (masks[chosen], fits[-1].mask):
                unlike = (masks[contenders] != mask).mean(axis=1) > ALIKE
                contenders = contenders[unlike]
        return fits[0] if len(fits) == 1 else fits[self.lengths(fits).argmin()]

    def decide(self, starts: Array) -> tuple[Fit, OffsetFit | None]:
        """Return the fit to the inliers, and the offset group it excludes, if any."""
        fit = self.best_of(starts)
        group = find_offset_group(self.problem, fit, self.level, self._floor(fit))
        if group is None or np.array_equal(group.mask, fit.mask):
            return fit, group
        first = self.problem.least_squares(group.theta, group.mask, rough=True)
        # A category can join any group at no cost, as its coefficient makes up for it.
        if restore_majorities(self.problem, first, first.theta) is not None:
            return fit, None
        barred = group.group | (magnitudes(group.residuals) > FAR_OUT * group.scale)
        held = replace(self, floor=group.scale, barred=barred & ~group.mask)
        return held.readmit(held.settle(first)), group

    def extend(self, fit: Fit, group: OffsetFit | None) -> Fit:
        """Carry over to all rows what was decided on a sample of them."""
        problem, theta = self.problem, group.theta if group else fit.theta
        residuals = problem.residuals(theta)
        mask = scan.plain_inliers(problem, residuals, self.level, self.floor)
        if group:
            reach = min(FAR_OUT * group.scale, abs(group.offset) / 2)
            beyond = residuals > reach if group.offset > 0 else residuals < -reach
            mask &= ~beyond
        del residuals
        fit = self.settle(problem.least_squares(theta, mask, rough=True))
        # Barring is the last resort, as it also hits rows that the sample misjudged.
        if group and (fit.mask & beyond).sum() > ABSORBED * beyond.sum():
            first = problem.least_squares(theta, mask, rough=True)
            return replace(self, barred=beyond).settle(first)
        return fit

    def prefers_misfit(self, close: Fit, group: OffsetFit | None, wide: Fit) -> bool:
        """Say whether the rows that only ``wide`` keeps are misfit, not outliers."""
        if np.count_nonzero(wide.mask) <= np.count_nonzero(close.mask):
            return False
        if not group and smooth_misfit.merely_drift(self.problem, close, wide):
            return True
        flagging, keeping = self.lengths([close, wide])
        if group:
            grouped = evidence.offset_length(self.problem, group, self._floor(close))
            flagging = min(flagging, grouped)
        return keeping - smooth_misfit.allowance(self.problem, close, wide) < flagging

    def follow(self, first: Fit) -> Fit:
        """Let the flags settle, unless that lets in far rows at a clear loss.

        One row of a cluster may pass by its leverage, and tilt the fit until all do.
        """
        fit = self.readmit(self.settle(first))
        scale = max(np.sqrt(first.rss / max(first.dof, 1)), self._floor(first))
        far = ~first.mask & (magnitudes(first.residuals) > FAR_OUT * scale)
        if np.count_nonzero(far & fit.mask) < 2:
            return fit
        held = replace(self, barred=far).settle(first)
        absorbing, holding = self.lengths([fit, held])
        # Any sample has some rows far from a chosen majority, hence the margin.
        return held if holding - np.log(self.level) < absorbing else fit

    def settle(self, fit: Fit) -> Fit:
        """Test and refit until the flags repeat."""
        problem, seen = self.problem, [fit.mask]

        def is_new(mask: Array) -> bool:
            return not any(np.array_equal(mask, old) for old in seen)

        for _ in range(MOST_ROUNDS):
            floor = self._floor(fit)
            theta = restore_majorities(problem, fit, fit.theta)
            if theta is not None:
                mask = scan.plain_inliers(
                    problem, problem.residuals(theta), self.level, floor
                )
            if theta is None or not is_new(mask):
                theta, mask = (
                    fit.theta,
                    scan.studentised_inliers(problem, fit, self.level, floor),
                )
            if self.barred is not None:
                mask &= ~self.barred
            if not is_new(mask):
                break
            changed = np.count_nonzero(mask != fit.mask)
            fit = problem.least_squares(theta, mask, rough=True)
            seen.append(mask)
            if problem.is_crowded and changed < NEGLIGIBLE_CHANGE * problem.n_rows:
                break
        return fit

    def readmit(self, fit: Fit) -> Fit:
        """Let back in the groups of flagged rows that chance could explain."""
        problem = self.problem
        while fit.dof > 0 and not fit.mask.all():
            settled = fit.mask if self.barred is None else fit.mask | self.barred
            rows, plausible = self._groups(fit, ~settled)
            if not plausible.any():
                break
            mask = fit.mask.copy()
            mask[rows[: np.flatnonzero(plausible)[-1] + 1]] = True
            wider = self.settle(problem.least_squares(fit.theta, mask, rough=True))
            if np.count_nonzero(wider.mask) <= np.count_nonzero(fit.mask):
                break
            fit = wider
        return fit

    def _groups(self, fit: Fit, flags: Array) -> tuple[Array, Array]:
        """Return the flagged rows, nearest first, and which prefixes may be luck."""
        rows = np.flatnonzero(flags & np.isfinite(fit.residuals))
        leverages = fit.leverages(rows)
        nearest = np.argsort(magnitudes(fit.residuals[rows]) / np.sqrt(1 + leverages))
        rows = rows[nearest[leverages[nearest] < scan.MOST_LEVERAGE]]
        chances = evidence.log_chances(self.problem, fit, rows, self._floor(fit))
        return rows, chances > np.log(self.level)

    def lengths(self, fits: list[Fit]) -> Array:
        residuals = np.array([fit.residuals for fit in fits])
        masks, floor = np.array([fit.mask for fit in fits]), max(map(self._floor, fits))
        return evidence.description_lengths(self.problem, residuals, masks, floor)

    def _floor(self, fit: Fit) -> float:
        return max(self.floor, noise_floor(self.problem, fit))
