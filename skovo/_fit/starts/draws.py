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
# Where a missed feature is known, most draws should aim at it.
FROM_FOCUS = 0.7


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
        x, probability = problem.positions, FROM_X
        if focus is not None:
            x, probability = focus, FROM_FOCUS
        like_x = _like_x(x, shape, rng) / problem.units
        thetas = np.where(rng.random(shape) < probability, like_x, thetas)
    changed = rng.random(shape) < rng.choice(CHANGED_FRACTIONS, (count, 1))
    changed[np.arange(count), rng.integers(problem.n_free, size=count)] = True
    changed &= (problem.lower <= thetas) & (thetas <= problem.upper)
    return np.where(changed, thetas, base)


def _like_x(x: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Return values that would suit a place along x, a width, or a rate."""
    places = rng.choice(x, shape)
    gaps = np.abs(places - rng.choice(x, shape))
    widths = np.where(gaps > 0, gaps, 1.0) * np.exp(rng.normal(-1.0, 1.0, shape))
    return np.choose(rng.integers(3, size=shape), [places, widths, 1 / widths])
