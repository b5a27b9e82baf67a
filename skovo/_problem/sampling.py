"""The order in which a problem holds its rows, and samples of them.

The rows are sorted by their values and then shuffled in a fixed way. So the order in
which they came is forgotten, as are the origins and units of the columns, and the first
rows of any set are a fair sample of it.
"""

from collections.abc import Iterable
from itertools import chain
from math import gcd

import numpy as np

from skovo._utils.types import Array

# How many rows `thin` must keep to show: the size of a typical row; a pattern among the
# residuals; the range, spacing and shape of the data; and a narrow feature or a tail.
SIZING_ROWS, PATTERN_ROWS, SHAPE_ROWS, DETAIL_ROWS = 300, 2000, 5000, 20_000
# A sample with fewer rows of some kind may misjudge that kind.
RARE_ROWS = 40
GOLDEN = (np.sqrt(5) - 1) / 2
# The first rows are shuffled among themselves too, so that no sample has a pattern.
SHUFFLED_ROWS = 8192
# y leans to one side if its mean is this fraction of its range from the middle.
LEAN = 1e-6
# Up to this many bits of a sort key go to earlier columns, and the rest to a float.
FEW_BITS = 20


def thin(rows: Array, count: int) -> Array:
    """Return a sample of at most ``count`` rows, from rows in a problem's order."""
    return rows[:count]


def canonical_order(y: Array, columns: Iterable[Array]) -> Array:
    """Return an order of the rows that depends on their values alone.

    The ``columns`` break ties in y, and are read only while ties remain.
    """
    total, (low, high) = len(y), (y.min() / 2, y.max() / 2)
    # Sorting towards the longer tail makes the sign of y a mere unit too.
    is_reversed = y.mean() - (low + high) > LEAN * (high - low)
    ranked = lexical_order(chain([-y if is_reversed else y], columns), total)
    # A stride near the golden section spreads any first rows evenly over the ranks.
    stride = next(
        n for n in range(int(GOLDEN * total), total + 2) if gcd(n, total) == 1
    )
    places = np.arange(total) * stride
    places -= places // total * total
    np.random.default_rng(0).shuffle(places[:SHUFFLED_ROWS])
    return ranked.take(places)


def lexical_order(columns: Iterable[Array], total: int) -> Array:
    """Return the order of the rows by the first column, then by the next, and so on.

    `np.lexsort` would sort every row by every column. This sorts only the rows still
    tied, by integers that pack their group and as many bits of their value as fit.
    """
    order = places = np.arange(total)
    # The rows that are still tied, which stand at `places` in the order.
    rows, groups = None, np.zeros(1, np.uint64)
    # The last, constant column sorts by any group that is still waiting.
    for column in chain(columns, [None]):
        if column is None:
            values = np.zeros(len(places), np.uint64)
        else:
            values = _as_integers(column if rows is None else column[rows])
        for _ in range(64):
            taken, width = int(groups.max()).bit_length(), _compact(values)
            if column is not None and taken + width <= FEW_BITS:
                # A column of few values, such as counts, shares the sort of the next.
                groups = (groups << np.uint64(width)) | values
                break
            room = 64 - len(values).bit_length() - taken
            later_bits = max(width - room, 0)
            keys = values >> np.uint64(later_bits)
            keys |= groups << np.uint64(room)
            ranking, is_new = _ranked(keys)
            if rows is None:
                order = rows = ranking
            else:
                order[places] = rows = rows.take(ranking)
            (tied,) = np.nonzero(~(is_new[1:] & is_new[:-1]))
            if not len(tied):
                return order
            rows, places = rows.take(tied), places.take(tied)
            groups = np.cumsum(is_new.take(tied), dtype=np.uint64)
            if not later_bits:
                break
            values = values[ranking[tied]] & np.uint64(2**later_bits - 1)
    return order


def _compact(values: Array) -> int:
    """Drop, in place, the bits that don't tell these integers apart; count the rest."""
    values -= values.min()
    used = int(np.bitwise_or.reduce(values))
    if (idle := (used & -used).bit_length() - 1) > 0:
        values >>= np.uint64(idle)
    return used.bit_length() - max(idle, 0)


def _ranked(keys: Array) -> tuple[Array, Array]:
    """Return the stable order of some keys, and where a new key begins in it.

    Sorting them with their places in their spare bits is thrice as quick as `argsort`.
    """
    place_bits = len(keys).bit_length()
    keys <<= np.uint64(place_bits)
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    ranking = (keys & np.uint64(2**place_bits - 1)).view(np.int64)
    keys >>= np.uint64(place_bits)
    return ranking, np.concatenate([[True], keys[1:] != keys[:-1], [True]])


def _as_integers(values: Array) -> Array:
    """Return unsigned integers in the same order as these floats."""
    bits = values.copy().view(np.int64)
    signs = bits >> 63
    bits &= np.int64(2**63 - 1)
    # Negating those of negative floats keeps the trailing zeros of whole numbers.
    bits ^= signs
    bits -= signs
    bits ^= np.int64(-(2**63))
    return bits.view(np.uint64)
