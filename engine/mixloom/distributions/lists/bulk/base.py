"""What a construct must give to be computed for all the rows of a list at once.

A subclass is a dataclass whose fields are its parts, and its numbers as columns with one row or a
row for each law. It defines:

- `_estimate`: log densities, log masses and log tails, with errors. NaN where it has no value;
- `layout`: where each law lives, for an integral over it;
- `has_density` and `has_atoms`, unless any part's would do; and `valid`, if it has conditions.

`atoms` and `nearest_atom` follow from the parts. Anything may raise `OneAtATime`. A list sends to
its single laws whatever is missing or not accurate enough, so nothing here need cover every case.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import EXACT, Estimate


class OneAtATime(Exception):
    """These laws cannot be computed together, or would be quicker singly."""


class Need(NamedTuple):
    """How good the values must be."""

    tolerance: float
    past_underflow: bool = True
    """Whether a tail must be right even where it is too small for a float, which can be slow."""
    insists: bool = True
    """Whether a value that misses the tolerance goes on to its single law. A search need not."""


class Layout(NamedTuple):
    """Each field has a row for each law. NaN fills the spare places."""

    lower: Array
    upper: Array
    kinks: Array
    peaks: Array
    widths: Array
    """With `peaks`, a rough place and width of each bump of the density, the main one first."""

    def take(self, rows: Array) -> "Layout":
        return Layout(
            *(each[rows] if len(each) > 1 else each.repeat(rows.size, 0) for each in self)
        )

    @property
    def edges(self) -> Array:
        return side_by_side([self.lower, self.upper, self.kinks])

    @classmethod
    def joined(cls, parts: "Sequence[Layout]", lower: Array, upper: Array) -> "Layout":
        """Between these ends, with the edges and the peaks of all the parts."""
        return cls(
            lower,
            upper,
            side_by_side([part.edges for part in parts]),
            side_by_side([part.peaks for part in parts]).clip(lower, upper),
            side_by_side([part.widths for part in parts]),
        )


class ListedAtoms(NamedTuple):
    places: Array
    """A row of distinct possible atoms for each law. NaN fills the spare places."""
    log_rest: Array
    """A column: no more mass than this is on the other atoms."""


@dataclass(eq=False)
class Bulk(ABC):
    """Points come as a matrix with a row for each law, or one row for all."""

    def estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        shape = max(self.size, len(x)), x.shape[1]
        if not self.has(kind):
            return Estimate(np.full(shape, -np.inf), EXACT)
        logs, errors = self._estimate(kind, x, need)
        return Estimate(in_full(logs, shape), in_full(errors, shape) if errors.ndim else errors)

    def has(self, kind: Kind) -> bool:
        """Whether any of the laws may have a value of this kind other than 0."""
        return self.has_density if kind == "pdf" else self.has_atoms or kind != "pmf"

    @abstractmethod
    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate: ...

    @cached_property
    @abstractmethod
    def layout(self) -> Layout: ...

    @cached_property
    def parts(self) -> "list[Bulk]":
        return [each for each in self._contents() if isinstance(each, Bulk)]

    @cached_property
    def size(self) -> int:
        """The number of laws; 1 if all rows share one."""
        columns = (len(each) for each in self._contents() if isinstance(each, np.ndarray))
        return max([*columns, *(part.size for part in self.parts)], default=1)

    @cached_property
    def has_density(self) -> bool:
        return any(part.has_density for part in self.parts)

    @cached_property
    def has_atoms(self) -> bool:
        """Whether any of the laws may have some."""
        return any(part.has_atoms for part in self.parts)

    @cached_property
    def on_integers(self) -> bool:
        """Whether every law surely takes whole values only."""
        return all(part.on_integers for part in self.parts)

    @cached_property
    def cost(self) -> float:
        """Of one law at one point, in evaluations of a simple formula."""
        return sum(part.cost for part in self.parts) + 1

    @cached_property
    def valid(self) -> Array:
        """A column: whether each row is a law."""
        return self._valid_parts()

    def take(self, rows: Array) -> Self:
        if self.size == 1:
            return self
        return replace(self, **{x.name: _taken(getattr(self, x.name), rows) for x in fields(self)})

    def without_shift(self) -> "tuple[Bulk, Array]":
        """The laws less a column of numbers, and those. A pole at 0 has finer floats beside it."""
        return self, np.zeros((1, 1))

    def nearest_atom(self, x: Array) -> Array:
        """Among the places where an atom may be."""
        return np.round(x) if self.on_integers else self._nearest_atom(x)

    def atoms(self, count: int, need: Need) -> ListedAtoms:
        """About `count` of each law's heaviest atoms."""
        if not self.on_integers:
            return self._atoms(count, need)
        lower, upper, _, peaks, _ = self.layout
        first = np.maximum(np.round(peaks[:, :1] - count / 2), np.ceil(lower))
        count = int(min(count, np.nanmax(upper - first, initial=0.0) + 1))
        beyond = self.estimate("cdf", first - 1, need), self.estimate("sf", first + count - 1, need)
        return ListedAtoms(first + np.arange(count), np.logaddexp(*(x.log_value for x in beyond)))

    def _nearest_atom(self, x: Array) -> Array:
        """For a construct whose atoms are among those of its parts."""
        found = (part.nearest_atom(x) for part in self.parts if part.has_atoms)
        return reduce(lambda a, b: np.where(np.abs(b - x) < np.abs(a - x), b, a), found)

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        """For a construct whose atoms are among those of its parts, and are no heavier."""
        found = [part.atoms(count, need) for part in self.parts if part.has_atoms]
        places = np.sort(side_by_side([each.places for each in found]), axis=1)
        places[:, 1:][places[:, 1:] == places[:, :-1]] = np.nan
        return ListedAtoms(places, reduce(np.logaddexp, (each.log_rest for each in found)))

    def _valid_parts(self) -> Array:
        return reduce(np.logical_and, (part.valid for part in self.parts), np.ones((1, 1), bool))

    def _contents(self) -> Iterator[Any]:
        for field in fields(self):
            value = getattr(self, field.name)
            yield from value if isinstance(value, list) else [value]


def _taken(value: Any, rows: Array) -> Any:
    if isinstance(value, list):
        return [_taken(each, rows) for each in value]
    if isinstance(value, np.ndarray):
        return value if len(value) == 1 else value[rows]
    return value.take(rows) if isinstance(value, Bulk) else value


def in_full(values: Array, shape: tuple[int, ...]) -> Array:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def side_by_side(matrices: Sequence[Array]) -> Array:
    """Each has a row for each law, or one for all."""
    height = max(map(len, matrices))
    return np.hstack([in_full(each, (height, each.shape[1])) for each in matrices])


def either(condition: Array, if_true: Estimate, if_false: Estimate) -> Estimate:
    logs = np.where(condition, if_true.log_value, if_false.log_value)
    if not (if_true.error.any() or if_false.error.any()):
        return Estimate(logs, EXACT)
    return Estimate(logs, in_full(np.where(condition, if_true.error, if_false.error), logs.shape))


def exactly(logs: Array | float) -> Estimate:
    return Estimate(np.asarray(logs), EXACT)


NOTHING = exactly(-np.inf)
