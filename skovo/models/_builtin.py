"""The table of built-in curves."""

import numpy as np

from skovo.models import _formulas as formulas
from skovo.models import _guesses as guesses
from skovo.models import _limits as limits
from skovo.models._model import Model

_NOT_NEGATIVE = (0.0, np.inf)

BUILT_IN = {
    model.name: model
    for model in (
        Model(
            formulas.farrington,
            guess=guesses.farrington,
            jac=formulas.farrington_jacobian,
            bounds=_NOT_NEGATIVE,
        ),
        Model(
            formulas.exponential,
            guess=guesses.exponential,
            jac=formulas.exponential_jacobian,
        ),
        Model(
            formulas.logistic, guess=guesses.logistic, jac=formulas.logistic_jacobian
        ),
        Model(
            formulas.hill,
            guess=guesses.hill,
            jac=formulas.hill_jacobian,
            bounds={"ec50": _NOT_NEGATIVE},
        ),
        Model(
            formulas.michaelis_menten,
            guess=guesses.michaelis_menten,
            jac=formulas.michaelis_menten_jacobian,
            bounds={"km": _NOT_NEGATIVE},
        ),
        Model(
            formulas.gaussian,
            guess=guesses.gaussian,
            jac=formulas.gaussian_jacobian,
            bounds={"width": _NOT_NEGATIVE},
        ),
    )
}

LIMITS = {model: getattr(limits, str(name)) for name, model in BUILT_IN.items()}
