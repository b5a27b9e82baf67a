"""Where the rows lie in X and y, before any fit: order, clusters and sentinels."""

from functools import cached_property

import numpy as np

from skovo._problem.leverage import central_rows, remote_rows
from skovo._problem.ranks import order_statistic
from skovo._problem.sentinels import ordinary_limits
from skovo._problem.split import split_rows
from skovo._typing import Array

# Blocks of outliers along a feature are looked for up to this many features.
MOST_FEATURES_TO_ORDER = 12
# In a geometric series no step in log x is longer than this many usual ones.
LONGEST_STEP = 4.0
# Its upper half is at least this many times as long as its lower half.
CROWDING = 1.5


class Layout:
    """Masks and orders of the rows, each worked out when it is first needed.

    ``features`` are the columns of X in any units, and ``majority`` is the number of
    rows that are taken to be good.
    """

    # Masks of the groups that X sets apart, and that may be bad as a whole.
    clusters: Array
    # The mask of the rows far out in X, where even a right fit may be unsure.
    remote: Array

    def __init__(self, features: Array, target: Array, majority: int) -> None:
        self.features, self.target, self.majority = features, target, majority

    @cached_property
    def is_sentinel(self) -> Array:
        """The mask of the rows whose x or y is of another magnitude than the rest."""
        values = np.column_stack([self.target, self.features])
        deviations = np.abs(values - np.median(values, axis=0))
        limits = ordinary_limits(np.sort(deviations, axis=0), self.majority)
        is_huge = (deviations > limits).any(axis=1)
        return is_huge & (np.count_nonzero(~is_huge) >= self.majority)

    @cached_property
    def orderings(self) -> Array:
        """The rows in order of each feature, if there are few features."""
        features = self.features
        if features.shape[1] > MOST_FEATURES_TO_ORDER:
            features = features[:, :0]
        return np.argsort(features.T, axis=1, kind="stable")


class LinearLayout(Layout):
    """The layout of the rows of a design ``matrix``."""

    def __init__(
        self, matrix: Array, features: Array, target: Array, majority: int
    ) -> None:
        super().__init__(features, target, majority)
        self.matrix = matrix

    @cached_property
    def central(self) -> Array:
        """Masks of the majority nearest the centre of X, from two starts."""
        matrix = self.matrix
        views = (self.features, matrix - np.median(matrix, axis=0))
        return np.array([central_rows(matrix, view, self.majority) for view in views])

    @cached_property
    def clusters(self) -> Array:  # type: ignore[override]
        masks = [remote_rows(self.matrix, central) for central in self.central]
        outlying = max(masks, key=np.count_nonzero)
        return np.array([outlying, *split_rows(self.features, self.majority)])

    @cached_property
    def remote(self) -> Array:  # type: ignore[override]
        return np.asarray(self.clusters.any(axis=0))


class CurveLayout(Layout):
    """The layout of a curve's rows, whose one feature is x if x is a vector."""

    clusters = np.zeros((0, 0), dtype=bool)

    @cached_property
    def remote(self) -> Array:  # type: ignore[override]
        x = self.features.ravel()
        if not len(x) or is_geometric(x):
            return np.zeros(len(self.target), dtype=bool)
        offsets = x - np.median(x)
        reach = order_statistic(np.abs(offsets), self.majority) or 1.0
        line = np.column_stack(
            [np.ones(len(x)), np.clip(offsets / reach, -1e100, 1e100)]
        )
        return remote_rows(line, np.abs(offsets) <= reach)


def is_geometric(x: Array) -> bool:
    """Say whether x is a series such as dilutions, whose top end is not remote."""
    levels = np.unique(x)
    middle = (len(levels) - 1) / 2
    below = np.interp(middle, np.arange(len(levels)), levels) - levels[0]
    above = levels[-1] - levels[0] - below
    if not above > CROWDING * below > 0:
        return False
    # The series through the first, the middle and the last level starts here.
    steps = np.diff(np.log(levels - levels[0] + below * (below / (above - below))))
    return bool(steps.max() <= LONGEST_STEP * np.median(steps))
