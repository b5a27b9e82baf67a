"""Run tasks through joblib, with the same result for any number of jobs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from tqdm import tqdm

from skovo._utils.numerics import quiet

# A batch shares some of its work, yet leaves no worker idle long at the end.
LARGEST_BATCH, BATCHES_PER_JOB = 64, 4
# What joblib's own backend and Dask raise when a worker dies.
DEATHS = ("TerminatedWorkerError", "KilledWorker")
DIED = (
    "RuntimeError: The worker died while it fitted this group, as from a crash in "
    "compiled code or a lack of memory. Fit the group alone to see the cause."
)

# Tasks handed out in one round.
TASKS_PER_JOB = 4

Item = TypeVar("Item")


def in_batches(
    run: Callable[[list[Any]], list[Any]],
    keys: Sequence[Any],
    item_of: Callable[[Any], Any],
    n_jobs: int | None,
) -> Iterator[Any]:
    """Yield in order what ``run`` gives for each key's item, or `DIED`."""
    jobs, config = effective_n_jobs(n_jobs), get_config()
    fraction = len(keys) if jobs == 1 else len(keys) // (BATCHES_PER_JOB * jobs)
    size = int(np.clip(fraction, 1, LARGEST_BATCH))
    waiting = deque(keys[top : top + size] for top in range(0, len(keys), size))
    # After a death, this many batches run one by one, to find the one at fault.
    suspects = 0
    # Each round ends a batch, halves one, or starts on the suspects.
    while waiting:
        batches = [waiting[0]] if suspects else list(waiting)
        tasks = (
            # scikit-learn's own `delayed` would reset the warning filters.
            delayed(_configured)(run, list(map(item_of, batch)), config)
            for batch in batches
        )
        try:
            for results in _parallel(n_jobs)(tasks):
                waiting.popleft()
                suspects = max(suspects - 1, 0)
                yield from results
        except Exception as error:
            if type(error).__name__ not in DEATHS:
                raise
            if not suspects:
                suspects = jobs
            elif len(batch := waiting.popleft()) > 1:
                middle = len(batch) // 2
                waiting.extendleft([batch[middle:], batch[:middle]])
                suspects += 1
            else:
                suspects -= 1
                yield DIED


def _parallel(n_jobs: int | None) -> Parallel:
    try:
        return Parallel(n_jobs, return_as="generator")
    except ValueError:
        # Some backends can only return everything at the end.
        return Parallel(n_jobs)


def _configured(run: Callable[[Any], Any], items: Any, config: dict[str, Any]) -> Any:
    with config_context(**config):
        return run(items)


class Workers:
    """The random generator, the jobs and the progress bar of one fit."""

    def __init__(
        self, rng: np.random.Generator, n_jobs: int | None, verbose: int
    ) -> None:
        self.rng, self.n_jobs, self.verbose = rng, n_jobs, verbose
        self.bar: Any = None

    @contextmanager
    def progress(self, stages: int) -> Iterator[None]:
        """Show a bar of the stages, whose total grows as they reveal their tasks."""
        with tqdm(total=stages) if self.verbose else nullcontext() as self.bar:
            yield
        self.bar = None

    @contextmanager
    def stage(self, label: str) -> Iterator[None]:
        """Name the work in hand, and count it when it ends."""
        if self.bar is not None:
            self.bar.set_description(label)
        yield
        if self.bar is not None:
            self.bar.update()

    def counted(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Pass ``items`` through, and count each on the bar."""
        if self.bar is None:
            yield from items
            return
        self.bar.total += total
        for item in items:
            yield item
            self.bar.update()

    def map(self, tasks: Sequence[Callable[[np.random.Generator], Item]]) -> list[Item]:
        """Call each task with a generator of its own, seeded here in order."""
        seeds = self.rng.integers(2**63, size=len(tasks))
        seeded = map(partial, tasks, map(np.random.default_rng, seeds))
        return list(self.run(seeded, len(tasks)))

    def run(self, tasks: Iterator[Callable[[], Item]], count: int) -> Iterator[Item]:
        """Yield the results in order. Tasks start only a few ahead of the reader."""
        return self.counted(self._results(tasks, count), count)

    def _results(
        self, tasks: Iterator[Callable[[], Item]], count: int
    ) -> Iterator[Item]:
        # Starting processes for a single task could only cost time.
        jobs = 1 if count < 2 else effective_n_jobs(self.n_jobs)
        if jobs == 1:
            yield from (task() for task in tasks)
        # Results come in rounds, since not every backend can yield them singly.
        while some := list(islice(tasks, TASKS_PER_JOB * jobs)):
            yield from Parallel(self.n_jobs)(delayed(_run)(one) for one in some)


def _run(task: Callable[[], Item]) -> Item:
    return quiet(task)()
