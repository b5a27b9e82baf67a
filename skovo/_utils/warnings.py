"""Warn at the user's own line, or record the warnings of one fit.

Nothing here changes the warning filters, which belong to the user and to all threads.
"""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from greenlet import getcurrent, greenlet

_LOCK = threading.Lock()
# For each coroutine that records, the list that it is filling. A plain thread is one.
_RECORDS: dict[greenlet, list[Warning]] = {}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called skovo, unless it is being recorded."""
    if (caught := _RECORDS.get(getcurrent())) is not None:
        caught.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skovo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[Warning]]:
    """Collect the caller's warnings: all of skovo's, and any that would be shown."""
    current, caught = getcurrent(), list[Warning]()
    with _LOCK:
        outer, _RECORDS[current] = _RECORDS.get(current), caught
        if not isinstance(warnings.showwarning, _Router):
            warnings.showwarning = _Router(warnings.showwarning)
    try:
        yield caught
    finally:
        with _LOCK:
            if outer is None:
                del _RECORDS[current]
            else:
                _RECORDS[current] = outer
            if not _RECORDS and isinstance(warnings.showwarning, _Router):
                warnings.showwarning = warnings.showwarning.show


class _Router:
    """Stands in for Python's hook, which it calls where nothing records."""

    def __init__(self, show: Any) -> None:
        self.show = show

    def __call__(self, message: Any, *details: Any, **more: Any) -> None:
        if (caught := _RECORDS.get(getcurrent())) is None:
            self.show(message, *details, **more)
        else:
            caught.append(message)
