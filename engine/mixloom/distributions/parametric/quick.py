"""A family's formulas at one ordinary point, without the work that arrays and hard cases need.

This serves a member, or a mixture of members of any families. Each method gives None where the
formulas alone do not settle the answer, and the law's routes then take over.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.parametric import standard
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.newton import root_of_tail, smaller_tail
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

MOST_MEMBERS = 200  # with more, the work that is saved no longer shows
_FEW_NORMALS = 12  # with more, arrays are quicker than a loop
_FURTHEST = 1e4  # scales from 0; points that are rounded there cost four digits
_GRID = np.linspace(-2.5, 2.5, 41)  # in spreads around each member's centre
_MOST_STARTS = 256  # points at which the cdf is listed: each costs a term for every member
_ROUND_TRIP = 1e-13  # a quantile must give its tail back to rounding
_CALL_WORK = 200.0  # the overhead of a few numpy calls
_WIDEST_LISTED = 30.0  # the spread of a discrete law whose bulk is a few hundred atoms
_LISTED_SPREADS = 10  # on either side; a quantile beyond them goes to the routes
_ON_A_STEP = 1e-10  # a probability this near to the cdf at an atom may be meant to equal it
_ROOT_HALF = math.sqrt(0.5)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class QuickFormulas:
    """The mixture of these batches, with these weights. All are continuous, or all discrete."""

    is_mixture = True

    def __init__(self, groups: Sequence[tuple[Batch, Array]]) -> None:
        self._groups, self.is_discrete = groups, groups[0][0].has_atoms
        self._parts = [(b.family, b.loc, b.scale, b.theta, weights) for b, weights in groups]
        self.lower, self.upper, self.share_ends = self._common_support()

    def _common_support(self) -> tuple[float, float, bool]:
        """The stretch that lies in every member's support, and whether that is all of each."""
        lowers: list[float] = []
        uppers: list[float] = []
        for batch, _ in self._groups:
            lower, upper = batch.extent()
            lowers += lower
            uppers += upper
        return max(lowers), min(uppers), min(lowers) == max(lowers) and min(uppers) == max(uppers)

    @classmethod
    def of(cls, groups: Sequence[tuple[Any, Array]]) -> "QuickFormulas | None":
        """The quickest of these classes that serves the groups, or None if none does."""
        for batch, _ in groups:
            if not isinstance(batch, Batch) or len(batch) > MOST_MEMBERS:
                return None
            if batch.family.check_density or batch.has_atoms != groups[0][0].has_atoms:
                return None
            if batch.has_atoms and (batch.loc % 1).any():
                return None
        batch, weights = groups[0]
        if len(groups) == 1 and weights.size == 1:
            return _OneMember(groups)
        if len(groups) == 1 and batch.family.is_normal and weights.size <= _FEW_NORMALS:
            return _FewNormals(groups)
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
        """The mixture's values at points inside the supports. Numpy's warnings must be off."""
        parts = []
        for family, loc, scale, theta, weights in self._columns:
            charge(_CALL_WORK + family.cost * weights.size * x.size)
            values = getattr(family, kind)((x - loc) / scale, *theta)
            if np.shape(values) != (weights.size, x.size):  # the members are alike
                values = np.broadcast_to(values, (weights.size, x.size))
            parts.append((weights / scale[:, 0] if kind == "pdf" else weights).dot(values))
        return np.asarray(sum(parts[1:], parts[0]))

    @cached_property
    def _columns(self) -> list[tuple[Any, Array, Array, list[Array], Array]]:
        """`_parts`, with a row for each member."""
        return [
            (family, loc[:, None], scale[:, None], [each[:, None] for each in theta], weights)
            for family, loc, scale, theta, weights in self._parts
        ]

    def is_far_from_zero(self) -> bool:
        """Whether a location is so large beside its scale that floats are coarse there."""
        for _, loc, scale, _, _ in self._parts:
            if max(map(abs, loc.tolist())) > _FURTHEST * min(scale.tolist()):
                return True
        return False

    @cached_property
    def kinks(self) -> list[float]:
        places = []
        for family, loc, scale, theta, _ in self._parts:
            for kink in family.kinks(*theta):
                places += (loc + scale * kink).tolist()
        return places

    @cached_property
    def _bulks(self) -> list[tuple[float, float, float]]:
        """Each member's centre, spread and weight."""
        bulks: list[tuple[float, float, float]] = []
        for family, loc, scale, theta, weights in self._parts:
            centre, spread = standard.bulk(family, theta)
            centres, spreads = (loc + scale * centre).tolist(), (scale * spread).tolist()
            # A parameter that the members share is a single number, which `cycle` repeats.
            bulks += zip(cycle(centres), cycle(spreads), weights.tolist())
        return bulks

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """A rough centre and spread."""
        middle = sum([weight * centre for centre, _, weight in self._bulks])
        widths = [w * (spread + abs(centre - middle)) for centre, spread, w in self._bulks]
        return middle, sum(widths)

    @cached_property
    def _starts(self) -> tuple[list[float], list[float]]:
        """Points across the bulk, and the cdf at each."""
        centres, spreads, _ = np.array(self._bulks).T
        x = np.unique(centres[:, None] + spreads[:, None] * _GRID)
        thinning = x.size // _MOST_STARTS + 1
        x = x[(x > self.lower) & (x < self.upper)][::thinning]
        return x.tolist(), self.values("cdf", x).tolist()

    @np.errstate(all="ignore")
    def quantile(self, p: float, from_above: bool) -> float | None:
        if not 0 < p < 1:
            return None
        if self.is_discrete:
            [atom] = self.first_atoms(np.array([p]), from_above)
            return None if math.isnan(atom) else atom
        return self._continuous_quantile(p, from_above)

    def _continuous_quantile(self, p: float, from_above: bool) -> float | None:
        kind, tail = smaller_tail(p, from_above)
        if (start := self._start(kind, tail)) is None:
            return None
        return root_of_tail(
            partial(self._tail_and_density, kind), tail, *start, rising=kind == "cdf"
        )

    def _start(self, kind: Kind, tail: float) -> tuple[float, float] | None:
        """A point near the quantile, and the spread of the members there."""
        x, levels = self._starts
        level = tail if kind == "cdf" else 1 - tail
        if not 0 < (after := bisect(levels, level)) < len(levels):
            return None
        share = (level - levels[after - 1]) / (levels[after] - levels[after - 1])
        gap = x[after] - x[after - 1]
        return x[after - 1] + share * gap, min(self.bulk[1], gap / (_GRID[1] - _GRID[0]))

    def _tail_and_density(self, kind: Kind, x: float) -> tuple[float, float]:
        return self._value(kind, x) or 0.0, self._value("pdf", x) or 0.0

    def rough_quantile(self, p: float, from_above: bool) -> float:
        """A quantile that may be unchecked, or else NaN. Numpy's warnings must be off."""
        return math.nan if (x := self.quantile(p, from_above)) is None else x

    def first_atoms(self, p: Array, from_above: bool) -> Array:
        """A discrete law's quantiles, from its tails across the bulk. NaN wherever in doubt."""
        x = np.full(p.size, np.nan)
        if self._across_the_bulk is None:
            return x
        atoms, below, above = self._across_the_bulk
        tails, is_upper = np.minimum(p, 1 - p), (p < 0.5) == from_above
        for rows, rising, wanted in ((~is_upper, below, tails), (is_upper, -above, -tails)):
            # Unless these two agree, p lies on a step of the cdf, and its rounding decides.
            first, second = rising.searchsorted(wanted + np.outer([-1, 1], _ON_A_STEP * p))
            is_clear = (first == second) & (first > 0) & (first < atoms.size) & rows
            x[is_clear] = atoms[first[is_clear]]
        return x

    @cached_property
    def _across_the_bulk(self) -> tuple[Array, Array, Array] | None:
        """Atoms across the bulk, and the cdf and sf at each. NaN stands for 'below the first'."""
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


class _OneMember(QuickFormulas):
    """A single member, which needs no weights and has its family's quantiles."""

    is_mixture = False

    @cached_property
    def bulk(self) -> tuple[float, float]:
        [(family, loc, scale, theta, _)] = self._parts
        centre, spread = standard.bulk(family, theta)
        return loc.item() + scale.item() * centre.item(), scale.item() * spread.item()

    def values(self, kind: Kind, x: Array) -> Array:
        [(family, loc, scale, theta, _)] = self._parts
        charge(_CALL_WORK + family.cost * x.size)
        shift, unit = loc.item(), scale.item()
        values = getattr(family, kind)(x if (shift, unit) == (0, 1) else (x - shift) / unit, *theta)
        if getattr(values, "shape", ()) != x.shape:  # a constant, or no formula
            values = np.broadcast_to(values, x.shape)
        return np.asarray(values / unit if kind == "pdf" and unit != 1 else values)

    def rough_quantile(self, p: float, from_above: bool) -> float:
        [(family, loc, scale, theta, _)] = self._parts
        z = (family.isf if from_above else family.ppf)(np.array([p]), *theta)
        return float((loc + scale * z)[0])

    def _continuous_quantile(self, p: float, from_above: bool) -> float | None:
        x = self.rough_quantile(p, from_above)
        if not self.lower < x < self.upper or self.kinks:
            return None
        if not self._parts[0][0].check_quantiles:
            return x
        kind, tail = smaller_tail(p, from_above)
        return x if abs((self._value(kind, x) or 0) / tail - 1) < _ROUND_TRIP else None


class _FewNormals(QuickFormulas):
    """The commonest mixture, in plain floats: one call of numpy takes longer than its whole sum."""

    def __init__(self, groups: Sequence[tuple[Batch, Array]]) -> None:
        super().__init__(groups)
        [(batch, weights)] = groups
        means, sds = cycle(batch.loc.tolist()), cycle(batch.scale.tolist())
        self._members = sorted(zip(means, sds, weights.tolist(), strict=False))
        self._bulks = self._members

    def _common_support(self) -> tuple[float, float, bool]:
        return -math.inf, math.inf, True

    def value(self, kind: Kind, x: float) -> float | None:
        if kind == "pmf" or not math.isfinite(x):
            return None
        tail, density = self._tail_and_density(kind, float(x))
        found = density if kind == "pdf" else tail
        is_possible = found < math.inf if kind == "pdf" else found <= 1
        return np.float64(found) if is_possible else None

    def _tail_and_density(self, kind: Kind, x: float) -> tuple[float, float]:
        charge(_CALL_WORK)
        way = -_ROOT_HALF if kind == "cdf" else _ROOT_HALF
        tail = density = 0.0
        for mean, sd, weight in self._members:
            z = (x - mean) / sd
            tail += weight * math.erfc(way * z)
            density += weight * math.exp(-0.5 * z * z) / sd
        return tail / 2, density / _ROOT_TWO_PI

    def _start(self, kind: Kind, tail: float) -> tuple[float, float] | None:
        """The outermost of the points at which one member, with those beyond it, holds the tail."""
        way = 1 if kind == "cdf" else -1
        beyond, starts = 0.0, []
        for mean, sd, weight in self._members[::way]:  # from the tail inwards
            share = (tail - beyond if beyond < tail else tail) / weight
            if share < 1:
                starts.append((way * mean + sd * float(scipy.special.ndtri(share)), sd))
            beyond += weight
        start, sd = min(starts, default=(math.nan, 0.0))
        return way * start, min(sd, self.bulk[1])
