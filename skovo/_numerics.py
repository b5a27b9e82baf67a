"""Floating-point basics that every layer shares."""

import numpy as np

from skovo._typing import Array

EPS = float(np.finfo(float).eps)


def zero_non_finite(values: Array) -> Array:
    """Return the values with 0 in place of each NaN or infinity."""
    return np.where(np.isfinite(values), values, 0.0)
