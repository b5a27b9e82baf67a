"""The table of built-in curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skovo._typing import Array
from skovo.models import _forms as forms
from skovo.models import _formulas as formulas
from skovo.models import _guesses as guesses
from skovo.models import _limits as limits
from skovo.models import _parts as parts
from skovo.models._model import Model


class Traits(NamedTuple):
    """What we know of a built-in curve beyond what a `Model` can hold."""

    limits: Callable[[Array, Array, float], Any]
    parts: parts.CurveParts
    form: Callable[[Array], forms.Form]


BUILT_IN: dict[str, Model] = {}
TRAITS: dict[Model, Traits] = {}


def _add(
    name: str,
    not_negative: tuple[str, ...] = (),
    form: Callable[[Array], forms.Form] = forms.as_given,
) -> None:
    """Gather the curve's parts, each of which has its name in its own module."""
    BUILT_IN[name] = model = Model(
        getattr(formulas, name),
        guess=getattr(guesses, name),
        jac=getattr(formulas, f"{name}_jacobian"),
        bounds=dict.fromkeys(not_negative, (0.0, np.inf)),
    )
    named = getattr(parts, name, parts.CurveParts())
    TRAITS[model] = Traits(getattr(limits, name), named, form)


_add("biexponential", ("rate1", "rate2"), forms.faster_first)
_add("exponential")
_add("farrington", ("a", "b", "c"))
_add("gaussian", ("width",))
_add("gompertz")
_add("hill", ("ec50",), forms.top_above_bottom)
_add("logistic", form=forms.top_above_bottom)
_add("lorentzian", ("width",))
_add("michaelis_menten", ("km",))
_add("power")
_add("sine", ("amplitude", "period"), forms.least_phase)
