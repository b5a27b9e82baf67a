"""Open what an earlier release has pickled: formats 1, 2 and 6."""

from typing import Any

import numpy as np

from skovo._input.wrappers import unwrap
from skovo._noise import variance
from skovo._result.result import VERSION, Result
from skovo.models._model import is_linear, model_named

# Format 1 stored its notes without codes. Each began in one of these ways.
FIRST_WORDS = {
    "Fixed by equal bounds": "fixed",
    "At a bound": "at_bound",
    "The data can't identify": "not_identified",
    "Too few rows": "too_few_rows",
    "Most rows of": "exact_fit",
    "No degrees of freedom": "no_error_bars",
    "The fixed count": "outliers_left",
    "The noise changes size": "uneven_noise",
    "Neighbouring residuals": "misfit",
}


def current_groups(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a `GroupFits` in the present format."""
    state = {"shared": (), "_is_pooled": False, "_categories": (), **state}
    if "estimators" in state:
        # Up to format 6, a row held lists by name, and only its estimator the p-value.
        state["_estimators"] = fits = state.pop("estimators")
        state["_rows"] = {
            label: (
                list(numbers),
                np.array(list(numbers.values())),
                facts,
                unwrap(fits[label], None).estimator._fitted().response_pvalue,
            )
            for label, (numbers, facts) in state["_rows"].items()
        }
    return state


def current(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an estimator in the present format."""
    state = {"noise": "auto", "nan_policy": "raise", "absolute_sigma": False, **state}
    state = {"alpha": 0.0, "link": "identity", "criterion": "order_value", **state}
    if "params_" in state:
        state.setdefault("alpha_", 0.0)
    if "_form" in state:
        _from_format_1(state)
    version = state.get("_record", {}).get("version", VERSION)
    if version > VERSION:
        raise ValueError(
            "This estimator was stored by a later release of skovo. Upgrade skovo."
        )
    if version < VERSION:
        noise = variance.to_builtins(_variance_function(*state["_record"]["noise"]))
        state["_record"] = Result._field_defaults | state["_record"]
        state["_record"] |= {"noise": noise, "version": VERSION}
        _complete(state)
    if "covariance_" in state:
        # In formats 1 and 2, a fixed parameter had NaN here.
        is_fixed = np.equal(*state["_record"]["box"])
        is_zero = is_fixed | is_fixed[:, None]
        state["covariance_"] = np.where(is_zero, 0.0, state["covariance_"])
    return state


def stored_report(result: Result, names: list[str]) -> tuple[Any, Any] | None:
    """Return the facts and the table that a fit of format 1 stored as text."""
    if result.printed is None:
        return None
    rows = zip(names, result.printed["table"], strict=True)
    return result.printed["facts"], [(name, *row[1:]) for name, row in rows]


def lacking(what: str, use: str) -> str:
    """Return the error for a question that a fit of format 1 or 2 can't answer."""
    return (
        f"This fit was stored by an earlier release, without its {what}. Fit it again "
        f"to use `{use}`."
    )


def _complete(state: dict[str, Any]) -> None:
    """Give a record of format 1, 2 or 6 what it lacks and has no default for."""
    record = state["_record"]
    if record["profile"] is not None:
        # Without y, the profiles are those of the fitted curve, as they were then.
        record["profile"] = *record["profile"], np.zeros(len(record["profile"][1]))
    if is_linear(record["model"]) and record["model"] != "linear":
        # With a space beside it, "linear" named a sum of one part.
        record["model"] = model_named("linear")


def _from_format_1(state: dict[str, Any]) -> None:
    """Format 1 stored its summary as text, and knew only even noise."""
    printed, notes = dict(state.pop("_report")), dict[str, str]()
    for note in printed.pop("notes"):
        codes = (code for words, code in FIRST_WORDS.items() if note.startswith(words))
        code = next(codes, "not_converged")
        notes[code] = f"{notes[code]} {note}" if code in notes else note
    state |= {"notes_": notes, "proved_optimal_": False}
    state["_record"] = state.pop("_form") | {
        "noise": ("constant",),
        "typical_variance": 1.0,
        "covariance_factor": state.pop("_covariance_factor"),
        "dof": state.pop("_dof"),
        "printed": printed,
        "version": 1,
    }


def _variance_function(
    trend: str,
    floor: float = 1.0,
    low: float = 0.0,
    high: float = 0.0,
    column: int = 0,
    levels: tuple[Any, ...] = (),
) -> variance.VarianceFunction:
    """Up to format 6, a variance function was one of a list of named trends."""
    if trend == "constant":
        return variance.Constant()
    if trend == "levels":
        return variance.ByCategory(levels[:-1], levels[-1])
    if trend == "step":
        edges = low, float(np.nextafter(low, np.inf))
        return variance.AlongColumn(column, edges, (0.0, float(2 * np.log(floor))))
    if trend in variance.NAMED_POWERS:
        largest = max(abs(low), abs(high))
        return variance.power_of_size(variance.NAMED_POWERS[trend], floor, largest)
    least, rise = floor**2, 1 - floor**2
    squared = least, 2 * floor * (1 - floor), (1 - floor) ** 2
    return {
        "growing": variance.OfFit(low, high, squared),
        "shrinking": variance.OfFit(high, low, squared),
        "growing variance": variance.OfFit(low, high, (least, rise, 0.0)),
        "binomial": variance.OfFit(low, high, (least, 4 * rise, -4 * rise), (0.0, 1.0)),
        "rising": variance.OfFit(low, high, (least, 0.0, rise), (0.0, 1.0)),
        "falling": variance.OfFit(high, low, (least, 0.0, rise), (0.0, 1.0)),
    }[trend]
