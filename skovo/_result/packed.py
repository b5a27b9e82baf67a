"""Hold the estimators of a screen compactly, and build one when it is asked for."""

import pickle
import zlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Any


def packed(estimator: Any) -> Any:
    """Return a fit of a named model as bytes. A user's objects may not pickle."""
    is_named = isinstance(getattr(estimator, "model", None), str)
    if not is_named or estimator.jac is not None:
        return estimator
    return zlib.compress(pickle.dumps(estimator), 1)


class Estimators(Mapping[Hashable, Any]):
    """A read-only view of some `packed` estimators."""

    def __init__(self, stored: dict[Hashable, Any]) -> None:
        self._stored = stored

    def __getitem__(self, label: Hashable) -> Any:
        one = self._stored[label]
        return pickle.loads(zlib.decompress(one)) if isinstance(one, bytes) else one

    def __contains__(self, label: object) -> bool:
        return label in self._stored

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<the estimators of {len(self):,} groups, by label>"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)
