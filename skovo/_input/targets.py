"""Read a y with several columns, and refuse what it doesn't go with."""

from typing import Any

import numpy as np

from skovo._input.containers import column_labels
from skovo._input.parameters import distinct
from skovo._utils.arguments import require
from skovo.models import Model

SEPARATELY = "Fit each target by itself, as MultiOutputRegressor does"
# The arguments that several targets restrict, and the values that they may have.
ALLOWED = {
    "alpha": (0,),
    "noise": ("auto", "constant"),
    "link": ("identity",),
    "absolute_sigma": (False,),
    "jac": (None,),
}


def refuse_targets(y: Any, what: str) -> None:
    """Refuse a y with several columns."""
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"y has {shape[1]} columns, but several targets don't go with {what}. "
            f"{SEPARATELY}, or stack them as the rows of one function."
        )


def takes_targets(estimator: Any) -> bool:
    """Say whether the arguments allow several targets, whatever the model."""
    return all(getattr(estimator, name) in ALLOWED[name] for name in ALLOWED)


def check_targets(estimator: Any, curve: Model | None, y: Any, x_weight: Any) -> None:
    """Refuse a model or an argument that is for one target only."""
    if x_weight is not None:
        refuse_targets(y, "errors in x")
    if curve is not None and curve._traits.needs_one_column:
        refuse_targets(y, f"the built-in curve {curve.name!r}")
    for name, values in ALLOWED.items():
        value, remedy = getattr(estimator, name), f"{values[0]!r} with several targets"
        require(value in values, name, value, f"{remedy}. {SEPARATELY}")
    for name in ("p0", "bounds") if curve is None else ():
        value, remedy = getattr(estimator, name), "None with several linear targets"
        require(
            value is None, name, value, f"{remedy}, or write the model as a function"
        )


def target_names(y: Any, count: int) -> list[str]:
    """Return the names of the columns of y, or y0, y1 and so on."""
    names = column_labels(y)
    is_named = names is not None and all(isinstance(name, str) for name in names)
    return distinct(names if names and is_named else [f"y{j}" for j in range(count)])
