"""Bring the state of an estimator pickled by an earlier release up to date."""

from typing import Any

import numpy as np

from skovo._outliers.shape import Shape
from skovo._report.record import VERSION, Record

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
    """Return the state in the present format."""
    state = {"noise": "auto", "nan_policy": "raise", "absolute_sigma": False, **state}
    state.setdefault("alpha", 0.0)
    if "params_" in state:
        state.setdefault("alpha_", 0.0)
    if "_form" in state:
        _from_format_1(state)
        state["proved_optimal_"] = False
    elif state.get("_record", {}).get("version", VERSION) > VERSION:
        raise ValueError(
            "This estimator was stored by a later release of skovo. Upgrade skovo."
        )
    elif "_record" in state:
        # What formats 2 to 5 lack has a default in a `Shape` or a `Record`.
        state["_record"] = state["_record"] | {"version": VERSION}
    if "covariance_" in state:
        # Before format 4, a fixed parameter had NaN here.
        is_fixed = np.equal(*state["_record"]["box"])
        is_zero = is_fixed | is_fixed[:, None]
        state["covariance_"] = np.where(is_zero, 0.0, state["covariance_"])
    return state


def _from_format_1(state: dict[str, Any]) -> None:
    """Format 1 stored its summary as text, and at first knew only even noise."""
    printed = dict(state.pop("_report"))
    notes = state.setdefault("notes_", {})
    for note in printed.pop("notes", ()):
        codes = (code for words, code in FIRST_WORDS.items() if note.startswith(words))
        code = next(codes, "not_converged")
        notes[code] = f"{notes[code]} {note}" if code in notes else note
    even_noise = {"noise": tuple(Shape()), "typical_variance": 1.0}
    state["_record"] = Record(
        **even_noise | state.pop("_form"),
        covariance_factor=state.pop("_covariance_factor"),
        dof=state.pop("_dof"),
        printed=printed,
    )._asdict()
