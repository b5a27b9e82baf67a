"""The one form in which to report a curve that several parameter vectors draw."""

from typing import NamedTuple

import numpy as np

from skovo._typing import Array


class Form(NamedTuple):
    """The parameters ``matrix @ params + shift``; the matrix swaps and negates."""

    matrix: Array
    shift: Array | float = 0.0

    def of(self, params: Array) -> Array:
        return self.turn(params) + self.shift

    def turn(self, values: Array) -> Array:
        """Return ``matrix @ values``, without letting an infinity spread as NaN."""
        return (self.reorder(values).T * self.matrix.sum(axis=1)).T

    def reorder(self, values: Array) -> Array:
        """Move values that belong to the parameters to their new places."""
        return values[np.abs(self.matrix).argmax(axis=1)]


def as_given(params: Array) -> Form:
    return Form(np.eye(len(params)))
