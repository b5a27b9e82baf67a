"""Search for robust fits and test the rows, before any count is applied."""

from typing import NamedTuple

import numpy as np

from skovo._fitting import limits, weighting
from skovo._fitting.order_value import solve_path
from skovo._fitting.readmission import readmitted
from skovo._fitting.settings import Settings
from skovo._outliers.verdict import Verdict, judge
from skovo._problem.copies import original_rows
from skovo._problem.finiteness import require_squares
from skovo._problem.problem import Problem
from skovo._search import search
from skovo._search.restarts import further_searches
from skovo._typing import Array


class Findings(NamedTuple):
    """What the search and the test find, before any count of outliers is applied."""

    # The problem inside the model's limits.
    limited: Problem
    # The problem as it was searched, with the weights by which rows are ranked.
    weighted: Problem
    found: search.SearchResult
    verdict: Verdict


def examine(problem: Problem, settings: Settings) -> Findings:
    """Search and test in a narrow box, and again if it proves too narrow."""
    limited = problem.within_limits(1.0)
    if settings.n_starts != 1:
        limited = limited.near_start()
    found, verdict = _search_and_test(limited, settings)
    widen = limits.beyond_start if limited.is_near_start else limits.widened
    for is_last in (False, True):
        wider, fit = widen(problem, limited, verdict.fit)
        if wider is limited:
            break
        # If the fit leaves its box a second time, the search gets no box at all.
        limited = problem if is_last else wider
        found, verdict = _search_and_test(limited, settings, fit.theta)
        if not limited.is_near_start:
            break
    weighted = limited
    if settings.noise in weighting.NAMED:
        fit, is_stray = verdict.fit, weighting.stray_rows(problem.y, settings.noise)
        if (is_stray & fit.mask).any():
            fit = limited.least_squares(fit.theta, fit.mask & ~is_stray, rough=True)
            verdict = verdict._replace(fit=fit)
        weighted = weighting.evened(limited, verdict.fit.theta, verdict.noise.variance)
        found = search.robust_fits(weighted, settings.n_starts, settings.workers)
    return Findings(limited.released(), weighted, found, verdict)


def _search_and_test(
    problem: Problem, settings: Settings, *earlier: Array
) -> tuple[search.SearchResult, Verdict]:
    """Test from new fits and ``earlier`` ones; search again if the flags cast doubt."""
    found = search.robust_fits(problem, settings.n_starts, settings.workers)
    found = found._replace(test_starts=np.vstack([*earlier, found.test_starts]))
    originals, places = original_rows(problem)
    if len(originals) < problem.n_rows:
        verdict = _search_and_test(problem.subset(originals), settings, *earlier)[1]
        fit = problem.least_squares(verdict.fit.theta, verdict.fit.mask[places], True)
        doubtful = np.flatnonzero(np.isin(places, verdict.doubtful))
        return found, verdict._replace(fit=fit, doubtful=doubtful)
    verdicts = [_test(problem, found, settings)]
    if settings.n_starts != 1:
        flags, workers = ~verdicts[0].fit.mask, settings.workers
        more = further_searches(problem, found, flags, settings.n_starts, workers)
        verdicts += [_test(problem, again, settings) for again in more]
    best = min(verdicts, key=lambda verdict: verdict.cost)
    return found, readmitted(problem, best, settings.level, settings.variance_kind)


def _test(problem: Problem, found: search.SearchResult, settings: Settings) -> Verdict:
    sample, starts = found.sample, found.test_starts
    require_squares(sample, starts[0], sample.majority)
    how = settings.variance_kind, settings.level, settings.keeps_all
    verdict = judge(sample, problem, starts, solve_path, *how)
    return verdict._replace(is_settled=verdict.is_settled and found.is_settled)
