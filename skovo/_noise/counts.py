"""The distributions of counts, and of successes among trials, with overdispersion.

They are the negative binomial and the beta-binomial. Each row's ``excess`` is its
variance over that of Poisson's or the binomial distribution, less 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaln, ndtri

from skovo._noise.ties import are_whole
from skovo._problem.problem import Problem
from skovo._utils.numerics import EPS, nan_last, zero_non_finite
from skovo._utils.types import Array

# An excess that stands for none, and the least other one at a typical row.
NO_EXCESS, LEAST_EXCESS = 1e-6, 0.1
# The excesses on offer, up to this many times a typical count.
EXCESSES, MOST_OVER_MEAN = 24, 30.0
# The correlation of trials is at most this; beyond it, most rows are 0 or 1.
MOST_CORRELATION = 0.5
# The log prior odds against overdispersion.
EXCESS_LOG_ODDS = 2.0


class Counts(NamedTuple):
    """Each row's count, and its number of trials or its exposure."""

    counts: Array
    sizes: Array
    is_binomial: bool

    @classmethod
    def of(cls, problem: Problem, noise: str) -> "Counts | None":
        """Return those of a problem, or None if its y is not discrete."""
        if noise not in ("binomial", "poisson"):
            return None
        sizes = np.square(problem.roots * (problem.unit / problem.y_unit))
        counts = problem.y * problem.y_unit * sizes
        # Weights went through a square root.
        is_whole = problem.y_unit == 1 and are_whole(counts.round(6))
        # One negative value is a code. Several mean that a background was subtracted.
        is_whole = is_whole and len(np.unique(problem.y[counts < 0])) <= 1
        is_binomial = noise == "binomial"
        return cls(counts, sizes, is_binomial) if is_binomial or is_whole else None

    def subset(self, rows: Array) -> "Counts":
        return Counts(self.counts[rows], self.sizes[rows], self.is_binomial)

    def dispersions(self) -> tuple[Array, Array]:
        """Return the (excess, power) on offer, and the log prior odds against each.

        The excess grows with that power of a row's trials, or of its mean.
        """
        if self.is_binomial:
            most, powers = MOST_CORRELATION * (self.sizes.mean() - 1), [1.0]
        else:
            most, powers = MOST_OVER_MEAN * (np.median(self.counts) + 1), [0.0, 1.0]
        excesses = np.geomspace(LEAST_EXCESS, max(most, LEAST_EXCESS), EXCESSES)
        grid = [(NO_EXCESS, 0.0), *((one, p) for p in powers for one in excesses)]
        return np.array(grid), EXCESS_LOG_ODDS * (np.arange(len(grid)) > 0)

    def nlls(self, means: Array, dispersions: Array, typical: float) -> Array:
        """Return minus the log probability of each row, under each dispersion.

        ``typical`` is the `typical_size` to which an excess belongs.
        """
        (counts, sizes, _), (excess, power) = self, dispersions.T[..., None]
        if not self.is_binomial:
            means = np.maximum(means * sizes, 1e-300)
            excess = np.maximum(excess * (means / typical) ** power, NO_EXCESS)
            shape = means / excess
            nlls = betaln(counts + 1, shape) + np.log(counts + shape)
            nlls += shape * np.log1p(excess) + counts * np.log1p(1 / excess)
            return np.where(counts < 0, np.inf, nan_last(nlls))
        total, means = typical / excess - 1, np.clip(means, EPS, 1 - EPS)
        a, b, misses = total * means, total * (1 - means), sizes - counts
        nlls = betaln(counts + 1, misses + 1) + np.log1p(sizes)
        return nan_last(nlls + betaln(a, b) - betaln(counts + a, misses + b))

    def weights(self, means: Array, dispersion: Array) -> Array:
        """Return the weights with which the plain deviance allows for a dispersion."""
        sizes = self.sizes - 1 if self.is_binomial else np.abs(means) * self.sizes
        excess, power = dispersion
        ratios = np.maximum(sizes / self.typical_size(means), 0) ** power
        weights = zero_non_finite(1 / (1 + excess * ratios))
        # A penalty stays as strong as it was.
        return weights / weights.mean()

    def typical_size(self, means: Array) -> float:
        """Return the usual expected count, or the usual number of other trials."""
        if self.is_binomial:
            return float(max(self.sizes.mean() - 1, 1.0))
        return float(np.fmax(np.nanmedian(means * self.sizes), EPS))

    def as_sum_of_squares(self, means: Array) -> float:
        """Return the sum at which Gaussian errors in y would be as likely as these."""
        dispersions, priors = self.dispersions()
        nlls = self.nlls(means, dispersions, self.typical_size(means)).sum(axis=1)
        each = (nlls + priors).min() / len(means) - np.log(self.sizes).mean()
        return float(len(means) * np.exp(2 * each) / (2 * np.pi * np.e))

    def diffuse_nlls(self) -> Array:
        """Return the same for an outlier, which has any proportion or any magnitude."""
        if self.is_binomial:
            return np.log1p(self.sizes)
        logs = np.log1p(np.abs(self.counts))
        return logs + np.log(1 + max(logs.max(), np.log(MOST_OVER_MEAN)))

    def scores(self, means: Array, variances: Array) -> Array:
        """Return the Gaussian scores with the tail areas of these rows.

        ``variances`` are those of y. Overdispersed trials count as fewer plain ones.
        """
        counts, sizes, _ = self
        plain = means * (1 - self.is_binomial * means) / sizes
        ratios = np.fmax(variances / plain, 1 + NO_EXCESS)
        if self.is_binomial:
            hits, misses = counts / ratios, (sizes - counts) / ratios
            above = np.where(hits > 0, betainc(hits, misses + 1, means), 1.0)
            below = np.where(misses > 0, betainc(misses, hits + 1, 1 - means), 1.0)
        else:
            shape = means * sizes / (ratios - 1)
            above = np.where(counts > 0, betainc(counts, shape, 1 - 1 / ratios), 1.0)
            below = betainc(shape, counts + 1, 1 / ratios)
        return ndtri(np.minimum(below, 0.5)) - ndtri(np.minimum(above, 0.5))
