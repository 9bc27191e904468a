"""Conditionals that shrink to a point at an atom of the latent, as gamma(2 * n) does at n = 0."""

from collections.abc import Callable

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.outline import Outlines
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import with_inner_error

_NEAR_ZERO = 1e-60  # how near to an atom at 0 the limit is taken
_NEARBY = 1e-15  # and to any other, as a share of it: a few floats away
_TAIL = 1e-6  # the law there must have all but this on either side of one point
_POINTLIKE = 1e-6  # within this share of its width at a latent well away from the atom


def limiting_point(law_at: Callable[[float], Distribution | None], atom: float) -> Atoms | None:
    """The point to which the law shrinks as the latent tends to the atom, if it does."""
    for side in (1.0, -1.0):
        near = law_at(atom + side * (abs(atom) * _NEARBY or _NEAR_ZERO))
        away = law_at(atom + side * (abs(atom) or 1.0) / 8)
        if near is None or away is None:
            continue
        width = _POINTLIKE * away.outline.spread
        centre, _ = with_inner_error(near.median)
        # The point is off the limit by as little as the latent is off the atom, so it is rounded.
        centre = 0.0 if abs(centre) < _NEAR_ZERO**0.25 * width else float(f"{centre:.14g}")
        outside, _ = with_inner_error(lambda: near.cdf(centre - width) + near.sf(centre + width))  # noqa: B023
        if outside < _TAIL:
            return Atoms([centre])
    return None


class WithPoints(Components):
    """Laws of which those in `rows` are replaced by the laws of `points`, one for each."""

    def __init__(self, laws: Components, rows: Array, points: Stack) -> None:
        self._laws, self._rows, self._points = laws, rows, points
        self.has_atoms, self.has_density = True, laws.has_density
        self.cost, self.rtol = laws.cost, laws.rtol

    def __len__(self) -> int:
        return len(self._laws)

    def take(self, index: Array) -> Components:
        place = np.full(len(self), -1)
        place[self._rows] = np.arange(self._rows.size)
        if not (rows := np.flatnonzero(place[index] >= 0)).size:
            return self._laws.take(index)
        return WithPoints(self._laws.take(index), rows, self._points.take(place[index][rows]))

    def member(self, index: int) -> Distribution:
        place = np.flatnonzero(self._rows == index)
        return self._points.member(int(place[0])) if place.size else self._laws.member(index)

    def valid(self) -> Array:
        return self._patched(self._laws.valid(), True)

    def outlines(self) -> Outlines:
        points = self._points.outlines()
        points = points._replace(kinks=points.lower[:, None])  # as a law without kinks is padded
        pairs = zip(self._laws.outlines(), points, strict=True)
        return Outlines(*(self._patched(*pair) for pair in pairs))

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        return self.answer(kind, x, log=log).checked(lambda: f"A conditional's {kind}", self.rtol)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        found = self._laws.answer(kind, x, log=log)
        points = self._points.answer(kind, self._own_rows(x), log=log)
        return Answer(self._patched(found.value, points.value), found.error, log)

    def cf(self, t: Array) -> Array:
        return self._patched(self._laws.cf(t), self._points.cf(self._own_rows(t)))

    def moment(self, order: int, about: float) -> Array:
        return self._patched(self._laws.moment(order, about), self._points.moment(order, about))

    def nearest_atom(self, x: Array) -> Array:
        others = self._laws.nearest_atom(x) if self._laws.has_atoms else np.full(x.shape, np.nan)
        others = np.broadcast_to(others, (len(self), x.shape[1]))
        return self._patched(others, self._points.nearest_atom(self._own_rows(x)))

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        draws, ordinary = self.outlines().centre[index], ~np.isin(index, self._rows)
        draws[ordinary] = self._laws.draw(index[ordinary], generator)
        return np.asarray(draws)

    def quantile(self, p: Array, from_above: bool) -> Array:
        x, rows = self.outlines().centre, np.setdiff1d(np.arange(len(self)), self._rows)
        x[rows] = self._laws.take(rows).quantile(p[rows], from_above)
        return x

    def _own_rows(self, x: Array) -> Array:
        return x if len(x) == 1 else x[self._rows]

    def _patched(self, values: Array, replacement: Array | bool) -> Array:
        """A copy of the laws' values, with the `replacement` in the rows that are points."""
        values = np.array(values)
        values[self._rows] = replacement
        return values
