"""One part of a sum: a curve less its constant term."""

from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from skovo._arguments import check_named_box
from skovo._typing import Array
from skovo.models._forms import Form
from skovo.models._limits import Pair
from skovo.models._signature import by_position, entries_of, keywords_of
from skovo.models._traits import HEIGHT, LEVEL, Role

# A user's function is tried on these x, to see whether a parameter is only added to it.
TRIED_X = np.linspace(0.6, 1.7, 5)


class Part:
    """A `Model` whose constant term is held at 0, since the sum has its own.

    ``own`` are the positions of the other parameters in the model. Their values are
    what the methods take and return. A curve between two plateaus then rises from 0 by
    an ``amplitude``.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.traits = model, model._traits
        self.function = by_position(model.function)
        self.all_names = names = _names_of(model)
        # A curve without the unit of y can't be evaluated in the frame of the others.
        self.is_built_in = any(role.y_power for role in self.traits.roles)
        self.constant = self._constant()
        self.own = [j for j in range(len(names)) if j != self.constant]
        roles = self.traits.roles or [Role()] * len(names)
        self.roles = [HEIGHT if roles[j] == LEVEL else roles[j] for j in self.own]
        self.names = ["amplitude" if roles[j] == LEVEL else names[j] for j in self.own]
        lower, upper = check_named_box(model.bounds, names)
        if self.traits.parts.is_mirrored:
            lower[self.traits.parts.steepness] = 0.0
        self.lower, self.upper = lower[self.own], upper[self.own]

    def values(self, x: Any, params: Any) -> Any:
        if not self.is_built_in:
            return self.function(x, *self._with_constant(params))
        # A basis of the linear parameters switches each part off in most of its rows.
        heights = [
            p for p, role in zip(params, self.roles, strict=True) if role.y_power
        ]
        is_on: Any = reduce(np.logical_or, heights, False)
        if np.all(is_on):
            return self.function(x, *self._with_constant(params))
        if np.shape(is_on)[1:] != (1,):
            return np.where(is_on, self.function(x, *self._with_constant(params)), 0.0)
        (rows,), values = is_on[:, 0].nonzero(), np.zeros((len(is_on), len(x)))
        values[rows] = self.function(x, *self._with_constant([p[rows] for p in params]))
        return values

    def jacobian(self, x: Any, params: Any) -> Array:
        assert self.model.jac is not None
        matrix = by_position(self.model.jac)(x, *self._with_constant(params))
        return np.asarray(matrix)[..., self.own]

    def guess(self, x: Array, y: Array) -> Array:
        """Return rows of starting values, with NaN where the model has none."""
        guess = self.traits.in_sum.guess or self.model.guess
        found: Any = {} if guess is None else guess(x, y)
        if isinstance(found, Mapping):
            keys = enumerate(self.all_names)
            found = [found.get(name, found.get(j, np.nan)) for j, name in keys]
        rows = np.array(found, dtype=float, ndmin=2)
        if self.traits.parts.is_mirrored:
            j = self.traits.parts.steepness
            rows[:, j] = np.abs(rows[:, j])
        # The search sizes its first moves by the heights, so none may be near 0.
        is_level = [role == LEVEL for role in self.traits.roles]
        if sum(is_level) > 1:
            rows[:, is_level] = np.ptp(rows[:, is_level], axis=1, keepdims=True)
        return rows[:, self.own]

    def halves(self, params: Array) -> Array:
        assert self.traits.in_sum.halves is not None
        return self.traits.in_sum.halves(np.array(self._with_constant(params)))[
            :, self.own
        ]

    def limits(self, x: Array, y: Array, reach: float) -> list[Pair]:
        assert self.traits.limits is not None
        pairs = self.traits.limits(x, y, reach)
        return [
            (pair[0] - pair[1], pair[1] - pair[0]) if role == LEVEL else (*pair,)
            for j, (pair, role) in enumerate(zip(pairs, self.traits.roles, strict=True))
            if j != self.constant
        ]

    def form(self, params: Array) -> Form:
        if self.traits.parts.is_mirrored:
            return Form(np.eye(len(params)))
        matrix, shift = self.traits.form(np.array(self._with_constant(params)))
        shifts = np.broadcast_to(shift, len(matrix))
        return Form(matrix[np.ix_(self.own, self.own)], shifts[self.own])

    def rank(self, params: Array) -> float:
        """Return what orders like parts: the place, or the rate, fastest first."""
        j = [role.y_power for role in self.roles].index(0)
        return float(params[j] * (self.roles[j].x_power or 1))

    def _with_constant(self, params: Any) -> list[Any]:
        full = list(params)
        if self.constant is not None:
            full.insert(self.constant, np.zeros_like(full[0])[()])
        return full

    def _constant(self) -> int | None:
        """Return the position of a parameter that only lifts the curve, if any does."""
        if self.traits.is_built_in:
            roles = self.traits.roles
            return roles.index(LEVEL) if LEVEL in roles else None
        size = len(self.all_names)
        if size == 1:
            return None
        base = 1 + 1 / (3.0 + np.arange(size))
        with suppress(Exception), np.errstate(all="ignore"):
            before = self.function(TRIED_X.copy(), *base)
            for j, move in enumerate(base * np.eye(size)):
                lift = self.function(TRIED_X.copy(), *(base + move)) - before
                if np.allclose(lift, base[j], rtol=1e-9, atol=0):
                    return j
        return None


def _names_of(model: Any) -> list[str]:
    entries = entries_of(model.function)
    if any(entry.kind is entry.VAR_POSITIONAL for entry in entries):
        raise ValueError(
            f"The signature of {model.name} doesn't say how many parameters it has, so "
            "it can't be part of a sum. Name them, as in f(x, a, b)."
        )
    named = [e.name for e in entries if e.kind <= e.POSITIONAL_OR_KEYWORD]
    return named[1:] + keywords_of(model.function)
