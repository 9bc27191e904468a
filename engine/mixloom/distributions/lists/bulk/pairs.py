"""Sums and products of two independent laws, each as an average over one of them.

The average runs over the values u of the `outer` law. Given u, the `inner` law answers at x - u
(which is called `mirrored`), or at x / u. Bearings tell the quadrature over u where to look: its
limits and kinks, and the places and widths of its peaks.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.lists.bulk.averages import Average
from mixloom.distributions.lists.bulk.base import (
    Bulk,
    Layout,
    Need,
    OneAtATime,
    either,
    exactly,
    side_by_side,
)
from mixloom.distributions.lists.bulk.images import of_scaled, on_atoms
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, total
from mixloom.numerics.integrals.zooming import Bearings

_SINGLE_SUM_COST = 5e5  # of building one sum as a single law
_SERIES_COST = 2e3  # of each of its points


@dataclass(eq=False)
class _Pair(Average):
    """Of two independent laws. If only one has atoms, that is the outer one."""

    inner: Bulk

    @classmethod
    def of(cls, first: Bulk, second: Bulk) -> Bulk:
        outer, inner = sorted([first, second], key=lambda law: (law.has_density, not law.has_atoms))
        return cls(outer, inner)

    def _needs_integral(self, kind: Kind) -> bool:
        return self.outer.has_density and kind != "pmf"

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
        return super()._estimate(kind, x, need)

    def _average(self, kind: Kind, rows: Array, x: Array, need: Need) -> Estimate:
        found = super()._average(kind, rows, x, need)
        if kind == "pdf" and self.inner.has_atoms and self.outer.has_density:
            # The outer law also has its density while the inner one is on an atom.
            return total([found, self._swapped._over_atoms(kind, rows, x, need)])  # noqa: SLF001
        return found

    @cached_property
    def _swapped(self) -> "Sum":
        return Sum(self.inner, self.outer)

    @cached_property
    def has_atoms(self) -> bool:
        return self.outer.has_atoms and self.inner.has_atoms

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
            *self._ends(np.arange(self.size)),
            _all_pairs(np.add, first.edges, second.edges),
            _all_pairs(np.add, first.peaks, second.peaks),
            _all_pairs(np.hypot, first.widths, second.widths),
        )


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
        return ends_of_product(self.outer.layout.take(rows), self.inner.layout.take(rows))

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


def ends_of_product(first: Layout, second: Layout) -> tuple[Array, Array]:
    corners = _all_pairs(np.multiply, np.hstack(first[:2]), np.hstack(second[:2]))
    corners[np.isnan(corners)] = 0.0  # 0 times an infinite end
    return corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)


def _all_pairs(combine: np.ufunc, first: Array, second: Array) -> Array:
    pairs = combine(first[:, :, None], second[:, None, :])
    return np.asarray(pairs.reshape(len(pairs), -1))
