"""Curves to fit: a formula, with what is known about it.

A `Model` holds a function, and optionally its guess, Jacobian and bounds. Start at
`_builtin`, which gathers each named curve from `_formulas`, `_guesses`, `_limits`,
`_forms` and `_parts`.
"""

from skovo.models._model import Model

__all__ = ["Model"]

# Pickles name a class by its module, and only the public path is stable.
Model.__module__ = __name__
