"""The distribution of whitened errors in several targets, by their length alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from skovo._utils.types import Array

# The degrees of freedom of Student's distributions on offer. Noise that is uneven is
# a mixture of sizes, and so looks like one of them.
DOFS = (12.0, 5.0, 2.5)
# Their scales, as fractions of the standard deviation of the rows.
SCALES = np.geomspace(0.35, 1.0, 12)
# The prior probability of Gaussian noise.
GAUSSIAN = 0.9


class Radial(NamedTuple):
    """Student's distribution in some dimensions, or with no ``dof`` the Gaussian."""

    dimensions: int
    dof: float = 0.0
    scale: float = 1.0

    def nlls(self, distances: Array) -> Array:
        """Return the negative log density of errors of these lengths."""
        size, dof, squares = self.dimensions, self.dof, (distances / self.scale) ** 2
        constant = size * np.log(2 * np.pi * self.scale**2) / 2
        if not dof:
            return constant + squares / 2
        constant += size * np.log(dof / 2) / 2 + gammaln(dof / 2)
        return (
            constant
            - gammaln((dof + size) / 2)
            + (dof + size) / 2 * np.log1p(squares / dof)
        )


def likeliest_radial(distances: Array, dimensions: int) -> tuple[Radial, float]:
    """Return the likeliest distribution, and what the choice adds to the nll."""
    offers = [Radial(dimensions, dof, scale) for dof in DOFS for scale in SCALES]
    priors = np.append(GAUSSIAN, np.full(len(offers), (1 - GAUSSIAN) / len(offers)))
    offers.insert(0, Radial(dimensions))
    nlls = np.array([one.nlls(distances).sum() for one in offers])
    logs = np.log(priors) + nlls[0] - nlls
    return offers[logs.argmax()], -float(logsumexp(logs))
