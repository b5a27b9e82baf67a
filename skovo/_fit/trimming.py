"""Which rows the refit keeps: those that pass the test, or all but a given count."""

from typing import Any

import numpy as np

from skovo._fit.detection import Detection
from skovo._fit.order_value import SAME_SUM
from skovo._optimize.least_squares.fit import Fit
from skovo._optimize.least_squares.marquardt import TIGHT
from skovo._problem.problem import TRIAL_STEPS, Problem
from skovo._utils.arguments import is_auto, is_integer
from skovo._utils.numerics import magnitudes
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array


class ByTest:
    """``n_outliers="auto"``. The order value is that of the highest breakdown point."""

    is_auto, keeps_all, trims_some = True, False, False

    def order(self, problem: Problem) -> int:
        return problem.majority

    def prepared(self, problem: Problem) -> Problem:
        return problem

    def refit(self, detection: Detection, raw: Array) -> Fit:
        return detection.ranked.released().polish(detection.test.fit)


class ByCount:
    """A count of rows. They are those that the order-value solution fits worst."""

    is_auto = False

    def __init__(self, count: int) -> None:
        self.count, self.keeps_all, self.trims_some = count, count == 0, count > 0

    def order(self, problem: Problem) -> int:
        return problem.n_rows - self.count

    def prepared(self, problem: Problem) -> Problem:
        """Return the problem, knowing that the good rows may be a minority."""
        return problem.with_clean_fraction(self.order(problem) / problem.n_rows)

    def refit(self, detection: Detection, raw: Array) -> Fit:
        """Return least squares on the rows that the order-value fit ``raw`` keeps."""
        problem = detection.ranked.released()
        kept = closest_rows(problem.residuals(raw), self.order(problem))
        starts = [raw] if problem.is_linear else self._starts(detection, raw, kept)
        fits = [problem.least_squares(start, kept, TIGHT) for start in starts]
        fits = [fit for fit in fits if np.array_equal(fit.mask, kept)]
        least = min(fit.rss for fit in fits)
        noise = self.order(problem) * np.square(problem.floor_of(fits[-1]))
        equals = [fit for fit in fits if fit.rss <= least * (1 + SAME_SUM) + noise]
        return next((fit for fit in equals if fit.converged), equals[0])

    def _starts(self, detection: Detection, raw: Array, kept: Array) -> list[Array]:
        """Return a curve's starts: a minimax fit can lie in another basin."""
        problem, robust = detection.ranked.released(), detection.test.fit.theta
        starts = [robust, raw]
        if self.keeps_all and detection.search.fraction == 1:
            # The minimax fit of all rows follows the outliers, so try the search's too.
            starts[1:1] = detection.search.test_starts
        weights = np.tile(1.0 * kept, (len(starts), 1))
        thetas, residuals, _ = problem.weighted_fits(
            np.array(starts), weights, TRIAL_STEPS
        )
        best = thetas[np.square(magnitudes(residuals[:, kept])).sum(axis=1).argmin()]
        # Of equally good fits, users expect the one that their own start leads to.
        if len(problem.starts) != 1:
            return [best]
        own = [problem.starts[0], robust]
        return [
            *(s for s in own if np.isfinite(problem.residuals(s)[kept]).all()),
            best,
        ]


Trimming = ByTest | ByCount


def trimming_for(n_outliers: Any, problem: Problem) -> Trimming:
    """Return the trimming that "auto", a count or a fraction of the rows stands for."""
    return ByTest() if is_auto(n_outliers) else ByCount(count_of(n_outliers, problem))


def count_of(n_outliers: float, problem: Problem) -> int:
    """Return the number of rows that a count or a fraction trims."""
    total, size = problem.n_rows, problem.fewest_rows
    count = int(n_outliers if is_integer(n_outliers) else n_outliers * total + 0.5)
    if count and total - count < size:
        raise ValueError(
            f"n_outliers={n_outliers!r} leaves {max(total - count, 0)} of the rows "
            f"(n_samples={total}), fewer than the {size} parameters. Trim at most "
            f"{max(total - size, 0)} rows."
        )
    return count
