"""The result of fitting every group of a table."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

from skovo._input.groups import LongTable, plain_label
from skovo._input.parameters import distinct
from skovo._input.table import renumbered
from skovo._input.wrappers import unwrap
from skovo._result.contrasts import Side, contrast
from skovo._result.derivation import Estimate, bind
from skovo._result.packed import Estimators
from skovo._result.stored_formats import current_groups
from skovo._result.summary import import_pandas
from skovo._utils.arguments import check_confidence, require
from skovo._utils.numerics import quiet
from skovo._utils.types import Array

# The columns that each parameter gets, after its name.
SUFFIXES = ("", "_stderr", "_lower", "_upper")
FACTS = ("n_rows", "n_outliers", "scale", "notes", "error")
RESPONSES = ("response_pvalue", "response_qvalue")
# The notes of a curve that does no better than a flat line.
FLAT = ("no_response", "poor_fit")
NOT_FITTED: Any = [], np.empty((0, len(SUFFIXES))), (0, 0, np.nan), None
UNKNOWN = Estimate(*[np.nan] * len(Estimate._fields))


class GroupFits:
    """One fit for each label, as `fit_groups` returns it.

    Attributes
    ----------
    labels : list
        Every label, sorted; ordered categories keep their order.
    estimators : mapping
        The fitted estimator of each label that could be fitted. That of a named model
        is built anew each time that it is asked for.
    errors : dict
        For each other label, the error as text.
    notes : dict
        For each fitted label, its ``notes_``. Any other warning that Python would have
        shown, such as a transformer's, is under the code ``"warning"``.
    outlier_mask : ndarray of bool, shape (n_samples,)
        A flag for each row given, in the order given.
    shared : tuple of str
        The parameters that were fitted with one value for all groups.
    """

    def __init__(
        self, labels: list[Hashable], n_rows: int, label_names: list[Any]
    ) -> None:
        self.labels = labels
        self._estimators: dict[Hashable, Any] = {}
        self.errors: dict[Hashable, str] = {}
        self.notes: dict[Hashable, dict[str, str]] = {}
        self.outlier_mask = np.zeros(n_rows, dtype=bool)
        self.shared: tuple[str, ...] = ()
        self._is_pooled, self._label_names = False, label_names
        # For each part of a label, its ordered categories or None.
        self._categories: Sequence[list[Any] | None] = ()
        # For each fitted label: the names of the parameters, the four numbers of each,
        # the first `FACTS`, and any p-value of a response.
        self._rows: dict[Hashable, tuple[list[str], Array, tuple[Any, ...], Any]] = {}

    @property
    def estimators(self) -> Mapping[Hashable, Any]:
        """The fitted estimator of each label that could be fitted."""
        return Estimators(self._estimators)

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
            estimator, rows = self.estimators[label], table.rows[label]
            try:
                predictions[rows] = estimator.predict(table.part(label).X)
            except ValueError as error:
                error.args = (renumbered(str(error), rows),)
                raise
        return predictions

    @quiet
    def compare(
        self,
        parameter: str,
        reference: Hashable,
        *,
        kind: str = "ratio",
        confidence: float = 0.95,
    ) -> dict[Hashable, Estimate]:
        """Compare one parameter of each group with that of a reference group.

        An interval combines those of the two parameters, so it is skewed or open where
        they are. The ratio of a positive parameter, such as an EC50, is judged on a log
        scale, and any other by Fieller's method. Where a curve doesn't respond, only
        its heights can be compared, and other intervals are open.

        Parameters
        ----------
        parameter : str
            Its name, as in `to_frame`.
        reference : hashable
            The label of the reference group.
        kind : {"ratio", "difference"}, default="ratio"
            The parameter over the reference's, or less it.
        confidence : float, default=0.95
            The probability that each interval holds its true value.

        Returns
        -------
        dict of Estimate
            One for each other label; all NaN if it could not be fitted. Its p-value is
            against equal groups, and is not adjusted for their number.
        """
        holds = kind in ("ratio", "difference")
        require(holds, "kind", kind, "'ratio' or 'difference'")
        check_confidence(confidence)
        reference = plain_label(reference)
        self._require_known([reference])
        if reference in self.errors:
            raise ValueError(
                f"The reference {reference!r} could not be fitted, so choose another. "
                f"Its error was: {self.errors[reference]}"
            )
        names = [name for name in self._rows[reference][0] if name not in self.shared]
        remedy = f"a parameter that each group has for itself: one of {names}"
        require(parameter in names, "parameter", parameter, remedy)
        others = [label for label in self.labels if label != reference]
        found = dict.fromkeys(others, UNKNOWN)
        base = self._side(reference, parameter)
        how = bool(self.shared), self._is_pooled
        for label in others:
            if parameter in self._rows.get(label, [()])[0]:
                side = self._side(label, parameter)
                found[label] = contrast(side, base, kind, confidence, *how)
        return found

    def to_frame(
        self, *, derived: Mapping[str, Callable[..., float]] | None = None
    ) -> Any:
        """Return a table with a row for each label.

        Parameters
        ----------
        derived : dict, optional
            Further columns: for each name a function of the parameters, as for
            `OVORegressor.derive`. It is NaN in a group where it is undefined.

        Returns
        -------
        pandas.DataFrame
            For a parameter such as ``ec50``, the columns ``ec50``, ``ec50_stderr``, and
            ``ec50_lower`` and ``ec50_upper`` for its 95% interval; likewise for each
            derived quantity. Then ``n_rows`` that were used, ``n_outliers`` among them,
            the noise as ``scale``, the codes of the ``notes`` joined by commas, and the
            ``error`` if there was one. A built-in curve adds ``response_pvalue``,
            against a flat line, and ``response_qvalue``: of the groups at or below a
            q-value, at most that fraction are expected to be flat. A column that would
            take the name of a parameter gets an underscore, as in ``scale_``.
        """
        pd = import_pandas()
        names = dict.fromkeys(name for row in self._rows.values() for name in row[0])
        functions = _checked(derived, names)
        names |= dict.fromkeys(functions)
        rows = []
        for label in self.labels:
            own, table, facts, _ = self._rows.get(label, NOT_FITTED)
            numbers = dict(zip(own, table.tolist(), strict=True))
            if functions and label in self.estimators:
                numbers = numbers | _derived(self._regressor(label), functions)
            cells = [x for name in names for x in numbers.get(name, [np.nan] * 4)]
            codes = ", ".join(self.notes.get(label, ()))
            rows.append([*cells, *facts, codes, self.errors.get(label)])
        responses = self._responses()
        columns = [name + suffix for name in names for suffix in SUFFIXES]
        columns += [*FACTS, *responses]
        # A parameter keeps its name, even if that is `scale` or `price_lower`.
        own = range(0, len(names) * len(SUFFIXES), len(SUFFIXES))
        ranked = sorted(range(len(columns)), key=lambda j: j not in own)
        titles = np.array(distinct([columns[j] for j in ranked]))[np.argsort(ranked)]
        frame = pd.DataFrame(rows, self._index(pd)).assign(**responses)
        return frame.set_axis(titles.tolist(), axis=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current_groups(state))

    def __repr__(self) -> str:
        counts = Counter(code for notes in self.notes.values() for code in notes)
        notes = ", ".join(f"{code} {count:,}" for code, count in counts.most_common())
        return (
            f"<GroupFits: {len(self.estimators):,} fitted, {len(self.errors):,} "
            f"failed; notes: {notes or 'none'}>"
        )

    def _index(self, pd: Any) -> Any:
        names = self._label_names
        parts = zip(*self.labels, strict=True) if len(names) > 1 else [self.labels]
        levels = [
            pd.Index(list(part), name=name, tupleize_cols=False)
            if known is None
            else pd.CategoricalIndex(part, known, ordered=True, name=name)
            for part, name, known in zip_longest(parts, names, self._categories)
        ]
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]

    def _regressor(self, label: Hashable) -> Any:
        return unwrap(self.estimators[label], None).estimator

    def _side(self, label: Hashable, parameter: str) -> Side:
        (names, table, *_), result = self._rows[label], self._regressor(label)._fitted()
        place = names.index(parameter)
        side = Side(result, place, *table[place].tolist())
        is_flat = not self.notes[label].keys().isdisjoint(FLAT)
        return side.of_flat_curve() if is_flat else side

    def _responses(self) -> dict[str, Array]:
        """Return the p-values and Benjamini and Hochberg's q-values, if any has one."""
        found = {label: row[3] for label, row in self._rows.items()}
        if all(pvalue is None for pvalue in found.values()):
            return {}
        pvalues = np.array([found.get(label) for label in self.labels], dtype=float)
        qvalues, is_tested = pvalues.copy(), ~np.isnan(pvalues)
        qvalues[is_tested] = false_discovery_control(pvalues[is_tested])
        return dict(zip(RESPONSES, (pvalues, qvalues), strict=True))

    def _require_known(self, labels: Any) -> None:
        known = set(self.labels)
        if unknown := [label for label in labels if label not in known]:
            raise ValueError(
                f"The label {unknown[0]!r} was not among those fitted. Use one of "
                f"`labels`, such as {self.labels[0]!r}."
            )


def _checked(derived: Any, parameters: Iterable[str]) -> dict[str, Any]:
    """Return the derived columns, none of which may take the name of another."""
    derived = {} if derived is None else derived
    holds = isinstance(derived, Mapping) and all(isinstance(k, str) for k in derived)
    remedy = "a dict such as {'pec50': lambda ec50: -np.log10(ec50)}"
    require(holds, "derived", derived, remedy)
    taken = {*FACTS, *RESPONSES, *(k + end for k in parameters for end in SUFFIXES)}
    for name in derived:
        columns = {name + suffix for suffix in SUFFIXES}
        if columns & taken:
            raise ValueError(
                f"`derived` would repeat the column {min(columns & taken)!r}. Choose "
                f"another name than {name!r}."
            )
        taken |= columns
    return dict(derived)


def _derived(regressor: Any, functions: dict[str, Any]) -> dict[str, list[float]]:
    numbers = {}
    for name, function in functions.items():
        # A function that names no parameter is the user's mistake, not one group's.
        bind(function, regressor.param_names_)
        with suppress(ArithmeticError, ValueError):
            numbers[name] = list(regressor.derive(function)[: len(SUFFIXES)])
    return numbers
