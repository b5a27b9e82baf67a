"""The negative log posterior of a candidate set, after Box and Tiao (1968).

For kept rows K, flagged rows F, k parameters and relative variances v of the noise,

    nll = regression(K, v) + variance(v) + tails(K) + contamination(F).

regression = −log ∫ p(y_K | θ, σ, discrepancy) dP(θ, σ, discrepancy)
    The `marginal_likelihood` under Gaussian noise. If that is even and the formula is
    right, it is about ½ (|K| − k) log RSS + ½ log det JᵀJ.
variance = −log P(v)
    0 for a constant. The prior of each other variance function is in `variance_fit`.
tails = −log Σ P(distribution) p(residuals | it) / p(residuals | Gaussian)
    About 0 unless moderately heavy tails or Poisson's distribution suit the kept rows.
contamination = −log P(F) − log p(y_F | F, fit)
    Which rows are bad (`contamination`), and how far off they lie (`distances`).

Each set gets its likeliest θ and v, which are fitted in turn.
"""

from typing import NamedTuple

import numpy as np

from skovo._noise.distribution import poisson_nlls, tail_nlls
from skovo._noise.model import NoiseModel
from skovo._noise.variance_fit import VarianceFitter
from skovo._outliers.contamination import Contamination
from skovo._outliers.data_scales import DataScales
from skovo._outliers.discrepancy import Discrepancy
from skovo._outliers.marginal_likelihood import (
    RIDGE,
    Fits,
    ScaledJacobians,
    regress,
    scale_jacobians,
)
from skovo._problem.problem import DESCENT_STEPS, Problem
from skovo._utils.numerics import magnitudes, nan_last
from skovo._utils.types import Array

# Rounds of fitting the curve and then the variance function.
PASSES = 4
# A fit ends at a step that gains this much log-likelihood, too little to tip a choice.
SCORING_TOLERANCE = 0.2
# A candidate set whose nll is forecast to exceed the best by this much is not refined.
PRUNING_MARGIN = 10.0
# That forecast lets one more pass gain at most this much for each row.
MOST_GAIN_PER_ROW = 0.25
# Candidate sets × rows × columns in one batch.
BATCH_ENTRIES = 2**21
# The variance functions that are tried at once count as this many columns.
VARIANCE_FORMS = 20


class CandidateSet(NamedTuple):
    """A set of kept rows, with the fit and the noise that suit it best."""

    nll: float
    theta: Array
    kept: Array
    noise: NoiseModel
    # Its variance function at each row.
    variance: Array
    # How many standard deviations each row lies from what the other kept rows predict.
    errors: Array
    # The size of the discrepancy over the noise's, and its values at the knots.
    discrepancy: float
    heights: Array
    # Whether the kept rows are best described as Poisson counts.
    is_poisson: bool
    # Whether θ was fitted with unequal weights.
    is_weighted: bool
    # The error of the fit at the flagged row where it is least sure, in ranges of y.
    fit_error: float

    @property
    def studentised(self) -> Array:
        return magnitudes(self.errors)

    @property
    def is_plain(self) -> bool:
        """Whether its fit is plain least squares: even noise, and no discrepancy."""
        return self.noise.is_even and not self.discrepancy


class Posterior:
    """Scores candidate sets about one problem. ``guide`` is any robust fit to it."""

    def __init__(
        self, problem: Problem, guide: Array, noise: str, level: float
    ) -> None:
        self.problem, self.level = problem, level
        self.data = data = DataScales(problem, guide)
        self.discrepancy = Discrepancy(problem, data)
        columns = list(range(problem.n_columns * problem.has_axes))
        self.variances = VarianceFitter(
            problem, noise, data.span, data.usual_root, ~data.has_high_leverage, columns
        )
        self.contamination = Contamination(problem, data, self.discrepancy, level)
        # The least nll met so far, and the Jacobian if all fits have the same.
        self.record = np.inf
        self.shared_jacobians: ScaledJacobians | None = None
        may_count = noise in ("auto", "poisson") and np.ptp(problem.y)
        self.has_counts = bool(may_count) and data.is_whole

    def assess(
        self, thetas: Array, kept: Array, variances: Array
    ) -> list[CandidateSet]:
        """Score each set of ``kept`` rows, starting from its θ and its variances."""
        width = self.problem.n_free + VARIANCE_FORMS + len(self.discrepancy.knots)
        size = max(BATCH_ENTRIES // (self.problem.n_rows * width), 1)
        batches = (slice(top, top + size) for top in range(0, len(thetas), size))
        return [
            found
            for part in batches
            for found in self._settle(thetas[part], kept[part], variances[part])
        ]

    def _settle(
        self, thetas: Array, kept: Array, variances: Array
    ) -> list[CandidateSet]:
        """Fit the curve and the variance function in turn, and keep the best."""
        best = dict[int, CandidateSet]()
        moving, record = np.arange(len(thetas)), np.full(len(thetas), np.inf)
        most_gain = max(MOST_GAIN_PER_ROW * self.problem.n_rows, 3 * PRUNING_MARGIN)
        for _ in range(PASSES):
            found = self._pass(thetas, kept, variances)
            nlls = np.array([one.nll for one in found])
            gains = record[moving] - nlls
            for j in np.flatnonzero(~(gains <= 0)):
                record[moving[j]], best[moving[j]] = nlls[j], found[j]
            chosen = np.array([one.variance for one in found])
            going = np.ptp(kept * np.log(chosen / variances), axis=1) > 0.2
            self.record = min(self.record, record.min())
            forecasts = nlls - np.minimum(2 * gains, most_gain)
            going &= (gains > 0.1) & (forecasts < self.record + PRUNING_MARGIN)
            if not going.any():
                break
            thetas = np.array([one.theta for one in found])[going]
            moving, kept, variances = moving[going], kept[going], chosen[going]
        return list(best.values())

    def _pass(self, thetas: Array, kept: Array, variances: Array) -> list[CandidateSet]:
        """Refit with these variances, then estimate the variance function again."""
        problem, weights = self.problem, kept / variances
        thetas, residuals, jacobians = problem.weighted_fits(
            thetas, weights, DESCENT_STEPS, tol=SCORING_TOLERANCE
        )
        scaled = self.shared_jacobians or scale_jacobians(problem, self.data, jacobians)
        self.shared_jacobians = scaled if jacobians.ndim == 2 else None
        penalties = problem.n_rows * problem.penalties(thetas)
        fits = regress(
            self.data, self.discrepancy, residuals, scaled, kept, variances, penalties
        )
        # Each kept row's part of the residual degrees of freedom.
        fractions = kept * np.maximum(1 - fits.leverages, RIDGE)
        fitted = problem.fitted(fits.gaps)
        functions, chosen, priors = self.variances.fit(fitted, fits.squares, fractions)

        # The nll moves to the chosen variances; the next pass makes the refit.
        change = np.sum(fits.squares / chosen, axis=1)
        change /= np.sum(fits.squares / variances, axis=1)
        ratios = np.where(kept, change[:, None] * chosen / variances, 1.0)
        scales = fits.scales * np.sqrt(change)
        noise = scales[:, None] * np.sqrt(chosen)
        tails, are_poisson = self._tails(fits, noise, kept)
        reshaping = np.sum(fractions * np.log(ratios), axis=1) / 2
        nlls = fits.nlls + priors + reshaping + tails
        nlls += self.contamination.nlls(fits.gaps, noise, fits.leverages, ~kept)

        sds = noise * np.sqrt(np.where(kept, fractions, 1 + fits.leverages))
        errors = noise * np.sqrt(fits.leverages) / (self.data.roots * self.data.span)
        fit_errors = np.fmax.reduce(
            errors, axis=1, where=~kept & self.data.is_attached, initial=0.0
        )
        are_weighted = (variances != variances[:, :1]).any(axis=1)
        return [
            CandidateSet(
                nll=nll,
                theta=thetas[j],
                kept=kept[j],
                noise=NoiseModel(functions[j], scales[j], self.data.rounding),
                variance=chosen[j],
                errors=fits.gaps[j] / sds[j],
                discrepancy=fits.estimate.sizes[j],
                heights=fits.estimate.heights[j],
                is_poisson=are_poisson[j],
                is_weighted=are_weighted[j],
                fit_error=fit_errors[j],
            )
            for j, nll in enumerate(nan_last(nlls))
        ]

    def _tails(self, fits: Fits, noise: Array, kept: Array) -> tuple[Array, Array]:
        """Return what other distributions add to the nll, and where Poisson's wins."""
        squares, counted = fits.squares / noise**2, np.full(len(kept), np.inf)
        if self.has_counts:
            exact = poisson_nlls(self.problem.y, self.problem.fitted(fits.gaps))
            gaussian = np.log(2 * np.pi * (noise / self.data.roots) ** 2) + squares
            counted = nan_last(np.sum(exact - gaussian / 2, axis=1, where=kept))
        z = fits.gaps / noise
        heavy = tail_nlls(z, 1.0 * kept, np.where(kept, squares - z * z, 0.0))
        nlls = -np.logaddexp(-heavy, -counted) * fits.dof / kept.sum(axis=1)
        return nlls, counted < heavy
