"""Functions of laws, by a change of variables.

A `Bulk` is a list of laws that is computed as arrays, with a row for each law. Its `layout` holds
their ends, kinks, peaks and the peaks' widths. A `Need` is the accuracy that is asked for. A case
that arrays cannot serve raises `OneAtATime`, and the caller then builds each law on its own.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.parts import NEGLIGIBLE
from mixloom.distributions.generic.lattices import FUZZ
from mixloom.distributions.lists.bulk.base import (
    NOTHING,
    Bulk,
    Layout,
    ListedAtoms,
    Need,
    OneAtATime,
    either,
    exactly,
    in_full,
    side_by_side,
)
from mixloom.distributions.lists.bulk.choices import mass_between
from mixloom.distributions.lists.bulk.leaves import at_a_point
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.numerics.arrays import EPS, TINY, Array
from mixloom.numerics.estimates import Estimate, total
from mixloom.numerics.simple_fractions import tidied

_JUST_BELOW = 2.0**-36  # of an atom's size: clear of its rounding, and short of the next atom
_ROUND_TRIP = 16 * EPS  # the inverse of a function is as good as floats allow within this
_STEEPEST = 1e3  # how many times a failed round trip counts, for the slope of the log density


@dataclass(eq=False)
class Scaled(Bulk):
    """factor * X + offset."""

    of: Bulk
    factor: Array
    offset: Array

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        return of_scaled(self.of, self.factor, self.offset, kind, x, need)

    @cached_property
    def has_atoms(self) -> bool:
        return self.of.has_atoms or not self.factor.all()

    @cached_property
    def on_integers(self) -> bool:
        is_whole = (np.abs(self.factor) == 1).all() and not (self.offset % 1).any()
        return bool(self.of.on_integers and is_whole)

    @cached_property
    def valid(self) -> Array:
        return np.asarray(self.of.valid & np.isfinite(self.factor) & np.isfinite(self.offset))

    @cached_property
    def layout(self) -> Layout:
        source = self.of.layout
        ends = [
            np.where(self.factor == 0, self.offset, self._placed(end))
            for end in (source.lower, source.upper)
        ]
        kinks, peaks = self._placed(source.kinks), self._placed(source.peaks)
        return Layout(
            np.minimum(*ends), np.maximum(*ends), kinks, peaks, np.abs(self.factor) * source.widths
        )

    def without_shift(self) -> tuple[Bulk, Array]:
        of, inner = self.of.without_shift()
        if (self.factor != 1).any():
            of = Scaled(of, self.factor, np.zeros((1, 1)))
        return of, self.factor * inner + self.offset

    def _nearest_atom(self, x: Array) -> Array:
        if not self.of.has_atoms:
            return in_full(self.offset, (max(self.size, len(x)), x.shape[1]))
        return self._placed(self.of.nearest_atom(np.nan_to_num((x - self.offset) / self.factor)))

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        if not self.factor.all():
            raise OneAtATime
        places, log_rest = self.of.atoms(count, need)
        return ListedAtoms(self._placed(places), log_rest)

    def _placed(self, z: Array) -> Array:
        x = self.factor * z + self.offset
        return tidied(x, np.abs(self.offset)) if self.of.has_atoms else x


def of_scaled(of: Bulk, factor: Array, offset: Array, kind: Kind, x: Array, need: Need) -> Estimate:
    """A density, mass or tail of factor * X + offset. The factor may vary by point, or be 0."""
    z = (x - offset) / (factor if factor.all() else np.where(factor == 0, 1.0, factor))
    if of.has_atoms:
        z = on_atoms(of, z, np.abs(offset / factor))
    if kind == "pdf":
        found = of.estimate(kind, z, need).times(-np.log(np.abs(factor)))
    elif kind == "pmf" or (factor >= 0).all():
        found = of.estimate(kind, z, need)
    else:
        found = _reflected(of, kind, z, need)
        if (factor > 0).any():
            found = either(factor > 0, of.estimate(kind, z, need), found)
    return found if factor.all() else either(factor == 0, at_a_point(kind, x, offset), found)


def on_atoms(law: Bulk, x: Array, size: Array) -> Array:
    """x, moved onto any atom that it misses by rounding. `size` is that of the operands."""
    atom = law.nearest_atom(x)
    return np.where(np.abs(atom - x) <= 4 * FUZZ * np.fmax(np.abs(atom), size), atom, x)


def _reflected(of: Bulk, kind: Kind, z: Array, need: Need) -> Estimate:
    """P(X >= z) for the cdf, and P(X < z) for the sf: the tails of a falling function of X."""
    if not of.has_atoms:
        return of.estimate(other_tail(kind), z, need)
    mass = of.estimate("pmf", z, need)
    if kind == "cdf":
        return total([of.estimate("sf", z, need), mass])
    below = np.where(mass.log_value > -np.inf, z - _JUST_BELOW * np.abs(z) - TINY, z)
    is_clear = of.estimate("pmf", below, need).log_value == -np.inf
    return either(is_clear, of.estimate("cdf", below, need), exactly(np.nan))


@dataclass(eq=False)
class Image(Bulk):
    """function(X), for a function that is monotone on either side of 0."""

    of: Bulk
    function: Elementary

    def _estimate(self, kind: Kind, y: Array, need: Need) -> Estimate:
        branches = [self._only_branch()] if self.has_atoms else self._branches
        return total([self._on_branch(ends, kind, y, need) for ends in branches])

    def _only_branch(self) -> tuple[float, float]:
        """Atoms are followed along one branch only: on two, their images may meet."""
        if len(self._branches) > 1:
            raise OneAtATime
        return self._branches[0]

    @cached_property
    def _branches(self) -> list[tuple[float, float]]:
        """The stretches on which the function is monotone, of those that any law reaches."""
        if not self.function.turns:
            return [self.function.domain]
        lower, upper = self.of.layout.lower, self.of.layout.upper
        negative, positive = (-np.inf, -0.0), (0.0, np.inf)
        if not (lower < 0).any():
            return [positive]
        return [negative, positive] if (upper > 0).any() else [negative]

    def _inverse(self, ends: tuple[float, float], y: Array) -> tuple[Array, Array]:
        """y, moved into the range of this branch, and the point that is mapped onto that."""
        reached = y.clip(*np.sort(self.function.forward(np.array(ends))))
        return reached, self.function.inverse(reached, _inside(ends)).clip(*ends)

    def _on_branch(self, ends: tuple[float, float], kind: Kind, y: Array, need: Need) -> Estimate:
        """What the branch between these ends adds to a density, a mass or a tail at y."""
        reached, x = self._inverse(ends, y)
        if self.has_atoms:
            atom = self.of.nearest_atom(x)
            place = self.function.forward(atom)
            is_on = (np.abs(place - y) <= FUZZ * np.abs(y)) | (tidied(place) == y)
            x = np.where(is_on & np.isfinite(y), atom, x)
        found = self._at_preimage(ends, kind, x, need)
        if (lost := self._lost_in_inverse(ends, reached, x)).any():
            found = Estimate(found.log_value, found.error + lost)
        if kind in ("pdf", "pmf"):
            return either((reached == y) & np.isfinite(y), found, NOTHING)
        if len(self._branches) > 1:
            return found
        return either((y < reached) | (y > reached), at_a_point(kind, y, reached), found)

    def _at_preimage(self, ends: tuple[float, float], kind: Kind, x: Array, need: Need) -> Estimate:
        """The branch's share of the value at y, from the law of X at the x that maps to y."""
        function, of = self.function, self.of
        if kind == "pdf":
            return of.estimate(kind, x, need).times(-function.log_slope(x))
        if kind == "pmf":
            return of.estimate(kind, x, need)
        is_rising = function.direction(_inside(ends)) > 0
        if len(self._branches) == 1:
            return of.estimate(kind, x, need) if is_rising else _reflected(of, kind, x, need)
        if is_rising == (kind == "cdf"):
            return mass_between(of, np.full((1, 1), ends[0]), x, need)
        return mass_between(of, x, np.full((1, 1), ends[1]), need)

    def _lost_in_inverse(self, ends: tuple[float, float], y: Array, x: Array) -> Array:
        """The error in x = inverse(y), which floats cannot hold near the function's limit."""
        least, most = np.sort(self.function.forward(np.array(ends)))
        missed = np.abs(self.function.forward(x) - y) / np.maximum(np.abs(y), 1)
        has_underflowed = (np.abs(x) < TINY) & (x != 0) & (x != y) & (y > least) & (y < most)
        missed = np.where(has_underflowed, 1, missed)
        return np.where(missed > _ROUND_TRIP, _STEEPEST * missed, 0)

    @cached_property
    def on_integers(self) -> bool:
        return False

    @cached_property
    def valid(self) -> Array:
        """The function may be undefined or infinite only where the law has next to no mass."""
        of, function, need = self.of, self.function, Need(NEGLIGIBLE**0.25)
        lower, upper = np.reshape(function.domain, (2, 1, 1))
        undefined = [NOTHING]
        if np.isfinite(lower):
            undefined.append(_reflected(of, "sf", lower, need))
        if np.isfinite(upper):
            undefined.append(of.estimate("sf", upper, need))
        corners = np.array([*function.domain, *function.turns])
        for pole in corners[np.isfinite(corners) & np.isinf(function.forward(corners))]:
            undefined.append(of.estimate("pmf", np.full((1, 1), pole), need))
        return np.asarray(of.valid & ~(total(undefined).log_value > np.log(NEGLIGIBLE)))

    @cached_property
    def layout(self) -> Layout:
        source, forward = self.of.layout, self.function.forward
        ends = []
        for first, last in self._branches:
            is_reached = (source.lower < last) & (source.upper > first) | (len(self._branches) == 1)
            for end in (source.lower, source.upper):  # `clip` would lose the sign of an end at 0
                inner = np.where(end <= first, first, np.where(end >= last, last, end))
                ends.append(np.where(is_reached, forward(inner), np.nan))
        lower, upper = reduce(np.fmin, ends), reduce(np.fmax, ends)
        kinks = side_by_side([*ends, forward(source.kinks)])
        # A step to either side keeps a peak's image clear of a pole or a turn.
        room = np.minimum(source.peaks - source.lower, source.upper - source.peaks)
        step = np.minimum(source.widths, room) / 2
        left, at, right = (forward(source.peaks + k * step) for k in (-1, 0, 1))
        widths = np.fmin(np.abs(right - at), np.abs(at - left)) * 2
        return Layout(
            lower,
            upper,
            kinks,
            np.where(np.isfinite(at), at, right),
            np.where(np.isfinite(widths), widths, np.abs(right)),
        )

    def _nearest_atom(self, y: Array) -> Array:
        _, x = self._inverse(self._only_branch(), y)
        return tidied(self.function.forward(self.of.nearest_atom(np.nan_to_num(x))))

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        self._only_branch()
        places, log_rest = self.of.atoms(count, need)
        return ListedAtoms(tidied(self.function.forward(places)), log_rest)


def _inside(ends: tuple[float, float]) -> Array:
    """A point of a branch, by which the function knows it."""
    return np.array(np.mean(np.clip(ends, -2, 2)))


@dataclass(eq=False)
class Rounded(Bulk):
    """floor(X), or ceil(X) if `up`, for a law without atoms."""

    of: Bulk
    up: bool

    def __post_init__(self) -> None:
        if self.of.has_atoms:
            raise OneAtATime
        self.has_density, self.has_atoms, self.on_integers = False, True, True

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        end = np.floor(x) + (not self.up)  # of the stretch that is rounded to floor(x)
        if kind != "pmf":
            return self.of.estimate(kind, end, need)
        return either(x % 1 == 0, mass_between(self.of, end - 1, end, need), NOTHING)

    @cached_property
    def layout(self) -> Layout:
        source = self.of.layout
        lower, upper = np.floor(source.lower) + self.up, np.ceil(source.upper) - (not self.up)
        return Layout(
            lower, upper, source.kinks[:, :0], np.round(source.peaks), np.maximum(source.widths, 1)
        )
