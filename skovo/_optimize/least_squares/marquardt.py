"""Bounded nonlinear least squares (Levenberg, 1944; Marquardt, 1963).

Each step d solves (JᵀJ + λ D²) d = −Jᵀr, for the sizes D of the columns of J and a
damping λ that rises until the sum falls.

A fit makes several short, warm-started solves. SciPy's `least_squares` spends most of
such a call on set-up, never lands exactly on a bound, and stops on tolerances that
depend on the units; its MINPACK method takes no bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skovo._optimize.least_squares.fit import SIGNIFICANT, Fit
from skovo._utils.linalg import blocks, column_lengths, qr_triangle, split_directions
from skovo._utils.numerics import EPS
from skovo._utils.types import Array

# A fit ends when the step left is this many standard errors long. A loose one serves
# all but the final refit.
LOOSE, TIGHT = 0.03, 1e-6
# A valley is flat if this many iterations gain under this many variances, or under
# the square of the tolerance, while one step still promises more than they all gave.
STALL, STALLED = 8, 3e-6
# NIST's slowest problems take a few hundred from a poor start.
LOOSE_ITERATIONS, TIGHT_ITERATIONS = 40, 1000
# Up to this many rows, a QR factorisation before the SVD costs more than it saves.
FEW_ROWS = 300
# Differences carry about ten digits, so a weaker direction can't be told from none.
RANK_TOLERANCE = 1e-10
# Damping rises quickly after a failure and falls more slowly after a success.
FIRST_DAMPING = 1e-6
RAISE, LOWER = 8.0, 5.0
# Twice as many rises as take the weakest direction down to rounding error.
MOST_DAMPINGS = 100
# A step is poor if it gains less than this fraction of what it promised.
POOR_GAIN = 0.25
# A fit is blocked if even this fraction of a promising step leaves the domain of f.
SHORT_STEP = 1e-3
# A second-order correction longer than this fraction of its step is not to be trusted.
LONGEST_CORRECTION = 0.75


class Differentiable(Protocol):
    """What the method needs of a `Problem`."""

    lower: Array
    upper: Array

    def residuals(self, theta: Array, /) -> Array: ...

    def jacobian(self, theta: Array, rows: Array, /) -> Array: ...


def marquardt(
    problem: Differentiable,
    theta: Array,
    mask: Array,
    tolerance: float,
    limit: int,
    report: Callable[[Array, Array], None] | None = None,
) -> Fit:
    """Minimise the sum of squared residuals over ``mask``, starting from θ."""
    residuals = problem.residuals(theta)
    mask = mask & np.isfinite(residuals)
    rows = np.flatnonzero(mask)
    scales, damping, sums = np.zeros(len(theta)), 0.0, []
    has_met_edge = False
    for iteration in range(limit + 1):
        if report is not None:
            report(theta, residuals[rows])
        jacobian = problem.jacobian(theta, rows)
        model = _LocalModel(problem, theta, residuals, jacobian, rows, scales)
        scales = model.scales
        enough = model.rss * max(tolerance**2 / len(rows), 4 * EPS)
        sums.append(model.rss)
        progress = sums[-1 - STALL] - model.rss if iteration >= STALL else np.inf
        little = max(STALLED, tolerance**2) * model.rss / len(rows)
        promised = model.gain(0.0)
        converged = promised <= enough or progress < min(little, promised)
        if converged or iteration == limit:
            break
        moved, damping = model.improve(damping)
        has_met_edge |= model.has_met_edge
        if moved is None:
            converged = not model.is_hopeful(damping)
            break
        theta, residuals = moved
    lengths = column_lengths(model.factor)
    cov_factor, null = split_directions(model.factor, RANK_TOLERANCE, lengths)
    fit = Fit(theta, mask, residuals, jacobian, cov_factor, null, model.rss, converged)
    if has_met_edge and (held := model.at_edge()).any():
        # Every step would take those out of the domain, so the others go on alone. They
        # are then fixed, and can't be at an edge again.
        lower, upper = np.where(held, theta, [problem.lower, problem.upper])
        inside = _Boxed(lower, upper, problem.residuals, problem.jacobian)
        fit = marquardt(inside, theta, mask, tolerance, limit - iteration, report)
    converged = converged and fit.converged
    return fit._replace(converged=converged, is_blocked=model.is_blocked())


@dataclass
class _Boxed:
    """The same residuals in another box."""

    lower: Array
    upper: Array
    residuals: Any
    jacobian: Any


class _LocalModel:
    """The linearised problem at one θ, factored once for every damping."""

    def __init__(
        self,
        problem: Differentiable,
        theta: Array,
        residuals: Array,
        jacobian: Array,
        rows: Array,
        scales: Array,
    ) -> None:
        self.problem, self.theta, self.rows = problem, theta, rows
        # Whether a trial point has lain outside the function's domain.
        self.has_met_edge = False
        self.errors, self.derivatives = residuals[rows], jacobian[rows]
        self.derivatives[~np.isfinite(self.derivatives)] = 0.0
        self.rss = float(self.errors @ self.errors)
        self.factor, projection = self.derivatives, self.errors
        if len(rows) > FEW_ROWS:
            joint = qr_triangle(
                np.column_stack([self.derivatives[block], self.errors[block]])
                for block in blocks(*self.derivatives.shape)
            )
            self.factor, projection = joint[:, :-1], joint[:, -1]
        ascent = projection @ self.factor
        pinned = np.where(ascent > 0, theta <= problem.lower, theta >= problem.upper)
        # Remembering a column's size stops a parameter that fades from running off.
        self.scales = np.maximum(scales / 2, np.abs(self.factor).max(axis=0))
        inverse = ~pinned / np.where(self.scales > 0, self.scales, 1.0)
        left, singular, right = np.linalg.svd(self.factor * inverse, False)
        rank = np.count_nonzero(singular > RANK_TOLERANCE * singular[0])
        self.squares = singular[:rank] ** 2
        self.gradient = (projection @ left[:, :rank]) * singular[:rank]
        self.directions = inverse[:, None] * right[:rank].T

    def gain(self, damping: float) -> float:
        """Return about how far the damped step should lower the sum."""
        return float(self.gradient @ (self.gradient / (self.squares + damping)))

    def raised(self, damping: float) -> float:
        """Return the next damping, past any that would leave the step as it is."""
        return max(RAISE * damping or FIRST_DAMPING, self.squares[-1])

    def is_hopeful(self, damping: float) -> bool:
        """Say whether the damped step promises more than rounding would hide."""
        return self.gain(damping) > 4 * EPS * self.rss

    def is_blocked(self) -> bool:
        """Say whether a step that promises much would leave the function's domain."""
        if not self.gain(0.0) > SIGNIFICANT * self.rss / len(self.rows):
            return False
        return not np.isfinite(
            self._visit(SHORT_STEP * self.gradient / self.squares)[2]
        )

    def at_edge(self) -> Array:
        """Return the variables whose own part of a short step leaves the domain."""
        move = -SHORT_STEP * self.directions @ (self.gradient / self.squares)
        points = self.theta + np.diag(move)
        points = points.clip(self.problem.lower, self.problem.upper)
        values = np.array([self.problem.residuals(one)[self.rows] for one in points])
        return ~np.isfinite(values).all(axis=1) & (move != 0)

    def improve(self, damping: float) -> tuple[tuple[Array, Array] | None, float]:
        """Raise the damping until a step gains; return where it leads, and the next."""
        for _ in range(MOST_DAMPINGS):
            if not self.is_hopeful(damping):
                break
            if moved := self.attempt(damping):
                # Large residuals make full steps overshoot, and zigzag for ever.
                errors = moved[1][self.rows]
                is_poor = self.rss - errors @ errors < POOR_GAIN * self.gain(damping)
                return moved, self.raised(damping) if is_poor else damping / LOWER
            damping = self.raised(damping)
        return None, damping

    def attempt(self, damping: float) -> tuple[Array, Array] | None:
        """Return a better θ and its residuals, if this damping gives one."""
        step = self.gradient / (self.squares + damping)
        theta, residuals, rss = self._visit(step)
        self.has_met_edge |= bool(np.isnan(rss))
        if rss > self.rss - self.gain(damping) / 2:
            # Bend the step by the curvature just seen, to follow a curved valley.
            expected = self.errors + self.derivatives @ (theta - self.theta)
            bend = residuals[self.rows] - expected
            extra = (
                (bend @ self.derivatives) @ self.directions / (self.squares + damping)
            )
            if extra @ extra < LONGEST_CORRECTION**2 * (step @ step):
                bent = self._visit(step + extra)
                if bent[2] < rss:
                    theta, residuals, rss = bent
        return (theta, residuals) if rss < self.rss else None

    def _visit(self, step: Array) -> tuple[Array, Array, float]:
        theta = np.maximum(self.theta - self.directions @ step, self.problem.lower)
        theta = np.minimum(theta, self.problem.upper)
        residuals = self.problem.residuals(theta)
        errors = residuals[self.rows]
        return theta, residuals, float(errors @ errors)
