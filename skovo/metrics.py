"""Scores that outliers in the test data can't spoil."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.validation import check_consistent_length, column_or_1d

from skovo._input.containers import mask_of, warn_if_reordered
from skovo._input.table import Argument, check_weights, complete_rows
from skovo._input.text import read_floats
from skovo._utils import warnings as _warnings
from skovo._utils.arguments import require
from skovo._utils.numerics import ROUNDING, magnitudes
from skovo._utils.numerics import quiet as _quiet
from skovo._utils.types import Array

__all__ = ["robust_r2_score"]

# Bisquare constants: the first withstands half of the rows being outliers, and the
# second makes the scale 95% as efficient as the standard deviation on Gaussian data.
_ROBUST_WIDTH = 1.5476
_EFFICIENT_WIDTH = 6.08


@_quiet
def robust_r2_score(
    y_true: ArrayLike, y_pred: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Return R² with the bisquare τ-scale in place of the standard deviation.

    The score is 1 − (τ(y_true − y_pred) / τ(y_true − median y_true))². Held-out data
    has outliers too, and the ordinary R² would favour a fit that leans towards them.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_targets)
        The observed values. Masked rows are left out. The scores of several targets
        are averaged.
    y_pred : array-like of the same shape
        The predictions. One that is not finite counts as a gross error.
    sample_weight : array-like of shape (n_samples,), optional
        Precisions: each deviation is multiplied by the root of its weight, and
        rows of weight 0 are left out.

    Returns
    -------
    float
        At most 1, and 0 for always predicting the median. If half or more of
        ``y_true`` is one value, its τ is 0. The ratio is then one of bisquare losses,
        at the scale of the other rows.

    Examples
    --------
    >>> from skovo.metrics import robust_r2_score
    >>> round(robust_r2_score([1, 2, 3, 4, 500], [1.1, 1.9, 3.1, 3.9, 5.0]), 2)
    0.99
    """
    warn_if_reordered(y_true=y_true, y_pred=y_pred, sample_weight=sample_weight)
    if (table := read_floats("y_true", y_true)).ndim == 2 and table.shape[1] > 1:
        others = read_floats("y_pred", y_pred)
        require(
            others.shape == table.shape, "y_pred.shape", others.shape, "that of y_true"
        )
        columns = (
            np.ma.array(one, mask=mask_of(given)).T
            for one, given in [(table, y_true), (others, y_pred)]
        )
        pairs = zip(*columns, strict=True)
        return float(
            np.mean(
                [robust_r2_score(*pair, sample_weight=sample_weight) for pair in pairs]
            )
        )
    observed = column_or_1d(table)
    predicted = column_or_1d(read_floats("y_pred", y_pred))
    check_consistent_length(observed, predicted)
    weights = check_weights(sample_weight, len(observed))
    roots = np.ones(len(observed)) if weights is None else np.sqrt(weights)
    remedy = "Drop or mask those rows, or give them weight 0."
    excused = (roots == 0) | np.ravel(mask_of(y_pred))
    argument = Argument("y_true", y_true, observed)
    counted = complete_rows([argument], excused=excused, remedy=remedy)[0] & ~excused
    observed, predicted, roots = observed[counted], predicted[counted], roots[counted]
    if len(observed) < 2:
        message = "The robust R² needs at least two rows, so the score is NaN."
        _warnings.warn(message, UndefinedMetricWarning)
        return float("nan")
    errors = magnitudes(roots * (observed - predicted))
    spread = magnitudes(roots * (observed - np.median(observed)))
    if (total := _m_scale(spread)) > 0:
        ratio = _tau(errors, _m_scale(errors)) / _tau(spread, total)
        return float(1 - np.square(ratio))
    if not spread.any():
        return float(_m_scale(errors) <= ROUNDING * np.median(roots * np.abs(observed)))
    # The rows that differ from the commonest value are signal, and set the scale.
    width = _EFFICIENT_WIDTH * _m_scale(spread[spread > 0])
    return 1 - _mean_loss(errors / width) / _mean_loss(spread / width)


def _tau(sizes: Array, scale: float) -> float:
    """Return the τ-scale of Yohai and Zamar (1988), up to a constant factor."""
    if not 0 < scale < np.inf:
        return scale
    return scale * np.sqrt(_mean_loss(sizes / scale / _EFFICIENT_WIDTH))


def _m_scale(sizes: Array) -> float:
    """Return the scale at which the bisquare loss has a mean of one half."""
    if np.mean(sizes > 0) <= 0.5:
        return 0.0
    if np.mean(np.isinf(sizes)) >= 0.5:
        return np.inf
    logs = np.log(sizes)

    def excess(log_scale: float) -> float:
        return _mean_loss(np.exp(logs - log_scale) / _ROBUST_WIDTH) - 0.5

    finite = logs[np.isfinite(logs)]
    # Every loss is 1 at the first end; at the second the finite ones are negligible.
    ends = (finite.min() - 1, finite.max() + 1 + np.log(len(sizes)))
    return float(np.exp(brentq(excess, *ends, xtol=1e-14)))


def _mean_loss(ratios: Array) -> float:
    squares = np.minimum(ratios, 1.0) ** 2
    return float(np.mean(squares * (3 - squares * (3 - squares))))
