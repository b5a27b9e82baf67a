"""Run a fit's tasks through joblib, with the same result for any number of jobs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from skovo._search.progress import Progress

Result = TypeVar("Result")
# Tasks handed out between two updates of the progress bar.
TASKS_PER_JOB = 4


class Workers:
    """The random generator, the jobs and the progress bar of one fit."""

    def __init__(
        self, rng: np.random.Generator, n_jobs: int | None, verbose: int
    ) -> None:
        self.rng, self.n_jobs, self.progress = rng, n_jobs, Progress(verbose > 0)

    def map(
        self, tasks: Sequence[Callable[[np.random.Generator], Result]]
    ) -> list[Result]:
        """Call each task with a generator of its own, seeded here in order."""
        seeds = self.rng.integers(2**63, size=len(tasks))
        jobs = list(zip(tasks, seeds, strict=True))
        if self.n_jobs == 1 or (self.n_jobs is None and len(jobs) < 2):
            results: Iterable[Result] = (_run(*job) for job in jobs)
        else:
            results = self._in_parallel(jobs)
        return list(self.progress.count(results, len(jobs)))

    def _in_parallel(self, jobs: list[Any]) -> Iterator[Any]:
        # Starting processes for a single task could only cost time.
        parallel = Parallel(self.n_jobs, prefer="threads" if len(jobs) < 2 else None)
        # Results come in rounds, since not every backend can yield them singly.
        size = len(jobs) or 1
        if self.progress.shown:
            size = TASKS_PER_JOB * effective_n_jobs(self.n_jobs)
        for first in range(0, len(jobs), size):
            yield from parallel(delayed(_run)(*job) for job in jobs[first:][:size])

    def first(
        self, tasks: Iterator[Callable[[], Result | None]], count: int
    ) -> Result | None:
        """Run ``count`` tasks until one has a result, and return the earliest."""
        jobs = 1 if count < 2 else effective_n_jobs(self.n_jobs)
        self.progress.total += count
        while some := list(islice(tasks, TASKS_PER_JOB * jobs if jobs > 1 else 1)):
            if jobs > 1:
                results = Parallel(self.n_jobs)(
                    delayed(_quietly)(task) for task in some
                )
            else:
                results = [_quietly(some[0])]
            found = [result for result in results if result is not None]
            self.progress.advance(count if found else len(some))
            count -= len(some)
            if found:
                return found[0]
        return None


def _quietly(task: Callable[..., Result], *args: Any) -> Result:
    with np.errstate(all="ignore"):
        return task(*args)


def _run(task: Callable[[np.random.Generator], Result], seed: Any) -> Result:
    return _quietly(task, np.random.default_rng(seed))
