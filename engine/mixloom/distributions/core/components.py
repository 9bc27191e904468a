"""Many laws, queried together: the parts of a mixture, or a compound's conditionals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.numerics.arrays import Array, pad_rows


class Outlines(NamedTuple):
    """The `Outline` of each law. `kinks` has a row for each, padded with NaN."""

    lower: Array
    upper: Array
    centre: Array
    spread: Array
    kinks: Array


class Components(ABC):
    """Arrays of points have a row for each law, or one row for all. An invalid law gives NaN."""

    has_density: bool
    has_atoms: bool
    cost: float
    """Of all the laws together, at one point."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, index: Array) -> "Components": ...

    @abstractmethod
    def member(self, index: int) -> Distribution: ...

    @abstractmethod
    def valid(self) -> Array: ...

    @abstractmethod
    def outlines(self) -> Outlines: ...

    def shapes(self) -> Outlines:
        """The name of `outlines` in 0.2."""
        return self.outlines()

    @abstractmethod
    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array: ...

    @abstractmethod
    def cf(self, t: Array) -> Array: ...

    @abstractmethod
    def moment(self, order: int, about: float) -> Array: ...

    @abstractmethod
    def nearest_atom(self, x: Array) -> Array: ...

    @abstractmethod
    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        """One draw from each of the laws in `index`."""

    @abstractmethod
    def quantile(self, p: Array, from_above: bool) -> Array:
        """Each law's quantile at its own p."""

    def weighted_sum(self, kind: Kind, x: Array, weights: Array) -> Array:
        """Over the laws, which must all be valid, at one row of points."""
        return np.asarray(weights @ self.evaluate(kind, x, log=False))

    def marks(self) -> Array:
        return np.empty(0)

    def closed_form_kl(self, other: "Components") -> Array:
        """KL from each law to its partner in `other`; NaN where there is no formula."""
        return np.full(len(self), np.nan)

    def members(self) -> list[Distribution]:
        return [self.member(index) for index in range(len(self))]


class Stack(Components):
    """Laws of any kind, one at a time. `index` lets many rows share a law; None is invalid."""

    def __init__(self, laws: Sequence[Distribution | None], index: Array | None = None) -> None:
        self.laws = laws
        self._index = np.arange(len(laws)) if index is None else index
        self.has_density = any(law is not None and law.has_density for law in laws)
        self.has_atoms = any(law is not None and law.has_atoms for law in laws)
        self.cost = sum(law.point_cost for law in laws if law is not None)

    def __len__(self) -> int:
        return self._index.size

    def take(self, index: Array) -> "Stack":
        used, back = np.unique(self._index[index], return_inverse=True)
        return Stack([self.laws[each] for each in used], back)

    def member(self, index: int) -> Distribution:
        law: Distribution | None = self.laws[self._index[index]]
        assert law is not None
        return law

    def valid(self) -> Array:
        return np.asarray(np.array([law is not None for law in self.laws], bool)[self._index])

    def outlines(self) -> Outlines:
        unknown = Outline(np.nan, np.nan, np.nan, np.nan)
        outlines = [unknown if law is None else law.outline for law in self.laws]
        owner = np.repeat(np.arange(len(outlines)), np.array([s.kinks.size for s in outlines], int))
        kinks = pad_rows(
            owner, np.concatenate([[], *(outline.kinks for outline in outlines)]), len(outlines)
        )
        lower, upper, centre, spread = np.reshape([s[:4] for s in outlines], (-1, 4))[self._index].T
        return Outlines(lower, upper, centre, spread, kinks[self._index])

    def marks(self) -> Array:
        return np.concatenate([[], *(law.outline.marks for law in self.laws if law is not None)])

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        return self._each(lambda law, x: law._at(kind, x, log=log), x)

    def cf(self, t: Array) -> Array:
        return self._each(lambda law, t: law.cf(t), t, complex)

    def moment(self, order: int, about: float) -> Array:
        return self._each(lambda law, _: law._moment(order, about), np.zeros((1, 1)))[:, 0]

    def nearest_atom(self, x: Array) -> Array:
        def nearest(law: Distribution, x: Array) -> Array | float:
            return law.nearest_atom(x.ravel()).reshape(x.shape) if law.has_atoms else np.nan

        return self._each(nearest, x)

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        draws = np.full(index.size, np.nan)
        for law, rows in self.take(index).groups():
            draws[rows] = law._rvs(rows.size, generator)
        return draws

    def quantile(self, p: Array, from_above: bool) -> Array:
        return self._each(lambda law, p: law._quantile(p, from_above=from_above), p[:, None])[:, 0]

    def _each(self, query: Callable[..., Any], x: Array, dtype: type = float) -> Array:
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        result: Array = np.full(x.shape, np.nan, dtype)
        for law, rows in self.groups():
            result[rows] = query(law, x[rows])
        return result

    def groups(self) -> Iterator[tuple[Distribution, Array]]:
        """Each valid law, with its rows."""
        order = np.argsort(self._index, kind="stable")
        used, starts = np.unique(self._index[order], return_index=True)
        for each, rows in zip(used, np.split(order, starts[1:]), strict=False):
            if (law := self.laws[each]) is not None:
                yield law, rows
