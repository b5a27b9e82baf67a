"""One fit for each group of a long table."""

import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from skovo._arguments import require
from skovo._inputs import problems, settings, wrappers
from skovo._inputs.groups import LongTable, Part
from skovo._regressor import OVORegressor
from skovo._report.group_fits import GroupFits
from skovo._search.progress import Progress
from skovo._typing import Array

# A batch repays its journey to a worker, yet leaves no worker idle long at the end.
LARGEST_BATCH, BATCHES_PER_JOB = 16, 4
# The filters of `warnings` are shared by all threads.
_WARNINGS_LOCK = threading.RLock()


class Fitted(NamedTuple):
    """What a worker sends back about one group."""

    estimator: Any
    flags: Array
    notes: dict[str, str]
    has_warned: bool
    numbers: dict[str, list[float]]
    facts: tuple[int, int, float]


def fit_groups(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    groups: Any,
    *,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> GroupFits:
    """Fit a copy of the estimator to each group of rows, such as the curves of a plate.

    Each group's result is that of fitting it alone. A group that can't be fitted is
    recorded with its error, and the others go on.

    Parameters
    ----------
    estimator : OVORegressor
        The model and its settings, alone or in a Pipeline, a search or a
        TransformedTargetRegressor. It is not changed.
    X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
        The inputs, in any order of rows. A vector counts as one column.
    y : array-like of shape (n_samples,)
        The observations.
    groups : array-like of shape (n_samples,), or DataFrame
        The label of each row, of any type. Several columns give tuples. Rows whose
        label is missing form the group None.
    sample_weight : array-like of shape (n_samples,), optional
        Precisions, as in `OVORegressor.fit`.
    n_jobs : int, optional
        Jobs, through joblib. The result is the same for any number.
    verbose : int, default=0
        1 shows a progress bar.

    Returns
    -------
    GroupFits
        The estimators, errors and flags. Its ``to_frame()`` is the table of results.

    Warns
    -----
    UserWarning
        Once, with the counts, if any group failed or gave a warning.

    See Also
    --------
    skovo.plot.GroupsDisplay : A page of these fits.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor, fit_groups
    >>> dose = np.tile(np.geomspace(0.01, 100, 12), 2)
    >>> compound, km = np.repeat(["a", "b"], 12), np.repeat([0.5, 4.0], 12)
    >>> rate = dose / (km + dose) + np.random.default_rng(0).normal(0, 0.002, 24)
    >>> fits = fit_groups(OVORegressor("michaelis_menten"), dose, rate, compound)
    >>> fits.to_frame()["km"].round(1).to_dict()
    {'a': 0.5, 'b': 4.0}
    """
    settings.check_jobs(n_jobs, verbose)
    table = LongTable(X, y, groups, sample_weight)
    _check_before_any_fit(estimator, table)
    labels = list(table.rows)
    names = getattr(groups, "columns", [getattr(groups, "name", None)])
    fits, warned = GroupFits(labels, table.n_rows, list(names)), 0
    progress = Progress(verbose > 0)
    with progress.running(stages=0):
        progress.label = "groups"
        results = progress.count(_fit_all(estimator, table, n_jobs), len(labels))
        for result, label in zip(results, labels, strict=True):
            if isinstance(result, str):
                fits.errors[label] = result
                continue
            fits.estimators[label], fits.notes[label] = result.estimator, result.notes
            fits.outlier_mask[table.rows[label]] = result.flags
            fits._rows[label] = result.numbers, result.facts
            warned += result.has_warned
    if fits.errors or warned:
        warnings.warn(_tally(fits.errors, warned, len(labels)), stacklevel=2)
    return fits


def _check_before_any_fit(estimator: Any, table: LongTable) -> None:
    """Raise whatever would go wrong in every group."""
    regressor, _ = wrappers.innermost(estimator)
    remedy = (
        "an OVORegressor, alone or in a Pipeline, search or TransformedTargetRegressor"
    )
    require(isinstance(regressor, OVORegressor), "estimator", regressor, remedy)
    if not table.n_rows or table.whole.y is None:
        raise ValueError(
            "There are no rows to fit. Give X, y and a label for each row."
        )
    settings.check_trimming(regressor.n_outliers)
    settings.estimator_settings(regressor)
    X = table.whole.X if regressor is estimator else None
    problems.check_model(regressor, X, table.whole.y)


def _fit_all(
    estimator: Any, table: LongTable, n_jobs: int | None
) -> Iterator[Fitted | str]:
    labels, template = list(table.rows), clone(estimator)
    share = len(labels) // (BATCHES_PER_JOB * effective_n_jobs(n_jobs))
    size = int(np.clip(share, 1, LARGEST_BATCH))
    tasks = (
        delayed(_fit_batch)(
            template, [table.part(label) for label in labels[top : top + size]]
        )
        for top in range(0, len(labels), size)
    )
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # Some backends can only return everything at the end.
        parallel = Parallel(n_jobs)
    for batch in parallel(tasks):
        yield from batch


def _fit_batch(template: Any, parts: Iterable[Part]) -> list[Fitted | str]:
    results: list[Fitted | str] = []
    for part in parts:
        try:
            results.append(_fit_one(clone(template), part))
        except Exception as error:
            results.append(f"{type(error).__name__}: {error}")
    return results


def _fit_one(estimator: Any, part: Part) -> Fitted:
    _, weight_name = wrappers.innermost(estimator)
    weights = {} if part.weights is None else {weight_name: part.weights}
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(part.X, part.y, **weights)
        regressor = wrappers.unwrap(estimator, None).estimator
        summary = regressor.summary(feature_names=wrappers.column_names(estimator))
    notes = dict(regressor.notes_)
    others = dict.fromkeys(
        str(warning.message)
        for warning in caught
        if str(warning.message) not in notes.values()
        and not (warning.category is ConvergenceWarning and "not_converged" in notes)
    )
    if others:
        notes["warning"] = " ".join(others)
    names = (row[0] for row in summary.table)
    numbers = dict(zip(names, summary.numbers.tolist(), strict=True))
    facts = regressor._fitted().n_rows, regressor.n_outliers_, float(regressor.scale_)
    return Fitted(
        estimator, regressor.outlier_mask_, notes, bool(caught), numbers, facts
    )


def _tally(errors: dict[Hashable, str], warned: int, total: int) -> str:
    line = (
        f"Of {total:,} groups, {len(errors):,} could not be fitted and {warned:,} gave "
        "a warning: see `error` and `notes` in to_frame()."
    )
    for label, error in errors.items():
        return f"{line} The first error, for {label!r}: {error.splitlines()[0]}"
    return line
