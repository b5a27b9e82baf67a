"""Search for robust fits and test the rows, before any count is applied."""

from typing import NamedTuple

import numpy as np

from skovo._fitting import limits, weighting
from skovo._fitting.band import without_flags_in_band
from skovo._fitting.order_value import solve_path
from skovo._fitting.settings import Settings
from skovo._outliers.verdict import Verdict, judge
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
    verdict = without_flags_in_band(
        limited, verdict, settings.level, settings.noise_shape
    )
    weighted = limited
    if settings.noise in weighting.NAMED:
        weighted = weighting.evened(limited, verdict.fit.theta, verdict.shape)
        found = search.robust_fits(weighted, settings.n_starts, settings.workers)
    return Findings(limited.released(), weighted, found, verdict)


def _search_and_test(
    problem: Problem, settings: Settings, *earlier: Array
) -> tuple[search.SearchResult, Verdict]:
    """Test from new fits and ``earlier`` ones; search again if the flags cast doubt."""
    found = search.robust_fits(problem, settings.n_starts, settings.workers)
    found = found._replace(test_starts=np.vstack([*earlier, found.test_starts]))
    verdicts = [_test(problem, found, settings)]
    if settings.n_starts != 1:
        flags, workers = ~verdicts[0].fit.mask, settings.workers
        more = further_searches(problem, found, flags, settings.n_starts, workers)
        verdicts += [_test(problem, again, settings) for again in more]
    return found, min(verdicts, key=lambda verdict: verdict.cost)


def _test(problem: Problem, found: search.SearchResult, settings: Settings) -> Verdict:
    sample, starts = found.sample, found.test_starts
    require_squares(sample, starts[0], sample.majority)
    how = settings.noise_shape, settings.level, settings.keeps_all
    verdict = judge(sample, problem, starts, solve_path, *how)
    return verdict._replace(is_settled=verdict.is_settled and found.is_settled)
