"""The formula, guess, bounds and traits of a sum of curves."""

import inspect
from collections import Counter
from itertools import accumulate, count
from typing import Any

import numpy as np

from skovo._typing import Array
from skovo.models._forms import Form
from skovo.models._limits import OPEN, PLATEAU_RANGES, Pair, around
from skovo.models._parts import Part
from skovo.models._traits import LEVEL, Anchor, CurveParts, Term, Traits


class Sum:
    """The formula of a sum. Its parameters are those of each part, then any offset.

    ``terms`` are the ``models``, but with a name in place of each built-in one.
    """

    def __init__(self, terms: list[Any], models: list[Any]) -> None:
        self.terms, self.parts = terms, list(map(Part, models))
        self.has_offset = any(part.constant is not None for part in self.parts)
        ends = list(accumulate(len(part.own) for part in self.parts))
        self.places = list(map(slice, [0, *ends], ends))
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
        for part, place in self._pieces():
            total = total + part.values(x, params[place])
        return total

    def components(self, x: Any, params: Array) -> dict[str, Array]:
        """Return the values of each part. A line holds the offset, if there is one."""
        values = [part.values(x, params[place]) for part, place in self._pieces()]
        found = dict(zip(self.labels, map(np.asarray, values), strict=True))
        if self.has_offset:
            label = (
                self.labels[self.terms.index("linear")] if self._has_line else "offset"
            )
            found[label] = found.get(label, np.zeros(len(x))) + params[-1]
        return found

    def jacobian(self, x: Any, *params: Any) -> Array:
        columns = [part.jacobian(x, params[place]) for part, place in self._pieces()]
        columns += [np.ones_like(columns[0][..., :1])] * self.has_offset
        rows = [np.swapaxes(block, -1, -2) for block in columns]
        return np.concatenate(rows, axis=-2).swapaxes(-1, -2)

    def guess(self, x: Array, y: Array) -> Array:
        """Return two starts, with like parts apart. The search places each anew."""
        ranks = np.arange(len(self.parts))
        shares = (np.array([ranks, ranks[::-1]]).T + [0.7, 0.3]) / len(ranks)
        grids = [part.guess(x, y) for part in self.parts]
        rows = [g[(s * len(g)).astype(int)] for g, s in zip(grids, shares, strict=True)]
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
            for part, place in self._pieces()
        )
        traits = Traits(form=self._form, terms=terms)
        if not all(part.is_built_in for part in self.parts):
            return traits
        roles = [role for part in self.parts for role in part.roles]
        anchors = self._anchors()
        if not all(part.traits.takes_any_origin for part in self.parts):
            roles = [role._replace(origin="") for role in roles]
            anchors = [anchor for anchor in anchors if anchor.kind == "power"]
        chances = max(part.traits.parts.chances_per_x for part in self.parts)
        return traits._replace(
            roles=(*roles, *[LEVEL] * self.has_offset),
            anchors=tuple(anchors),
            limits=self._limits,
            parts=CurveParts(chances_per_x=chances),
        )

    @property
    def _has_line(self) -> bool:
        return "linear" in self.terms

    def _pieces(self) -> list[tuple[Part, slice]]:
        return list(zip(self.parts, self.places, strict=True))

    def _anchors(self) -> list[Anchor]:
        anchors = []
        for part, place in self._pieces():
            moved = {j: place.start + i for i, j in enumerate(part.own)}
            anchors += [
                Anchor(kind, moved.get(position, len(self.names) - 1), moved[partner])
                for kind, position, partner in part.traits.anchors
            ]
        return anchors

    def _limits(self, x: Array, y: Array, reach: float) -> list[Pair]:
        pairs = [pair for part in self.parts for pair in part.limits(x, y, reach)]
        offset = OPEN if self._has_line else around(y, reach * PLATEAU_RANGES)
        return pairs + [offset] * self.has_offset

    def _form(self, params: Array) -> Form:
        """Bring each part into its own form, and like parts into their order."""
        matrix, shift = np.eye(len(params)), np.zeros(len(params))
        order = np.arange(len(params))
        for part, place in self._pieces():
            matrix[place, place], shift[place] = part.form(params[place])
        turned = Form(matrix, shift).of(params)
        for name in {term for term in self.terms if isinstance(term, str)} - {"linear"}:
            pieces = zip(self.terms, self._pieces(), strict=True)
            alike = [piece for term, piece in pieces if term == name]
            ranked = sorted(alike, key=lambda one: one[0].rank(turned[one[1]]))
            for (_, target), (_, source) in zip(alike, ranked, strict=True):
                order[target] = np.arange(len(params))[source]
        return Form(matrix[order], shift[order])


def _numbered(names: list[str], taken: list[str]) -> list[str]:
    """Number the names that recur or are taken, from 1 and past any that exist."""
    counts, result = Counter(names + taken), list[str]()
    for name in names:
        if counts[name] > 1:
            stem = f"{name}_" if name[-1].isdigit() else name
            options = (f"{stem}{number}" for number in count(1))
            name = next(one for one in options if one not in [*counts, *result])
        result.append(name)
    return result
