"""The result of fitting every group of a table."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from skovo._inputs.groups import LongTable
from skovo._report.summary import import_pandas
from skovo._typing import Array

# The columns that each parameter gets, after its name.
SUFFIXES = ("", "_stderr", "_lower", "_upper")
FACTS = ("n_rows", "n_outliers", "scale", "notes", "error")


class GroupFits:
    """One fit for each label, as `fit_groups` returns it.

    Attributes
    ----------
    labels : list
        Every label, sorted.
    estimators : dict
        The fitted estimator of each label that could be fitted.
    errors : dict
        For each other label, the error as text.
    notes : dict
        For each fitted label, its ``notes_``. Any warning that those don't cover, such
        as a transformer's, is under the code ``"warning"``.
    outlier_mask : ndarray of bool, shape (n_samples,)
        A flag for each row given, in the order given.
    """

    def __init__(
        self, labels: list[Hashable], n_rows: int, label_names: list[Any]
    ) -> None:
        self.labels = labels
        self.estimators: dict[Hashable, Any] = {}
        self.errors: dict[Hashable, str] = {}
        self.notes: dict[Hashable, dict[str, str]] = {}
        self.outlier_mask = np.zeros(n_rows, dtype=bool)
        self._label_names = label_names
        # For each fitted label: the numbers of each parameter, and the first `FACTS`.
        self._rows: dict[Hashable, tuple[dict[str, list[float]], tuple[Any, ...]]] = {}

    def predict(self, X: Any, groups: Any) -> Array:
        """Evaluate each row's own curve.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        groups : array-like of shape (n_samples,), or DataFrame
            The label of each row.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions; NaN in a group that could not be fitted.
        """
        table = LongTable(X, None, groups)
        self._require_known(table.rows)
        predictions = np.full(table.n_rows, np.nan)
        for label in table.rows.keys() & self.estimators.keys():
            estimator = self.estimators[label]
            predictions[table.rows[label]] = estimator.predict(table.part(label).X)
        return predictions

    def to_frame(self) -> Any:
        """Return a table with a row for each label.

        Returns
        -------
        pandas.DataFrame
            For a parameter such as ``ec50``, the columns ``ec50``, ``ec50_stderr``, and
            ``ec50_lower`` and ``ec50_upper`` for its 95% interval. Then ``n_rows`` that
            were used, ``n_outliers`` among them, the noise as ``scale``, the codes of
            the ``notes`` joined by commas, and the ``error`` if there was one.
        """
        pd = import_pandas()
        names = dict.fromkeys(
            name for numbers, _ in self._rows.values() for name in numbers
        )
        rows = []
        for label in self.labels:
            numbers, facts = self._rows.get(label, ({}, (0, 0, np.nan)))
            cells = [x for name in names for x in numbers.get(name, [np.nan] * 4)]
            codes = ", ".join(self.notes.get(label, ()))
            rows.append([*cells, *facts, codes, self.errors.get(label)])
        columns = [name + suffix for name in names for suffix in SUFFIXES]
        # A parameter may itself be called `scale`.
        columns += [f"{fact}_" if fact in names else fact for fact in FACTS]
        if len(self._label_names) > 1:
            index = pd.MultiIndex.from_tuples(self.labels, names=self._label_names)
        else:
            index = pd.Index(
                self.labels, name=self._label_names[0], tupleize_cols=False
            )
        return pd.DataFrame(rows, index, columns)

    def __repr__(self) -> str:
        counts = Counter(code for notes in self.notes.values() for code in notes)
        notes = ", ".join(f"{code} {count:,}" for code, count in counts.most_common())
        return (
            f"<GroupFits: {len(self.estimators):,} fitted, {len(self.errors):,} "
            f"failed; notes: {notes or 'none'}>"
        )

    def _require_known(self, labels: Any) -> None:
        known = set(self.labels)
        if unknown := [label for label in labels if label not in known]:
            raise ValueError(
                f"The label {unknown[0]!r} was not among those fitted. Use one of "
                f"`labels`, such as {self.labels[0]!r}."
            )
