"""Curves to fit: a formula, with what is known about it."""

from skovo.models._model import Model

__all__ = ["Model"]

# Pickles name a class by its module, and only the public path is stable.
Model.__module__ = __name__
