"""One fit for each group of a long table."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skovo._fit.shared import fit_shared
from skovo._fit.stages import Solution
from skovo._input import settings, sharing, wrappers
from skovo._input.estimator import check_model, read_fit
from skovo._input.groups import LongTable, Part
from skovo._input.table import renumbered
from skovo._input.targets import refuse_targets
from skovo._input.text import read_floats
from skovo._problem.data import Data
from skovo._problem.predictors import BuiltInCurve, Predictor
from skovo._regressor import OVORegressor, require_regressor
from skovo._result.group_fits import GroupFits
from skovo._result.intervals import intervals_of
from skovo._result.notes import ALWAYS_WARNED
from skovo._result.packed import packed
from skovo._result.summary import CONFIDENCE
from skovo._utils.lockstep import in_lockstep
from skovo._utils.numerics import quiet
from skovo._utils.parallel import Workers, in_batches
from skovo._utils.types import Array
from skovo._utils.warnings import recording, warn

# The notes of a joint fit that count as a warning.
WARNED = (*ALWAYS_WARNED, "not_converged")
# The rows of all the groups in lockstep. On more, arithmetic outweighs the calls.
LOCKSTEP_ROWS = 4096


class Fitted(NamedTuple):
    """What a worker sends back about one group."""

    estimator: Any
    flags: Array
    notes: dict[str, str]
    has_warned: bool
    names: list[str]
    # For each parameter its value and error, and the ends of its interval once known.
    estimates: Array
    facts: tuple[int, int, float]
    response_pvalue: float | None
    ends: Array | None = None


def fit_groups(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    groups: Any,
    *,
    shared: Iterable[str] = (),
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> GroupFits:
    """Fit a copy of the estimator to each group of rows, such as the curves of a plate.

    Each group's result is that of fitting it alone, unless parameters are ``shared``. A
    group that can't be fitted is recorded with its error, and the others go on.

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
        The label of each row, of any type. A table, a list of columns or a MultiIndex
        gives tuples. A label, or a part of one, that is missing becomes None.
    shared : list of str, default=()
        The parameters that take one value in all groups. It is then one fit, of up to
        500 parameters: a count or a fraction of outliers applies to the whole table,
        and each group has its own level of noise unless ``noise="constant"``. The steps
        of a Pipeline are fitted once, to all rows; other wrappers are refused.
    sample_weight : array-like of shape (n_samples,), optional
        Precisions, as in `OVORegressor.fit`.
    n_jobs : int, optional
        Jobs, through joblib. The fits are the same for any number. If a group kills
        its worker, that is its error.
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
    labels, names = list(table.rows), sharing.shared_names(shared)
    fits, warned = GroupFits(labels, table.n_rows, table.names), 0
    fits._categories = table.categories
    workers = Workers(np.random.default_rng(0), n_jobs, verbose)
    with workers.progress(stages=0):
        if names:
            results = _fit_together(estimator, table, names, workers)
            regressor, _ = wrappers.innermost(estimator)
            fits.shared, fits._is_pooled = names, regressor.noise == "constant"
        else:
            results = _each(partial(_fit_batch, estimator), labels, table.part, workers)
        for result, label in zip(results, labels, strict=True):
            if isinstance(result, str):
                fits.errors[label] = renumbered(result, table.rows[label])
                continue
            fits.notes[label] = {_once(k): _once(v) for k, v in result.notes.items()}
            fits._estimators[label] = result.estimator
            fits.outlier_mask[table.rows[label]] = result.flags
            own, numbers = (
                list(map(_once, result.names)),
                np.c_[result.estimates, result.ends],
            )
            fits._rows[label] = own, numbers, result.facts, result.response_pvalue
            warned += result.has_warned
    if fits.errors or warned:
        warn(_tally(fits.errors, warned, len(labels)))
    return fits


def _check_before_any_fit(estimator: Any, table: LongTable) -> None:
    """Raise whatever would go wrong in every group."""
    regressor = require_regressor("estimator", estimator)
    if not table.n_rows or table.whole.y is None:
        raise ValueError(
            "There are no rows to fit. Give X, y and a label for each row."
        )
    settings.estimator_settings(regressor)
    refuse_targets(table.whole.y, "`fit_groups`, or with shared parameters")
    X = table.whole.X if regressor is estimator else None
    check_model(regressor, X, table.whole.y)
    read_floats("sample_weight", table.whole.weights)


def _each(
    run: Callable[[list[Any]], list[Any]],
    labels: list[Hashable],
    item_of: Callable[[Hashable], Any],
    workers: Workers,
) -> Iterator[Any]:
    """Yield the result for the item of each label, or its error as text."""
    results = in_batches(run, labels, item_of, workers.n_jobs)
    yield from workers.counted(results, len(labels))


def _fit_batch(template: Any, parts: list[Part]) -> list[Any]:
    fit_one = partial(_fit_one, template)
    # A wrapper changes the settings of its thread while it fits, and bars would mix.
    if type(template) is not OVORegressor or template.verbose:
        return _run_batch(fit_one, parts)
    width = max(LOCKSTEP_ROWS // max(len(part.y) for part in parts), 1)
    results, attempt = list[Any](), partial(_attempt, fit_one)
    for top in range(0, len(parts), width):
        results += in_lockstep(attempt, parts[top : top + width])
    return _finished(results)


def _run_batch(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    return _finished([_attempt(function, item) for item in items])


def _finished(results: list[Any]) -> list[Any]:
    """Add the intervals that the results lack, which they trace together."""
    places = [j for j, one in enumerate(results) if _lacks_intervals(one)]
    waiting = [results[j] for j in places]
    finished = _attempt(_with_intervals, waiting)
    if isinstance(finished, str):
        # One group at a time shows whose fault it is.
        finished = [_attempt(lambda one: _with_intervals([one])[0], w) for w in waiting]
    for j, one in zip(places, finished, strict=True):
        results[j] = one
    return results


def _attempt(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _lacks_intervals(result: Any) -> bool:
    return isinstance(result, Fitted) and result.ends is None


@quiet
def _with_intervals(groups: list[Fitted]) -> list[Fitted]:
    regressors = [wrappers.unwrap(one.estimator, None).estimator for one in groups]
    fits = [one._fitted() for one in regressors]
    found = zip(groups, intervals_of(fits, CONFIDENCE), strict=True)
    return [
        one._replace(estimator=packed(one.estimator), ends=ends) for one, ends in found
    ]


def _fit_one(template: Any, part: Part) -> Fitted:
    with recording() as caught:
        fitted = _described(wrappers.fit_copy(template, *part))
    notes = fitted.notes
    others = dict.fromkeys(
        str(warning)
        for warning in caught
        if str(warning) not in notes.values()
        and not (isinstance(warning, ConvergenceWarning) and "not_converged" in notes)
    )
    if others:
        notes["warning"] = " ".join(others)
    return fitted._replace(has_warned=bool(caught))


def _described(estimator: Any) -> Fitted:
    regressor = wrappers.unwrap(estimator, None).estimator
    result, notes = regressor._fitted(), dict(regressor.notes_)
    fitted = Fitted(
        estimator,
        regressor.outlier_mask_,
        notes,
        has_warned=not notes.keys().isdisjoint(WARNED),
        names=regressor._names(wrappers.column_names(estimator)),
        estimates=np.column_stack([result.params, result.stderr]),
        facts=(result.n_rows, regressor.n_outliers_, float(regressor.scale_)),
        response_pvalue=result.response_pvalue,
    )
    # A built-in curve waits for its batch. Any other shares no work, and may warn.
    waits = isinstance(result.predictor, BuiltInCurve)
    return fitted if waits else _with_intervals([fitted])[0]


def _fit_together(
    estimator: Any,
    table: LongTable,
    shared: tuple[str, ...],
    workers: Workers,
) -> Iterator[Fitted | str]:
    """Yield the result for each label, from one fit with shared parameters."""
    outcomes: dict[Hashable, Any] = {}

    def each(function: Callable[[Any], Any], items: dict[Hashable, Any]) -> Any:
        results = _each(partial(_run_batch, function), list(items), items.get, workers)
        outcomes.update(zip(items, results, strict=True))
        return {k: outcomes[k] for k in items if not isinstance(outcomes[k], str)}

    regressor, table, wrap = sharing.without_steps(estimator, table)
    is_shared = sharing.shared_mask(regressor, table, shared)
    read = each(partial(_read, regressor), {k: table.part(k) for k in table.rows})
    how = settings.estimator_settings(regressor, verbose=0)
    members = {label: (model, data) for label, (_, model, data) in read.items()}
    solutions = quiet(fit_shared)(members, is_shared, how, each)
    fitted = each(_stored, {k: (read[k][0], one) for k, one in solutions.items()})
    each(_described, {label: wrap(one) for label, one in fitted.items()})
    yield from outcomes.values()


@quiet
def _read(template: OVORegressor, part: Part) -> tuple[OVORegressor, Predictor, Data]:
    estimator = clone(template)
    return estimator, *read_fit(estimator, *part)


@quiet
def _stored(found: tuple[OVORegressor, Solution]) -> OVORegressor:
    estimator, solution = found
    estimator._store(solution)
    return estimator


def _once(text: str) -> str:
    """Return the one copy of a text that many groups repeat."""
    return sys.intern(str(text))


def _tally(errors: dict[Hashable, str], warned: int, total: int) -> str:
    line = (
        f"Of {total:,} groups, {len(errors):,} could not be fitted and {warned:,} gave "
        "a warning: see `error` and `notes` in to_frame()."
    )
    for label, error in errors.items():
        return f"{line} The first error, for {label!r}: {error.splitlines()[0]}"
    return line
