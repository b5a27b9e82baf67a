"""A model's parameters: their names, bounds and starting values."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skovo._utils.arguments import (
    by_place,
    check_named_box,
    is_auto,
    is_number,
    named_values,
    require,
)
from skovo._utils.types import Array, Box
from skovo.models._signature import entries_of, keywords_of


def distinct(names: list[str]) -> list[str]:
    """Add underscores to each name that repeats an earlier one."""
    taken, result = set(names), dict[str, None]()
    for name in names:
        if name in result:
            while name in taken:
                name += "_"
            taken.add(name)
        result[name] = None
    return list(result)


def is_listed(p0: Any) -> bool:
    """Say whether a start gives its values without names."""
    return not (p0 is None or isinstance(p0, Mapping) or named_values(p0))


def parameter_names(function: Callable[..., Any], p0: Any, guess: Any) -> list[str]:
    """Read the names off the signature, with a start to count any ``*params``."""
    # A Series counts the parameters, unless it names only some of them.
    for start in (p0, None) if (named := named_values(p0)) else ():
        with suppress(ValueError):
            if named.keys() <= set(names := _read_names(function, start, guess)):
                return names
    return _read_names(function, p0, guess)


def _read_names(function: Callable[..., Any], p0: Any, guess: Any) -> list[str]:
    """A wrapper goes by the names of the function inside, unless it takes others."""
    inner, outer = (entries_of(function, follow) for follow in (True, False))
    keywords = keywords_of(function)
    takes_any = any(entry.kind is entry.VAR_POSITIONAL for entry in outer)
    if not takes_any and len(outer) != len(inner):
        return _names(outer, keywords, p0, guess)
    try:
        return _names(inner, keywords, p0, guess)
    except ValueError:
        if p0 is None:
            raise
    return _names(outer, keywords, p0, guess)


def _names(
    entries: list[inspect.Parameter], keywords: list[str], p0: Any, guess: Any
) -> list[str]:
    named = [e for e in entries if e.kind <= e.POSITIONAL_OR_KEYWORD][1:]
    rest = next((e.name for e in entries if e.kind is e.VAR_POSITIONAL), None)
    names = [entry.name for entry in named]
    if p0 is not None and not isinstance(p0, Mapping):
        total = np.size(p0)
    elif rest and guess is not None and not isinstance(guess, Mapping):
        total = np.atleast_1d(guess).shape[-1]
    elif names or keywords:
        return names + keywords
    else:
        raise ValueError(
            "The signature of `model` doesn't say how many parameters it has. "
            "Name them, as in f(x, a, b), or give `p0` as a sequence."
        )
    count = total - len(keywords)
    needed = sum(entry.default is entry.empty for entry in named)
    if count < needed or not total or (count > len(names) and not rest):
        raise ValueError(
            f"`p0` has {total} values, but the model has the parameters "
            f"{names + keywords}. Give one value for each."
        )
    return (
        names[:count] + [f"{rest}[{j}]" for j in range(count - len(names))] + keywords
    )


def _parameter_box(bounds: Any, names: list[str], natural: Any = None) -> Box:
    """Return the bounds. Where the user gives none, the ``natural`` ones hold."""
    lower, upper = check_named_box(natural, names)
    low, high = check_named_box(bounds, names)
    # A natural bound on an open side gives way rather than cross the user's other side.
    low = np.where(np.isinf(low) & (lower <= high), lower, low)
    high = np.where(np.isinf(high) & (upper >= low), upper, high)
    if (low == high).all():
        raise ValueError(
            "`bounds` fix every parameter. Leave at least one free. They are read as "
            "(lower bounds, upper bounds); for pairs, use {name: (lower, upper)}."
        )
    return low, high


def box_and_start(
    p0: Any, bounds: Any, names: list[str], natural: Any = None
) -> tuple[Box, Array]:
    """Return the bounds, and the user's start with NaN where they give none."""
    box = _parameter_box(bounds, names, natural)
    return box, _given_start(p0, names, box)


def _given_start(p0: Any, names: list[str], box: Box) -> Array:
    start = np.full(len(names), np.nan)
    if p0 is None:
        return start
    remedy = f"finite numbers for {names}, in that order or in a dict by name"
    named = named_values(p0)
    # The labels of a Series may be another library's names, such as "const".
    is_in_order = len(named) == len(names) and all(
        label == name or label not in names
        for label, name in zip(named, names, strict=True)
    )
    if isinstance(p0, Mapping) or (named and not is_in_order):
        given = by_place("p0", named or p0, names)
    else:
        require(np.ndim(p0) <= 1 and np.size(p0) == len(names), "p0", p0, remedy)
        given = dict(enumerate(np.atleast_1d(p0)))
    for j, value in given.items():
        numeric = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
        require(numeric and np.isfinite(value), "p0", p0, remedy)
        if not box[0][j] <= value <= box[1][j]:
            raise ValueError(
                f"`p0` has {names[j]} = {value:g}, outside its bounds "
                f"[{box[0][j]:g}, {box[1][j]:g}]. Move the start or widen `bounds`."
            )
        start[j] = value
    return start


def check_alpha(alpha: Any) -> float:
    """Return the ridge penalty, which is 0 until "auto" has chosen one."""
    holds = is_auto(alpha) or (is_number(alpha) and 0 <= alpha < np.inf)
    require(holds, "alpha", alpha, "'auto' or a finite number, 0 or more")
    return 0.0 if is_auto(alpha) else float(alpha)
