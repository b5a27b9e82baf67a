"""The numbers that a line can use of any X, which may hold categories, text or gaps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import issparse
from sklearn.linear_model import orthogonal_mp

from skovo._input import containers
from skovo._problem.sampling import PATTERN_ROWS, canonical_order, thin
from skovo._utils.types import Array
from skovo._utils.warnings import recording

# A robust line is quick on this many columns, and needs this many rows for each.
MOST_COLUMNS, ROWS_PER_COLUMN = 50, 10
# Of a sparse matrix, the fullest columns are read.
MOST_SPARSE_COLUMNS = 1000
# The median y of a category with fewer rows could be that of its bad rows.
FEWEST_IN_CATEGORY = 10
# While columns are selected, y is winsorised at these quantiles.
WINSORISED = (0.15, 0.85)


def has_gaps(X: Any) -> Array:
    """Mark the rows with a missing entry."""
    if issparse(X):
        return np.isnan(X @ np.ones(X.shape[1]))
    gaps = [
        np.isnan(cells) if cells.dtype == float else cells == None  # noqa: E711
        for cells in _columns(X)
    ]
    return np.any(gaps, axis=0) | np.zeros(containers.n_rows(X), dtype=bool)


def features_of(X: Any, y: Array, counted: Array) -> Array:
    """Return standardised columns for every row, chosen to predict those counted."""
    rows = np.flatnonzero(counted)
    rows = thin(rows[canonical_order(y[rows], [])], PATTERN_ROWS)
    most = int(np.clip(len(rows) // ROWS_PER_COLUMN, 1, MOST_COLUMNS))
    if issparse(X):
        fullest = np.argsort(-np.bincount(X.indices, minlength=X.shape[1]))
        X = X[:, fullest[:MOST_SPARSE_COLUMNS]]
        X = X[:, _selected(_standardised(X[rows].toarray()), y[rows], most)].toarray()
    columns = [_as_numbers(cells, y, counted) for cells in _columns(X)]
    columns = columns or [np.zeros(len(y))]
    sample = _standardised(np.column_stack([cells[rows] for cells in columns]))
    chosen = _selected(sample, y[rows], most)
    return _standardised(np.column_stack([columns[j] for j in chosen]))


def _columns(X: Any) -> Iterator[Array]:
    """Yield each column as floats, or else as objects with None for a gap."""
    if (labels := containers.column_labels(X)) is not None:
        columns: Any = (containers.column_at(X, j) for j in range(len(labels)))
    else:
        table = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        columns = table.reshape(len(table), -1).T
    for column in map(np.asarray, columns):
        try:
            yield containers.as_floats(column.real)
        except (TypeError, ValueError):
            cells = (None if containers.is_missing(one) else one for one in column)
            yield np.fromiter(cells, object, len(column))


def _as_numbers(cells: Array, y: Array, counted: Array) -> Array:
    """Return numbers as they are, and for each category its median y."""
    if cells.dtype == float:
        return cells
    seen: dict[str, int] = {}
    codes = np.array([seen.setdefault(str(one), len(seen)) for one in cells])
    sizes = np.bincount(codes[counted], minlength=len(seen))
    medians = np.full(len(seen), np.nan)
    if len(common := np.flatnonzero(sizes >= FEWEST_IN_CATEGORY)):
        medians[common] = ndimage.median(y[counted], codes[counted], common)
    return medians[codes]


def _standardised(table: Array) -> Array:
    """Return columns about their medians, which fill the gaps, and of mean size 1."""
    known = np.ma.masked_invalid(table.astype(float))
    moves = (known - np.ma.median(known, axis=0)).filled(0.0)
    sizes = np.abs(moves).mean(axis=0)
    return moves / np.where(sizes > 0, sizes, 1.0)


def _selected(table: Array, y: Array, most: int) -> Array:
    """Return the places of up to ``most`` columns, by orthogonal matching pursuit."""
    if table.shape[1] <= most:
        return np.arange(table.shape[1])
    table, y = table - table.mean(axis=0), y.clip(*np.quantile(y, WINSORISED))
    lengths = np.linalg.norm(table, axis=0)
    table, y = table / np.where(lengths > 0, lengths, 1.0), y - y.mean()
    # It warns if fewer columns leave nothing to explain, which does no harm.
    with recording():
        weights = orthogonal_mp(table, y / (np.ptp(y) or 1.0), n_nonzero_coefs=most)
    return np.argsort(-np.abs(weights), kind="stable")[:most]
