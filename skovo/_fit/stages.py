"""One fit, as the list of its stages."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.aliases import smoothest
from skovo._fit.detection import detect
from skovo._fit.limits import widened
from skovo._fit.order_value import best_starts, minimise, wants_proof
from skovo._fit.reweighting import NAMED, named_variance, under_noise
from skovo._fit.settings import Settings
from skovo._fit.trimming import Trimming, trimming_for
from skovo._inference.covariance import (
    Uncertainty,
    assess,
    of_plain_fit,
    of_several_targets,
    of_student_fit,
)
from skovo._inference.edges import with_edges
from skovo._noise.estimate import (
    at_least_binomial,
    fixed_noise,
    learned_noise,
    with_distribution,
)
from skovo._optimize.descent import UNFINISHED
from skovo._optimize.least_squares.fit import SIGNIFICANT, Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._outliers.detect import OutlierTest
from skovo._problem.data import Data
from skovo._problem.orthogonal import with_errors_in_x
from skovo._problem.predictors import Predictor
from skovo._problem.problem import Problem
from skovo._problem.targets import SeveralTargets, with_several_targets
from skovo._utils.types import Array, Box

SOLVER_STOPPED = "The solver did not converge, and the best point found is used. "
BLOCKED = (
    "The fit stopped where the model fails or is undefined, though the data would go "
    "further. Check the range of the model, or bound the parameters."
)
REFIT_STOPPED = (
    "The least-squares refit did not converge, and the best point found is used. The "
    "data may not determine every parameter: fix or bound some."
)
UNSETTLED = (
    "The search or the outlier test was still changing at its last round, and the best "
    "fit found is used. Give a p0 nearer the answer, or a count."
)


class Sharing(NamedTuple):
    """The parameters that a model holds because they were fitted with other groups."""

    mask: Array
    # The bounds as the user gave them.
    bounds: Box
    # Those that stopped at a limit, and whether this group's rows reject their values.
    at_limit: Array
    differs: bool


class Solution(NamedTuple):
    """What the stages were given and what they found, still in the coordinates θ."""

    model: Predictor
    data: Data
    settings: Settings
    trimming: Trimming
    # The problem, in the box of the final fit.
    problem: Problem
    test: OutlierTest
    # The order-value solution at this order, and whether it is the global minimum.
    order: int
    raw: OptimizeResult
    is_proved: bool
    # The refit. θ is its own unless the user has turned it off.
    fit: Fit
    theta: Array
    inliers: Array
    uncertainty: Uncertainty
    # The problem that the order value belongs to.
    ranked: Problem
    sharing: Sharing | None = None

    @property
    def is_weighted(self) -> bool:
        """Whether the refit was weighted by a variance function that the user named."""
        return self.settings.noise in NAMED

    @property
    def is_exact(self) -> bool:
        """Whether the kept rows have no noise beyond rounding error."""
        return self.problem.is_exact(self.fit)

    @property
    def is_textbook(self) -> bool:
        return is_textbook(self.trimming, self.settings)

    @property
    def comparisons(self) -> int:
        """How many ways the curve has to fit a chance pattern in the kept rows."""
        return self.model.comparisons(self.problem, self.inliers)

    @property
    def failures(self) -> list[str]:
        """A sentence for each stage that ended short of its goal."""
        holds = {
            SOLVER_STOPPED + self.raw.message: self.raw.status in UNFINISHED,
            UNSETTLED: not self.test.converged,
            BLOCKED: self.fit.is_blocked,
            REFIT_STOPPED: self.settings.refit and not self.fit.converged,
        }
        return [sentence for sentence in holds if holds[sentence]]


def run_stages(model: Predictor, data: Data, settings: Settings) -> Solution:
    """Fit the model within its bounds, at its penalty."""
    problem, workers = problem_of(model, data), settings.workers
    trimming = trimming_for(settings.n_outliers, problem)
    order, problem = trimming.order(problem), trimming.prepared(problem)
    orders, is_decisive = np.array([order]), trimming.trims_some or not settings.refit
    proves = wants_proof(problem, orders, settings)

    with workers.progress(stages=4):
        with workers.stage("detect"):
            detection = detect(problem, settings, trimming.keeps_all)
        with workers.stage("exchange"):
            (start,) = best_starts(detection, orders, settings, is_decisive, proves)
        with workers.stage("descend"):
            raw, is_proved = minimise(detection.ranked, start, order, settings, proves)
        with workers.stage("refit"):
            fit, test = trimming.refit(detection, raw.x), detection.test
            problem, fit = finish(detection.problem, fit, test, settings)

    theta = fit.theta if settings.refit else raw.x
    uncertainty = uncertainty_of(problem, theta, fit, test, trimming, settings)
    given, ranked = (model, data, settings, trimming, problem), detection.ranked
    return Solution(
        *given, test, order, raw, is_proved, fit, theta, fit.mask, uncertainty, ranked
    )


def problem_of(model: Predictor, data: Data) -> Problem:
    """Return the problem whose residuals suit the rows."""
    if data.targets:
        return with_several_targets(model, data)
    if data.x_errors is not None:
        return with_errors_in_x(model, data)
    return model.problem(data)


def finish(
    problem: Problem, fit: Fit, test: OutlierTest, settings: Settings
) -> tuple[Problem, Fit]:
    """Return the problem in its final box, and the fit with its final weights."""
    if (theta := smoothest(problem, fit.theta)) is not fit.theta:
        fit = problem.least_squares(theta, fit.mask, TIGHT)
    if (start := problem.usual_start(fit.theta)) is not None:
        usual, own = (
            problem.least_squares(one, fit.mask, TIGHT) for one in (start, fit.theta)
        )
        if usual.rss <= own.rss * (1 + SIGNIFICANT / max(fit.dof, 1)):
            fit = usual
    if settings.noise not in NAMED:
        problem, fit = widened(problem, fit)
    return problem, under_noise(problem, fit, test.noise.variance, settings.noise)


def uncertainty_of(
    problem: Problem,
    theta: Array,
    fit: Fit,
    test: OutlierTest,
    trimming: Trimming,
    settings: Settings,
) -> Uncertainty:
    """Assess θ by least squares on the rows that are kept or that pass the test."""
    kind, reference = settings.noise, fit
    if (test.fit.mask & ~fit.mask).any():
        reference = problem.least_squares(fit.theta, fit.mask | test.fit.mask, TIGHT)
        reference = under_noise(problem, reference, test.noise.variance, kind)
    learns = not is_textbook(trimming, settings)
    if isinstance(problem, SeveralTargets):
        return of_several_targets(problem, theta, reference, learns)
    if kind == "auto" and learns:
        noise = learned_noise(problem, reference, test.noise)
        return with_edges(problem, of_plain_fit(problem, theta, reference, noise))
    noise = fixed_noise(problem, reference, named_variance(problem, reference, kind))
    noise = noise._replace(rounding=test.noise.rounding)
    if learns:
        noise = with_distribution(problem, reference, noise)
    if kind == "binomial":
        noise = at_least_binomial(problem, reference, noise)
    if kind == "student" and not settings.is_absolute:
        found = of_student_fit(problem, theta, reference, noise)
    else:
        found = assess(problem, theta, reference, noise, settings.is_absolute)
    return with_edges(problem, found)


def is_textbook(trimming: Trimming, settings: Settings) -> bool:
    """Say whether the user has asked that nothing be learned of the noise."""
    return trimming.keeps_all or settings.is_absolute or settings.noise == "constant"
