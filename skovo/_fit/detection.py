"""Search for robust fits and test the rows, before any count is applied."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skovo._fit.limits import beyond_start, widened
from skovo._fit.reweighting import NAMED, evened, stray_rows
from skovo._fit.settings import Settings
from skovo._fit.starts.restarts import further_searches
from skovo._fit.starts.search import SearchResult, robust_fits
from skovo._outliers.detect import OutlierTest, outlier_test
from skovo._outliers.readmission import readmitted
from skovo._problem.copies import original_rows
from skovo._problem.problem import Problem
from skovo._utils.types import Array


class Detection(NamedTuple):
    """What the search and the outlier test find."""

    # The problem in the box that the search settled on, and the same with the weights
    # by which rows are ranked.
    problem: Problem
    ranked: Problem
    search: SearchResult
    test: OutlierTest


def detect(problem: Problem, settings: Settings, keeps_all: bool = False) -> Detection:
    """Search and test in a narrow box, and again if it proves too narrow.

    If the fit ``keeps_all`` rows, the test serves only the notes.
    """
    problem = problem.with_edges()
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
    ranked = evened(boxed, test.fit.theta, test.noise.variance)
    search = robust_fits(ranked, settings.n_starts, settings.workers)
    return Detection(boxed.released(), ranked, search, test)


def _search_and_test(
    problem: Problem, *earlier: Array, settings: Settings, keeps_all: bool
) -> tuple[SearchResult, OutlierTest]:
    """Test from new fits and ``earlier`` ones; search again if the flags cast doubt."""
    search = robust_fits(problem, settings.n_starts, settings.workers)
    search = search._replace(test_starts=np.vstack([*earlier, search.test_starts]))
    originals, places = original_rows(problem)
    if len(originals) < problem.n_rows:
        _, test = _search_and_test(
            problem.subset(originals), *earlier, settings=settings, keeps_all=keeps_all
        )
        fit = problem.least_squares(test.fit.theta, test.fit.mask[places])
        doubtful = np.flatnonzero(np.isin(places, test.doubtful))
        return search, test._replace(fit=fit, doubtful=doubtful)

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
    return search, readmitted(problem, best, settings.level, settings.variance_kind)
