"""One progress bar for a whole fit, drawn by tqdm if that is installed."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
BAR_WIDTH = 20


class Progress:
    """Counts stages and tasks. The total grows when a stage reveals its tasks."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown
        self.done = self.total = 0
        self.label = ""
        self.bar: Any = None

    @contextmanager
    def running(self, stages: int) -> Iterator[None]:
        """Show the bar while ``stages`` stages run."""
        self.done, self.total = 0, stages
        if self.shown:
            self.bar = _tqdm_bar(stages)
        try:
            yield
        finally:
            if self.bar is not None:
                self.bar.close()
            elif self.shown:
                print(file=sys.stderr)

    @contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Name the work in hand, and count it when it ends."""
        self.label = label
        self.advance(0)
        yield
        self.advance(1)

    def count(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Pass ``items`` through, counting each."""
        self.total += total
        for item in items:
            self.advance(1)
            yield item

    def advance(self, steps: int) -> None:
        """Count ``steps`` more as done."""
        self.done += steps
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.set_description(self.label, refresh=not steps)
            self.bar.update(steps)
        elif self.shown:
            filled = "#" * (BAR_WIDTH * self.done // self.total)
            line = f"{self.label:>8}: |{filled:{BAR_WIDTH}}| {self.done}/{self.total}"
            print("\r" + line, end="", file=sys.stderr)


def _tqdm_bar(total: int) -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(total=total)
