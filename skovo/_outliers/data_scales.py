"""The sizes in the data against which every hypothesis is measured."""

import numpy as np

from skovo._numerics import ROUNDING, magnitudes
from skovo._problem.problem import STORED, Problem
from skovo._problem.ranks import closest_rows
from skovo._typing import Array

# Beyond this a value can't be squared, nor below its inverse.
LARGEST = 1e150
# Rounding can move a row this many steps from a fit to other rounded rows.
NEAR_STEPS = 3.0
# A step of rounding is believed if this many gaps between values are its multiples, to
# this share of it. Euclid's method looks for it in at most this many rounds.
FEWEST_GAPS, CLEAR_STEP, MOST_DIVISIONS = 3, 0.01, 8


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
        # The rows far out in X, and the ordinary ones that are not.
        self.is_remote = problem.layout.remote
        self.is_attached = ordinary & ~self.is_remote
        # √w for each row, and for a typical one.
        self.roots = np.ones(problem.n_rows) * problem.roots
        self.usual_root = np.exp(np.log(self.roots).mean())

        y = problem.target / self.roots
        # An implicit model has no y to speak of, so its residuals set the span.
        plain = (self.errors / self.roots)[ordinary & np.isfinite(self.errors)]
        self.span = np.ptp(y[ordinary]) or np.abs(plain).max(initial=0.0) or 1.0
        # Residuals are capped here: at a sentinel in X the fit may be of any size, and
        # that row should cost no more than any other outlier.
        self.farthest = self.roots * (2 * self.span + np.abs(y - np.median(y)))

        is_close = closest_rows(self.errors, problem.majority)
        closest = np.flatnonzero(is_close)
        misses = np.where(is_close, 0.0, np.abs(self.errors) / self.roots)
        step = rounding_step(problem.y[ordinary], misses[ordinary], problem.resolution)
        is_whole = problem.y_unit == 1 and _are_whole(problem.y[ordinary])
        # Whole numbers in steps of 2 or more are rounded values, and not counts.
        self.is_whole = is_whole and step < 1.5
        step = max(step, is_whole)
        jacobian = jacobian.reshape(problem.n_rows, -1)
        largest = np.abs(problem.target[ordinary]).max()
        least = problem.noise_floor(guide, jacobian, closest)
        least += (ROUNDING + problem.resolution) * largest
        # The variance that rounding, of floats and of y, adds to each row.
        self.floors = np.clip(least, 1 / LARGEST, LARGEST) ** 2
        self.floors += (step * np.minimum(self.roots, self.usual_root)) ** 2 / 12
        if problem.is_censored.any():
            self.floors = np.maximum(self.floors, self._censoring(problem) ** 2)
        # The rounding error of a typical row.
        self.grain = float(np.sqrt(np.median(self.floors)))

    def _censoring(self, problem: Problem) -> Array:
        """Return the error of each censored row: as large as that of the others."""
        others = self.ordinary & ~problem.is_censored
        usual = np.median(magnitudes(self.errors[others])) if others.any() else 0.0
        # Where nearly all of y is one value, that value is the signal.
        bulk = np.ptp(np.quantile(problem.y, [0.2, 0.8], method="nearest"))
        return problem.is_censored * min(usual, bulk * self.usual_root, LARGEST)

    @property
    def weighted_span(self) -> float:
        """The span in the units of the weighted residuals."""
        return self.span * self.usual_root


def rounding_step(y: Array, misses: Array, resolution: float) -> float:
    """Return the step to which y seems to have been rounded, or 0.

    ``misses`` are the distances from a fit, with 0 for its closest majority. Outliers
    need not keep to the step. Rows near the fit must: a line on evenly spaced x has
    equal steps too, without any rounding.
    """
    error = (STORED + 2 * resolution) * np.abs(y).max()
    values, counts = np.unique(y, return_counts=True)
    if 2 * counts[counts > 1].sum() > len(y) and np.count_nonzero(counts > 1) > 1:
        # Values that recur are plain evidence, however few they are.
        return _common_step(values[counts > 1], error, 1)
    step = _common_step(y[misses == 0], error)
    return step and _common_step(y[misses <= NEAR_STEPS * step], error)


def _common_step(values: Array, error: float, fewest: int = FEWEST_GAPS) -> float:
    """Return the largest step of which all gaps are multiples, by Euclid's method."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 2 * error]
    if len(gaps) < fewest:
        return 0.0
    step, doubt = gaps.min(), error
    for _ in range(MOST_DIVISIONS):
        multiples = np.round(gaps / step)
        left, doubts = np.abs(gaps - multiples * step), error + multiples * doubt
        if np.median(doubts) > CLEAR_STEP * step:
            break
        (off,) = np.nonzero(left > doubts)
        if not len(off):
            return float(step)
        least = off[left[off].argmin()]
        step, doubt = left[least], doubts[least]
    return 0.0


def _are_whole(y: Array) -> bool:
    """Say whether most of several distinct values could be counts."""
    values = np.unique(y)
    is_whole = np.abs(values - values.round()) <= ROUNDING * np.abs(values)
    return bool(
        np.ptp(values) > 0.5 and np.mean(is_whole & (np.abs(values) < 1e9)) > 0.5
    )
