"""The outlier test for counts and proportions, whose distribution is nearly known.

The rows are a mixture (Aitkin and Tunnicliffe Wilson, 1980). A good one follows its
discrete distribution. An outlier has any value, or that of any other row, as a code or
a swapped label does. The EM algorithm fits the mixture from each robust start, and the
fraction of outliers is integrated out. Rows of high leverage have their own fraction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp

from skovo._noise.counts import Counts
from skovo._outliers.contamination import FRACTION_PRIOR, NEUTRAL_LEVEL
from skovo._problem.link import LARGEST_LOG
from skovo._problem.problem import TRIAL_STEPS
from skovo._problem.transformed import DevianceProblem
from skovo._utils.numerics import FEW_ROUNDS, MOST_ROUNDS, nan_last
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# The fractions of outliers on offer: quantiles of the arcsine distribution, which is
# the prior at high leverage.
FRACTIONS = np.sin(np.arange(48) / 48 * np.pi / 2)[:, None] ** 2
# The prior probability that there are none.
CLEAN = 0.8
# At the neutral level, a row is flagged if the odds that it is bad exceed this.
LEAST_ODDS = 2.0
# The rounds end at one that gains less log-likelihood than this.
LEAST_GAIN = 0.05
# Between rounds, the overdispersion moves by up to this many places in its list.
REACH = 2


class Mixture(NamedTuple):
    """A fit, the place of its overdispersion, and the log odds that each row is bad."""

    nll: float
    theta: Array
    place: int
    log_odds: Array


def discrete_test(
    sample: DevianceProblem, problem: DevianceProblem, thetas: Array, level: float
) -> tuple[float, Array, Array]:
    """Return the nll, θ and the rows that pass, from robust fits to a ``sample``."""
    mixtures, pool = _Mixtures(sample), np.vstack([thetas, sample.starts])
    # Heavy overdispersion looks like outliers from any robust start.
    closest = pool[nan_last(np.square(sample.residuals(pool)).sum(axis=1)).argmin()]
    overall = sample.least_squares(closest, np.ones(sample.n_rows, dtype=bool)).theta
    found = [mixtures.fitted(theta) for theta in (overall, *thetas)]
    best = min(found, key=lambda one: one.nll)
    if sample.n_rows < problem.n_rows:
        whole = _Mixtures(problem, mixtures.dispersions[[best.place]])
        best = whole.fitted(best.theta, FEW_ROUNDS)
    kept = best.log_odds <= np.log(LEAST_ODDS * NEUTRAL_LEVEL / level)
    kept |= closest_rows(expit(best.log_odds), problem.majority)
    return best.nll, best.theta, kept


class _Mixtures:
    """Fits the mixture to one problem, under any overdispersion or the ``given``."""

    def __init__(self, problem: DevianceProblem, given: Array | None = None) -> None:
        counts = Counts.of(problem.inner, problem.noise)
        assert counts is not None
        self.problem, self.counts = problem, counts
        self.dispersions, self.priors = counts.dispersions()
        if given is not None:
            self.dispersions, self.priors = given, np.zeros(len(given))
        _, places, repeats = np.unique(
            problem.y, return_inverse=True, return_counts=True
        )
        others = (repeats[places] - 1) / problem.n_rows
        self.bad_nlls = -np.log((np.exp(-counts.diffuse_nlls()) + others) / 2)
        layout = problem.layout
        is_far = np.any([layout.high_leverage, *layout.clusters[:1]], axis=0)
        usual = (1 - FRACTIONS) ** (FRACTION_PRIOR[1] - 0.5) * (FRACTIONS < 0.5)
        # Among single trials, wrong labels can't be told from a gentler slope, and
        # flagging them would end in perfect separation (Copas, 1988).
        usual *= (FRACTIONS == 0) | (not counts.is_binomial or counts.sizes.max() > 1)
        self.groups = [
            (rows, (1 - CLEAN) * prior / prior.sum() + CLEAN * (FRACTIONS == 0))
            for rows, prior in [(~is_far, usual), (is_far, np.ones_like(usual))]
        ]

    def fitted(self, theta: Array, rounds: int = MOST_ROUNDS) -> Mixture:
        """Return the mixture that the EM algorithm reaches from θ."""
        best = self._likeliest(theta, np.arange(len(self.dispersions)))
        for _ in range(rounds):
            weights = self.counts.weights(
                self._means(theta), self.dispersions[best.place]
            )
            weights = (weights * expit(-best.log_odds))[None]
            (theta,) = self.problem.weighted_fits(theta[None], weights, TRIAL_STEPS)[0]
            near = best.place + np.arange(-REACH, REACH + 1)
            places = np.union1d(0, near.clip(0, len(self.dispersions) - 1))
            found = self._likeliest(theta, places)
            gain, best = best.nll - found.nll, min(best, found, key=lambda one: one.nll)
            if not gain > LEAST_GAIN:
                break
        return best

    def _means(self, theta: Array) -> Array:
        return self.problem.inner.fitted(self.problem.inner.residuals(theta))

    def _likeliest(self, theta: Array, places: Array) -> Mixture:
        """Return the mixture at θ with the best of these overdispersions."""
        problem, counts, means = self.problem, self.counts, self._means(theta)
        good = counts.nlls(means, self.dispersions[places], counts.typical_size(means))
        ratios = np.exp(np.maximum(self.bad_nlls - good, -LARGEST_LOG))
        nlls = self.priors[places] + self.bad_nlls.sum()
        nlls += problem.n_rows * problem.penalties(theta) / 2
        fractions = np.empty_like(good)
        for rows, prior in self.groups:
            logs = np.log(prior) + [
                np.log(one + (1 - one) * ratios[:, rows]).sum(axis=1)
                for one in FRACTIONS
            ]
            totals = logsumexp(logs, axis=0)
            nlls -= totals
            fractions[:, rows] = np.exp(logs - totals).T @ FRACTIONS
        j = nan_last(nlls).argmin()
        log_odds = logit(fractions[j]) + good[j] - self.bad_nlls
        return Mixture(float(nan_last(nlls[j])), theta, int(places[j]), log_odds)
