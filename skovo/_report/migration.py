"""Bring the state of an estimator pickled by an earlier release up to date."""

from typing import Any

from skovo._outliers.noise import Shape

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


def current(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state in the present format. Format 1 knew only even noise."""
    state = {"noise": "auto", "nan_policy": "raise", **state}
    if "_form" not in state or "notes_" in state:
        return state
    report, notes = dict(state["_report"]), dict[str, str]()
    for note in report.pop("notes"):
        codes = (code for words, code in FIRST_WORDS.items() if note.startswith(words))
        code = next(codes, "not_converged")
        notes[code] = f"{notes[code]} {note}" if code in notes else note
    form = state["_form"] | {"noise": tuple(Shape()), "typical_variance": 1.0}
    return state | {"_form": form, "_report": report, "notes_": notes}
