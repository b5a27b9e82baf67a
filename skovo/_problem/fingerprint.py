"""Recognise the training data without keeping it."""

import zlib
from typing import Any

import numpy as np
from scipy.sparse import issparse

from skovo._problem.sampling import GOLDEN
from skovo._utils.numerics import ROUNDING
from skovo._utils.types import Array

# A transformer's `transform` may differ from its `fit_transform` by this fraction of
# the spread of a column, as that of a PCA in float32 does.
DRIFT = 1e-4


def checksum(y: Array) -> tuple[int, int]:
    """Return what tells one y from any other: its length and a checksum."""
    values = np.ascontiguousarray(y, dtype="<f8")
    return values.size, zlib.crc32(values.data)


def column_sums(X: Any) -> Array:
    """Sum each column with irregular weights, so that the order of the rows counts."""
    turns = np.arange(1.0, X.shape[0] + 1) ** 2 * GOLDEN
    return np.ravel(X.T @ (turns - np.floor(turns)))


def has_sums(X: Any, sums: Array) -> bool:
    """Say whether these are the `column_sums` of X, but for rounding."""
    spreads = abs(X).max(axis=0).toarray().ravel() if issparse(X) else X.std(axis=0)
    slack = (DRIFT * spreads + ROUNDING * np.abs(sums)) * np.sqrt(X.shape[0])
    return not np.any(np.abs(column_sums(X) - sums) > slack)
