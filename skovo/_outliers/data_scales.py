"""The sizes in the data against which every candidate set is measured."""

import numpy as np

from skovo._noise.ties import are_whole, clipping, rounding_step, tied_rows
from skovo._problem.problem import Problem
from skovo._utils.numerics import ROUNDING, magnitudes
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# Beyond this a value can't be squared, nor below its inverse.
LARGEST = 1e150
# The rounding of X moves a fitted value by no more than this fraction of the range.
MOST_ROUNDING = 1e-3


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
        # The rows of high leverage, and the ordinary ones that are not.
        self.has_high_leverage = problem.layout.high_leverage
        self.is_attached = ordinary & ~self.has_high_leverage
        # √w for each row, and for a typical one.
        self.roots = problem.roots
        self.usual_root = np.exp(np.log(self.roots).mean())

        y = problem.target / self.roots
        # An implicit model has no y to speak of, so its residuals set the span.
        plain = (self.errors / self.roots)[ordinary & np.isfinite(self.errors)]
        self.span = np.ptp(y[ordinary]) or np.abs(plain).max(initial=0.0) or 1.0
        # Residuals are capped here: at a sentinel in X the fit may be of any size, and
        # that row should be no less likely than any other outlier.
        self.farthest = self.roots * (2 * self.span + np.abs(y - np.median(y)))

        is_close = closest_rows(self.errors, problem.majority)
        closest = np.flatnonzero(is_close)
        misses = np.where(is_close, 0.0, np.abs(self.errors) / self.roots)
        step = rounding_step(problem.y[ordinary], misses[ordinary], problem.resolution)
        is_whole = problem.y_unit == 1 and are_whole(problem.y[ordinary])
        # Whole numbers in steps of 2 or more are rounded values, and not counts.
        self.is_whole = is_whole and step < 1.5
        step = max(step, is_whole)
        jacobian = jacobian.reshape(problem.n_rows, -1)
        largest = np.abs(problem.target[ordinary]).max()
        least = problem.noise_floor(guide, jacobian, closest)
        # A wild guide says nothing of how the data were rounded.
        least = min(least, MOST_ROUNDING * self.weighted_span)
        least += (ROUNDING + problem.resolution) * largest
        # The variance that rounding, of floats and of y, adds to each row.
        self.floors = np.clip(least, 1 / LARGEST, LARGEST) ** 2
        self.floors += (step * np.minimum(self.roots, self.usual_root)) ** 2 / 12
        # The rounding error of a typical row.
        self.rounding = float(np.sqrt(np.median(self.floors)))
        if (is_tied := tied_rows(problem.y)).any():
            # A mass of rows at one value is no sign of little noise.
            error = self._error_beside(problem, is_tied)
            self.floors = np.maximum(self.floors, is_tied * error**2)
        # That error with the allowance for ties.
        self.rounding_error = float(np.sqrt(np.median(self.floors)))
        self.clipping = clipping(problem.y)

    def _error_beside(self, problem: Problem, is_tied: Array) -> float:
        """Return the typical error of the rows that are not tied."""
        others = self.ordinary & ~is_tied
        usual = np.median(magnitudes(self.errors[others])) if others.any() else 0.0
        # Where nearly all of y is one value, that value is the signal.
        bulk = np.ptp(np.quantile(problem.y, [0.2, 0.8], method="nearest"))
        return float(min(usual, bulk * self.usual_root, LARGEST))

    @property
    def weighted_span(self) -> float:
        """The span in the units of the weighted residuals."""
        return self.span * self.usual_root
