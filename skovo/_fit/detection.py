"""Search for robust fits and test the rows, before any count is applied."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skovo._fit.limits import beyond_start, widened
from skovo._fit.reweighting import NAMED, evened, named_variance, stray_rows
from skovo._fit.settings import Settings
from skovo._fit.starts.restarts import further_searches
from skovo._fit.starts.search import SearchResult, by_deviance, joint_fits, robust_fits
from skovo._noise.counts import Counts
from skovo._noise.model import NoiseModel
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._outliers.detect import OutlierTest, outlier_test
from skovo._outliers.discrete import discrete_test
from skovo._outliers.multivariate import multivariate_test
from skovo._outliers.readmission import readmitted
from skovo._problem.copies import original_rows
from skovo._problem.orthogonal import Orthogonal
from skovo._problem.problem import Problem
from skovo._problem.targets import SeveralTargets
from skovo._problem.transformed import DevianceProblem
from skovo._utils.types import Array

# How many of the search's fits go on where each costs more than usual.
FEW_STARTS = 5


class Detection(NamedTuple):
    """What the search and the outlier test find."""

    # The problem in the box that the search settled on, and that whose residuals rank
    # the rows.
    problem: Problem
    ranked: Problem
    search: SearchResult
    test: OutlierTest


def detect(problem: Problem, settings: Settings, keeps_all: bool = False) -> Detection:
    """Search and test in a narrow box, and again if it proves too narrow.

    If the fit ``keeps_all`` rows, the test serves only the notes.
    """
    problem = problem.with_edges()
    if isinstance(problem, SeveralTargets):
        return _with_several_targets(problem, settings, keeps_all)
    if isinstance(problem, Orthogonal):
        return _with_errors_in_x(problem, settings, keeps_all)
    boxed = problem.within_limits(1.0)
    if settings.n_starts != 1:
        boxed = boxed.near_start()
    run = partial(_search_and_test, settings=settings, keeps_all=keeps_all)
    search, test = run(boxed)
    widen = beyond_start if boxed.is_near_start else widened
    for is_last in (False, True):
        wider, fit = widen(boxed, test.fit)
        if wider is boxed:
            break
        # If the fit leaves its box a second time, the search gets no box at all.
        boxed = problem if is_last else wider
        search, test = run(boxed, fit.theta)
        if not boxed.is_near_start:
            break
    if settings.noise not in NAMED:
        return Detection(boxed.released(), boxed, search, test)

    fit, is_stray = test.fit, stray_rows(problem.y, settings.noise)
    if (is_stray & fit.mask).any():
        test = test._replace(fit=boxed.least_squares(fit.theta, fit.mask & ~is_stray))
    search = search._replace(candidates=np.vstack([fit.theta, search.candidates]))
    ranked = DevianceProblem(boxed, settings.noise)
    return Detection(
        boxed.released(), ranked, by_deviance(search, settings.noise), test
    )


def _with_several_targets(
    problem: SeveralTargets, settings: Settings, keeps_all: bool
) -> Detection:
    """Test whole rows. The problem then has the covariance of those that are kept."""
    search = joint_fits(problem, settings.n_starts, settings.workers)
    sample: Any = search.sample
    found, converged = multivariate_test(
        sample, problem, search.test_starts, settings.level
    )
    rows = found.kept | keeps_all
    problem = found.problem.likeliest(found.theta, rows, TIGHT)[0]
    fit, none = problem.least_squares(found.theta, found.kept), np.arange(0)
    axis, converged = (
        0 if problem.n_columns == 1 else None,
        converged & search.converged,
    )
    test = OutlierTest(fit, found.nll, NoiseModel(), 0.0, none, axis, converged, [])
    search = search._replace(
        sample=sample.with_covariance(problem.covariance),
        candidates=np.vstack([fit.theta, search.candidates]),
    )
    return Detection(problem, problem, search, test)


def _with_errors_in_x(
    problem: Orthogonal, settings: Settings, keeps_all: bool
) -> Detection:
    """Test y against the measured x, with the weights that the errors in x amount to.

    Distances are no densities of y: a steep enough curve would seem to suit every row.
    """
    found = detect(problem.inner, settings, keeps_all)
    factors = problem.effective_weights(found.test.fit)
    if np.ptp(factors):
        found = detect(problem.inner.reweighted(factors), settings, keeps_all)
    test, search = found.test, found.search
    fit = problem.within(*found.problem.box).least_squares(
        test.fit.theta, test.fit.mask
    )
    problem = problem.seen_from(fit.theta, found.problem)
    sample = problem.subset(np.arange(search.sample.n_rows))
    candidates = np.vstack([fit.theta, search.candidates[:FEW_STARTS]])
    search = search._replace(sample=sample, candidates=candidates)
    return Detection(problem, problem, search, test._replace(fit=fit, discrepancy=0.0))


def _search_and_test(
    problem: Problem, *earlier: Array, settings: Settings, keeps_all: bool
) -> tuple[SearchResult, OutlierTest]:
    """Test from new fits and ``earlier`` ones, by the distribution that suits y."""
    search = _search(problem, earlier, settings)
    if Counts.of(problem, settings.noise) is None:
        return search, _continuous(problem, search, earlier, settings, keeps_all)
    # Large counts show every fault of a curve's formula. Only the other test allows for
    # those, so a flag then takes both.
    other = None
    if settings.noise == "poisson" and not problem.has_link:
        other = _continuous(problem, search, earlier, settings, keeps_all)
    return search, _discrete(problem, search, settings, other)


def _search(
    problem: Problem, earlier: tuple[Array, ...], settings: Settings
) -> SearchResult:
    found = robust_fits(problem, settings.n_starts, settings.workers)
    return found._replace(test_starts=np.vstack([*earlier, found.test_starts]))


def _discrete(
    problem: Problem, found: SearchResult, settings: Settings, other: OutlierTest | None
) -> OutlierTest:
    """Test counts or proportions. Rows that pass the ``other`` test are kept too."""
    noise, ranked = settings.noise, DevianceProblem(problem, settings.noise)
    best = by_deviance(found, noise).candidates[:FEW_STARTS]
    starts = np.vstack([best, found.test_starts[-FEW_STARTS:]])
    sample = DevianceProblem(found.sample, noise)
    nll, theta, kept = discrete_test(sample, ranked, starts, settings.level)
    thetas = [theta]
    if other is not None:
        if not (kept & ~other.fit.mask).any():
            return other
        thetas, kept = [theta, other.fit.theta], kept | other.fit.mask
    fit = min((ranked.least_squares(one, kept) for one in thetas), key=lambda f: f.rss)
    model = NoiseModel(named_variance(problem, fit, noise))
    fit = evened(problem, fit.theta, model.variance).least_squares(fit.theta, fit.mask)
    axis = 0 if problem.positions is not None else None
    return OutlierTest(fit, nll, model, 0.0, np.arange(0), axis, found.converged, [])


def _continuous(
    problem: Problem,
    search: SearchResult,
    earlier: tuple[Array, ...],
    settings: Settings,
    keeps_all: bool,
) -> OutlierTest:
    """Test under nearly Gaussian noise; search again if the flags cast doubt."""
    originals, places = original_rows(problem)
    if len(originals) < problem.n_rows:
        part = problem.subset(originals)
        test = _continuous(
            part, _search(part, earlier, settings), (), settings, keeps_all
        )
        fit = problem.least_squares(test.fit.theta, test.fit.mask[places])
        doubtful = np.flatnonzero(np.isin(places, test.doubtful))
        return test._replace(fit=fit, doubtful=doubtful)

    def tested(found: SearchResult) -> OutlierTest:
        sample, starts = found.sample, found.test_starts
        sample.require_squares(starts[0], sample.majority)
        how = settings.variance_kind, settings.level, keeps_all
        test = outlier_test(sample, problem, starts, settings.solver, *how)
        return test._replace(converged=test.converged and found.converged)

    tests = [tested(search)]
    if settings.n_starts != 1:
        flags, workers = ~tests[0].fit.mask, settings.workers
        tests += map(
            tested, further_searches(problem, search, flags, settings.n_starts, workers)
        )
    best = min(tests, key=lambda test: test.nll)
    return readmitted(problem, best, settings.level, settings.variance_kind)
