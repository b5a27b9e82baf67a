"""Correlated noise: an error that replicates share, and autoregression along a column.

Rows with the same x form a level. An orthogonal map takes the errors to their contrasts
within levels, and to the cosine transform of each level's sum over √count. The latter
nearly diagonalises the covariance of a stationary series (Ahmed, Natarajan and Rao,
1974). So correlated noise becomes independent noise with one variance for the contrasts
and a spectrum for the cosines, which has Whittle's (1953) likelihood.

Beforehand, the spectrum is about that of a first-order autoregression plus white noise.
The estimate is the posterior mean of its logarithm.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import logsumexp

from skovo._problem.data import Columns
from skovo._problem.sampling import SHAPE_ROWS
from skovo._utils.linalg import blocks, column_lengths, row_squares
from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array

# Stands for all the columns together, whose levels have no order.
ALL_COLUMNS = -1
# Fewer levels can't show an autoregression.
FEWEST_LEVELS = 20
# The frequencies, and the lengths of memory on offer, have this many steps per octave.
PER_OCTAVE = 3
# The white part of a spectrum is its least value to one of these powers.
WHITE_POWERS = np.r_[np.linspace(0, 1, 6), np.full(4, np.inf)]
# The autoregression describes each band of frequencies as if from this many values.
BAND_DOF = 50.0
# The log prior odds against a shared error, and against an autoregression.
SHARED_LOG_ODDS, SERIAL_LOG_ODDS = 1.75, 0.75
# A column is screened in this many bins.
BINS = 1024


class Correlation(NamedTuple):
    """The variances of the transformed errors, over the mean square residual."""

    column: int
    # That of a contrast within a level.
    within: float
    # Those of the cosines at these frequencies, of which 1 is the highest possible.
    frequencies: tuple[float, ...]
    spectrum: tuple[float, ...]

    def transformed(self, columns: Columns, values: Array, power: float) -> Array:
        """Return Σ^power times a matrix of ``values``, up to an orthogonal map."""
        contrasts, cosines = _Levels(columns, self.column).split(values)
        spectrum = self._at(len(cosines))[:, None]
        return np.vstack([contrasts * self.within**power, cosines * spectrum**power])

    def log_determinant(self, columns: Columns) -> float:
        """Return log det Σ for these rows."""
        total = len(_Levels(columns, self.column).counts)
        within = (len(columns.rows) - total) * np.log(self.within)
        return float(within + np.log(self._at(total)).sum())

    def _at(self, total: int) -> Array:
        return np.interp(np.arange(total) / total, self.frequencies, self.spectrum)


class Estimate(NamedTuple):
    """A correlation, with its log posterior odds against independence."""

    correlation: Correlation
    log_odds: float
    # Satterthwaite's degrees of freedom for the sum of squares.
    dof: float


class _Levels:
    """The rows grouped by their value of one column, or of all."""

    def __init__(self, columns: Columns, column: int) -> None:
        x = _keys(columns, column)
        self.order = np.argsort(x)
        x = x[self.order]
        self.starts = np.flatnonzero(np.r_[True, x[1:] != x[:-1]])
        self.counts = np.diff(self.starts, append=len(x))

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the contrasts and the cosines of each column of ``values``."""
        values, counts = values[self.order], self.counts
        means = np.add.reduceat(values, self.starts) / counts[:, None]
        contrasts = (values - means.repeat(counts, axis=0))[counts.repeat(counts) > 1]
        return contrasts, dct(means * np.sqrt(counts)[:, None], axis=0, norm="ortho")


def _keys(columns: Columns, column: int) -> Array:
    return columns.keys() if column == ALL_COLUMNS else columns.column(column)


def generalised_rss(
    correlation: Correlation | None, columns: Columns, errors: Array, jacobian: Array
) -> float:
    """Return the least eᵀ Σ⁻¹ e near a least-squares fit, by one Gauss-Newton step."""
    if correlation is None or not np.isfinite(errors).all():
        return float(errors @ errors)
    both = np.column_stack([errors, zero_non_finite(jacobian)])
    errors, jacobian = np.hsplit(correlation.transformed(columns, both, -0.5), [1])
    jacobian = jacobian / column_lengths(jacobian)
    return float(
        np.sum(
            (errors - jacobian @ np.linalg.lstsq(jacobian, errors, rcond=None)[0]) ** 2
        )
    )


def smoothest_column(
    columns: Columns, values: Array, candidates: range
) -> tuple[int, float]:
    """Return the column along which ``values`` most plainly vary, and by how many σ.

    This is the adaptive Neyman statistic (Fan, 1996) of the sums in bins. It uses every
    row, and needs no sort.
    """
    z = zero_non_finite(values / np.sqrt(np.mean(values**2)))
    counts, sums = _binned(columns, z)
    if candidates[0] == ALL_COLUMNS:
        keys = Columns(columns.keys()[:, None], np.arange(len(z)))
        counts, sums = map(
            np.vstack, zip(_binned(keys, z), (counts, sums), strict=True)
        )
    scores = []
    for count, total in zip(counts, sums, strict=True):
        cosines = dct(total[count > 0] / np.sqrt(count[count > 0]), norm="ortho")
        lengths = np.arange(1, len(cosines))
        excess = np.cumsum(cosines[1:] ** 2 - 1) / np.sqrt(2 * lengths)
        scores.append(excess.max(initial=-np.inf))
    return candidates[np.argmax(scores)], max(scores)


def _binned(columns: Columns, values: Array) -> tuple[Array, Array]:
    """Return, for each column, the count and the sum of the values in each bin."""
    X, ordered = columns.X, np.sort(columns.X[columns.rows[:SHAPE_ROWS]], axis=0)
    low, high = ordered[[len(ordered) // BINS, -1 - len(ordered) // BINS]]
    # Reading X in its own order is several times quicker than gathering its columns.
    spread, size = np.full(len(X), np.nan), (BINS + 1) * X.shape[1]
    spread[columns.rows] = values
    counts, sums = np.zeros((2, size))
    for block in blocks(*X.shape):
        is_used = ~np.isnan(spread[block])
        places = (X[block].compress(is_used, axis=0) - low) / (high - low)
        bins = (np.fmin(np.fmax(places, 0), 1) * BINS).astype(np.intp)
        bins += np.arange(0, size, BINS + 1)
        counts += np.bincount(bins.ravel(), minlength=size)
        sums += np.bincount(bins.ravel(), spread[block][is_used].repeat(len(low)), size)
    return counts.reshape(-1, BINS + 1), sums.reshape(-1, BINS + 1)


def estimate_correlation(
    columns: Columns, column: int, errors: Array, basis: Array
) -> Estimate | None:
    """Estimate it from the ``errors`` of a fit whose hat matrix is basis × basisᵀ.

    As for a variance function, each value has 1 − leverage degrees of freedom.
    """
    levels = _Levels(columns, column)
    contrasts, cosines = levels.split(np.column_stack([errors, basis]))
    total = len(cosines)
    is_serial = total >= FEWEST_LEVELS and column != ALL_COLUMNS
    octaves = np.arange(0, np.log2(total), 1 / PER_OCTAVE) * is_serial
    starts = np.unique(np.r_[0, is_serial * 2**octaves].astype(int))
    spare = np.maximum(1 - row_squares(cosines[:, 1:]), 0.0)
    sums, dofs = np.add.reduceat([cosines[:, 0] ** 2, spare], starts, axis=1)
    frequencies = (starts + np.r_[starts[1:], total] - 1) / (2 * total)
    own_sum = np.sum(contrasts[:, 0] ** 2)
    own_dof = max(len(errors) - total - np.sum(contrasts[:, 1:] ** 2), 0.0)
    if dofs.sum() < 0.5 or not (is_serial or own_dof > 0.5):
        return None

    shapes, priors = np.ones((1, len(starts))), np.array([SHARED_LOG_ODDS])
    if is_serial:
        serial = _autoregressive_shapes(frequencies, total)
        shapes = np.vstack([shapes, serial])
        priors = np.r_[
            priors, np.full(len(serial), SERIAL_LOG_ODDS + np.log(len(serial)))
        ]
    priors[0] = priors[0] if own_dof > 0.5 else np.inf
    # The contrasts are the last band. The levels vary at least as much as they do.
    sums, dofs = np.r_[sums, own_sum], np.r_[dofs, own_dof]
    sums = np.maximum(sums * dofs.sum() / sums.sum(), 1e-12 * dofs)
    trust = BAND_DOF / (BAND_DOF + dofs * is_serial)
    squares, counts = trust * sums, trust * dofs
    between = (1 / shapes) @ squares[:-1] / counts[:-1].sum()
    ratios = np.fmax(between * counts[-1] / squares[-1] * (own_dof > 0.5), 1.0)
    shapes = np.column_stack([shapes * ratios[:, None], np.ones(len(shapes))])
    shapes *= ((1 / shapes) @ squares / counts.sum())[:, None]
    gains = counts.sum() * np.log(squares.sum() / counts.sum())
    gains = (gains - np.log(shapes) @ counts) / 2 - priors
    log_odds = logsumexp(gains)
    usual = np.exp(np.exp(gains - log_odds) @ np.log(shapes))
    variances = trust * (usual + sums / BAND_DOF * is_serial)
    correlation = Correlation(
        column,
        variances.item(-1),
        tuple(frequencies.tolist()),
        tuple(variances[:-1].tolist()),
    )
    dof = (dofs @ variances) ** 2 / (dofs @ variances**2)
    return Estimate(correlation, float(log_odds), float(dof))


def _autoregressive_shapes(frequencies: Array, total: int) -> Array:
    """Return spectra over their least values, with memories up to ``total`` levels."""
    memories = 2 ** np.arange(-1.5, np.log2(total) - 1, 1 / PER_OCTAVE)[:, None, None]
    red = 1 / (1 + (2 * memories * np.sin(np.pi / 2 * frequencies)) ** 2)
    least = 1 / (1 + 4 * memories**2)
    white = least ** WHITE_POWERS[:, None]
    return ((red + white) / (least + white)).reshape(-1, len(frequencies))
