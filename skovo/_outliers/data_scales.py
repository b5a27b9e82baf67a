"""The sizes in the data against which every hypothesis is measured."""

import numpy as np

from skovo._numerics import ROUNDING
from skovo._problem.problem import Problem
from skovo._problem.ranks import closest_rows
from skovo._typing import Array

# Beyond this a value can't be squared, nor below its inverse.
LARGEST = 1e150
# With this share of y at one value, a flat line through it would fit nearly a majority.
TIED_SHARE = 0.4


class DataScales:
    """The range of y and its rounding. ``guide`` is any robust fit to the problem."""

    def __init__(self, problem: Problem, guide: Array) -> None:
        residuals, jacobian = problem.linearise(guide[None])
        self.errors = residuals[0]
        ordinary = ~problem.layout.is_sentinel & (np.abs(problem.target) < LARGEST)
        if not ordinary.any():
            ordinary = ~problem.layout.is_sentinel
        # The rows whose x and y are of a usual magnitude.
        self.ordinary = ordinary
        # √w for each row, and for a typical one.
        ones = np.ones(problem.n_rows)
        self.roots = ones if problem.root_weights is None else problem.root_weights
        self.usual_root = np.exp(np.log(self.roots).mean())

        y = problem.target / self.roots
        # An implicit model has no y to speak of, so its residuals set the span.
        plain = (self.errors / self.roots)[ordinary & np.isfinite(self.errors)]
        self.span = np.ptp(y[ordinary]) or np.abs(plain).max(initial=0.0) or 1.0
        self.ends = (
            (y[ordinary].min(), y[ordinary].max()) if np.ptp(y) else (-np.inf, np.inf)
        )
        # A gap counts up to this size, so that a sentinel in X costs no more than one.
        self.farthest = self.roots * (2 * self.span + np.abs(y - np.median(y)))

        step = rounding_step(problem.y[ordinary])
        self.is_whole = step == 1
        step = max(step, _censoring_step(problem.y[ordinary]))
        closest = np.flatnonzero(closest_rows(self.errors, problem.majority))
        jacobian = jacobian.reshape(problem.n_rows, -1)
        least = problem.rounding_error(guide, jacobian, closest)
        largest = np.abs(problem.target[ordinary]).max()
        least += (ROUNDING + problem.resolution) * largest
        # The variance that rounding, of floats and of y, adds to each row.
        self.floors = (
            np.clip(least, 1 / LARGEST, LARGEST) ** 2 + (step * self.roots) ** 2 / 12
        )

    @property
    def weighted_span(self) -> float:
        """The span in the units of the weighted residuals."""
        return self.span * self.usual_root


def rounding_step(y: Array) -> float:
    """Return the step to which y seems to have been rounded, or 0."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        return 0.0
    step, tied = 0.0, values[counts > 1]
    units = 10.0 ** -np.arange(13)
    multiples = values / units[:, None]
    is_whole = (np.abs(multiples - multiples.round()) < 1e-6) & (abs(multiples) < 1e9)
    is_whole &= (multiples.round() != 0) | (values == 0)
    if (is_unit := is_whole.mean(axis=1) > 0.5).any():
        step = units[is_unit.argmax()]
    if len(tied) > 1 and 2 * counts[counts > 1].sum() > len(y):
        step = max(step, np.diff(tied).min())
    return float(step)


def _censoring_step(y: Array) -> float:
    """Return the spread of y if very many rows share one value, and otherwise 0.

    Such a value stands for everything near it, as a limit of detection does.
    """
    if np.unique(y, return_counts=True)[1].max() <= max(TIED_SHARE * len(y), 2):
        return 0.0
    return float(np.ptp(np.quantile(y, [0.2, 0.8], method="nearest")))
