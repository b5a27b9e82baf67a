"""Search for robust fits and test the rows, before any count is applied."""

from typing import NamedTuple

import numpy as np

from skovo._fitting import limits, weighting
from skovo._fitting.settings import Settings
from skovo._outliers.verdict import Verdict, judge
from skovo._problem.problem import Problem
from skovo._search import search


class Findings(NamedTuple):
    """What the search and the test find, before any count of outliers is applied."""

    # The problem inside the model's limits.
    limited: Problem
    # The same, with the weights by which rows are ranked.
    weighted: Problem
    found: search.SearchResult
    verdict: Verdict


def examine(problem: Problem, settings: Settings) -> Findings:
    """Search and test inside the model's limits, and again if they prove too narrow."""
    limited = problem.within_limits(1.0)
    found = search.robust_fits(limited, settings.n_starts, settings.workers)
    verdict = _find_verdict(limited, found, settings)
    wider, fit = limits.widened(problem, limited, verdict.fit)
    if wider is not limited:
        limited = wider
        found = search.robust_fits(limited, settings.n_starts, settings.workers)
        found = found._replace(test_starts=np.vstack([fit.theta, found.test_starts]))
        verdict = _find_verdict(limited, found, settings)
    weighted = limited
    if settings.noise in weighting.NAMED:
        variances = weighting.variances(limited, verdict.fit.theta, verdict.shape)
        weighted = limited.reweighted(np.sqrt(np.median(variances) / variances))
        found = search.robust_fits(weighted, settings.n_starts, settings.workers)
    return Findings(limited, weighted, found, verdict)


def _find_verdict(
    problem: Problem, found: search.SearchResult, settings: Settings
) -> Verdict:
    """Run the outlier test; search again if its flags cast doubt on the search."""
    verdicts = [_test(problem, found, settings)]
    if settings.n_starts != 1:
        flags, workers = ~verdicts[0].fit.mask, settings.workers
        more = search.further_searches(
            problem, found, flags, settings.n_starts, workers
        )
        verdicts += [_test(problem, again, settings) for again in more]
    return min(verdicts, key=lambda verdict: verdict.cost)


def _test(problem: Problem, found: search.SearchResult, settings: Settings) -> Verdict:
    sample, starts = found.sample, found.test_starts
    search.require_squares(sample, starts[0], sample.majority)
    return judge(sample, problem, starts, settings.noise, settings.level)
