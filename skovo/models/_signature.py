"""Read a function's parameters, and pass them to it however it takes them."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

Entries = list[inspect.Parameter]


def entries_of(function: Callable[..., Any], follow: bool = True) -> Entries:
    """Return a function's signature, or that of the one inside it if we ``follow``."""
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    try:
        signature = inspect.signature(function, follow_wrapped=follow)
    except (TypeError, ValueError):
        return [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    return list(signature.parameters.values())


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the parameters to fit that can be passed only by keyword.

    One with a default is an option and keeps it, unless there is nothing else to fit.
    """
    entries = entries_of(function)
    keywords = [entry for entry in entries if entry.kind is entry.KEYWORD_ONLY]
    needed = [entry.name for entry in keywords if entry.default is entry.empty]
    if needed or len(entries) - len(keywords) > 1:
        return needed
    bound = function.keywords if isinstance(function, partial) else {}
    return [
        entry.name
        for entry in keywords
        if entry.name not in bound
        and isinstance(entry.default, Real)
        and not isinstance(entry.default, bool)
    ]


def by_position(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function as ``f(x, *params)``, with its keyword parameters last."""
    keywords = keywords_of(function)
    return partial(_call_with_keywords, function, keywords) if keywords else function


def _call_with_keywords(
    function: Callable[..., Any], keywords: list[str], x: Any, *params: Any
) -> Any:
    first = len(params) - len(keywords)
    return function(
        x, *params[:first], **dict(zip(keywords, params[first:], strict=True))
    )
