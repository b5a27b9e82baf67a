"""The model of the noise."""

from typing import NamedTuple

import numpy as np

from skovo._noise.distribution import Johnson
from skovo._noise.tails import tails_of
from skovo._noise.ties import open_side, tied_rows
from skovo._noise.variance import Constant, VarianceFunction
from skovo._typing import Array

# A mass of rows pulls the mean if they lie this many standard deviations from the fit.
PULL = 0.15


class NoiseModel(NamedTuple):
    """The noise of the good rows.

    Such a row's √w (y − fit) is scale × √variance × a draw from the distribution.
    """

    variance: VarianceFunction = Constant()
    scale: float = 1.0
    # The standard deviation that rounding gives a typical row.
    rounding: float = 0.0
    distribution: Johnson = Johnson()
    # Whether many rows lie on a floor or a ceiling that the fit stays clear of.
    has_mass: bool = False

    @property
    def is_even(self) -> bool:
        return isinstance(self.variance, Constant)

    @property
    def is_skewed(self) -> bool:
        return self.has_mass or bool(self.distribution.long_side)

    def with_distribution_of(self, errors: Array, y: Array) -> "NoiseModel":
        """Return the model for good rows with these √(w / variance) (y − fit)."""
        scale = float(np.sqrt(np.mean(errors**2)))
        z, is_tied = errors / scale, tied_rows(y)
        tails = tails_of(z, np.median(z), max(self.rounding / scale, 1e-9), 0)
        side = open_side(y, is_tied)
        has_mass = bool(side and side * z[is_tied].mean() < -PULL)
        return self._replace(
            scale=scale, distribution=tails.distribution, has_mass=has_mass
        )
