"""Random starts for a curve whose parameters may be of any size."""

import numpy as np

from skovo._problem.curve import CurveProblem
from skovo._utils.types import Array

# Spreads of the logarithm of a draw about its parent: from a nudge to several decades.
SPREADS = np.array([0.05, 0.2, 0.5, 1.0, 2.0, 5.0])
# Fractions of the parameters that a draw changes; few, if the parent is mostly right.
CHANGED_FRACTIONS = np.array([0.35, 0.7, 1.0])
# The probability of a change of sign, for each unit of spread.
FLIP_PER_SPREAD = 0.08
# The probability that a changed parameter is drawn from the scale of x.
FROM_X = 0.25
# The starts and draws at which a function is tried for linear parameters.
PROBES = 3


def draw(
    problem: CurveProblem,
    parents: Array,
    count: int,
    rng: np.random.Generator,
    focus: Array | None,
) -> Array:
    """Return ``count`` points in the box, each a mutation of one of ``parents``.

    ``focus`` has values of x at a feature that earlier fits have missed.
    """
    shape = (count, problem.n_free)
    base = parents[rng.integers(len(parents), size=count)]
    spread = rng.choice(SPREADS, (count, 1))
    noise = spread * rng.standard_normal(shape)
    thetas = np.where(base == 0, noise, base * np.exp(noise))
    thetas[rng.random(shape) < FLIP_PER_SPREAD * spread] *= -1
    if problem.positions is not None:
        kinds = _like_x(problem.positions, shape, rng) / problem.units
        like_x = np.choose(rng.integers(3, size=shape), kinds)
        thetas = np.where(rng.random(shape) < FROM_X, like_x, thetas)
    changed = rng.random(shape) < rng.choice(CHANGED_FRACTIONS, (count, 1))
    changed[np.arange(count), rng.integers(problem.n_free, size=count)] = True
    if focus is not None:
        # Half of the draws move one feature there, and leave the rest as they are.
        aimed = _features(problem, focus, count // 2, rng)
        thetas[: len(aimed)], changed[: len(aimed)] = aimed, ~np.isnan(aimed)
    changed &= (problem.lower <= thetas) & (thetas <= problem.upper)
    return np.where(changed, thetas, base)


def probes(problem: CurveProblem, rng: np.random.Generator) -> Array:
    """Return points at which to try a function for linear parameters.

    At a start of ones, a peak or a decay may vanish or overflow at every x, and its
    amplitude then does nothing. It shows where all parameters are of the size of x, or
    of its inverse.
    """
    starts, x = problem.starts, problem.positions
    points = draw(problem, starts, PROBES, rng, None)
    points[0] = starts[len(starts) // 2]
    if x is None or problem.given.all():
        return points
    sizes = np.median(np.abs(x)) * rng.uniform(1, 2, problem.n_free)
    return np.vstack([points, problem.clip([sizes, 1 / sizes] / problem.units)])


def _features(
    problem: CurveProblem, x: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return rows of NaN, but for a place among these x and a width or a rate."""
    shape = (count, problem.n_free)
    places, widths, rates = _like_x(x, shape, rng) / problem.units
    lots = rng.random(shape)
    lots[:, problem.linear] += 1
    ranks = lots.argsort().argsort()
    sizes = np.where(rng.random(shape) < FROM_X, rates, widths)
    return np.select([ranks == 0, ranks == 1], [places, sizes], np.nan)


def _like_x(x: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Return values that would suit a place along x, a width, and a rate."""
    places = rng.choice(x, shape)
    gaps = np.abs(places - rng.choice(x, shape))
    widths = np.where(gaps > 0, gaps, 1.0) * np.exp(rng.normal(-1.0, 1.0, shape))
    return np.array([places, widths, 1 / widths])
