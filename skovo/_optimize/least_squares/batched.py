"""Loose Levenberg–Marquardt descents, many in one batch.

Each descent lowers Σ w ρ(r), with its own target, weights w and box, and ends
on its own, so its result doesn't depend on the others in the batch. ρ is the square, or
the Cauchy loss log(1 + (r / s)²), whose scale s follows an order statistic of the |r|.

A step solves the normal equations with the weights w ρ′(r) / r, damped in the variables
that aren't linear. Those that are linear are then solved for at the new point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from skovo._optimize.least_squares.projection import basis_at
from skovo._utils.linalg import grams, matvec, solve_normal
from skovo._utils.lockstep import shared
from skovo._utils.numerics import magnitudes
from skovo._utils.ranks import order_statistic
from skovo._utils.stacking import taken
from skovo._utils.types import Array, Box

# A residual this many scales out costs no more, be it a sentinel or NaN.
WORST_MISS = 1e6
# The Cauchy scale is this many times its order statistic, which converges sooner.
WIDTH = 1.5
# The damping for a start that is far off. A step with less is near a full one.
CAUTIOUS = 1e-2
# The damping after a full step has failed, and that at which steps are negligible.
FIRST_DAMPING, MOST_DAMPING = 1e-4, 1e4
RAISE, LOWER = 10.0, 8.0


class Curve(Protocol):
    """A function of many θ at once, and of the ``data`` of a `Stack`."""

    @property
    def linear(self) -> Any:
        """The variables to solve for at each point, since it is linear in them."""

    @property
    def is_surely_linear(self) -> bool:
        """Whether it is so everywhere, and not just wherever it was tried."""

    # Maps θ of shape (n, k) to values of shape (n, m). Each row of the data may serve
    # several θ in turn.
    @property
    def predictions(self) -> Callable[..., Array]: ...

    # Given θ, their values and some variables, it returns derivatives of shape
    # (n, variables, m), or (variables, m) if they are the same at every θ.
    @property
    def derivatives(self) -> Callable[..., Array]: ...


class Stack(NamedTuple):
    """What descents fit. Each array has a row for each descent, or is one for all."""

    curve: Curve
    data: tuple[Any, ...]
    target: Array
    box: Box
    # Residuals below this are rounding error.
    floor: Array | float = 0.0

    def predictions(self, thetas: Array) -> Array:
        return self.curve.predictions(thetas, *self.data)

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        return self.curve.derivatives(thetas, values, variables, *self.data)

    def holding(self, thetas: Array, held: Array) -> "Stack":
        """Return the stack whose boxes keep the ``held`` variables of each θ."""
        lower, upper = (np.where(held, thetas, side) for side in self.box)
        return self._replace(box=(lower, upper))


class Descents:
    """The state of a batch, with a row for each descent.

    ``order`` is the order statistic behind an unweighted Cauchy loss, or 0 for squares.
    A descent ends at a step that changes the log-likelihood by under ``tol``.
    """

    def __init__(
        self,
        thetas: Array,
        stack: Stack,
        weights: Array | float = 1.0,
        *,
        tol: float,
        order: int = 0,
        damping: float = 0.0,
    ) -> None:
        count, self.stack, self.tol, self.order = len(thetas), stack, tol, order
        self.weights: Array = weights * np.ones((count, stack.target.shape[-1]))
        self.is_bounded = any(np.isfinite(side).any() for side in stack.box)
        self.linear = np.array(stack.curve.linear, dtype=int)
        self.is_curved = np.ones(thetas.shape[1], dtype=bool)
        self.is_curved[self.linear] = False
        self.dampings, self.going = np.full(count, damping), np.ones(count, dtype=bool)
        # Minus the log-likelihood after the last step, and what that step gained.
        self.losses, self.gains = np.full(count, np.inf), np.zeros(count)
        # Under a Cauchy loss the weights are not known before the first residuals.
        first = None if order else self.weights
        self.thetas, self.values, self.columns = self._visit(
            stack, thetas.copy(), first
        )
        # Those from which each descent took its last step.
        self.derivatives = np.empty(0)

    def run(self, iterations: int) -> "Descents":
        """Step until every descent has ended, or for this many iterations."""
        for _ in range(iterations):
            if not self.going.any():
                break
            self.step()
        return self

    def residuals(self) -> Array:
        return self.values - self.stack.target

    def refit(self, weights: Array) -> None:
        """Take one step of every descent, under new weights."""
        self.weights, self.going[:] = weights, True
        self.step()

    def step(self) -> None:
        """Try one step of each descent that is still going."""
        (live,) = self.going.nonzero()
        stack = self.stack if len(live) == len(self.going) else taken(self.stack, live)
        errors, damping = self.values[live] - stack.target, self.dampings[live]
        loss: _Cauchy | _Squares
        if self.order:
            loss = _Cauchy(errors, self.order, stack.floor)
        else:
            loss = _Squares(errors, self.weights[live], stack.floor)
        trials = self._trials(stack, live, errors, loss.weights, damping)
        thetas, values, columns = self._visit(stack, trials, loss.weights)
        gains, self.losses[live] = loss.compare(values - stack.target)
        is_better = gains > 0
        moved = live[is_better]
        self.thetas[moved], self.values[moved] = thetas[is_better], values[is_better]
        self.columns[moved] = columns[is_better]
        self.gains[live] = np.fmax(gains, 0.0)
        converged = (np.abs(gains) < self.tol) & (damping < CAUTIOUS)
        self.going[live] = ~converged & (damping < MOST_DAMPING)
        raised = np.where(damping > 0, damping * RAISE, FIRST_DAMPING)
        self.dampings[live] = np.where(is_better, damping / LOWER, raised)

    def _trials(
        self, stack: Stack, live: Array, errors: Array, weights: Array, damping: Array
    ) -> Array:
        """Return the point that each damped Gauss–Newton step leads to."""
        thetas, derivatives = self.thetas[live], self._derivatives(stack, live)
        gram = grams(derivatives.swapaxes(-1, -2), weights)
        gradient = matvec(derivatives, np.where(weights > 0, weights * errors, 0.0))
        if self.is_bounded:
            # A variable that is pushed against its bound drops out of the equations.
            lower, upper = stack.box
            free = np.where(gradient > 0, thetas > lower, thetas < upper)
            gram, gradient = gram * (free[:, None] & free[:, :, None]), gradient * free
        steps = solve_normal(gram, gradient, damping[:, None] * self.is_curved)
        return self._clip(thetas - steps, stack.box)

    def _derivatives(self, stack: Stack, live: Array) -> Array:
        (curved,), linear = self.is_curved.nonzero(), self.linear
        thetas, values = self.thetas[live], self.values[live]
        if not len(linear):
            derivatives = stack.derivatives(thetas, values, curved)
        else:
            derivatives = np.empty((*thetas.shape, values.shape[1]))
            derivatives[:, linear] = self.columns[live]
            if len(curved):
                derivatives[:, curved] = stack.derivatives(thetas, values, curved)
        if derivatives.ndim == 2 or len(live) == len(self.thetas):
            self.derivatives = derivatives
        else:
            self.derivatives[live] = derivatives
        return derivatives

    def _visit(
        self, stack: Stack, thetas: Array, weights: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return θ, its values, and its derivatives in the linear variables.

        Given weights, those variables are solved for first.
        """
        evaluate, linear = stack.predictions, self.linear
        if not len(linear):
            return thetas, evaluate(thetas), np.empty((len(thetas), 0))
        basis = basis_at(evaluate, stack.box, thetas, linear)
        if weights is not None:
            thetas[:, linear] = basis.variables(basis.solve(stack.target, weights))
            thetas = self._clip(thetas, stack.box)
        units = np.where(basis.units == 0, 1.0, basis.units)
        if not stack.curve.is_surely_linear:
            values = evaluate(thetas)
        else:
            values = basis.values((thetas[:, linear] - basis.origin) / units)
            if basis.is_undefined.any():
                values = np.where(basis.is_undefined, evaluate(thetas), values)
        return thetas, values, basis.columns / units[:, :, None]

    def _clip(self, thetas: Array, box: Box) -> Array:
        if not self.is_bounded:
            return thetas
        return np.minimum(np.maximum(thetas, box[0]), box[1])


@shared
def weighted_descents(
    thetas: Array, stack: Stack, weights: Array, *, iterations: int, tol: float
) -> tuple[Array, Array, Array]:
    """Return the θ reached, their residuals, and the derivatives of the last step."""
    fits = Descents(thetas, stack, weights, tol=tol).run(iterations)
    return fits.thetas, fits.residuals(), fits.derivatives


class _Squares:
    """Σ w r² for some descents, from their ``errors`` before a step."""

    def __init__(self, errors: Array, weights: Array, floor: Array | float) -> None:
        self.weights, self.floor = weights, floor
        self.before = self._total(errors)

    def _total(self, errors: Array) -> Array:
        terms = np.where(self.weights > 0, errors * errors + self.floor**2, 0.0)
        return np.einsum("ij,ij->i", self.weights, terms)

    def compare(self, errors: Array) -> tuple[Array, Array]:
        """Return the rise in log-likelihood at these errors, and the lesser nll."""
        before, after, half = self.before, self._total(errors), errors.shape[1] / 2
        ratios = np.where(before == after, 1.0, before / after)
        return half * np.log(ratios), half * np.log(np.fmin(before, after))


class _Cauchy:
    """The same for the Cauchy loss, whose scales an order statistic of |r| sets."""

    def __init__(self, errors: Array, order: int, floor: Array | float) -> None:
        sizes = magnitudes(errors)
        self.scales = WIDTH * np.maximum(order_statistic(sizes, order)[:, None], floor)
        self.weights = cauchy_weights(sizes, self.scales)
        self.before = cauchy_terms(sizes, self.scales).sum(axis=1)

    def compare(self, errors: Array) -> tuple[Array, Array]:
        after = cauchy_terms(np.abs(errors), self.scales).sum(axis=1)
        of_scale = errors.shape[1] * np.log(self.scales[:, 0])
        return self.before - after, np.fmin(self.before, after) + of_scale


def cauchy_weights(abs_residuals: Array, scales: Array | float) -> Array:
    """Return the weights with which least squares lowers the Cauchy loss."""
    ratios = abs_residuals / scales
    return np.where(ratios < WORST_MISS, 1 / (1 + ratios * ratios), 0.0)


def cauchy_terms(abs_residuals: Array, scales: Array) -> Array:
    """Return each row's Cauchy loss."""
    ratios = np.fmin(abs_residuals / scales, WORST_MISS)
    return np.log(1 + ratios * ratios)
