"""Score the sets of rows that robust fits propose, improve the best, and choose one."""

from typing import NamedTuple

import numpy as np

from skovo._outliers.evidence import PRUNING_MARGIN, Evidence, Hypothesis
from skovo._outliers.proposals import from_fits, neighbours
from skovo._typing import Array

# This many of the best hypotheses propose their neighbours, for at most so many rounds.
LEADERS, MOST_ROUNDS = 3, 12
# A leader trails the best by no more than `PRUNING_MARGIN` and this much for each row.
MARGIN_PER_ROW = 0.05
# One that differs from a better one in this share of the rows has no other neighbours.
ALIKE = 0.015
# Hypotheses within this cost of the best are a close call, which keeps the rows.
CLOSE = 0.5


class Choice(NamedTuple):
    """The hypothesis chosen, and the rows that it keeps only on a close call."""

    hypothesis: Hypothesis
    doubtful: Array


def choose(evidence: Evidence, thetas: Array, is_final: bool) -> Choice:
    """Return the best hypothesis that the fits ``thetas`` lead to.

    Its flags are not final if the rows are a sample, since all are then cut anew.
    """
    problem, pool = evidence.problem, _Pool(evidence, is_final)
    pool.add(*from_fits(evidence, thetas))
    pool.improve()
    if problem.has_local_minima and (best := pool.ranked()[0]).misfit:
        # Quick steps stall on an ill-conditioned curve, and that looks like misfit.
        fit = problem.least_squares(best.theta, best.kept, rough=True)
        pool.add(*from_fits(evidence, fit.theta[None]))
        pool.improve()
    ranked = pool.ranked()
    close = [found for found in ranked if found.cost <= ranked[0].cost + CLOSE]
    chosen = max(close, key=lambda found: np.count_nonzero(found.kept))
    return Choice(chosen, chosen.kept & ~ranked[0].kept)


class _Pool:
    """The best hypothesis yet for each set of kept rows."""

    def __init__(self, evidence: Evidence, is_final: bool) -> None:
        self.evidence, self.is_final = evidence, is_final
        self.best: dict[bytes, Hypothesis] = {}
        self.followed: set[bytes] = set()

    def ranked(self) -> list[Hypothesis]:
        return sorted(self.best.values(), key=lambda found: found.cost)

    def improve(self) -> None:
        """Add the neighbours of the best few, until those have all been followed."""
        problem = self.evidence.problem
        for _ in range(MOST_ROUNDS if problem.majority < problem.n_rows else 0):
            if not (leaders := self._new_leaders()):
                break
            parts = [neighbours(self.evidence, one, self.is_final) for one in leaders]
            self.add(*map(np.vstack, zip(*parts, strict=True)))

    def _new_leaders(self) -> list[Hypothesis]:
        """Return those of the best few that haven't been returned before."""
        leaders, total = self.ranked()[:LEADERS], self.evidence.problem.n_rows
        new, worst = [], leaders[0].cost + PRUNING_MARGIN + MARGIN_PER_ROW * total
        for place, found in enumerate(leaders):
            changes = (np.sum(found.kept != other.kept) for other in leaders[:place])
            is_distinct = all(count > ALIKE * total for count in changes)
            is_followed = found.kept.tobytes() in self.followed
            if found.cost <= worst and is_distinct and not is_followed:
                new.append(found)
        self.followed.update(found.kept.tobytes() for found in new)
        return new

    def add(self, thetas: Array, kept: Array, variances: Array) -> None:
        problem = self.evidence.problem
        is_wanted = kept.sum(axis=1) >= problem.majority
        if self.best:
            # A set that takes rows back gets a new chance from a better fit, if the
            # start matters.
            leader = self.ranked()[0]
            lead = leader.kept
            is_settled = leader.is_plain and not problem.has_local_minima
            seen = {
                key
                for key, old in self.best.items()
                if is_settled
                or (lead & ~old.kept).any()
                or np.array_equal(lead, old.kept)
            }
            for j, mask in enumerate(kept):
                is_wanted[j] &= mask.tobytes() not in seen
                seen.add(mask.tobytes())
        for found in self.evidence.assess(
            thetas[is_wanted], kept[is_wanted], variances[is_wanted]
        ):
            rival = self.best.setdefault(found.kept.tobytes(), found)
            if found.cost < rival.cost:
                self.best[found.kept.tobytes()] = found
