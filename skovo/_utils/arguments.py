"""Checks of single arguments, shared by every entry point."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from skovo._utils.types import Array


def is_integer(value: object) -> bool:
    """Say whether value is a whole-number type other than bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: object) -> bool:
    """Say whether value is a real-number type other than bool."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_bool(value: object) -> bool:
    """Say whether value is True or False."""
    return isinstance(value, bool | np.bool_)


def is_auto(value: object) -> bool:
    """Say whether value is the string "auto"."""
    return isinstance(value, str) and value == "auto"


def require(holds: object, name: str, value: object, remedy: str) -> None:
    """Raise a ValueError that names the argument, its value and the remedy."""
    if not holds:
        raise ValueError(f"{name}={value!r} is not valid: use {remedy}.")


def check_delta(delta: Any) -> float | None:
    """Return the half-width of the active set, or None for "auto"."""
    if is_auto(delta):
        return None
    holds = is_number(delta) and 0 < delta < np.inf
    require(holds, "delta", delta, "'auto' or a positive number")
    return float(delta)


def check_confidence(confidence: Any) -> None:
    """Check the level of an interval."""
    holds = is_number(confidence) and 0 < confidence < 1
    require(holds, "confidence", confidence, "a number between 0 and 1")


def check_stopping(max_iter: Any, tol: Any) -> None:
    """Check the two arguments that end a descent."""
    holds = max_iter is None or (is_integer(max_iter) and max_iter >= 0)
    require(holds, "max_iter", max_iter, "None or a whole number, 0 or more")
    holds = tol is None or (is_number(tol) and 0 < tol < np.inf)
    require(holds, "tol", tol, "None or a positive number")


def check_random_state(seed: Any) -> np.random.Generator:
    """Return a generator. None gives fresh entropy, never NumPy's global state."""
    if isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(np.iinfo(np.int32).max))
    holds = (
        seed is None
        or isinstance(seed, np.random.Generator)
        or (is_integer(seed) and seed >= 0)
    )
    require(holds, "random_state", seed, "a whole number, a NumPy generator or None")
    return np.random.default_rng(seed)


def check_box(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    """Return (lower, upper) from None, a Bounds, or a pair of scalars or arrays."""
    if bounds is None:
        bounds = (None, None)
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    try:
        lower, upper = (
            _fill_side(side, missing, names)
            for side, missing in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds={bounds!r} is not valid: use a pair (lower, upper), each a "
            f"number or {len(names)} numbers, or a scipy.optimize.Bounds."
        ) from None
    crossed = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        j = int(crossed.argmax())
        raise ValueError(
            f"`bounds` are crossed for {names[j]}: no number lies between the lower "
            f"bound {lower[j]:g} and the upper bound {upper[j]:g}. Give lower <= upper."
        )
    return lower, upper


def check_named_box(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    """Do as `check_box` does, but also take a dict of pairs by name or position."""
    if not isinstance(bounds, Mapping):
        return check_box(bounds, names)
    pairs = [(None, None)] * len(names)
    for place, pair in by_place("bounds", bounds, names).items():
        holds = np.ndim(pair) == 1 and len(pair) == 2
        require(holds, f"bounds[{names[place]!r}]", pair, "a pair (lower, upper)")
        pairs[place] = pair
    return check_box(tuple(zip(*pairs, strict=True)), names)


def by_place(
    argument: str, given: Mapping[Any, Any], names: list[str]
) -> dict[int, Any]:
    """Return a dict by name or by position as one by position."""
    places = {}
    for key, value in given.items():
        if isinstance(key, int | np.integer) and 0 <= key < len(names):
            places[int(key)] = value
        elif key in names:
            places[names.index(key)] = value
        else:
            raise ValueError(
                f"`{argument}` names the unknown parameter {key!r}. Use one of {names}."
            )
    return places


def named_values(values: Any) -> dict[str, Any]:
    """Return the entries of a pandas Series whose labels are names; else nothing."""
    if not hasattr(values, "iloc") or values.ndim != 1 or not values.index.is_unique:
        return {}
    is_named = all(isinstance(label, str) for label in values.index)
    return dict(values.items()) if is_named else {}


def _fill_side(side: Any, missing: float, names: list[str]) -> Array:
    if (named := named_values(side)).keys() == set(names):
        side = [named[name] for name in names]
    entries = np.broadcast_to(np.asarray(side, dtype=object), len(names))
    return np.array([missing if entry is None else float(entry) for entry in entries])
