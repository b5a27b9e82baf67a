"""Decide which rows a picture marks, for training data and for any other."""

from typing import Any

import numpy as np

from skovo._inputs.data import fingerprint
from skovo._regressor import OVORegressor
from skovo._typing import Array

# Rows that the fit never saw are marked outside this interval: 1 in 1,000 clean ones.
NEW_ROW_CONFIDENCE = 0.999


def flag_rows(
    regressor: OVORegressor, X: Any, y: Array, residuals: Array, counted: Array
) -> tuple[Array, str]:
    """Return a flag for each ``counted`` row, and what the flags mean.

    ``residuals`` holds those rows only, scaled to the median weight.
    """
    if regressor._form.get("fingerprint") == fingerprint(y):
        return regressor.outlier_mask_[counted], "flagged"
    lower, upper = regressor.predict_interval(X, confidence=NEW_ROW_CONFIDENCE)
    reach = (upper - lower)[counted] / 2
    return np.abs(residuals) > reach, f"outside {NEW_ROW_CONFIDENCE:.1%} interval"
