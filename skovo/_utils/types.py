"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# The lower and the upper bounds.
Box: TypeAlias = tuple[Array, Array]
VectorFunction: TypeAlias = Callable[[Array], Array]
