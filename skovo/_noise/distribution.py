"""The distribution of the noise: one family with skew and tail weight, and Poisson's.

The family is Johnson's (1949) S_U, in which asinh((z − location) / width) is Gaussian.
It tends to the Gaussian as the width grows. A small width gives heavy tails: on both
sides if the location is central, and otherwise a lognormal tail on one. Given location
and width, the Gaussian's mean and variance have a closed form.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import gammaln, ndtri, xlogy

from skovo._utils.linalg import matvec
from skovo._utils.lockstep import shared
from skovo._utils.numerics import nan_last
from skovo._utils.types import Array

# The members on offer. The location is the quantile that cuts off one of these
# fractions, and each has its widths, in robust standard deviations.
MEMBERS = {
    0.5: (8, 2, 1, 0.5),
    0.3: (1, 0.5, 0.2),
    0.12: (2, 1, 0.5, 0.2),
    0.02: (1, 0.5, 0.2, 0.05),
}
LOCATIONS, WIDTHS = np.unique(
    [(q, width) for p in MEMBERS for q in (p, 1 - p) for width in MEMBERS[p]], axis=0
).T
IS_SKEWED = LOCATIONS != 0.5
# The log prior odds against each. A skewed one also has the variance of its Gaussian.
PRIOR_LOG_ODDS = np.where(IS_SKEWED, 5.5, 0.7 * np.log(WIDTHS.max() / WIDTHS))
# Widths, in standard deviations, that give about Student's t with 8 and with 4 degrees
# of freedom, and the log prior odds against each.
MODERATE_WIDTHS, MODERATE_LOG_ODDS = np.array([1.8, 1.0]), np.array([2.0, 6.0])
# One tail is long if its last percentile is this many times as far out as the other's.
ONE_SIDED = 2.0
# A fit to counts can dip below zero. Its magnitude, at least this, is then the mean.
LEAST_MEAN = 0.01


class Johnson(NamedTuple):
    """location + width × sinh of a Gaussian; by default, the standard Gaussian."""

    location: float = 0.0
    width: float = 2.0**400
    mean: float = 0.0
    sd: float = 2.0**-400

    def at(self, scores: Array | float) -> Array:
        """Return the quantiles that correspond to those of the standard Gaussian."""
        return self.location + self.width * np.sinh(self.mean + self.sd * scores)

    def log_density(self, z: Array) -> Array:
        """Return it up to the Gaussian's constant."""
        u = (z - self.location) / self.width
        scores = (np.arcsinh(u) - self.mean) / self.sd
        return -(scores**2 + np.log1p(u * u)) / 2 - np.log(self.width * self.sd)

    def reach(self, t: Array | float, sds: Array, errors: Array) -> Array:
        """Return the quantile of a new row's error at the Gaussian score t.

        Its noise has these ``sds``, and its prediction these standard ``errors``. They
        add as Gaussians would that had the slope of the quantiles at t. So the error
        counts in full beside a sharp edge, and hardly in a long tail.
        """
        local = sds * (self.width * self.sd) * np.cosh(self.mean + self.sd * t)
        widening = errors * np.tan(np.arctan2(errors, local) / 2)
        return sds * self.at(t) + t * widening

    def scores(self, offsets: Array, sds: Array, errors: Array) -> Array:
        """Return the t at which rows `reach` these offsets."""
        if self == Johnson():
            return offsets / np.hypot(sds, errors)
        u = (offsets / sds - self.location) / self.width
        farthest = (np.arcsinh(u) - self.mean) / self.sd
        found = find_root(
            lambda t, offsets, *sizes: self.reach(t, *sizes) - offsets,
            (np.minimum(farthest, 0) - 1, np.maximum(farthest, 0) + 1),
            args=(offsets, sds, errors),
        )
        return np.where(found.success, found.x, farthest)

    @property
    def long_side(self) -> int:
        """1 if only the upper tail is long, −1 if only the lower, and otherwise 0."""
        below, above = np.diff(self.at(ndtri([0.01, 0.5, 0.99])))
        return int(above > ONE_SIDED * below) - int(below > ONE_SIDED * above)


def likeliest_members(z: Array, counts: Array, rounding: Array) -> tuple[Array, Array]:
    """Return the nll and the fields of the best member for each row of ``counts``.

    The sorted values ``z`` stand that many times, and have the variances ``rounding``
    from being rounded. An nll includes the prior.
    """
    below = counts.cumsum(axis=1) / counts.sum(axis=1, keepdims=True)
    quantiles = z[(below[:, None] < np.r_[0.16, 0.84, LOCATIONS][:, None]).sum(axis=2)]
    ends, locations = np.hsplit(quantiles, [2])
    widths = np.hypot(np.diff(ends) / 2, np.sqrt(rounding.min())) * WIDTHS
    offsets = z - locations[..., None]
    nlls, means, variances = _profiled(offsets, counts, widths, rounding, IS_SKEWED)
    nlls += PRIOR_LOG_ODDS + IS_SKEWED * variances
    best = np.arange(len(nlls)), nlls.argmin(axis=1)
    fields = locations, widths, means, np.sqrt(variances)
    return nlls[best], np.column_stack([field[best] for field in fields])


@shared
def tail_nlls(z: Array, counts: Array, rounding: Array) -> Array:
    """Return what allowing moderately heavy tails adds to the Gaussian nll; often 0.

    Heavier ones are not offered, since least squares needs their far rows trimmed.
    """
    z, total = np.where(counts > 0, z, 0.0), counts.sum(axis=1, keepdims=True)
    z = z - np.sum(counts * z, axis=1, keepdims=True) / total
    variances = np.sum(counts * (z * z + rounding), axis=1, keepdims=True) / total
    widths = np.sqrt(variances) * MODERATE_WIDTHS
    nlls = _profiled(z[:, None], counts, widths, rounding, False)[0]
    nlls += MODERATE_LOG_ODDS - total * np.log(2 * np.pi * np.e * variances) / 2
    return -np.logaddexp.reduce(-nan_last(nlls), axis=1, initial=0.0)


def poisson_nlls(y: Array, means: Array) -> Array:
    """Return minus the log of the probability of each count."""
    means = np.maximum(np.abs(means), LEAST_MEAN)
    return np.where(y < 0, np.inf, means - xlogy(y, means) + gammaln(np.abs(y) + 1))


def _profiled(
    offsets: Array,
    counts: Array,
    widths: Array,
    rounding: Array,
    has_mean: Array | bool,
) -> tuple[Array, Array, Array]:
    """Return minus the log-likelihood, and the Gaussian's mean and variance.

    The axes of the ``offsets`` from the location are samples, members and values.
    """
    total, u = counts.sum(axis=1, keepdims=True), offsets / widths[..., None]
    normals, stretch, fractions = np.arcsinh(u), 1 + u * u, counts / total
    means = matvec(normals, fractions) * has_mean
    variances = matvec((normals - means[..., None]) ** 2, fractions)
    variances += matvec(1 / stretch, fractions * rounding) / widths**2
    nlls = total * np.log(2 * np.pi * np.e * variances * widths**2)
    return nan_last(nlls + matvec(np.log(stretch), counts)) / 2, means, variances
