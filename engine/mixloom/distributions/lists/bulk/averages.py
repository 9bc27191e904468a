"""Laws that are an average over another: sums, products and random sums. See also `compounds`.

Each point of each row is one average. It is a sum over the outer law's atoms, and an integral over
its density by `zooming`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.generic.expectation import weighted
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
from mixloom.distributions.lists.bulk.images import of_scaled, on_atoms
from mixloom.distributions.lists.bulk.leaves import Members, at_a_point
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, Array, blocks
from mixloom.numerics.estimates import Estimate, total, total_along
from mixloom.numerics.zooming import LOG_HOPELESS, Bearings, integrate_smooth

_MOST_COST = 3e6  # of one point: a single law answers sooner than that
_CELLS_AT_ONCE = 2**12
_TERMS_AT_ONCE = 2**15  # few enough to stay in the processor's cache
_FEWEST_ATOMS, _MOST_ATOMS = 16, 2**13
_MOST_ATOMS_IN_A_SEARCH = 2**8  # it strays to values that are not worth more
_ATOMS_PER_WIDTH = 7  # so many of a bell-shaped count leave out 1e-6 of it
_LOG_NEAR_UNDERFLOW = -600.0  # below this, the terms' own underflow may show in an average
_SINGLE_SUM_COST, _SERIES_COST = 5e5, 2e3  # of building one sum, and of each of its points


@dataclass(eq=False)
class Average(Bulk):
    outer: Bulk

    USUAL_NODES = 100
    """Of one average."""
    is_bumpy = False
    """Whether the integrand may have peaks beside those in its `_bearings`."""

    @abstractmethod
    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        """At a column of points x, given that the outer law has each value in that row of u."""

    def _bearings(self, kind: Kind, rows: Array, x: Array) -> Bearings:
        """For the integral over the outer law's density."""
        raise OneAtATime

    def _log_integrand(
        self, kind: Kind, rows: Array, x: Array, need: Need, u: Array, mirrored: Array | None
    ) -> Estimate:
        weight = self.outer.take(rows).estimate("pdf", u, need)
        return weighted(weight, self._given(kind, rows, x, u, need))

    def _needs_integral(self, kind: Kind) -> bool:
        return self.outer.has_density

    def _log_highest_density(self, rows: Array) -> Array | float:
        """Roughly, given any value of the outer law that is too rare to be listed."""
        return -np.inf

    @cached_property
    def cost(self) -> float:
        return self.USUAL_NODES * sum(part.cost for part in self.parts)

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        if self.cost > _MOST_COST:
            raise OneAtATime
        shape = max(self.size, len(x)), x.shape[1]
        x, is_valid = in_full(x, shape), in_full(self.valid, shape)
        logs = np.where(np.isinf(x) & is_valid, at_a_point(kind, x, 0.0).log_value, np.nan)
        errors = np.zeros(shape)
        wanted = np.isfinite(x) & is_valid
        # Far tails of the parts are slow, and matter only if the whole is that small.
        for past_underflow in (False, True):
            rows, columns = np.nonzero(wanted)
            for block in blocks(rows.size, _CELLS_AT_ONCE):
                cells = rows[block], columns[block]
                own = need._replace(past_underflow=past_underflow)
                logs[cells], errors[cells] = self._average(kind, cells[0], x[cells][:, None], own)
            wanted &= (logs < _LOG_NEAR_UNDERFLOW) & need.past_underflow & (kind in ("cdf", "sf"))
        return Estimate(logs if kind == "pdf" else np.minimum(logs, 0.0), errors)

    def _average(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        parts = [self._over_atoms(kind, rows, x, need)] if self.outer.has_atoms else []
        if self._needs_integral(kind):
            parts.append(self._over_density(kind, rows, x, need))
        return total(parts)

    def _over_density(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        def log_f(some: Array, u: Array, mirrored: Array | None) -> Estimate:
            return self._log_integrand(kind, rows[some], x[some], inner, u, mirrored)

        inner = need._replace(tolerance=need.tolerance / 4)
        bearings = self._bearings(kind, rows, x)
        logs, errors = integrate_smooth(
            log_f, bearings, need.tolerance, closely=self.is_bumpy, insists=need.insists
        )
        if kind == "pdf" and (is_zero := logs == -np.inf).any():
            # On an end, poles that meet can leave a limit which only the single law finds.
            is_on_an_end = (x == side_by_side([np.zeros((1, 1)), *self._ends(rows)])).any(axis=1)
            logs[is_zero & is_on_an_end] = np.nan
        # Far from 0, a narrow peak may fall between the floats.
        coarseness = np.abs(bearings.peaks) / np.where(bearings.widths > 0, bearings.widths, np.nan)
        return Estimate(logs, errors + EPS * np.fmax.reduce(coarseness, axis=1, initial=0.0))

    def _over_atoms(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        """Each point takes ever more atoms, until the others are too light to matter."""
        logs, errors = np.empty(rows.size), np.empty(rows.size)
        most = _MOST_ATOMS if need.insists else _MOST_ATOMS_IN_A_SEARCH
        wanted = np.zeros(rows.size)
        if self.outer.on_integers:
            wanted = np.fmin(_ATOMS_PER_WIDTH * self.outer.layout.take(rows).widths[:, 0], most)
        is_open, count = np.ones(rows.size, bool), _FEWEST_ATOMS
        while is_open.any() and count <= most:
            live = np.flatnonzero(is_open & (wanted <= count))
            for block in blocks(live.size, _TERMS_AT_ONCE // count):
                some = live[block]
                found, rest = self._sum_of_terms(kind, rows[some], x[some], count, need)
                logs[some], errors[some] = found.log_value, found.error + rest
                is_open[some] = rest > need.tolerance / 2
                if not need.insists:
                    is_open[some] &= ~((logs[some] < LOG_HOPELESS) & (logs[some] > -np.inf))
            count *= 2
        return Estimate(logs, errors)

    def _sum_of_terms(
        self, kind: Kind, rows: Array, x: Array, count: int, need: Need
    ) -> tuple[Estimate, Array]:
        """Over about so many atoms; and the share of it that the others may have."""
        distinct, back = np.unique(rows % self.outer.size, return_inverse=True)
        outer = self.outer.take(distinct)
        places, log_rest = outer.atoms(count, need)
        is_spare = ~np.isfinite(places)
        places = in_full(np.where(is_spare, 0.0, places), (distinct.size, places.shape[1]))
        masses = either(is_spare, NOTHING, outer.estimate("pmf", places, need)).take(back)
        given = self._given(kind, rows, x, places[back], need)
        found = total_along(weighted(masses, given), axis=1)
        log_doubt = in_full(log_rest, (distinct.size, 1))[back, 0]
        if kind == "pdf":
            highest = np.fmax.reduce(given.log_value, axis=1)
            log_doubt = log_doubt + np.fmax(highest, self._log_highest_density(rows))
        is_certain = (log_doubt == -np.inf) | self._is_impossible(kind, rows, x, found.log_value)
        return found, np.where(is_certain, 0.0, np.exp(log_doubt - found.log_value))

    def _is_impossible(self, kind: Kind, rows: Array, x: Array, logs: Array) -> Array:
        """Which of these values are 0, and would be so with any number of atoms."""
        if not (is_zero := logs == -np.inf).any():
            return is_zero
        lower, upper = self._ends(rows)
        if kind == "pmf":
            return is_zero & ((x < lower) | (x > upper) | self._is_no_atom(rows, x))[:, 0]
        is_outside = {"pdf": (x <= lower) | (x >= upper), "cdf": x <= lower, "sf": x >= upper}[kind]
        return np.asarray(is_zero & is_outside[:, 0])

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        return self.layout.take(rows)[:2]

    def _is_no_atom(self, rows: Array, x: Array) -> Array:
        return np.asarray((x % 1 != 0) & self.on_integers)

    def _nearest_atom(self, x: Array) -> Array:
        raise OneAtATime

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        raise OneAtATime


@dataclass(eq=False)
class _Pair(Average):
    """Of two independent laws. If only one has atoms, that is the outer one."""

    inner: Bulk

    @classmethod
    def of(cls, first: Bulk, second: Bulk) -> Bulk:
        outer, inner = sorted([first, second], key=lambda law: (law.has_density, not law.has_atoms))
        return cls(outer, inner)

    def _log_highest_density(self, rows: Array) -> Array:
        widths = self.inner.layout.take(rows).widths
        return np.asarray(-np.log(np.where(widths > 0, widths, np.inf).min(axis=1)))

    def _bearings_through(
        self, rows: Array, lower: Array, upper: Array, edges: Array, peaks: Array, widths: Array
    ) -> Bearings:
        """The outer law's own between these limits, and the inner law's in terms of the outer."""
        own = self.outer.layout.take(rows)
        lower, upper = np.maximum(own.lower, lower), np.minimum(own.upper, upper)
        upper = np.maximum(lower, upper)
        inside = np.fmin(np.fmax(side_by_side([own.kinks, edges]), lower), upper)
        return Bearings(
            side_by_side([lower, upper, inside]),
            side_by_side([own.peaks, peaks]),
            side_by_side([own.widths, widths]),
        )

    def _check_no_comb(self) -> None:
        """Each atom of one law gives the other's density a peak, and a layout cannot hold them."""
        if self.has_density and self.outer.has_atoms:
            raise OneAtATime


@dataclass(eq=False)
class Sum(_Pair):
    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        if x.shape[1] * (self.cost - _SERIES_COST) > _SINGLE_SUM_COST and len(x) == 1:
            raise OneAtATime
        found = super()._estimate(kind, x, need)
        if kind == "pdf" and self.inner.has_atoms and self.outer.has_density:
            on_inner_atoms = _OverAtomsAlone(self.inner, self.outer).estimate(kind, x, need)
            return total([found, on_inner_atoms])
        return found

    @cached_property
    def has_atoms(self) -> bool:
        return self.outer.has_atoms and self.inner.has_atoms

    def _needs_integral(self, kind: Kind) -> bool:
        return self.outer.has_density and kind != "pmf"

    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        inner = self.inner.take(rows)
        rest = on_atoms(inner, x - u, np.abs(x) + np.abs(u)) if inner.has_atoms else x - u
        return inner.estimate(kind, rest, need)

    def _log_integrand(
        self, kind: Kind, rows: Array, x: Array, need: Need, u: Array, mirrored: Array | None
    ) -> Estimate:
        assert mirrored is not None
        weight = self.outer.take(rows).estimate("pdf", u, need)
        return weighted(weight, self.inner.take(rows).estimate(kind, mirrored, need))

    def _bearings(self, kind: Kind, rows: Array, x: Array) -> Bearings:
        other = self.inner.layout.take(rows)
        lower = np.full(x.shape, -np.inf) if kind == "cdf" else x - other.upper
        upper = np.full(x.shape, np.inf) if kind == "sf" else x - other.lower
        features = x - other.edges, x - other.peaks, other.widths
        return self._bearings_through(rows, lower, upper, *features)._replace(mirror=x[:, 0])

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        first, second = self.outer.layout.take(rows), self.inner.layout.take(rows)
        return first.lower + second.lower, first.upper + second.upper

    @cached_property
    def layout(self) -> Layout:
        self._check_no_comb()
        first, second = self.outer.layout, self.inner.layout
        return Layout(
            first.lower + second.lower,
            first.upper + second.upper,
            _all_pairs(np.add, first.edges, second.edges),
            _all_pairs(np.add, first.peaks, second.peaks),
            _all_pairs(np.hypot, first.widths, second.widths),
        )


@dataclass(eq=False)
class _OverAtomsAlone(Sum):
    """The part of a sum's density in which the outer law is on an atom."""

    _estimate = Average._estimate

    def _needs_integral(self, kind: Kind) -> bool:
        return False


@dataclass(eq=False)
class Product(_Pair):
    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        if self.inner.has_atoms and self.outer.has_density:
            raise OneAtATime
        found = super()._estimate(kind, x, need)
        # At 0 the density is a limit, and mostly a pole.
        return either((x == 0) & (kind == "pdf"), exactly(np.nan), found)

    @cached_property
    def on_integers(self) -> bool:
        return False

    def _needs_integral(self, kind: Kind) -> bool:
        return self.outer.has_density and kind != "pmf"

    def _is_no_atom(self, rows: Array, x: Array) -> Array:
        return np.asarray((x != 0) & (not self.inner.has_atoms))

    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        return of_scaled(self.inner.take(rows), u, np.zeros((1, 1)), kind, x, need)

    def _bearings(self, kind: Kind, rows: Array, x: Array) -> Bearings:
        other, far = self.inner.layout.take(rows), np.full(x.shape, np.inf)
        edges = side_by_side([np.zeros((1, 1)), x / other.edges])
        peaks = x / other.peaks
        return self._bearings_through(
            rows, -far, far, edges, peaks, np.abs(peaks / other.peaks) * other.widths
        )

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        first, second = (np.hstack(law.layout.take(rows)[:2]) for law in (self.outer, self.inner))
        corners = _all_pairs(np.multiply, first, second)
        corners[np.isnan(corners)] = 0.0  # 0 times an infinite end
        return corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)

    @cached_property
    def layout(self) -> Layout:
        self._check_no_comb()
        first, second = self.outer.layout, self.inner.layout
        times = partial(_all_pairs, np.multiply)
        sizes = np.abs(first.peaks) + first.widths / 2, np.abs(second.peaks) + second.widths / 2
        return Layout(
            *self._ends(np.arange(self.size)),
            side_by_side([np.zeros((1, 1)), times(first.edges, second.edges)]),
            times(first.peaks, second.peaks),
            np.hypot(times(sizes[0], second.widths), times(first.widths, sizes[1])),
        )


def _all_pairs(combine: np.ufunc, first: Array, second: Array) -> Array:
    pairs = combine(first[:, :, None], second[:, None, :])
    return np.asarray(pairs.reshape(len(pairs), -1))


@dataclass(eq=False)
class RandomSum(Average):
    """The outer law is the count. The term's family has a closed form for a sum of copies."""

    term: Members

    @cached_property
    def has_density(self) -> bool:
        return self.term.has_density

    @cached_property
    def valid(self) -> Array:
        return np.asarray(self._valid_parts() & (self.outer.layout.lower >= 0))

    def _given(self, kind: Kind, rows: Array, x: Array, u: Array, need: Need) -> Estimate:
        at_zero = at_a_point(kind, x, 0.0)
        if kind == "pmf" and self.has_density:
            return either(u == 0, at_zero, NOTHING)
        terms = self.term.take(rows.repeat(u.shape[1])).batch
        sums = Members(sums_of_copies(terms, np.maximum(u, 1).ravel()))
        found = sums.estimate(kind, x.repeat(u.shape[1], axis=0), need).reshape(u.shape)
        return either(u == 0, at_zero, found)

    def _log_highest_density(self, rows: Array) -> Array:
        return np.asarray(-np.log(self.term.layout.take(rows).widths[:, 0]))

    def _is_no_atom(self, rows: Array, x: Array) -> Array:
        return np.ones(x.shape, bool) if self.has_density else super()._is_no_atom(rows, x)

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        return Product(self.outer, self.term)._ends(rows)

    @cached_property
    def layout(self) -> Layout:
        count, term = self.outer.layout, self.term.layout
        if self.has_density and (term.widths < np.abs(term.peaks) / 2).any():
            raise OneAtATime  # each count has a peak of its own
        typical = np.maximum(count.peaks, 1.0)
        widths = np.hypot(np.sqrt(typical) * term.widths, count.widths * term.peaks)
        return Layout(
            *self._ends(np.arange(self.size)), np.zeros((1, 1)), typical * term.peaks, widths
        )

    def _nearest_atom(self, x: Array) -> Array:
        return np.zeros(x.shape) if self.has_density else super()._nearest_atom(x)

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        if not self.has_density:
            raise OneAtATime
        return ListedAtoms(np.zeros((1, 1)), np.full((1, 1), -np.inf))


def sums_of_copies(terms: Batch, counts: Array) -> Batch:
    """Raises `OneAtATime` if their family has no closed form for that."""
    standard: Batch | None = terms.family.sum_of_copies(counts, *terms.theta)
    if standard is None:
        raise OneAtATime
    return standard.transformed(terms.scale, counts * terms.loc)
