"""What a search returns."""

from typing import NamedTuple

from skovo._utils.types import Array


class Candidates(NamedTuple):
    """Robust fits, best first, and those from which the outlier test starts."""

    ranked: Array
    test_starts: Array
    # False if the rounds ran out while they still found better fits.
    converged: bool = True
