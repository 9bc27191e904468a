"""The table of a sum or a product of two independent laws, from their tables alone.

With x = u + v or x = u * v, the density at x is an integral over u of one density against the
other. It is cut wherever either table changes pieces, so each *stretch* has a smooth integrand, and
Gauss's rule converges quickly. Atoms count as points, and so does a *cap*, the sliver of mass
between a pole and the nearest piece. The integrand is positive, so tails keep their relative
accuracy.

A *break* is a point where a density is not smooth. Its *order* is 1 for a jump, 2 for a bend, and
so on.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.distributions.outline import Outline
from mixloom.distributions.tables.fitting import fitted_table
from mixloom.distributions.tables.pieces import log_ratio, pivots
from mixloom.distributions.tables.table import SMOOTH_ORDER, Breaks, DensityTable
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array, blocks, log_sum_by
from mixloom.numerics.estimates import Estimate, total, total_along
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import CALL, charge

_MOST_PEAKS = 64  # of each table, since every pair of them is marked
_NODES, _WEIGHTS = legendre.leggauss(16)
_SHARES = (_NODES[:, None] + 1) / 2  # Gauss's nodes on [0, 1]
_TO_LAST_TERMS = np.linalg.inv(legendre.legvander(_NODES, _NODES.size - 1))[-2:]
"""From values at the nodes to the last two terms of their Legendre series."""
_CONVERGENCE = 1.6  # Gauss's error is about the square of the last Legendre terms; this is safer
_TOLERANCE = 3e-13  # of one stretch, as a share of the whole integral
_LOG_NEGLIGIBLE = -36.0  # a stretch that is surely so small a share is skipped
_MOST_HALVINGS = 12  # a stretch is smooth, so what is rough after so many is noise
_CUTS_AT_ONCE = 2**17  # bounds the memory
_STRETCHES_AT_ONCE = 1024  # their nodes stay in the processor's cache
MOST_BREAKS = 600
"""Each needs several pieces, and a table may have only a few thousand."""
_FEW_BREAKS = 24  # among more, a piece for each mild one costs more than it saves
_MILD_ORDER = 5.5  # above it, four derivatives are continuous
_MOST_ATOMS = 10**6  # pairs of them, which are all listed
_SAME_POINT = 64 * EPS  # the rounding that a few nested sums leave in a break point


def table_of_sum(first: DensityTable, second: DensityTable) -> DensityTable | None:
    return _Sum(first, second).table()


def table_of_product(first: DensityTable, second: DensityTable) -> DensityTable | None:
    """Neither law may have an atom at 0."""
    return _Product(first, second).table()


class _Stretches(NamedTuple):
    """Intervals of u, on each of which u and v stay in one piece of their tables."""

    row: Array
    """Which x's integral it is part of."""
    left: Array
    right: Array
    u_piece: Array
    v_piece: Array

    def take(self, index: Array | slice) -> "_Stretches":
        return _Stretches(*(field[index] for field in self))


class _Pair(ABC):
    """The law of u `operation` v."""

    operation: np.ufunc

    def __init__(self, first: DensityTable, second: DensityTable) -> None:
        self.first, self.second = first, second
        self.floor = max(first.floor, second.floor)

    @abstractmethod
    def partner(self, x: Array, u: Array) -> Array:
        """The v that gives x together with u."""

    @abstractmethod
    def log_slope(self, u: Array) -> Array | float:
        """log |dv / dx|."""

    @abstractmethod
    def of_densities(self, x: Array) -> Estimate:
        """The part of the density at x in which neither u nor v is an atom."""

    @abstractmethod
    def bulk(self, first: Outline, second: Outline) -> tuple[float, float]:
        """A rough centre and spread of the result."""

    @abstractmethod
    def ends(self, one: Array, other: Array) -> Array:
        """The candidates for the ends of the range, from two ends of either operand."""

    @abstractmethod
    def met(self, first: Breaks, second: Breaks) -> tuple[Breaks, Array]:
        """Where each break meets each other one, and the size of the numbers that rounded there."""

    def table(self) -> DensityTable | None:
        if self.first.atoms.size * self.second.atoms.size > _MOST_ATOMS:
            return None
        atoms = self._atoms()
        if not (self.first.has_density or self.second.has_density):
            return DensityTable.of_atoms(*atoms, self.floor)
        outline = self._outline()
        breaks = self._breaks(outline.lower, outline.upper)
        if breaks.points.size > MOST_BREAKS:
            return None
        return fitted_table(self._density, outline, breaks, atoms, self.floor)

    def _atoms(self) -> tuple[Array, Array]:
        first, second = self.first, self.second
        logs = np.add.outer(first.log_masses, second.log_masses).ravel()
        values = self.operation.outer(first.atoms, second.atoms).ravel()
        kept = logs > self.floor + _LOG_NEGLIGIBLE
        # A sum that cancels keeps the rounding of its terms.
        size = np.abs(first.atoms).max(initial=0.0) if self.operation is np.add else 0.0
        atoms, group = np.unique(tidied(values[kept], size), return_inverse=True)
        return atoms, log_sum_by(group, logs[kept], atoms.size)

    def _outline(self) -> Outline:
        first, second = self.first.outline, self.second.outline
        # The density starts where one law's density meets the other's density or atoms.
        corners = np.array(
            [
                self.ends(one.edges[[0, -1]], np.array([other.outline.lower, other.outline.upper]))
                for one, other in ((self.first, self.second), (self.second, self.first))
                if one.has_density
            ]
        )
        corners = np.nan_to_num(corners, nan=0.0, posinf=np.inf, neginf=-np.inf) + 0.0
        peaks = (
            np.append(t.peaks[:_MOST_PEAKS] if t.has_density else [], t.atoms)
            for t in (self.first, self.second)
        )
        marks = np.unique(self.operation.outer(*peaks))
        centre, spread = self.bulk(first, second)
        lower, upper = float(corners.min()), float(corners.max())
        return Outline(lower, upper, float(np.clip(centre, lower, upper)), spread, marks=marks)

    def _breaks(self, lower: float, upper: float) -> Breaks:
        """One law's break meets the other's, and their orders add. An atom has order 0."""
        first, second = (
            Breaks(np.append(t.breaks.points, t.atoms), np.append(t.breaks.orders, 0 * t.atoms))
            for t in (self.first, self.second)
        )
        (points, orders), sizes = self.met(first, second)
        is_end = (points == lower) | (points == upper)
        kept = (orders > 0) & (orders < SMOOTH_ORDER) & (points > lower) & (points < upper)
        kept |= is_end & (orders > 0)
        return distinct_breaks(Breaks(points[kept], orders[kept]), sizes[kept], lower, upper)

    def _density(self, x: Array) -> Estimate:
        first, second = self.first, self.second
        logs, errors = np.empty(x.size), np.empty(x.size)
        width = first.edges.size + second.edges.size + first.atoms.size + second.atoms.size
        for block in blocks(x.size, _CUTS_AT_ONCE // width):
            has_both = first.has_density and second.has_density
            parts = [self.of_densities(x[block])] if has_both else []
            for one, other in ((first, second), (second, first)):
                if other.has_density:
                    parts += self._from_points(one, other, x[block])
            logs[block], errors[block] = total(parts)
        return Estimate(logs, errors)

    def _from_points(self, one: DensityTable, other: DensityTable, x: Array) -> Iterator[Estimate]:
        """The parts of the density at x in which `one` is on an atom, or in a cap."""

        def at(u: Array) -> Estimate:
            return other.above_floor("pdf", self.partner(x[:, None], u)).times(self.log_slope(u))

        if one.atoms.size:
            yield total_along(at(one.atoms).times(one.log_masses), axis=1)
        origin, mean, log_mass = one.caps
        matters = (log_mass > self.floor) & np.isfinite(self.log_slope(origin))
        if matters.any():  # taken at its mean, a cap is right to the first order
            logs, errors = at(mean[matters])
            change = np.fmin(np.abs(at(origin[matters]).log_value - logs), 1.0)
            yield total_along(Estimate(logs + log_mass[matters], errors + change**2), axis=1)

    def integral(
        self, of_u: DensityTable, of_v: DensityTable, x: Array, lower: Array, upper: Array
    ) -> Estimate:
        """The density at each x that comes from u between the limits, by adaptive halving."""
        stretches = self._stretches(of_u, of_v, x, lower, upper)
        logs, log_errors = np.full((2, x.size), -np.inf)
        for halvings in range(_MOST_HALVINGS + 1):
            row, left, right, u_piece, v_piece = stretches
            pivot = self._pivots(
                left, right, of_u.pieces.pivot[u_piece], x[row], of_v.pieces.pivot[v_piece]
            )
            half = log_ratio(left, right, pivot) / 2
            mass, error = np.empty((2, row.size))
            for block in blocks(row.size, _STRETCHES_AT_ONCE):
                mass[block], error[block] = self._by_gauss(
                    of_u, of_v, x, stretches.take(block), pivot[block], half[block]
                )
            charge(8 * CALL + 30 * row.size)

            whole = np.logaddexp(logs, log_sum_by(row, mass, x.size))
            is_rough = np.exp(mass - whole[row]) * error > _TOLERANCE
            inherited = of_u.pieces.error[u_piece] + of_v.pieces.error[v_piece]
            grain = EPS * np.abs(left) / (right - left)
            is_rough &= (error > inherited / 4 + 16 * grain) & (halvings < _MOST_HALVINGS)

            done = np.flatnonzero(~is_rough)
            log_error = mass[done] + np.log((error + inherited)[done])
            logs = np.logaddexp(logs, log_sum_by(row[done], mass[done], x.size))
            log_errors = np.logaddexp(log_errors, log_sum_by(row[done], log_error, x.size))
            if not (rough := np.flatnonzero(is_rough)).size:
                break
            middle = pivot[rough] + (left - pivot)[rough] * np.exp(half[rough])
            stretches = stretches.take(np.tile(rough, 2))._replace(
                left=np.append(left[rough], middle), right=np.append(middle, right[rough])
            )
        return Estimate(logs, np.where(logs > -np.inf, np.exp(log_errors - logs), 0.0))

    def _stretches(
        self, of_u: DensityTable, of_v: DensityTable, x: Array, lower: Array, upper: Array
    ) -> _Stretches:
        """Those that matter to each x, when u is cut at 0 and wherever a table changes pieces."""
        u_edges, v_edges = (table.edges[np.isfinite(table.edges)] for table in (of_u, of_v))
        images = self.partner(x[:, None], v_edges)
        cuts = np.hstack([np.broadcast_to(u_edges, (x.size, u_edges.size)), images, 0 * x[:, None]])
        cuts = cuts.clip(u_edges[0], u_edges[-1]).clip(lower[:, None], upper[:, None])
        cuts = np.sort(cuts, axis=1)
        row, column = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        left, right = cuts[row, column], cuts[row, column + 1]
        u = left / 2 + right / 2
        v = self.partner(x[row], u)
        u_piece, v_piece = of_u.piece_at(u), of_v.piece_at(v)
        charge(CALL + cuts.size + 4 * row.size)
        # A stretch is skipped if its most is negligible beside the least that its row comes to.
        low, high = of_u.log_ranges[:, u_piece] + of_v.log_ranges[:, v_piece]
        at_ends = self.log_slope(left), self.log_slope(right)
        is_inside = (v > of_v.edges[0]) & (v < of_v.edges[-1])
        log_width = np.where(is_inside, np.log(right - left), -np.inf)
        least = log_sum_by(row, np.fmax(low + np.fmin(*at_ends) + log_width, -np.inf), x.size)
        most = high + np.maximum(*at_ends) + log_width
        kept = np.flatnonzero(most > least[row] + _LOG_NEGLIGIBLE)
        return _Stretches(row, left, right, u_piece, v_piece).take(kept)

    def _pivots(self, left: Array, right: Array, u_pivot: Array, x: Array, v_pivot: Array) -> Array:
        """The u from which each stretch's log distance is taken: where a power law may start."""
        third = u_pivot if self.operation is np.add else 0 * u_pivot  # 1 / |u| has a pole at 0
        points = np.array([u_pivot, self.partner(x, v_pivot), third])
        below = np.where(points <= left, points, -np.inf).max(axis=0)
        above = np.where(points >= right, points, np.inf).min(axis=0)
        return pivots(left, right, below, above)

    def _by_gauss(
        self,
        of_u: DensityTable,
        of_v: DensityTable,
        x: Array,
        stretches: _Stretches,
        pivot: Array,
        half: Array,
    ) -> tuple[Array, Array]:
        """The log mass of each stretch, and its relative error.

        The variable is the log distance from `pivot`, in which a stretch is 2 * `half` long.
        """
        row, left, _, u_piece, v_piece = stretches
        terms = 2 * half * _SHARES  # the variable, which is also the log of its Jacobian
        u = pivot + (left - pivot) * np.exp(terms)
        terms += of_u.pieces.logs(of_u.pieces.variable(u, u_piece), u_piece)
        terms += of_v.pieces.logs(of_v.pieces.variable(self.partner(x[row], u), v_piece), v_piece)
        if self.operation is not np.add:
            terms += self.log_slope(u)
        peak = terms.max(axis=0)
        terms -= peak
        np.maximum(terms, -100.0, out=terms)  # exp is slow where it underflows
        values = np.exp(terms, out=terms)
        mass = _WEIGHTS @ values
        error = (2 * np.abs(_TO_LAST_TERMS @ values).sum(axis=0) / mass) ** _CONVERGENCE
        logs = peak + np.log(mass * np.abs(half)) + np.log(np.abs(left - pivot))
        return np.fmax(logs, -np.inf), np.fmin(error, 1.0)


class _Sum(_Pair):
    operation = np.add

    def partner(self, x: Array, u: Array) -> Array:
        return np.asarray(x - u)

    def log_slope(self, u: Array) -> float:
        return 0.0

    def of_densities(self, x: Array) -> Estimate:
        """The integral is always over the term nearer to 0, which floats resolve better."""
        first, second = self.first, self.second
        if first is not second:
            halves = [self._nearer_zero(*pair, x) for pair in ((first, second), (second, first))]
            return total(halves)
        return self._nearer_zero(first, first, x).times(np.log(2))

    def _nearer_zero(self, of_u: DensityTable, of_v: DensityTable, x: Array) -> Estimate:
        lower, upper = np.where(x < 0, x / 2, -np.inf), np.where(x < 0, np.inf, x / 2)
        return self.integral(of_u, of_v, x, lower, upper)

    def ends(self, one: Array, other: Array) -> Array:
        return np.asarray(one + other)

    def met(self, first: Breaks, second: Breaks) -> tuple[Breaks, Array]:
        points = np.add.outer(first.points, second.points).ravel()
        orders = np.add.outer(first.orders, second.orders).ravel()
        sizes = np.add.outer(np.abs(first.points), np.abs(second.points)).ravel()
        return Breaks(points, orders), sizes

    def bulk(self, first: Outline, second: Outline) -> tuple[float, float]:
        return first.centre + second.centre, float(np.hypot(first.spread, second.spread))


class _Product(_Pair):
    operation = np.multiply

    def partner(self, x: Array, u: Array) -> Array:
        return np.asarray(np.where(x == 0, 0.0, x / u))

    def log_slope(self, u: Array) -> Array:
        return np.asarray(-np.log(np.abs(u)))

    def of_densities(self, x: Array) -> Estimate:
        return self.integral(
            self.first, self.second, x, np.full(x.size, -np.inf), np.full(x.size, np.inf)
        )

    def ends(self, one: Array, other: Array) -> Array:
        return np.outer(one, other)

    def met(self, first: Breaks, second: Breaks) -> tuple[Breaks, Array]:
        points = np.outer(first.points, second.points).ravel()
        orders = np.add.outer(first.orders, second.orders).ravel()
        is_away = points != 0  # either factor can take the product to 0, which has its own order
        points = np.append(points[is_away], 0.0)
        return Breaks(points, np.append(orders[is_away], self._order_at_zero())), np.abs(points)

    def _order_at_zero(self) -> float:
        orders = [
            1.0 if t.outline.lower < 0 < t.outline.upper else SMOOTH_ORDER
            for t in (self.first, self.second)
        ]
        for table in (self.first, self.second):
            orders += table.breaks.orders[table.breaks.points == 0].tolist()
        return min(orders)

    def bulk(self, first: Outline, second: Outline) -> tuple[float, float]:
        widths = first.centre * second.spread, second.centre * first.spread
        spread = np.hypot(np.hypot(*widths), first.spread * second.spread / 2)
        return first.centre * second.centre, float(np.clip(spread, TINY, HUGE))


def distinct_breaks(breaks: Breaks, sizes: Array, lower: float, upper: float) -> Breaks:
    """The breaks and the finite ends, with points that differ by rounding made one.

    `sizes` are those of the numbers that each point was computed from. A merged point takes the
    least order, and an end or 0 keeps its place. Among many points, the mild ones are dropped.
    """
    ends = np.array([end for end in (lower, upper) if np.isfinite(end)])
    points, sizes = np.append(ends, breaks.points), np.append(np.abs(ends), sizes)
    orders = np.append(np.full(ends.size, SMOOTH_ORDER), breaks.orders)
    rising = np.argsort(points, kind="stable")
    points, sizes = points[rising], sizes[rising]
    is_new = np.diff(points, prepend=-np.inf) > _SAME_POINT * np.maximum(sizes, np.roll(sizes, 1))
    group = np.cumsum(is_new) - 1
    distinct, least = points[is_new], np.full(is_new.sum(), np.inf)
    is_fixed = (rising < ends.size) | (points == 0)
    distinct[group[is_fixed]] = points[is_fixed]
    np.minimum.at(least, group, orders[rising])
    kept = (least < _MILD_ORDER) | np.isin(distinct, ends) | (distinct.size <= _FEW_BREAKS)
    return Breaks(distinct[kept], least[kept])
