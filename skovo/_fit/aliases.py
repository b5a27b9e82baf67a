"""Replace an alias by the smoothest curve that agrees with it at the data.

On a grid of x with step h, a wave of frequency f takes the same values as those of the
frequencies n/h ± f. We don't know which parameter of a user's function is a frequency
or a period, nor its unit, so each reading is tried and checked against the curve.
"""

import numpy as np

from skovo._problem.curve import FunctionProblem
from skovo._problem.function import BoundFunction
from skovo._problem.problem import DESCENT_STEPS, Problem
from skovo._problem.sampling import GOLDEN
from skovo._utils.types import Array

# What a frequency is multiplied by in one turn: in cycles or radians, also if squared.
TURNS = np.array([1.0, 2 * np.pi, 0.5, np.pi])
# A curve swings if the points between the rows lengthen its path by this factor.
LONGER = 1.05
# Curves agree if they differ by this fraction of their range.
AGREEMENT = 1e-5
# Enough neighbouring values of x to see many waves.
MOST_POINTS = 500


def smoothest(problem: Problem, theta: Array) -> Array:
    """Return θ itself, or one with the same predictions and less swing between them."""
    # The limits of a built-in wave leave no room for an alias.
    if not isinstance(problem, FunctionProblem):
        return theta
    problem = problem.within(*problem.bounds)
    smoother, start = _unfolded(problem, theta), problem.starts[0]
    if not problem.given.all():
        return smoother
    # A start above the sampling limit says that the user means such a wave.
    is_meant = smoother is not theta and _unfolded(problem, start) is not start
    return _mirrored(problem, theta if is_meant else smoother, start)


def _mirrored(problem: Problem, theta: Array, start: Array) -> Array:
    """Give θ the signs of the start, if a mirror image of it is the same curve."""
    crossed = theta * start < 0
    if not crossed.any():
        return theta
    curve = problem.predictions(theta)
    # One more parameter may have to follow, as a phase follows its frequency.
    for flips in crossed | np.eye(len(theta) + 1, len(theta), -1, dtype=bool):
        image = problem.clip(np.where(flips, -theta, theta))
        is_nearer = np.linalg.norm(image - start) < np.linalg.norm(theta - start)
        if is_nearer and np.array_equal(problem.predictions(image), curve):
            return image
    return theta


def _unfolded(problem: FunctionProblem, theta: Array) -> Array:
    if problem.positions is None:
        return theta
    levels = np.unique(problem.positions)[:MOST_POINTS]
    if len(levels) <= problem.n_free:
        return theta
    # No one frequency can be in step with these fractions of the gaps.
    between = levels[:-1] + np.diff(levels) * (GOLDEN * np.arange(1, len(levels)) % 1)
    grid = np.sort(np.append(levels, between))
    dense = BoundFunction(problem.function.function, grid, None, None, len(grid))

    def variation(candidate: Array, stride: int = 1) -> float:
        values = dense.one(problem.arguments(candidate))
        return float(np.abs(np.diff(values[::stride])).sum())

    # A function that is defined only at the x that it was given yields NaN.
    if not (longest := variation(theta)) > LONGER * variation(theta, stride=2):
        return theta
    best, curve = theta, problem.predictions(theta)
    (rows,) = np.nonzero(problem.positions <= levels[-1])
    rows = rows[np.unique(problem.positions[rows], return_index=True)[1]]
    for alias in _aliases(problem.subset(rows), theta, np.diff(levels).min()):
        gap = np.abs(problem.predictions(alias) - curve).max()
        if gap <= AGREEMENT * np.ptp(curve) and LONGER * variation(alias) < longest:
            best, longest = alias, variation(alias)
    return best


def _aliases(problem: FunctionProblem, theta: Array, step: float) -> Array:
    """Fold each parameter below the grid's highest frequency, and refit the others."""
    units = TURNS / step
    params = theta * problem.units
    values = np.array([params, 1 / params])[:, :, None]
    folded = values - units * np.round(values / units)
    folded[1] = 1 / folded[1]
    is_folded = (np.abs(values) > units / 2) & np.isfinite(folded)
    held = np.tile(np.eye(len(theta), dtype=bool)[is_folded.nonzero()[1]], (2, 1))
    if not len(held):
        return held
    # Among equals the first wins, so positive values lead.
    chosen = np.append(np.abs(folded[is_folded]), -np.abs(folded[is_folded]))
    starts = problem.clip(np.where(held, chosen[:, None] / problem.units, theta))
    exact = problem.reweighted(np.ones(problem.n_rows), -problem.residuals(theta))
    weights = np.ones((len(starts), problem.n_rows))
    return exact.weighted_fits(starts, weights, DESCENT_STEPS, held)[0]
