"""An exchange search for the least order value, after Stromberg (1993).

Let the cut-off h be just below the best |residual| known at order p. A better θ has p
rows with |r| ≤ h, and the set of such θ has a vertex at which k rows have |r| = h. A
*chain* holds k rows there, releases one, and slides along the line that the others
leave. Each row is inside the cut-off on one interval of that line, so one sort counts
the rows inside at all 2m vertices on it. The chain moves to a well-filled one, with
enough randomness to cross plateaus. Whenever p rows are inside, h is lowered.

For a curve the line follows the local Jacobian, and every record is checked against
the true residuals. All chains move together, in one batch.
"""

import numpy as np

from skovo._optimize.residuals import Residuals
from skovo._utils.linalg import invert, matvec
from skovo._utils.numerics import magnitudes
from skovo._utils.types import Array

# The cut-off lies this fraction below the record, so that a tie is no gain.
MARGIN = 1e-6
# A smaller fraction is gained within one basin, and the solver would gain it too.
CLEAR_GAIN = 0.01
# Random bonus on a vertex's count: a chain may give up one row, but never two.
RANDOM_BONUS = 1.5
# A move shorter than this fraction of h is standing still, which costs this many rows.
STANDSTILL, STANDSTILL_ROWS = 1e-3, 5.0
# A slope below this fraction of the released row's is rounding error.
FLAT = 1e-9
# A chain whose best vertex holds under this fraction of p rows starts again.
RESTART_FRACTION = 0.5

# The rate of a row that the line doesn't move: it is inside everywhere or nowhere.
STILL = 1e-150


def exchange(
    problem: Residuals,
    thetas: Array,
    orders: Array,
    steps: int,
    patience: int,
    rng: np.random.Generator,
) -> Array:
    """Return the best θ found for each order.

    ``thetas`` has shape (orders, chains, k) and holds the start of every chain. The
    search ends early after ``patience`` steps without a clear gain at any order.
    """
    chains = _Chains(problem, thetas, orders)
    marks, last_gain = chains.records.copy(), 0
    for step in range(steps):
        chains.settle()
        chains.tighten()
        if (chains.records < (1 - CLEAR_GAIN) * marks).any():
            marks, last_gain = chains.records.copy(), step
        if step - last_gain >= patience:
            break
        chains.slide(step % problem.n_free, rng)
    return chains.best


class _Chains:
    """The chains, and the record at each order.

    A chain has k slots. Slot s < m holds row s on the edge ``signs`` · h. Slot m + j
    holds θ_j where it is, which is how a chain starts and how it rests on a bound.
    """

    def __init__(self, problem: Residuals, thetas: Array, orders: Array) -> None:
        self.problem, self.orders = problem, orders
        self.starts = thetas.reshape(-1, problem.n_free)
        self.thetas = self.starts.copy()
        self.goal = np.repeat(np.arange(len(orders)), thetas.shape[1])
        self.each = np.arange(len(self.thetas))
        self.held = problem.n_rows + np.arange(problem.n_free)
        self.slots = np.tile(self.held, (len(self.thetas), 1))
        self.signs = np.zeros(self.slots.shape)
        self.best, self.records = thetas[:, 0].copy(), np.full(len(orders), np.inf)
        self._record(self.thetas, problem.residuals(self.thetas))

    def settle(self) -> None:
        """Take the Newton step that puts each chain's rows on the cut-off."""
        problem, each = self.problem, self.each[:, None]
        residuals, self.jacobian = problem.linearise(self.thetas)
        if self.jacobian.ndim == 3:
            # The last move followed the Jacobian, so only now are its residuals known.
            self._record(self.thetas, residuals)
        self.cutoff = self.records[self.goal, None] * (1 - MARGIN)
        on_row = self.slots < problem.n_rows
        rows = np.where(on_row, self.slots, 0)
        shape = (*residuals.shape, problem.n_free)
        derivatives = np.broadcast_to(self.jacobian, shape)[each, rows]
        if not on_row.all():
            variables = self.slots[~on_row] - problem.n_rows
            derivatives[~on_row] = np.eye(problem.n_free)[variables]
        self.inverse = invert(derivatives)
        gaps = np.where(on_row, self.signs * self.cutoff - residuals[each, rows], 0.0)
        moved = self.problem.clip(self.thetas + matvec(self.inverse, gaps))
        self.residuals = residuals + matvec(self.jacobian, moved - self.thetas)
        self.thetas = moved

    def tighten(self) -> None:
        """Lower the cut-off of each chain that has p rows inside, and note records."""
        orders = self.orders[self.goal]
        inside = np.abs(self.residuals) <= self.cutoff * (1 + MARGIN / 2)
        full = np.flatnonzero(np.count_nonzero(inside, axis=1) >= orders)
        if not len(full):
            return
        inward = -matvec(self.inverse[full], self.signs[full])
        jacobian = self.jacobian if self.jacobian.ndim == 2 else self.jacobian[full]
        rates = matvec(jacobian, inward)
        cutoff, residuals = self.cutoff[full], self.residuals[full]
        above = np.where(1 + rates > MARGIN, (cutoff - residuals) / (1 + rates), cutoff)
        below = np.where(1 - rates > MARGIN, (cutoff + residuals) / (1 - rates), cutoff)
        exits = np.where(inside[full], np.minimum(above, below), 0.0)
        narrowing = np.sort(exits, axis=1)[np.arange(len(full)), -orders[full]]
        thetas = self.problem.clip(self.thetas[full] + narrowing[:, None] * inward)
        self._record(thetas, self.problem.residuals(thetas))

    def slide(self, slot: int, rng: np.random.Generator) -> None:
        """Release one slot, and move each chain to a vertex on the line it opens."""
        count, each = self.problem.n_rows, self.each
        direction = self.inverse[:, :, slot]
        rates = matvec(self.jacobian, direction)
        speed = np.abs(rates)
        unit = np.where(self.slots[:, slot] < count, 1.0, speed.mean(axis=1))[:, None]
        # Rows held on the edge stay inside, whichever way they were rounded.
        centers = np.where(speed <= FLAT * unit, 1 - MARGIN, 1.0) * self.residuals
        stops = np.concatenate(
            intervals_inside(centers, rates, FLAT * unit, self.cutoff), axis=1
        )
        ranking = np.argsort(stops, axis=1)
        stops = stops[each[:, None], ranking]
        enters = ranking < count
        filled = np.cumsum(np.where(enters, 1, -1), axis=1)
        merit = filled + ~enters + RANDOM_BONUS * rng.random(stops.shape)
        distance = np.abs(stops) * unit
        merit -= STANDSTILL_ROWS * (distance < STANDSTILL * self.cutoff)
        merit[~(distance < self.cutoff / FLAT)] = -np.inf

        exits = self._exits(direction) if self.problem.is_bounded else None
        if exits is not None:
            merit[(stops < exits[0][:, :1]) | (stops > exits[0][:, 1:])] = -np.inf
        pick = merit.argmax(axis=1)
        length, best = stops[each, pick], merit[each, pick]
        rows = ranking[each, pick] % count
        signs = np.where(enters[each, pick], -1.0, 1.0) * np.sign(rates[each, rows])
        if exits is not None:
            for bound, variable in zip(exits[0].T, exits[1].T, strict=True):
                passed = np.count_nonzero(stops < bound[:, None], axis=1)
                at_bound = filled[each, passed - 1] + RANDOM_BONUS * rng.random(
                    len(each)
                )
                wins = np.isfinite(bound) & (at_bound > best)
                best[wins], length[wins] = at_bound[wins], bound[wins]
                rows[wins], signs[wins] = count + variable[wins], 0.0
        self.slots[:, slot], self.signs[:, slot] = rows, signs
        self.thetas = self.problem.clip(self.thetas + length[:, None] * direction)
        is_lost = ~(best > self.orders[self.goal] * RESTART_FRACTION)
        self._restart(is_lost | ~np.isfinite(self.thetas).all(axis=1))

    def _exits(self, direction: Array) -> tuple[Array, Array]:
        """Return where each line leaves the box, both ways, and by which variable."""
        box = np.stack([self.problem.lower, self.problem.upper])[:, None]
        crossings = (box - self.thetas) / direction
        still = np.abs(direction) <= FLAT * np.abs(self.inverse).max(axis=2)
        back = np.where(still, -np.inf, crossings.min(axis=0))
        ahead = np.where(still, np.inf, crossings.max(axis=0))
        lengths = np.column_stack([back.max(axis=1), ahead.min(axis=1)])
        return lengths, np.column_stack([back.argmax(axis=1), ahead.argmin(axis=1)])

    def _restart(self, lost: Array) -> None:
        if lost.any():
            self.thetas[lost] = self.starts[lost]
            self.slots[lost], self.signs[lost] = self.held, 0.0

    def _record(self, thetas: Array, residuals: Array) -> None:
        levels = np.sort(magnitudes(residuals), axis=1)[:, self.orders - 1]
        winners, lowest = levels.argmin(axis=0), levels.min(axis=0)
        better = lowest < self.records
        self.best[better] = thetas[winners[better]]
        self.records[better] = lowest[better]


def intervals_inside(
    residuals: Array, rates: Array, least_rates: Array, cutoff: Array | float
) -> tuple[Array, Array]:
    """Return the t at which each residual + t × rate enters and leaves the cut-off.

    A rate up to ``least_rates`` is rounding error.
    """
    slowness = -1 / np.where(np.abs(rates) <= least_rates, STILL, rates)
    middle, reach = residuals * slowness, cutoff * np.abs(slowness)
    return middle - reach, np.add(middle, reach, out=middle)
