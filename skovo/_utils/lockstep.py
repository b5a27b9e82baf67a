"""Run many small fits in lockstep, so that they share their calls of NumPy.

A small fit spends its time on calls, not on arithmetic. So each runs as a coroutine,
and pauses at every `shared` kernel. The kernel that most fits are waiting at then runs
once, on their stacked arguments. A fit is written as if it were alone, and may branch
as it likes. This is dynamic batching (Neubig, Goldberg and Dyer, 2017).
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from contextvars import copy_context
from functools import partial, wraps
from itertools import accumulate, pairwise
from typing import Any, cast

from greenlet import getcurrent, greenlet

from skovo._utils.numerics import Function, quiet
from skovo._utils.stacking import kind_of, stacked


class _Coroutine(greenlet):
    """One of the calls that run in lockstep."""


def shared(kernel: Function) -> Function:
    """Let fits in lockstep share a kernel that treats each of its items by itself.

    The first argument and each array of the result have a row for each item. Positional
    arguments are `stacked`, and only calls with equal keywords are shared.
    """

    @wraps(kernel)
    def call(*arguments: Any, **settings: Hashable) -> Any:
        run, current = partial(kernel, **settings), getcurrent()
        if not isinstance(current, _Coroutine) or current.parent is None:
            return run(*arguments)
        kind = kernel, kind_of(arguments), *settings.items()
        found = current.parent.switch(kind, run, arguments)
        return run(*arguments) if found is None else found

    return cast(Function, call)


@quiet
def in_lockstep(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return the function's result for each item.

    Only skovo's own code may stand between this and a kernel. Other code may change the
    state of the thread for a while, which all the coroutines would see.
    """
    coroutines = [_Coroutine(function) for _ in items]
    results, waiting = {}, dict[Hashable, list[Any]]()

    def resume(coroutine: _Coroutine, value: Any) -> None:
        outcome = coroutine.switch(value)
        if coroutine.dead:
            results[coroutine] = outcome
        else:
            waiting.setdefault(outcome[0], []).append((coroutine, *outcome[1:]))

    try:
        for coroutine, item in zip(coroutines, items, strict=True):
            coroutine.gr_context = copy_context()
            resume(coroutine, item)
        # Each round answers a call, and a fit makes only so many.
        while waiting:
            calls = waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))
            callers, runs, arguments = zip(*calls, strict=True)
            for caller, one in zip(callers, _answers(runs[0], arguments), strict=True):
                resume(caller, one)
    finally:
        # After an interrupt, those that are paused must still unwind.
        for coroutine in filter(None, coroutines):
            coroutine.throw()
    return [results[coroutine] for coroutine in coroutines]


def _answers(run: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Return each call's result, or None if it is to run alone.

    That is how an error reaches only the fit that caused it.
    """
    counts = [len(arguments[0]) for arguments in calls]
    if len(calls) > 1:
        with suppress(Exception):
            found = run(*stacked(calls, counts))
            ends = pairwise(accumulate(counts, initial=0))
            return [_rows_of(found, slice(*pair)) for pair in ends]
    return [None] * len(calls)


def _rows_of(found: Any, rows: slice) -> Any:
    return (
        tuple(one[rows] for one in found) if isinstance(found, tuple) else found[rows]
    )
