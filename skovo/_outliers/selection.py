"""Score the sets of rows that the fits propose, and choose the best eligible one."""

from itertools import compress, product
from typing import NamedTuple

import numpy as np

from skovo._outliers.eligibility import Path
from skovo._outliers.first_round import leaves_doubt
from skovo._outliers.posterior import (
    PRUNING_MARGIN,
    SCORING_TOLERANCE,
    CandidateSet,
    Posterior,
)
from skovo._outliers.proposals import Proposals, from_fits, from_solver, neighbours
from skovo._problem.problem import DESCENT_STEPS
from skovo._utils.numerics import MOST_ROUNDS
from skovo._utils.types import Array

# In each round, this many of the best candidate sets propose their neighbours.
LEADERS = 3
# A leader trails the best by no more than `PRUNING_MARGIN` and this much for each row.
MARGIN_PER_ROW = 0.05
# One within this fraction of the rows of a better one would propose the same sets.
ALIKE = 0.015
# Candidate sets within this nll of the best are a close call, which keeps the rows.
CLOSE = 0.5
# A set is ineligible if, at a flagged row, its fit is unsure by this many ranges of y.
MOST_FIT_ERROR = 0.25
# A rival's order value at the majority is at most this many times the leader's. It
# reaches a row if it lies this many times nearer.
AS_CLOSE, REACHED = 1.2, 3.0
# A narrow feature has more than one row, and under this fraction of them.
NARROW = 0.05


class Choice(NamedTuple):
    """The candidate set chosen, and the rows that it keeps only on a close call."""

    candidate: CandidateSet
    doubtful: Array
    # Least squares on its rows, to a loose tolerance.
    theta: Array
    # False if the rounds ran out while new sets still led.
    converged: bool


class _Entry(NamedTuple):
    """A candidate set, the plain fit to its rows, and its heights on the path."""

    found: CandidateSet
    theta: Array
    heights: Array


def choose(
    posterior: Posterior,
    path: Path,
    thetas: Array,
    solved: list[Array],
    is_final: bool,
    keeps_all: bool,
) -> Choice:
    """Return the best candidate set that the search's and the solver's fits lead to.

    Its flags are not final if the rows are a sample, since all are then cut anew.
    """
    pool = _Pool(posterior, path)
    parts = [from_fits(posterior, np.vstack([thetas, *solved]), bool(solved))]
    if solved:
        parts.append(from_solver(posterior, np.array(solved)))
    has_choice = posterior.problem.majority < posterior.problem.n_rows
    is_whole = parts[0].kept.all(axis=1)
    if not solved and is_whole.any() and (keeps_all or (has_choice and is_final)):
        pool.add(*(part[is_whole] for part in parts[0]))
        whole = pool.ranked[0]
        if keeps_all or not leaves_doubt(posterior, whole.found, thetas[0]):
            return Choice(whole.found, ~whole.found.kept, whole.theta, True)
    for _ in range(MOST_ROUNDS):
        pool.add(*map(np.vstack, zip(*parts, strict=True)))
        leaders = pool.new_leaders() if has_choice else []
        if not (parts := [neighbours(posterior, one, is_final) for one in leaders]):
            break
        parts += pool.rivals
    ranked = pool.ranked
    best = ranked[0].found
    close = [entry for entry in ranked if entry.found.nll <= best.nll + CLOSE]
    chosen = max(close, key=lambda entry: np.count_nonzero(entry.found.kept))
    return Choice(chosen.found, chosen.found.kept & ~best.kept, chosen.theta, not parts)


class _Pool:
    """The candidate sets scored so far."""

    def __init__(self, posterior: Posterior, path: Path) -> None:
        self.posterior, self.path = posterior, path
        self.entries: list[_Entry] = []
        # The best eligible candidate set for each set of rows, best first.
        self.ranked: list[_Entry] = []
        self.rivals: list[Proposals] = []
        self.followed: set[bytes] = set()

    def _eligible(self) -> list[_Entry]:
        decided = [
            entry for entry in self.entries if entry.found.fit_error <= MOST_FIT_ERROR
        ]
        entries = decided or self.entries
        heights = np.array([entry.heights for entry in entries])
        kept = np.array([entry.found.kept for entry in entries])
        nlls = np.array([entry.found.nll for entry in entries])
        is_eligible = self.path.is_eligible(heights, kept, nlls)
        leader = entries[np.flatnonzero(is_eligible)[nlls[is_eligible].argmin()]]
        if (rival := self._rival(leader)) is not None:
            self.rivals = [rival]
            # The rows that both flag take the highest orders, and would hide the loss.
            path = Path(
                self.posterior.problem,
                self.posterior.data.rounding_error,
                rival.kept[0],
            )
            heights = path.add(np.array([entry.theta for entry in entries]))
            both = is_eligible & path.is_eligible(heights, kept, nlls)
            is_eligible = both if both.any() else is_eligible
        best = dict[bytes, _Entry]()
        for entry in sorted(
            compress(entries, is_eligible), key=lambda entry: entry.found.nll
        ):
            best.setdefault(entry.found.kept.tobytes(), entry)
        return list(best.values())

    def _rival(self, leader: _Entry) -> Proposals | None:
        """Return a curve that reaches some of the leader's flagged rows, but not all.

        Those may be a narrow feature among the outliers.
        """
        problem, found = self.posterior.problem, leader.found
        if found.kept.all() or problem.positions is None:
            return None
        most = AS_CLOSE * leader.heights[0]
        thetas = np.array([one.theta for one in self.entries if one.heights[0] <= most])
        sizes = np.abs(problem.residuals(thetas))
        is_reached = REACHED * sizes < np.abs(problem.residuals(leader.theta))
        kept = found.kept | is_reached.any(axis=0)
        count = np.count_nonzero(kept & ~found.kept)
        if kept.all() or not 1 < count < NARROW * len(kept):
            return None
        closest = sizes[:, kept].max(axis=1).argmin()
        return Proposals(thetas[[closest]], kept[None], found.variance[None])

    def new_leaders(self) -> list[CandidateSet]:
        """Return those of the best few that haven't been returned before."""
        leaders = [entry.found for entry in self.ranked[:LEADERS]]
        # The cheapest of all leads too: if it is not eligible, a neighbour may be.
        leaders.append(
            min((entry.found for entry in self.entries), key=lambda found: found.nll)
        )
        total = self.posterior.problem.n_rows
        new, worst = [], leaders[0].nll + PRUNING_MARGIN + MARGIN_PER_ROW * total
        for place, found in enumerate(leaders):
            changes = (
                np.count_nonzero(found.kept != other.kept) for other in leaders[:place]
            )
            is_distinct = all(change > ALIKE * total for change in changes)
            is_followed = found.kept.tobytes() in self.followed
            if found.nll <= worst and is_distinct and not is_followed:
                new.append(found)
        self.followed.update(found.kept.tobytes() for found in new)
        return new

    def add(self, thetas: Array, kept: Array, variances: Array) -> None:
        """Score those of the proposals that are new."""
        problem = self.posterior.problem
        dummies = [levels for factor, levels in problem.factors if factor.is_dummies]
        if dummies:
            residuals = problem.residuals(thetas)
            residuals[:, ~self.posterior.data.is_attached] = np.nan
            for j, levels in product(range(len(kept)), dummies):
                kept[j] = problem.with_majorities(kept[j], residuals[j], levels)
        is_wanted = kept.sum(axis=1) >= problem.majority
        if self.entries:
            # No set is scored twice, but for one that keeps the leader's rows and more:
            # starting from the leader's fit, it may now reach a lower nll.
            leader = self.ranked[0].found
            lead = leader.kept
            is_start_moot = leader.is_plain and problem.is_linear
            seen = {
                old.kept.tobytes()
                for old, _, _ in self.entries
                if is_start_moot
                or (lead & ~old.kept).any()
                or np.array_equal(lead, old.kept)
            }
            for j, mask in enumerate(kept):
                is_wanted[j] &= mask.tobytes() not in seen
                seen.add(mask.tobytes())
        if not is_wanted.any():
            return
        found = self.posterior.assess(
            thetas[is_wanted], kept[is_wanted], variances[is_wanted]
        )
        plain = np.array([one.theta for one in found])
        (uneven,) = np.nonzero([one.is_weighted for one in found])
        if len(uneven):
            weights = 1.0 * np.array([found[j].kept for j in uneven])
            plain[uneven] = problem.weighted_fits(
                plain[uneven], weights, DESCENT_STEPS, tol=SCORING_TOLERANCE
            )[0]
        self.entries += map(_Entry, found, plain, self.path.add(plain))
        self.ranked = self._eligible()
