"""Estimate the noise model from the rows that a fit keeps.

Any discrepancy of the model counts as noise here. Error bars lose more by assuming too
simple a noise than too rich a one, so the priors favour richer noise than those of
the outlier test.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from skovo._noise.correlation import (
    ALL_COLUMNS,
    Estimate,
    estimate_correlation,
    smoothest_column,
)
from skovo._noise.model import NoiseModel
from skovo._noise.variance import (
    NAMED_POWERS,
    AlongColumn,
    Constant,
    OfFit,
    VarianceFunction,
    variances,
)
from skovo._noise.variance_fit import VarianceFitter
from skovo._optimize.least_squares.fit import Fit
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, SHAPE_ROWS, thin
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

# The correlation of a long table is estimated if a column shows this many σ of it.
SIGN = 3.0
# The fewest degrees of freedom that correlated noise leaves.
LEAST_DOF = 6
# A flagged row within this many standard deviations may be only a noisy one. In case it
# isn't, its residual is winsorised at the second number.
NARROW_FLAG, WINSORISED = 6.0, 3.5
# Few rows can't show how noise grows with the fit, so this form is on offer as it is:
# a standard deviation that starts at a fifth of its largest value.
USUAL_GROWTH, GROWTH_LOG_ODDS = (0.04, 0.32, 0.64), 2.7
# A variance function gains this in log odds if it follows a column, and again for each
# factor of e by which it would raise the variance of the fit.
CAUTION = 1.5
# Few doses give the test of heterogeneity little power, so it has a generous level.
HETEROGENEITY_LEVEL = 0.15


class Candidate(NamedTuple):
    """A variance function with its scale."""

    noise: NoiseModel
    # Its log posterior odds against even noise.
    log_odds: float
    # The most by which it multiplies the variance of a function of the parameters.
    widening: float


def fixed_noise(
    problem: Problem, fit: Fit, variance: VarianceFunction | None = None
) -> NoiseModel:
    """Return independent Gaussian noise, for a fit weighted by any ``variance``."""
    noise = NoiseModel(Constant() if variance is None else variance, dof=fit.dof)
    if not noise.is_even:
        typical = np.median(variances(problem, fit.theta, noise.variance)[fit.mask])
        noise = noise._replace(typical=float(typical))
    scale = np.sqrt(noise.typical * fit.rss / fit.dof) if fit.dof > 0 else np.nan
    return noise._replace(scale=float(scale))


def at_least_binomial(problem: Problem, fit: Fit, noise: NoiseModel) -> NoiseModel:
    """Return the noise with a dispersion of 1 or more. Single trials have no other.

    As in Finney's probit analysis, the rows set the degrees of freedom only if they
    show heterogeneity. Otherwise every trial counts.
    """
    least = np.sqrt(noise.typical) / problem.unit
    trials = np.square(problem.roots * problem.unit)
    if not chdtrc(fit.dof, fit.dof * (noise.scale / least) ** 2) < HETEROGENEITY_LEVEL:
        dof = round(min(trials[fit.mask].sum(), 1 / EPS)) - fit.n_decided
        noise = noise._replace(dof=max(dof, noise.dof))
    return noise._replace(
        scale=float(least if trials.max() <= 1 else np.fmax(noise.scale, least))
    )


def learned_noise(problem: Problem, fit: Fit, guess: NoiseModel) -> NoiseModel:
    """Return the noise about an unweighted fit, starting from the outlier test's."""
    noise = fixed_noise(problem, fit)._replace(rounding=guess.rounding)
    if _shows_nothing(problem, fit, noise):
        return noise
    weighted, sds = _weighted_fit(problem, fit, guess)
    if found := _correlation(problem, weighted):
        dof = min(max(round(found.dof), LEAST_DOF), fit.dof)
        noise = noise._replace(correlation=found.correlation, dof=dof)
    # Trimming the noisiest rows hides the best evidence that the noise is uneven.
    cut = NARROW_FLAG * np.sqrt(weighted.rss / fit.dof)
    is_used = fit.mask | (np.abs(weighted.residuals) < cut)
    is_used[~fit.mask] &= fit.leverages(np.flatnonzero(~fit.mask)) < 1
    sample = _Sample(problem, fit, weighted, sds, is_used, noise)

    def worth(one: Candidate) -> float:
        is_along = isinstance(one.noise.variance, AlongColumn)
        return one.log_odds + CAUTION * (np.log(one.widening) + is_along)

    best = max(sample.candidates("auto", sample.usual_growth()), key=worth)
    efficiency = noise.dof / fit.dof
    if best.noise.is_even:
        return with_distribution(problem, fit, noise, efficiency)
    # The quiet rows tell little of the noise among the others, and the reverse.
    noise = best.noise._replace(dof=min(noise.dof, fit.dof // 2))
    return with_distribution(problem, weighted, noise, efficiency)


def likeliest_variance(
    problem: Problem, fit: Fit, guess: NoiseModel, kind: str
) -> NoiseModel:
    """Return the likeliest independent noise of this ``kind``, with no caution."""
    noise = fixed_noise(problem, fit)._replace(rounding=guess.rounding)
    if kind in ("constant", "student") or _shows_nothing(problem, fit, noise):
        return noise
    weighted, sds = _weighted_fit(problem, fit, guess)
    found = _Sample(problem, fit, weighted, sds, fit.mask, noise).candidates(kind, [])
    if kind in NAMED_POWERS:
        return found[-1].noise
    return max(found, key=lambda one: one.log_odds).noise


def with_distribution(
    problem: Problem, fit: Fit, noise: NoiseModel, efficiency: float = 1.0
) -> NoiseModel:
    """Return the noise with the distribution that the residuals at a fit's θ show."""
    rows = thin(np.flatnonzero(fit.mask), PATTERN_ROWS)
    if len(rows) - fit.n_decided < 2 or _shows_nothing(problem, fit, noise):
        return noise
    part = problem.subset(rows)
    errors = -part.residuals(fit.theta) / noise.relative_sds(part, fit.theta)
    return noise.with_distribution_of(errors, part.y, efficiency)


def _shows_nothing(problem: Problem, fit: Fit, noise: NoiseModel) -> bool:
    return fit.dof < 2 or not noise.scale > problem.floor_of(fit)


def _weighted_fit(problem: Problem, fit: Fit, noise: NoiseModel) -> tuple[Fit, Array]:
    """Return the fit under the noise's weights, and each row's relative noise."""
    sds = noise.relative_sds(problem, fit.theta)
    if noise.is_even:
        return fit, sds
    sds /= np.median(sds[fit.mask])
    evened = problem.reweighted(1 / sds)
    return evened.least_squares(fit.theta, fit.mask), sds


def _correlation(problem: Problem, fit: Fit) -> Estimate | None:
    """Return the correlation of a fit's residuals, if it is likelier than none."""
    if not problem.n_columns:
        return None
    rows, choices = np.flatnonzero(fit.mask), range(problem.n_columns)
    columns, errors = problem.columns.of(rows), fit.residuals[rows]
    if problem.n_columns > 1:
        keys = problem.columns.of(thin(rows, PATTERN_ROWS)).keys()
        if 2 * len(np.unique(keys)) <= len(keys):
            choices = range(ALL_COLUMNS, problem.n_columns)
    column, score = smoothest_column(columns, errors, choices)
    if len(rows) > PATTERN_ROWS and score < SIGN + np.log(len(choices)):
        return None
    found = estimate_correlation(columns, column, errors, fit.basis(rows))
    return found if found and found.log_odds > np.log(len(choices)) else None


class _Sample:
    """Enough rows to show a variance function.

    The residuals of the ``weighted`` fit suggest the functions. Each is then scored by
    the restricted likelihood of the plain ``fit``, linearised.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        weighted: Fit,
        sds: Array,
        used: Array,
        noise: NoiseModel,
    ) -> None:
        rows = thin(np.flatnonzero(used), SHAPE_ROWS)
        self.part, self.noise = problem.subset(rows), noise
        self.kept, self.basis = fit.mask[rows], fit.basis(rows)
        self.errors, own = fit.residuals[rows], weighted.residuals[rows] * sds[rows]
        most = WINSORISED * np.sqrt(weighted.rss / fit.dof) * sds[rows]
        shrinkage = np.where(self.kept, 1, most / np.maximum(np.abs(own), most))
        self.fitted, self.errors = self.part.fitted(own), self.errors * shrinkage
        self.squares = (own * shrinkage) ** 2 + noise.rounding**2
        signs = np.where(self.kept, 1, -1)
        self.dofs = np.maximum(1 - signs * weighted.leverages(rows), 1e-9)
        self.fraction = self.kept.sum() / fit.mask.sum()
        self.efficiency = noise.dof / fit.dof

    def usual_growth(self) -> list[tuple[VarianceFunction, float]]:
        low, high = self.fitted.min().item(), self.fitted.max().item()
        is_offered = low < high and np.ptp(self.part.y)
        return [(OfFit(low, high, USUAL_GROWTH), GROWTH_LOG_ODDS)] if is_offered else []

    def candidates(
        self, kind: str, others: list[tuple[VarianceFunction, float]]
    ) -> list[Candidate]:
        """Score even noise, each family's best function, and ``others`` with priors."""
        part, columns = self.part, []
        if part.n_columns:
            logs = np.log(self.squares + 0.05 * self.squares.mean())
            each = range(part.n_columns)
            columns = [smoothest_column(part.columns, logs - logs.mean(), each)[0]]
        # The prior on the size of the noise serves only to tell it from outliers.
        everywhere, span = np.ones(part.n_rows, dtype=bool), np.ptp(part.y)
        fitter = VarianceFitter(part, kind, span, np.inf, everywhere, columns)
        offers = fitter.best_of_each(self.fitted, self.squares, self.dofs) + others
        even = self._likelihood(np.ones(part.n_rows))[0]
        found = [Candidate(self.noise, 0.0, 1.0)]
        for function, prior in offers:
            values = function(self.fitted, part.columns.column)
            if np.isfinite(values).all() and values.min() > 0:
                prior += isinstance(function, AlongColumn) * np.log(part.n_columns or 1)
                found.append(self._scored(function, values, even, prior))
        return found

    def _scored(
        self, function: VarianceFunction, values: Array, even: float, prior: float
    ) -> Candidate:
        typical, dofs = float(np.median(values)), self.dofs
        values = values / typical
        likelihood, variance = self._likelihood(values)
        # Heavy tails and correlation both leave less evidence than the rows suggest.
        z = self.squares / values
        kurtosis = (z @ z) / (dofs @ dofs) * (dofs.sum() / z.sum()) ** 2
        gain = (likelihood - even) * self.efficiency * 2 / max(kurtosis - 1, 2)
        meat = self.basis.T * (values * self.kept) @ self.basis / self.fraction
        widening = np.linalg.eigvalsh(meat / np.average(values, weights=dofs))
        noise = self.noise._replace(
            variance=function, scale=variance**0.5, typical=typical
        )
        return Candidate(noise, gain - prior, widening.max(initial=1.0))

    def _likelihood(self, values: Array) -> tuple[float, float]:
        """Return the restricted log-likelihood of these variances, and their factor."""
        basis, errors, dof = self.basis, self.errors, self.dofs.sum()
        # What these rows lack of the identity is due to other rows, or to a penalty.
        changes = basis.T * (1 / values - self.kept) @ basis
        sizes, axes = np.linalg.eigh(np.eye(basis.shape[1]) + changes)
        sizes = np.maximum(sizes, 1 / max(values.max(), 1.0))
        total = np.sum((errors**2 + self.noise.rounding**2) / values)
        gain = np.sum((errors / values @ basis @ axes) ** 2 / sizes)
        # A bound or a penalty withholds this gain under any weights.
        withheld = np.sum((errors * self.kept @ basis) ** 2) / (errors @ errors)
        rss = max(total - gain, EPS * total) / max(1 - withheld, EPS)
        logs = dof * np.log(rss) + np.log(values).sum() + np.log(sizes).sum()
        return float(-logs / 2), float(rss / dof)
