"""Prove that no linear fit has a lower order value, or find one that has.

If some θ has p rows within a cut-off below the best known, so has a vertex at which k
independent rows lie on that cut-off (Steele and Steiger, 1986). Any k − 1 of them leave
a line through that vertex. So we hold k − 1 rows on the cut-off in every way, and sweep
each line.

Half of those lines are enough. Colour the rows red and blue in turn: any k rows include
k − 1 of which an even number, or all, are red.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain, combinations, islice, product
from math import comb

import numpy as np

from skovo._optimize.exchange import intervals_inside
from skovo._optimize.local import LocalSolver
from skovo._optimize.residuals import Residuals
from skovo._utils.linalg import invert
from skovo._utils.numerics import SQUARABLE, magnitudes
from skovo._utils.parallel import Workers
from skovo._utils.ranks import order_statistic
from skovo._utils.types import Array

# The proof is good to this fraction of the order's residual. The held rows lie that far
# inside the record, and any row may then lie half as far outside them, for rounding.
MARGIN = 1e-7
# Rows are dependent, or a line doesn't move one, below this fraction of their length.
FLAT = 1e-11
# Lines × rows in a block that stays in the cache, in a task, and at most in a proof.
BLOCK_WORK, TASK_WORK, MOST_WORK = 2**16, 2**24, 2 * 10**9
# Setting up the lines of one choice of rows costs as much as this many entries.
CHOICE_WORK = 500
# Points of a block that are checked against the true residuals at a time.
MOST_TRIED = 64
# Each better fit that a proof finds starts it again. It seldom finds ten.
MOST_RECORDS = 200


def global_minimum(
    problem: Residuals, start: Array, order: int, workers: Workers
) -> tuple[Array, bool]:
    """Descend, and again from any better point; say if none was proved to be left."""
    for _ in range(MOST_RECORDS):
        theta = LocalSolver().solve(problem, start, order).x
        better = find_better(problem, theta, order, workers)
        if better is None:
            return theta, True
        start = better
    return start, False


def work_of(problem: Residuals) -> int:
    """Return the cost of one proof, which is about its lines × rows."""
    lines = 2 ** (problem.n_free - 1)
    if lines > MOST_WORK:
        return lines
    return _count_choices(problem) * (lines * problem.n_rows + CHOICE_WORK)


def find_better(
    problem: Residuals, theta: Array, order: int, workers: Workers
) -> Array | None:
    """Return a θ of lower order value, or None if there is none."""
    residuals, matrix = problem.linearise(theta[None])
    abs_residuals = magnitudes(residuals[0])
    record = order_statistic(abs_residuals, order)
    # A gain within rounding error would be lost again, and found anew without end.
    record -= problem.rounding_error(
        theta, matrix, np.flatnonzero(abs_residuals <= record)
    )
    if record <= 0:
        return None
    # Measuring from θ keeps the digits that an offset in y would cost.
    search = partial(_search, matrix, residuals[0] / record, order)
    per_task = max(TASK_WORK * _count_choices(problem) // work_of(problem), 1)
    tasks = (partial(search, held) for held in _choices(problem, per_task))
    moves = workers.run(tasks, -(-_count_choices(problem) // per_task))
    return next((theta + record * move for move in moves if move is not None), None)


def _red_counts(size: int) -> list[int]:
    return [count for count in range(size + 1) if count % 2 == 0 or count == size]


def _count_choices(problem: Residuals) -> int:
    size, reds = problem.n_free - 1, problem.n_rows // 2
    blues = problem.n_rows - reds
    return sum(comb(reds, n) * comb(blues, size - n) for n in _red_counts(size)) or 1


def _choices(problem: Residuals, per_task: int) -> Iterator[Array]:
    """Yield the choices of k − 1 rows, as arrays of ``per_task`` of them."""
    size, total = problem.n_free - 1, problem.n_rows
    choices = (
        red + blue
        for count in _red_counts(size)
        for red in combinations(range(1, total, 2), count)
        for blue in combinations(range(0, total, 2), size - count)
    )
    while some := list(islice(choices, per_task)):
        yield np.fromiter(chain.from_iterable(some), np.int32).reshape(len(some), size)


def _search(matrix: Array, residuals: Array, order: int, held: Array) -> Array | None:
    """Return a move that brings ``order`` residuals within ±1, along these lines."""
    size, lengths = matrix.shape[1], np.linalg.norm(matrix, axis=1)
    sides = np.array(list(product([MARGIN - 1, 1 - MARGIN], repeat=size - 1)))
    height = max(BLOCK_WORK // (len(sides) * len(matrix)), 1)
    for top in range(0, len(held), height):
        origins, directions = _lines(
            matrix, lengths, residuals, held[top : top + height], sides
        )
        along = origins.reshape(-1, size) @ matrix.T
        along = along.reshape(-1, len(sides), len(matrix))
        along += residuals
        rates = (directions @ matrix.T)[:, None]
        starts, ends = intervals_inside(along, rates, FLAT * lengths, 1 - MARGIN / 2)
        starts.sort()
        ends.sort()
        # Between these two, if they come in this order, `order` rows are inside.
        starts, ends = starts[..., order - 1 :], ends[..., : len(matrix) - order + 1]
        hits = np.nonzero(starts < ends)
        if not len(hits[0]):
            continue
        low, high = (side[hits].clip(-SQUARABLE, SQUARABLE) for side in (starts, ends))
        # Prefer a finite end, since the stretch may be endless.
        steps = np.where(np.abs(low) < np.abs(high), low, high)
        steps = np.where(np.abs(steps) < SQUARABLE, steps, 0.0)
        moves = (origins[hits[:2]] + steps[:, None] * directions[hits[0]])[low < high]
        for first in range(0, len(moves), MOST_TRIED):
            some = moves[first : first + MOST_TRIED]
            levels = order_statistic(magnitudes(some @ matrix.T + residuals), order)
            if levels.min() < 1 - MARGIN / 4:
                return some[levels.argmin()]
    return None


def _lines(
    matrix: Array, lengths: Array, residuals: Array, held: Array, sides: Array
) -> tuple[Array, Array]:
    """Return a point for each independent choice of rows and sides, and a heading."""
    units = np.where(lengths > 0, lengths, 1.0)[held]
    rows = matrix[held] / units[..., None]
    basis, triangle = np.linalg.qr(rows.transpose(0, 2, 1), mode="complete")
    triangle = triangle[:, :-1]
    pivots = np.abs(np.einsum("ijj->ij", triangle))
    ok = pivots.min(axis=1, initial=1.0) > FLAT
    gaps = (sides - residuals[held[ok]][:, None]) / units[ok][:, None]
    inverse = invert(triangle[ok]) @ basis[ok, :, :-1].transpose(0, 2, 1)
    return gaps @ inverse, basis[ok, :, -1]
