"""Curves to fit: a formula, with what is known about it.

A `Model` holds a function, and optionally its guess, Jacobian and bounds. A built-in
one also has `_traits`, and stands whole in the file of its family, such as `_peaks`.
`_sums` makes one Model of several.
"""

from skovo.models import _builtin  # noqa: F401 (this enters the built-in curves)
from skovo.models._model import Model

__all__ = ["Model"]
