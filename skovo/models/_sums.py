"""The formula, guess, bounds and traits of a sum of curves."""

import inspect
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from functools import reduce
from itertools import accumulate, combinations, count
from typing import Any

import numpy as np

from skovo._utils.arguments import check_named_box
from skovo._utils.types import Array
from skovo.models._limits import PLATEAU_RANGES, UNLIMITED, Pair, around
from skovo.models._signature import by_position, entries_of, keywords_of
from skovo.models._traits import (
    HEIGHT,
    LEVEL,
    Anchor,
    CanonicalForm,
    CurveParts,
    Role,
    Term,
    Traits,
)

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
        self.jac = model.jac and by_position(model.jac)
        self.all_names = names = _names_of(model)
        # A curve without the unit of y can't use the others' standardised data.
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
        return np.asarray(self.jac(x, *self._with_constant(params)))[..., self.own]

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

    def form(self, params: Array) -> CanonicalForm:
        if self.traits.parts.is_mirrored:
            return CanonicalForm(np.eye(len(params)))
        matrix, shift = self.traits.form(np.array(self._with_constant(params)))
        shifts = np.broadcast_to(shift, len(matrix))
        return CanonicalForm(matrix[np.ix_(self.own, self.own)], shifts[self.own])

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


class Sum:
    """The formula of a sum. Its parameters are those of each part, then any offset.

    ``terms`` are the ``models``, but with a name in place of each built-in one.
    """

    def __init__(self, terms: list[Any], models: list[Any]) -> None:
        self.terms, self.parts = terms, list(map(Part, models))
        self.has_offset = any(part.constant is not None for part in self.parts)
        ends = list(accumulate(len(part.own) for part in self.parts))
        self.pieces = list(zip(self.parts, map(slice, [0, *ends], ends), strict=True))
        names = [name for part in self.parts for name in part.names]
        self.names = _numbered(names, taken=["offset"] * self.has_offset)
        self.names += ["offset"] * self.has_offset
        labels = [str(part.model.name) for part in self.parts]
        self.labels = _numbered(labels, taken=["offset"])
        self.__name__ = " + ".join(labels)
        (x,) = _numbered(["x"], taken=self.names)
        self.__signature__ = inspect.Signature(
            [
                inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY)
                for name in (x, *self.names)
            ]
        )

    def __call__(self, x: Any, *params: Any) -> Any:
        if len(params) != len(self.names):
            raise TypeError(
                f"The sum got {len(params)} parameters. Give one for each of "
                f"{self.names}."
            )
        total = params[-1] if self.has_offset else 0.0
        for part, place in self.pieces:
            total = total + part.values(x, params[place])
        return total

    def components(self, x: Any, params: Array) -> dict[str, Array]:
        """Return the values of each part. A line holds the offset, if there is one."""
        values = [part.values(x, params[place]) for part, place in self.pieces]
        found = dict(zip(self.labels, map(np.asarray, values), strict=True))
        if self.has_offset:
            label = (
                self.labels[self.terms.index("linear")] if self._has_line else "offset"
            )
            found[label] = found.get(label, np.zeros(len(x))) + params[-1]
        return found

    def jacobian(self, x: Any, *params: Any) -> Array:
        blocks = [part.jacobian(x, params[place]) for part, place in self.pieces]
        *batch, n_rows, _ = blocks[0].shape
        matrix = np.zeros((*batch, len(params), n_rows)).swapaxes(-1, -2)
        matrix[..., -1] = self.has_offset
        for block, (_, place) in zip(blocks, self.pieces, strict=True):
            matrix[..., place] = block
        return matrix

    def partial_sum(self, positions: Array) -> "Sum":
        """Return the sum of the offset and the parts with parameters at ``positions``.

        It still takes every parameter.
        """
        twin, numbers = copy(self), np.arange(len(self.names))
        is_wanted = np.isin(numbers, positions)
        twin.pieces = [one for one in self.pieces if is_wanted[one[1]].any()]
        twin.pieces = twin.pieces or self.pieces[:1]
        return twin

    def guess(self, x: Array, y: Array) -> Array:
        """Return two starts, with like parts apart. The search places each anew."""
        ranks = np.arange(len(self.parts))
        fractions = (np.array([ranks, ranks[::-1]]).T + [0.7, 0.3]) / len(ranks)
        grids = [part.guess(x, y) for part in self.parts]
        rows = [
            g[(s * len(g)).astype(int)] for g, s in zip(grids, fractions, strict=True)
        ]
        return np.hstack([*rows, np.full((2, int(self.has_offset)), np.median(y))])

    def bounds(self) -> dict[str, Pair]:
        pairs = [
            pair
            for part in self.parts
            for pair in zip(part.lower, part.upper, strict=True)
        ]
        return dict(zip(self.names, pairs, strict=False))

    def traits(self) -> Traits:
        terms = tuple(
            Term(
                part.model.function,
                list(range(place.start, place.stop)),
                part.guess,
                part.traits.is_built_in,
                part.halves if part.traits.in_sum.halves else None,
            )
            for part, place in self.pieces
        )
        traits = Traits(form=self._form, terms=terms, partial_sum=self.partial_sum)
        if not all(part.is_built_in for part in self.parts):
            return traits
        roles = [role for part in self.parts for role in part.roles]
        anchors = self._anchors()
        if not all(part.traits.takes_any_origin for part in self.parts):
            roles = [role._replace(origin="") for role in roles]
            anchors = [anchor for anchor in anchors if anchor.kind == "power"]
        comparisons = max(part.traits.parts.comparisons_per_x for part in self.parts)
        return traits._replace(
            roles=(*roles, *[LEVEL] * self.has_offset),
            anchors=tuple(anchors),
            limits=self._limits,
            usual_start=self._without_cancelling,
            parts=CurveParts(comparisons_per_x=comparisons),
        )

    @property
    def _has_line(self) -> bool:
        return "linear" in self.terms

    def _anchors(self) -> list[Anchor]:
        anchors = []
        for part, place in self.pieces:
            moved = {j: place.start + i for i, j in enumerate(part.own)}
            anchors += [
                Anchor(kind, moved.get(position, len(self.names) - 1), moved[partner])
                for kind, position, partner in part.traits.anchors
            ]
        return anchors

    def _limits(self, x: Array, y: Array, reach: float) -> list[Pair]:
        pairs = [pair for part in self.parts for pair in part.limits(x, y, reach)]
        offset = UNLIMITED if self._has_line else around(y, reach * PLATEAU_RANGES)
        return pairs + [offset] * self.has_offset

    def _without_cancelling(self, params: Array) -> Array | None:
        """Return a start in which two like parts that cancel are halves of their sum.

        A huge peak less a huge dip can imitate two peaks that overlap.
        """
        start, largest = None, 0.0
        for (part, one), (other, two) in combinations(self.pieces, 2):
            if part.model is other.model and part.traits.in_sum.halves:
                heights, *shapes = np.column_stack([params[one], params[two]])
                if np.abs(heights).min() > max(abs(heights.sum()), largest):
                    start, largest = params.copy(), np.abs(heights).min()
                    whole = np.append(heights.sum(), np.mean(shapes, axis=1))
                    start[one], start[two] = part.halves(whole)
        return start

    def _form(self, params: Array) -> CanonicalForm:
        """Bring each part into its own form, and like parts into their order."""
        matrix, shift = np.eye(len(params)), np.zeros(len(params))
        order = np.arange(len(params))
        for part, place in self.pieces:
            matrix[place, place], shift[place] = part.form(params[place])
        turned = CanonicalForm(matrix, shift).of(params)
        for name in {term for term in self.terms if isinstance(term, str)} - {"linear"}:
            pieces = zip(self.terms, self.pieces, strict=True)
            alike = [piece for term, piece in pieces if term == name]
            ranked = sorted(alike, key=lambda one: one[0].rank(turned[one[1]]))
            for (_, target), (_, source) in zip(alike, ranked, strict=True):
                order[target] = np.arange(len(params))[source]
        return CanonicalForm(matrix[order], shift[order])


def _numbered(names: list[str], taken: list[str]) -> list[str]:
    """Number the names that recur or are taken, from 1 and past any that exist."""
    counts, result = Counter(names + taken), dict[str, None]()
    numbers = {name: count(1) for name in names}
    for name in names:
        if counts[name] > 1:
            stem = f"{name}_" if name[-1].isdigit() else name
            options = (f"{stem}{number}" for number in numbers[name])
            name = next(
                one for one in options if one not in counts and one not in result
            )
        result[name] = None
    return list(result)


def _names_of(model: Any) -> list[str]:
    entries = entries_of(model.function)
    if any(entry.kind is entry.VAR_POSITIONAL for entry in entries):
        raise ValueError(
            f"The signature of {model.name} doesn't say how many parameters it has, so "
            "it can't be part of a sum. Name them, as in f(x, a, b)."
        )
    named = [e.name for e in entries if e.kind <= e.POSITIONAL_OR_KEYWORD]
    return named[1:] + keywords_of(model.function)
