"""Second-order finite differences that stay in the box and find their own step."""

import numpy as np

from skovo._numerics import EPS
from skovo._typing import Array, VectorFunction

# A column whose estimated relative error is above this is tried with another step.
WANTED_ERROR = 1e-8
# A retry that is worse than this has only found some distant effect of the variable.
USELESS_ERROR = 0.1
# Three retries of this factor span twelve orders of magnitude either way.
RETRIES = 3
LARGEST_RESCALING = 1e4


def difference_jacobian(
    evaluate: VectorFunction,
    x: Array,
    values: Array,
    box: tuple[Array, Array],
    rows: Array | slice = slice(None),
    precision: float = EPS,
) -> Array:
    """Return the (m, n) Jacobian at x, where the function has ``values``.

    ``evaluate`` maps a stack of points to a stack of values. Steps start relative
    to each variable. They grow where rounding hides the change and shrink where
    curvature spoils it, as judged on ``rows``. ``precision`` is the relative error of
    the function's values.
    """
    columns = np.zeros((len(x), len(values)))
    errors = np.full(len(x), np.inf)
    # Balances rounding against truncation when a variable's size is also its scale.
    share = precision ** (1 / 3)
    rounding = precision * np.abs(values[rows]).max()
    steps = share * np.where(x == 0, 1.0, np.abs(x))
    pending = np.flatnonzero(box[0] < box[1])
    for attempt in range(RETRIES + 1):
        if not len(pending):
            break
        slopes, error, factor = _probe(
            evaluate, x, values, box, rows, pending, steps, rounding
        )
        better = error < np.minimum(errors[pending], USELESS_ERROR)
        keep = better | (attempt == 0)
        columns[pending[keep]], errors[pending[keep]] = slopes[keep], error[keep]
        grown = steps[pending] * factor
        # A variable at 1e-30 may well be one of size 1 that has come close to zero.
        unseen = np.isinf(error) & (factor > 1)
        steps[pending] = np.where(unseen, np.maximum(grown, share), grown)
        worthwhile = (error > WANTED_ERROR) & (np.abs(np.log(factor)) > 1)
        pending = pending[worthwhile]
    return columns.T


def _probe(
    evaluate: VectorFunction,
    x: Array,
    values: Array,
    box: tuple[Array, Array],
    rows: Array | slice,
    variables: Array,
    steps: Array,
    value_error: float,
) -> tuple[Array, Array, Array]:
    """Return the slopes, their relative errors and the factors for better steps."""
    count = len(variables)
    nodes = _nodes(x[variables], steps[variables], box[0][variables], box[1][variables])
    points = np.tile(x, (2, count, 1))
    points[:, np.arange(count), variables] = nodes
    near, far = offsets = (nodes - x[variables])[:, :, None]
    changes = evaluate(points.reshape(2 * count, -1)).reshape(2, count, -1) - values
    first, second = changes / offsets
    slopes = (first * far - second * near) / (far - near)

    signal = np.abs(slopes[:, rows]).max(axis=1)
    noise = value_error / np.abs(near[:, 0])
    bend = np.abs(first[:, rows] - second[:, rows]).max(axis=1)
    rounding = noise / signal
    truncation = (np.maximum(bend - 4 * noise, 0.0) / signal) ** 2
    factor = np.cbrt(rounding / (2 * truncation))
    factor[signal == 0] = LARGEST_RESCALING
    factor = np.clip(factor, 1 / LARGEST_RESCALING, LARGEST_RESCALING)
    broken = ~np.isfinite(signal)
    if broken.any():
        # At the edge of the function's domain, one side may still be finite.
        one_sided = np.where(np.isfinite(first), first, second)
        slopes = np.where(np.isfinite(slopes), slopes, one_sided)
        factor[broken] = 1 / LARGEST_RESCALING
    error = rounding + truncation
    return slopes, np.where(np.isnan(error), np.inf, error), factor


def _nodes(x: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """Return two points a variable: either side of it, or both away from a bound."""
    steps = np.maximum(steps, 16 * EPS * np.abs(x))
    below, above = x - lower, upper - x
    central = np.minimum(below, above) >= steps
    inward = np.where(
        above >= below, np.minimum(steps, above / 2), -np.minimum(steps, below / 2)
    )
    offsets = np.where(central, [steps, -steps], [inward, 2 * inward])
    return np.clip(x + offsets, lower, upper)
