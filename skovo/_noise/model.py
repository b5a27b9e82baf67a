"""The model of the noise."""

from typing import NamedTuple

import numpy as np

from skovo._noise.correlation import Correlation
from skovo._noise.distribution import Johnson
from skovo._noise.tails import tails_of
from skovo._noise.ties import tied_rows, untied_side
from skovo._noise.variance import Constant, VarianceFunction, variances
from skovo._problem.problem import Problem
from skovo._utils.types import Array

# A mass of rows pulls the mean if they lie this many standard deviations from the fit.
PULL = 0.15
# Another distribution replaces the Gaussian at this gain in log-likelihood.
CLEAR_GAIN = 3.0


class NoiseModel(NamedTuple):
    """The noise of the good rows.

    Such a row's √w (y − fit) is scale × √(variance / typical) × a draw from the
    distribution.
    """

    variance: VarianceFunction = Constant()
    scale: float = 1.0
    # The standard deviation that rounding gives a typical row.
    rounding: float = 0.0
    distribution: Johnson = Johnson()
    # Whether many rows lie on a floor or a ceiling that the fit stays clear of.
    has_mass: bool = False
    correlation: Correlation | None = None
    # The variance function at a typical row.
    typical: float = 1.0
    # The degrees of freedom behind the scale.
    dof: int = 0

    @property
    def is_even(self) -> bool:
        return isinstance(self.variance, Constant)

    @property
    def is_plain(self) -> bool:
        """Whether it is even and independent."""
        return self.is_even and self.correlation is None

    @property
    def is_skewed(self) -> bool:
        return self.has_mass or bool(self.distribution.long_side)

    def relative_sds(self, problem: Problem, theta: Array) -> Array:
        """Return the standard deviation of each row at θ, over a typical one's."""
        if self.is_even:
            return np.ones(problem.n_rows)
        return np.sqrt(variances(problem, theta, self.variance) / self.typical)

    def with_distribution_of(
        self, errors: Array, y: Array, efficiency: float
    ) -> "NoiseModel":
        """Return the model for good rows with these √(w / variance) (y − fit).

        Each counts as ``efficiency`` independent rows.
        """
        if not (size := float(np.sqrt(np.mean(errors**2)))):
            return self
        z, is_tied = errors / size, tied_rows(y)
        found = tails_of(z, np.median(z), max(self.rounding / size, 1e-9), 0)
        gain = np.sum(found.distribution.log_density(z) - Johnson().log_density(z))
        side = untied_side(y, is_tied)
        return self._replace(
            distribution=found.distribution
            if gain * efficiency > CLEAR_GAIN
            else Johnson(),
            has_mass=bool(side and side * z[is_tied].mean() < -PULL),
        )
