"""Curves to fit: a formula, with what is known about it.

A `Model` holds a function, and optionally its guess, Jacobian and bounds. A built-in
one also has `_traits`, and stands whole in the file of its family, such as `_peaks`.
`_sums` makes one Model of several.
"""

# Importing a family enters its curves.
from skovo.models import (  # noqa: F401
    _decays,
    _lines,
    _peaks,
    _powers,
    _serology,
    _sigmoids,
    _waves,
)
from skovo.models._model import Model

__all__ = ["Model"]
