"""Profile intervals: how far each parameter can go while the others make up for it.

An end is where the best curve with that value lies a given distance from the fitted
one. Unlike estimate ± t × error, it follows the bends of the model and is the same in
any parametrisation (Bates and Watts, 1988, chapter 6). One batch traces all ends.
"""

import numpy as np

from skovo._problem.batch import weighted_fits
from skovo._problem.curve import CurveProblem
from skovo._typing import Array

MOST_ROUNDS, ITERATIONS = 24, 15
# An end is found once its distance is right to this share; it is then interpolated.
TOLERANCE = 0.01
# A parameter that has gone this many standard errors, or factors, is unbounded.
FARTHEST = np.log(1e4)
# A step is at most this many times the last, and at least this share of a failed one.
GROWTH, SHRINKAGE = 2.0, 0.1


class _Axes:
    """Coordinates u about θ in which the usual valleys are straight.

    A parameter with a floor, such as an EC50, moves by factors. Any other moves in
    standard errors at first, and by factors further out.
    """

    def __init__(self, problem: CurveProblem, theta: Array, stderr: Array) -> None:
        self.theta, self.lower = theta, problem.lower
        self.has_floor = np.isfinite(self.lower) & (theta > self.lower)
        self.height = np.where(self.has_floor, theta - self.lower, 1.0)
        is_known = np.isfinite(stderr) & (stderr > 0)
        self.unit = np.where(is_known, stderr, np.where(theta == 0, 1.0, np.abs(theta)))

    def to_theta(self, u: Array) -> Array:
        above_floor = self.lower + self.height * np.exp(u)
        return np.where(
            self.has_floor, above_floor, self.theta + self.unit * np.sinh(u)
        )

    def from_theta(self, theta: Array) -> Array:
        factors = np.log(np.fmax((theta - self.lower) / self.height, 1e-300))
        errors = np.arcsinh((theta - self.theta) / self.unit)
        return np.where(self.has_floor, factors, errors)


def profile_ends(
    problem: CurveProblem, theta: Array, factor: Array, t: float, noise: Array
) -> Array:
    """Return the lower and the upper ends, of shape (2, variables).

    The residuals of ``problem`` are 0 at θ. At an end of variable j, their length is
    ``t * noise[j]``. ``factor`` is a root of the covariance.
    """
    size, stderr = len(theta), np.hypot.reduce(factor, axis=1, initial=0.0)
    # An amplitude may have to change by many factors, which no step would manage.
    problem = problem.with_linear(theta[None])
    axes = _Axes(problem, theta, stderr)
    held = np.tile(np.eye(size, dtype=bool), (2, 1))
    sides, radii = np.repeat([-1.0, 1.0], size), np.tile(t * noise, 2)
    edges = np.append(problem.lower, problem.upper)
    ends, going = edges.copy(), edges != np.tile(theta, 2)

    usual = problem.clip(theta + t * np.outer([-1, 1], stderr)).ravel()

    # Each trace has a point inside, its distance there, and a heading and a step in u.
    here, reached = np.zeros((2 * size, size)), np.zeros(2 * size)
    stretch = np.where(axes.has_floor, axes.height, axes.unit)
    scaled = factor / stretch[:, None]
    slopes = np.nan_to_num(scaled @ scaled.T / np.sum(scaled**2, axis=1)[:, None])
    headings = np.where(held, 1.0, np.tile(slopes, (2, 1))) * sides[:, None]
    first = np.where(axes.has_floor, np.fmin(t * axes.unit / stretch, 1), np.arcsinh(t))
    steps = np.tile(first, 2)
    for _ in range(MOST_ROUNDS):
        if not len(live := np.flatnonzero(going)):
            break
        own, start = held[live], here[live]
        trials = problem.clip(axes.to_theta(start + steps[live, None] * headings[live]))
        # Where the heading is far off, it is safer to move one variable alone.
        plain = np.where(own, trials, problem.clip(axes.to_theta(start)))
        trials, lengths = _nearest(problem, trials, plain, own)
        there, distances = axes.from_theta(trials), lengths / radii[live]
        moves = np.abs(there - start)[own]
        shares = (1 - reached[live]) / (distances - reached[live])
        is_inside, is_found = distances < 1, np.abs(distances - 1) < TOLERANCE
        crossing = start + np.clip(shares, 0, GROWTH)[:, None] * (there - start)
        ends[live[is_found]] = problem.clip(axes.to_theta(crossing))[own][is_found]
        # At an overflow or the edge of the domain, fall back on the usual interval.
        is_stuck = ~(is_inside | is_found) & (moves < TOLERANCE**2 * abs(start[own]))
        further = sides[live] * np.fmax(
            sides[live] * trials[own], (sides * usual)[live]
        )
        ends[live[is_stuck]] = further[is_stuck]
        is_open = (trials[own] == edges[live]) | (np.abs(there[own]) > FARTHEST)
        going[live[is_found | is_stuck | (is_inside & is_open)]] = False

        ahead = np.where(shares > 0, np.minimum(shares - 1, GROWTH), GROWTH)
        steps[live] = moves * np.where(is_inside, ahead, np.fmax(shares, SHRINKAGE))
        moved = live[is_inside]
        headings[moved] = ((there - start) / moves[:, None])[is_inside]
        here[moved], reached[moved] = there[is_inside], distances[is_inside]
    return ends.reshape(2, size)


def _nearest(
    problem: CurveProblem, first: Array, second: Array, held: Array
) -> tuple[Array, Array]:
    """Descend from both starts; return the better θ and its residuals' length."""
    starts, held = np.vstack([first, second]), np.vstack([held, held])
    weights = np.ones((len(starts), problem.n_rows))
    thetas, residuals, _ = weighted_fits(
        problem, problem.clip(starts), weights, ITERATIONS, held
    )
    lengths = np.fmin(np.linalg.norm(residuals, axis=1), np.inf)
    better = np.arange(len(first)) + len(first) * lengths.reshape(2, -1).argmin(axis=0)
    return thetas[better], lengths[better]
