"""Many laws, queried together: the parts of a mixture, or a compound's conditionals."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.core import offered
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic import quantiles
from mixloom.distributions.outline import Outline, Outlines
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.routes.router import by_formula
from mixloom.errors import ModelError, NotFoundError
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import EXACT, TOLERANCE
from mixloom.numerics.sampling import Scores
from mixloom.numerics.work import charge

_QUANTILE_COST = 30  # the work of one quantile's formula with its check
_MOST_OFFERED = 32
"""A longer list is far quicker as a whole than any plugin's route is law by law."""
_UNKNOWN = Outline(np.nan, np.nan, np.nan, np.nan)


class Components(ABC):
    """A list of laws. Arrays of points have a row for each law, or one row for all.

    A law whose parameters are out of their domain is invalid, and its values are NaN.
    """

    _is_several = True
    has_density: bool
    has_atoms: bool
    cost: float
    """Of all the laws together, at one point."""
    rtol = TOLERANCE
    """The loosest of the laws' tolerances."""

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

    def supports(self) -> Array:
        """A row of the lower ends, and one of the upper."""
        return np.array([law.support() for law in self.members()]).T

    def shapes(self) -> Outlines:
        """The name of `outlines` in 0.2."""
        return self.outlines()

    @abstractmethod
    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        """Each law's pdf, pmf, cdf or sf, with a warning if any is not accurate."""

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        """The values of `evaluate` with their errors, and with no warning."""
        return by_formula(lambda: self.evaluate(kind, x, log=log), log=log)

    def rough_logs(self, kind: Kind, x: Array) -> Array:
        """Each law's values to about five decimal places, which may be much quicker."""
        return self.answer(kind, x).value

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

    def from_scores(self, scores: Scores) -> Array:
        """One draw from each law."""
        z, x = scores.column(), np.empty(scores.count)
        for rows, from_above in ((np.flatnonzero(z <= 0), False), (np.flatnonzero(z > 0), True)):
            if rows.size:
                tails = scipy.special.ndtr(-np.abs(z[rows]))
                charge(_QUANTILE_COST * rows.size)
                x[rows] = self.take(rows).quantile(tails, from_above)
        return x

    def weighted_sum(self, kind: Kind, x: Array, weights: Array) -> Array:
        """The sum of weight times value over the laws, all valid, at one row of points."""
        return np.asarray(weights @ self.evaluate(kind, x, log=False))

    def marks(self) -> Array:
        """Points in and around the peaks of any laws that have several."""
        return np.empty(0)

    def bumps(self) -> tuple[Array, Array]:
        """A row for each law: about where it peaks, and how widely. NaN fills the spare places."""
        outlines = self.outlines()
        return outlines.centre[:, None], outlines.spread[:, None]

    def parameters(self) -> Array:
        """A row for each number that tells the laws apart: by default, the centre and spread."""
        outlines = self.outlines()
        return np.array([outlines.centre, outlines.spread])

    def closed_form_kl(self, other: "Components") -> Array:
        """KL from each law to its partner in `other`; NaN where there is no formula."""
        return np.full(len(self), np.nan)

    def members(self) -> list[Distribution]:
        return [self.member(index) for index in range(len(self))]


def has_offered_route(laws: Components, kind: Kind, x: Array) -> bool:
    """Whether a list is short, and a plugin's route answers for one of its laws at its points."""
    if not offered.exist() or len(laws) > _MOST_OFFERED:
        return False
    for row in np.flatnonzero(laws.valid()).tolist():
        with contextlib.suppress(ModelError), np.errstate(all="ignore"):  # that row has no law
            if offered.recognise(laws.member(row), kind, x[row % len(x)]):
                return True
    return False


class Stack(Components):
    """Laws of any kind, one at a time. `index` lets many rows share a law; None is invalid."""

    def __init__(self, laws: Sequence[Distribution | None], index: Array | None = None) -> None:
        self.laws = laws
        self._index = np.arange(len(laws)) if index is None else index
        self.has_density = any(law is not None and law.has_density for law in laws)
        self.has_atoms = any(law is not None and law.has_atoms for law in laws)
        self.cost = sum(law.point_cost for law in laws if law is not None)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max((law.rtol for law in self.laws if law is not None), default=TOLERANCE)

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
        outlines = [_outline_of(law) for law in self.laws]
        rows = [
            (outline.lower, outline.upper, outline.centre, outline.spread) for outline in outlines
        ]
        lower, upper, centre, spread = np.reshape(rows, (-1, 4)).T
        kinks = np.tile(
            lower[:, None], max((outline.kinks.size for outline in outlines), default=0)
        )
        for row, outline in zip(kinks, outlines, strict=True):
            row[: outline.kinks.size] = outline.kinks
        return Outlines(*(column[self._index] for column in (lower, upper, centre, spread, kinks)))

    def marks(self) -> Array:
        return np.concatenate([[], *(_outline_of(law).marks for law in self.laws)])

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        found = self.answer(kind, x, log=log)
        return found.checked(lambda: f"The {kind} of a component", self.rtol)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        values, errors = np.full(x.shape, np.nan), EXACT
        for law, rows in self.groups():
            try:
                found = law.answer(kind, x[rows], log=log)
            except NotFoundError:
                if len(self.laws) == 1:
                    raise
                continue
            values[rows] = found.value
            if found.error.any():
                errors = errors if errors.ndim else np.zeros(x.shape)
                errors[rows] = found.error
        return Answer(values, errors, log)

    def cf(self, t: Array) -> Array:
        return self._each(lambda law, t: law.cf(t), t, complex)

    def moment(self, order: int, about: float) -> Array:
        return self._each(lambda law, _: law.moment_about(order, about), np.zeros((1, 1)))[:, 0]

    def nearest_atom(self, x: Array) -> Array:
        def nearest(law: Distribution, x: Array) -> Array | float:
            return law.nearest_atom(x.ravel()).reshape(x.shape) if law.has_atoms else np.nan

        return self._each(nearest, x)

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        draws = np.full(index.size, np.nan)
        for law, rows in self.take(index).groups():
            draws[rows] = law.rvs(rows.size, generator)
        return draws

    def quantile(self, p: Array, from_above: bool) -> Array:
        return self._each(lambda law, p: quantiles.quantile(law, p, from_above), p[:, None])[:, 0]

    def from_scores(self, scores: Scores) -> Array:
        draws, groups = np.full(scores.count, np.nan), list(self.groups())
        scores_by_law = scores.for_each([rows for _, rows in groups])
        for of_law, (law, rows) in zip(scores_by_law, groups, strict=True):
            draws[rows] = law.from_scores(of_law)
        return draws

    def _each(self, query: Callable[..., Any], x: Array, dtype: type = float) -> Array:
        """query(law, its rows of x) for each law. Among several, one that is not found is NaN."""
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        result: Array = np.full(x.shape, np.nan, dtype)
        for law, rows in self.groups():
            try:
                result[rows] = query(law, x[rows])
            except NotFoundError:
                if len(self.laws) == 1:
                    raise
        return result

    def groups(self) -> Iterator[tuple[Distribution, Array]]:
        """Each valid law, with its rows."""
        order = np.argsort(self._index, kind="stable")
        used, starts = np.unique(self._index[order], return_index=True)
        for place, rows in zip(used, np.split(order, starts[1:]), strict=False):
            if (law := self.laws[place]) is not None:
                yield law, rows


def _outline_of(law: Distribution | None) -> Outline:
    """All NaN for an invalid law, or one too narrow or too far out for the search to find."""
    try:
        return _UNKNOWN if law is None else law.outline
    except NotFoundError:
        return _UNKNOWN
