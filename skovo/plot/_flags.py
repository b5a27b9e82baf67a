"""Decide which rows a picture marks, for training data and for any other."""

from copy import copy
from typing import Any

import numpy as np

from skovo._regressor import OVORegressor
from skovo._typing import Array

# Rows that the fit never saw are marked outside this interval: 1 in 1,000 clean ones.
NEW_ROW_CONFIDENCE = 0.999
# Order values of two different data sets all but never agree this closely.
SAME_RESIDUAL = 1e-6
# The rounding error of a residual relative to y, which is all that an exact fit leaves.
ROUNDING = 1e-12


def flag_rows(
    regressor: OVORegressor, X: Any, y: Array, residuals: Array, weights: Array
) -> tuple[Array, str]:
    """Return a flag for each row of non-zero weight, and what the flags mean.

    ``residuals`` holds those rows only, scaled to the median weight.
    """
    counted, sizes = weights > 0, np.abs(residuals)
    if len(regressor.outlier_mask_) == len(y):
        mask = regressor.outlier_mask_[counted]
        if _are_worst(mask, sizes):
            return mask, "flagged"
        # A fixed count flags by the order-value solution, which the refit moves.
        raw = copy(regressor)
        raw.params_ = regressor.raw_params_
        roots = np.sqrt(weights[counted])
        raw_sizes = np.abs(y - raw.predict(X))[counted] * roots
        rounding = ROUNDING * float(np.median(np.abs(y[counted]) * roots))
        if _are_worst(mask, raw_sizes) or (
            not mask.any() and _gives_order_value(regressor, raw_sizes, rounding)
        ):
            return mask, "flagged"
    lower, upper = regressor.predict_interval(X, confidence=NEW_ROW_CONFIDENCE)
    reach = (upper - lower)[counted] / 2
    return sizes > reach, f"outside {NEW_ROW_CONFIDENCE:.1%} interval"


def _are_worst(mask: Array, sizes: Array) -> bool:
    """Say whether the middle flagged row is fitted worse than every other row.

    That holds for the training data, and hardly ever for other or shuffled rows.
    """
    return bool(mask.any() and np.median(sizes[mask]) >= sizes[~mask].max(initial=0))


def _gives_order_value(regressor: OVORegressor, sizes: Array, rounding: float) -> bool:
    """Say whether these residuals reproduce the objective of the fit."""
    rank = regressor.order_ - 1
    if rank >= len(sizes):
        return False
    found, known = np.partition(sizes, rank)[rank], np.sqrt(2 * regressor.order_value_)
    return bool(abs(found - known) <= SAME_RESIDUAL * known + rounding)
