"""A family's formulas at one ordinary point, without the work that arrays and hard cases need.

This serves a member, or a mixture of members of any families. Each method gives None where the
formulas alone do not settle the answer, and the law's routes then take over.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.distributions.generic.newton import root_of_tail
from mixloom.distributions.parametric import standard
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

MOST_MEMBERS = 200  # with more, the work that is saved no longer shows
_GRID = np.linspace(-2.5, 2.5, 41)  # in spreads around each member's centre
_MOST_STARTS = 256
_ROUND_TRIP = 1e-13
_CALL_WORK = 200.0
_WIDEST_LISTED, _LISTED_SPREADS = 30.0, 10  # a discrete law's spread, and how many of them
_ON_A_STEP = 1e-10


class QuickFormulas:
    """Of the mixture of these batches, with these weights. All are continuous, or all discrete."""

    def __init__(self, groups: Sequence[tuple[Batch, Array]]) -> None:
        self._groups, self.is_discrete = groups, groups[0][0].has_atoms
        self._parts = [(b.family, b.loc, b.scale, b.theta, weights) for b, weights in groups]
        lowers, uppers = zip(*(batch.extent() for batch, _ in groups), strict=True)
        self.lower, self.upper = max(each[1] for each in lowers), min(each[0] for each in uppers)
        """Every member's support includes what lies between these."""
        self.share_ends = (self.lower, self.upper) == (min(lowers)[0], max(x[1] for x in uppers))

    @classmethod
    def of(cls, groups: Sequence[tuple[Any, Array]]) -> "QuickFormulas | None":
        for batch, _ in groups:
            if not isinstance(batch, Batch) or len(batch) > MOST_MEMBERS:
                return None
            if batch.family.check_density or batch.has_atoms != groups[0][0].has_atoms:
                return None
            if batch.has_atoms and (batch.loc % 1).any():
                return None
        return cls(groups)

    @np.errstate(all="ignore")
    def value(self, kind: Kind, x: float) -> float | None:
        return self._value(kind, x)

    def _value(self, kind: Kind, x: float) -> float | None:
        if not self.lower < x < self.upper or kind == ("pdf" if self.is_discrete else "pmf"):
            return None
        if self.is_discrete and x % 1:
            return None
        charge(_CALL_WORK)
        total = 0.0
        for family, loc, scale, theta, weights in self._parts:
            values = getattr(family, kind)((x - loc) / scale, *theta)
            if kind == "pdf":
                values = values / scale
            try:
                total += weights.dot(values)
            except ValueError:  # the members are alike
                total += (weights * values).sum()
        if type(total) is not np.float64:  # the family has no such formula
            return None
        return total if 0 <= total <= (math.inf if kind == "pdf" else 1) else None

    def values(self, kind: Kind, x: Array) -> Array:
        """At points inside the supports. Call it with numpy's warnings off."""
        total = np.zeros(x.size)
        for family, loc, scale, theta, weights in self._parts:
            charge(_CALL_WORK + family.cost * weights.size * x.size)
            values = getattr(family, kind)((x[:, None] - loc) / scale, *theta)
            values = values / scale if kind == "pdf" else values
            total += np.broadcast_to(values, (x.size, weights.size)) @ weights
        return total

    @cached_property
    def has_kinks(self) -> bool:
        return any(len(family.kinks(*theta)) for family, _, _, theta, _ in self._parts)

    @cached_property
    def _bulks(self) -> Array:
        """Rows of each member's centre, spread and weight."""
        found = []
        for family, loc, scale, theta, weights in self._parts:
            centre, spread = standard.bulk(family, theta)
            found.append(np.broadcast_arrays(loc + scale * centre, scale * spread, weights))
        return np.hstack(found)

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """A rough centre and spread."""
        centres, spreads, weights = self._bulks
        centre = float(weights @ centres)
        return centre, float(weights @ (spreads + np.abs(centres - centre)))

    @cached_property
    def _starts(self) -> tuple[list[float], list[float]]:
        """Points across the bulk, and the cdf at each."""
        centres, spreads, _ = self._bulks
        x = np.unique(centres[:, None] + spreads[:, None] * _GRID)
        x = x[(x > self.lower) & (x < self.upper)][:: x.size // _MOST_STARTS + 1]
        return x.tolist(), self.values("cdf", x).tolist()

    @np.errstate(all="ignore")
    def quantile(self, p: float, from_above: bool) -> float | None:
        if not 0 < p < 1:
            return None
        if self.is_discrete:
            [atom] = self.first_atoms(np.array([p]), from_above)
            return None if math.isnan(atom) else atom
        kind: Kind = "sf" if (p < 0.5) == from_above else "cdf"
        tail = min(p, 1 - p)
        if len(self._parts) == 1 and self._parts[0][-1].size == 1:
            return self._of_one_member(p, from_above, kind, tail)
        x, levels = self._starts
        level = 1 - p if from_above else p
        if not 0 < (after := bisect(levels, level)) < len(levels):
            return None
        share = (level - levels[after - 1]) / (levels[after] - levels[after - 1])
        start = x[after - 1] + share * (x[after] - x[after - 1])
        ask = partial(self._value, kind), partial(self._value, "pdf")
        width = min(self.bulk[1], (x[after] - x[after - 1]) / (_GRID[1] - _GRID[0]))
        return root_of_tail(*ask, tail, start, width, rising=kind == "cdf")

    def first_atoms(self, p: Array, from_above: bool) -> Array:
        """A discrete law's quantiles, from its tails across the bulk. NaN wherever in doubt."""
        found = np.full(p.size, np.nan)
        if self._across_the_bulk is None:
            return found
        atoms, below, above = self._across_the_bulk
        tails, is_upper = np.minimum(p, 1 - p), (p < 0.5) == from_above
        for rows, rising, wanted in ((~is_upper, below, tails), (is_upper, -above, -tails)):
            # Unless these two agree, p lies on a step of the cdf, and its rounding decides.
            first, second = rising.searchsorted(wanted + np.outer([-1, 1], _ON_A_STEP * p))
            is_clear = (first == second) & (first > 0) & (first < atoms.size) & rows
            found[is_clear] = atoms[first[is_clear]]
        return found

    @cached_property
    def _across_the_bulk(self) -> tuple[Array, Array, Array] | None:
        """Atoms, from just below the first if that is near, and both tails at each."""
        centre, spread = self.bulk
        if not (spread < _WIDEST_LISTED and abs(centre) < 1 / _ON_A_STEP):
            return None
        reach = np.ceil(_LISTED_SPREADS * (spread + 3))
        first, last = max(np.floor(centre) - reach, self.lower), min(centre + reach, self.upper)
        atoms = np.arange(first, last)
        below, above = self.values("cdf", atoms), self.values("sf", atoms)
        if not (self.share_ends and np.isfinite(below + above).all()):
            return None
        if first > self.lower:
            return atoms, below, above
        return np.append(np.nan, atoms), np.append(0.0, below), np.append(1.0, above)

    def _of_one_member(self, p: float, from_above: bool, kind: Kind, tail: float) -> float | None:
        [(family, loc, scale, theta, _)] = self._parts
        z = (family.isf if from_above else family.ppf)(np.array([p]), *theta)
        x: float = (loc + scale * z)[0]
        if not self.lower < x < self.upper or self.has_kinks:
            return None
        if family.check_quantiles and not abs((self._value(kind, x) or 0) / tail - 1) < _ROUND_TRIP:
            return None
        return x
