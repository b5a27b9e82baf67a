"""Run many small tasks through joblib, so that a worker that dies costs only one."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config

# A batch shares some of its work, yet leaves no worker idle long at the end.
LARGEST_BATCH, BATCHES_PER_JOB = 64, 4
# What joblib's own backend and Dask raise when a worker dies.
DEATHS = ("TerminatedWorkerError", "KilledWorker")
DIED = (
    "RuntimeError: The worker died while it fitted this group, as from a crash in "
    "compiled code or a lack of memory. Fit the group alone to see the cause."
)


def in_batches(
    run: Callable[[list[Any]], list[Any]],
    keys: Sequence[Any],
    item_of: Callable[[Any], Any],
    n_jobs: int | None,
) -> Iterator[Any]:
    """Yield in order what ``run`` gives for each key's item, or `DIED`."""
    jobs, config = effective_n_jobs(n_jobs), get_config()
    share = len(keys) if jobs == 1 else len(keys) // (BATCHES_PER_JOB * jobs)
    size = int(np.clip(share, 1, LARGEST_BATCH))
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
