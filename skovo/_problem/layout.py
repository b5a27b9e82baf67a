"""Where the rows lie in X and y, before any fit: order, clusters and sentinels."""

from functools import cached_property

import numpy as np

from skovo._problem.leverage import central_rows, high_leverage_rows, split_rows
from skovo._utils.types import Array

# Blocks of outliers along a feature are looked for up to this many features.
MOST_FEATURES_TO_ORDER = 12
# A row is far out in a column at this many times the distance of all ordinary rows, or
# at this many times that of this fraction of the rows.
CLEAR_GAP, FAR_FACTOR, BULK = 3.0, 3.0, 0.8
# A cluster is far out at this many ranges of the other rows from their middle.
FAR_CLUSTER = 1.5
# In a geometric series no step in log x is longer than this many usual ones.
LONGEST_STEP = 4.0
# Its upper half is at least this many times as long as its lower half.
CROWDING = 1.5

# A sentinel is at least this many times the largest ordinary value.
LEAST_GAP = 100.0
# The gap must also be wider than the spread of this fraction of the values below it.
TOP_FRACTION = 0.25
# Such rows are a plateau if this fraction of them have a neighbour at their level.
PLATEAU = 2 / 3


class Layout:
    """Masks and orders of the rows, each worked out when it is first needed.

    ``features`` are the columns of X in any units, and ``majority`` is the number of
    rows that are taken to be good.
    """

    # Masks of the groups that X sets apart, and that may be bad as a whole.
    clusters: Array
    # The smaller of two clear clusters as the one row of a mask, or no row.
    splits: Array

    def __init__(self, features: Array, target: Array, majority: int) -> None:
        self.features, self.target, self.majority = features, target, majority

    @cached_property
    def is_sentinel(self) -> Array:
        """The mask of the rows whose x or y is of another magnitude than the rest."""
        return _huge_rows(np.column_stack([self.target, self.features]), self.majority)

    @cached_property
    def high_leverage(self) -> Array:
        """The rows of high leverage, where even a right fit may be unsure."""
        return _far_rows(self)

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
    def splits(self) -> Array:  # type: ignore[override]
        return split_rows(self.features, self.majority)

    @cached_property
    def clusters(self) -> Array:  # type: ignore[override]
        masks = [high_leverage_rows(self.matrix, central) for central in self.central]
        outlying = max(masks, key=np.count_nonzero)
        return np.array([outlying, *self.splits])


class CurveLayout(Layout):
    """The layout of a curve's rows, whose one feature is x if x is a vector."""

    clusters = splits = np.zeros((0, 0), dtype=bool)

    def __init__(self, features: Array, target: Array, majority: int, y: Array) -> None:
        super().__init__(features, target, majority)
        self.y = y

    @cached_property
    def is_sentinel(self) -> Array:
        """Those of any layout, but for the far side of a step in very little noise.

        Its rows lie side by side, and differ about as ordinary rows do. Codes for
        a missing value don't differ at all.
        """
        is_huge = _huge_rows(
            np.column_stack([self.target, self.features]), self.majority
        )
        if not (self.features.size and is_huge.any()):
            return is_huge
        (order,) = self.orderings
        is_pair = is_huge[order[1:]] & is_huge[order[:-1]]
        is_pair &= np.abs(np.diff(self.y[order])) <= CLEAR_GAP * np.ptp(
            self.y[~is_huge]
        )
        plateau = np.union1d(order[1:][is_pair], order[:-1][is_pair])
        if len(plateau) > PLATEAU * is_huge.sum() and np.ptp(self.y[plateau]):
            is_huge[plateau] = _huge_rows(self.features, self.majority)[plateau]
        return is_huge

    @cached_property
    def high_leverage(self) -> Array:
        if self.features.size and is_geometric(self.features[:, 0]):
            return np.zeros(len(self.target), dtype=bool)
        return _far_rows(self)


def _huge_rows(values: Array, majority: int) -> Array:
    deviations = np.abs(values - np.median(values, axis=0))
    limits = ordinary_limits(np.sort(deviations, axis=0), majority)
    is_huge = (deviations > limits).any(axis=1)
    return is_huge & (np.count_nonzero(~is_huge) >= majority)


def _far_rows(layout: Layout) -> Array:
    """Return the rows that are far out in one feature, alone or as a cluster."""
    deviations = np.abs(layout.features - np.median(layout.features, axis=0))
    ordered = np.sort(deviations, axis=0)
    limits = np.minimum(
        ordinary_limits(ordered, layout.majority, CLEAR_GAP),
        FAR_FACTOR * ordered[int(BULK * (len(ordered) - 1))],
    )
    # A dummy or a spline has one or two values on most rows, and no other is far.
    is_plain = np.count_nonzero(np.diff(ordered[: layout.majority], axis=0), axis=0) > 1
    is_far = (deviations > limits)[:, is_plain].any(axis=1)
    for cluster in layout.splits:
        # A large cluster widens the bulk itself.
        inside, rest = (
            layout.features[rows][:, is_plain] for rows in (cluster, ~cluster)
        )
        gaps = np.abs(np.median(inside, axis=0) - rest.mean(axis=0))
        is_far |= cluster & (gaps > FAR_CLUSTER * np.ptp(rest, axis=0)).any()
    return is_far & (np.count_nonzero(~is_far) >= layout.majority)


def is_geometric(x: Array) -> bool:
    """Say whether x is a series such as dilutions, whose top end is ordinary."""
    levels = np.unique(x)
    middle = (len(levels) - 1) / 2
    below = np.interp(middle, np.arange(len(levels)), levels) - levels[0]
    above = levels[-1] - levels[0] - below
    if not above > CROWDING * below > 0:
        return False
    # The series through the first, the middle and the last level starts here.
    steps = np.diff(np.log(levels - levels[0] + below * (below / (above - below))))
    return bool(steps.max() <= LONGEST_STEP * np.median(steps))


def ordinary_limits(ordered: Array, fewest: int, least_gap: float = LEAST_GAP) -> Array:
    """Return the largest ordinary magnitude in each column, which is sorted.

    At least ``fewest`` of a column are ordinary. The tail of a peak or of a decay has
    wide gaps too, but there the values below a gap are further apart still.
    """
    places = np.arange(fewest - 1, len(ordered) - 1)
    last, first = ordered[places], ordered[places + 1]
    zeros = np.count_nonzero(ordered == 0, axis=0)
    back = np.ceil(TOP_FRACTION * np.maximum(places[:, None] - zeros, 0)).astype(int)
    lower = np.take_along_axis(ordered, places[:, None] - back, axis=0)
    is_gap = (back > 0) & (first / last > np.maximum(last / lower, least_gap))
    # The large entries are the ordinary ones if they outnumber the small ones other
    # than 0, or if they vary while the small ones are all one value.
    is_gap &= places[:, None] + 1 - zeros >= len(ordered) - 1 - places[:, None]
    least = np.where(ordered > 0, ordered, np.inf).min(axis=0)
    is_gap &= (last > least) | (first == ordered[-1])
    limits = np.where(is_gap, last, np.inf).min(axis=0, initial=np.inf)
    return np.minimum(limits, ordered[-1])
