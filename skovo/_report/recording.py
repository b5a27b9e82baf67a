"""Record the warnings of each thread by itself, while several threads run."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class _Recorder:
    """Python's filters and its hook are shared by all threads.

    So the first thread to arrive sets them, and the last to leave puts them back.
    """

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), ExitStack()
        # For each thread, the lists that it is filling; the last is the innermost.
        self.records: dict[int, list[list[Warning]]] = {}

    @contextmanager
    def recording(self) -> Iterator[list[Warning]]:
        thread, caught = threading.get_ident(), list[Warning]()
        with self.lock:
            if not self.records:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self.show, warnings.showwarning = warnings.showwarning, self._route
            self.records.setdefault(thread, []).append(caught)
        try:
            yield caught
        finally:
            with self.lock:
                self.records[thread].pop()
                if not self.records[thread]:
                    del self.records[thread]
                if not self.records:
                    self.stack.close()

    def _route(self, message: Any, *details: Any, **more: Any) -> None:
        if lists := self.records.get(threading.get_ident()):
            lists[-1].append(message)
        else:
            self.show(message, *details, **more)


_RECORDER = _Recorder()


def recording() -> Any:
    """Return a context that gives the list of this thread's warnings within it."""
    return _RECORDER.recording()
