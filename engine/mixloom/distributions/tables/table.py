"""A law's density as `pieces`, with its atoms beside them. Its tails are integrals of the pieces.

The pieces are polynomials for the log density, each in its own variable
stretch * log((x - pivot) / middle). Where they stop short of infinity, or of a pole, a *cap*
carries the density on as a power law. For integrals, the pieces are cut into shorter *cells*.

A table has a *floor*: it neglects about exp(floor) of probability, so it is quick to build, and
says nothing about rarer events. A deeper table of the same law serves those.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.routes.law import Law
from mixloom.distributions.tables.pieces import Pieces, log_ratio
from mixloom.numerics.arrays import EPS, TINY, Array, blocks, log_complement, log_sum, places
from mixloom.numerics.estimates import Estimate, running_totals
from mixloom.numerics.work import CALL, charge

TABLE_FLOOR = -900.0
"""The deepest floor. What rests on such a table is right down to about exp(-870)."""
FLOORS = (-48.0, -160.0, TABLE_FLOOR)
"""The first serves probabilities down to 1e-11, and the second down to 1e-60."""
SLOW_LAW = 100.0
"""From this cost of a point on, a law inside another is read through its table."""

NESTED_LAW = 1e6
"""The cost of an integral over a slow law. Such a law answers its own queries from its table."""
SMOOTH_ORDER = 9
"""A break point of this order hardly slows a polynomial down, and is forgotten."""

_NODES, _WEIGHTS = legendre.leggauss(12)
_FALL_IN_A_CELL = 5.0  # those nodes integrate an exponential over so many e-folds to rounding
_TRIAL_PLACES = np.linspace(-1, 1, 9)[:, None]  # across a piece, enough to see how far it falls
_MOST_CELLS = 400  # of one piece: enough for a fall of 2000 e-folds, over twice the deepest floor
_POINTS_AT_ONCE = 2**12  # few enough to stay in the processor's cache
_SAME_ATOM = 4 * EPS  # numbers this close differ by rounding alone
_MARKED_SHARES = np.array([1e-8, 1e-4, 0.02, 0.1])  # of the mass, from either end
_LOG_PROMINENT = 0.01  # a peak stands this much above the cells beside it; less is noise


def is_slow(law: Law) -> bool:
    return law.point_cost >= SLOW_LAW


def is_nested(law: Law) -> bool:
    """Whether the law is an integral over a slow law, and so answers from its own table."""
    return law.point_cost >= NESTED_LAW and law.has_density and law.dim == 1


class Breaks(NamedTuple):
    """Where a density is not smooth, the ends included."""

    points: Array
    orders: Array
    """At least so many integrations of an atom: 1 for a jump, 2 for a bend, and so on."""


class Caps(NamedTuple):
    """The caps that end at a finite point: that `origin`, and each one's mean and log mass."""

    origin: Array
    mean: Array
    log_mass: Array


class _Cells(NamedTuple):
    """Parts of the pieces, each short enough for one Gauss rule."""

    edges: Array
    piece: Array
    log_mass: Array
    below: Estimate
    """The mass below each edge."""
    above: Estimate


class DensityTable:
    """A law as polynomial pieces and atoms. `is_cap` marks the pieces that are power laws."""

    def __init__(
        self,
        pieces: Pieces,
        is_cap: Array,
        breaks: Breaks,
        atoms: Array,
        log_masses: Array,
        floor: float,
    ) -> None:
        self.pieces, self.is_cap, self.breaks, self.floor = pieces, is_cap, breaks, floor
        self.atoms, self.log_masses = atoms, log_masses
        self.edges = np.append(pieces.left, pieces.right[-1:])

    @classmethod
    def of_atoms(cls, atoms: Array, log_masses: Array, floor: float) -> "DensityTable":
        none = np.empty(0)
        pieces = Pieces.over(none, none, none)
        return cls(pieces, none.astype(bool), Breaks(none, none), atoms, log_masses, floor)

    @property
    def has_density(self) -> bool:
        return bool(self.edges.size)

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        """Log values whose errors count what lies below the floor. Past it, they are guesses."""
        logs, errors = self.above_floor(kind, x)
        return Estimate(logs, errors + self.neglected(kind, x, logs))

    def neglected(self, kind: Kind, x: Array, logs: Array) -> Array:
        """The share of these values that may lie below the floor."""
        if kind == "pdf":  # times a length, a density is roughly the mass nearby
            logs = logs + np.log(np.abs(x - self.pieces.pivot[self.piece_at(x)]))
        is_outside = (x < self.outline.lower) | (x > self.outline.upper)
        return np.where(is_outside, 0.0, np.exp(np.fmin(self.floor - logs, 0.0)))

    def is_singular_at(self, x: Array) -> Array:
        """Whether each x is a break point that the pieces stop short of."""
        return np.isin(x, self.caps.origin)

    def above_floor(self, kind: Kind, x: Array) -> Estimate:
        """Log values with the errors of the fit alone, as if nothing lay below the floor."""
        flat = x.ravel()
        logs, errors = np.empty(flat.size), np.empty(flat.size)
        for block in blocks(flat.size, _POINTS_AT_ONCE):
            if kind == "pdf":
                logs[block], errors[block] = self._density(flat[block])
            elif kind == "pmf":
                logs[block], errors[block] = self._mass_at(flat[block]), 0.0
            else:
                logs[block], errors[block] = self._tail(flat[block], above=kind == "sf")
        return Estimate(logs, errors).reshape(x.shape)

    def piece_at(self, x: Array) -> Array:
        return self.edges[1:-1].searchsorted(x, side="right")

    def _density(self, x: Array) -> Estimate:
        charge(CALL + 2 * x.size)
        piece = self.piece_at(x)
        u = self.pieces.variable(x, piece)
        logs, errors = self.pieces.logs(u, piece), self.pieces.error[piece]
        if (rows := np.flatnonzero(self.is_cap[piece])).size:
            level, slope = self.pieces.powers[:2, piece[rows]]
            logs[rows] = np.where(slope == 0, level, level + slope * u[rows])
            errors[rows] = np.fmin(errors[rows] * (1 + np.abs(u[rows])), 1.0)
        is_outside = (x < self.edges[0]) | (x > self.edges[-1])
        return Estimate(np.where(is_outside, -np.inf, logs), np.where(is_outside, 0.0, errors))

    def _mass_at(self, x: Array) -> Array:
        if not self.atoms.size:
            return np.full(x.size, -np.inf)
        index = self._atoms_up_to(x) - 1
        is_on = np.abs(self.atoms[index] - x) <= _SAME_ATOM * np.abs(x)
        return np.where(is_on, self.log_masses[index], -np.inf)

    def _atoms_up_to(self, x: Array) -> Array:
        return self.atoms.searchsorted(x + _SAME_ATOM * np.abs(x), side="right")

    def _tail(self, x: Array, *, above: bool) -> Estimate:
        charge(3 * CALL + 12 * x.size)
        if not self.has_density:
            return Estimate(self._tail_of_atoms(x, above=above), np.zeros(x.size))
        cells = self._cells
        inside = x.clip(cells.edges[0], cells.edges[-1])
        cell = cells.edges[1:-1].searchsorted(inside, side="right")
        piece = cells.piece[cell]
        # The tail is known at the cell's edge, and the step from there is one Gauss rule.
        if above:
            edge, known = cell + 1, cells.above
            step = self._mass_within(piece, inside, cells.edges[edge])
        else:
            edge, known = cell, cells.below
            step = self._mass_within(piece, cells.edges[edge], inside)
        logs = np.logaddexp(step, known.log_value[edge])
        if self.atoms.size:
            logs = np.logaddexp(logs, self._tail_of_atoms(x, above=above))
        errors = np.exp(step - logs) * self.pieces.error[piece]
        errors += np.exp(known.log_value[edge] - logs) * known.error[edge]
        return Estimate(np.minimum(logs, 0.0), np.where(logs > -np.inf, errors, 0.0))

    def _tail_of_atoms(self, x: Array, *, above: bool) -> Array:
        first, rest = self._on_atoms
        return np.asarray((rest if above else first)[self._atoms_up_to(x)])

    @cached_property
    def _on_atoms(self) -> tuple[Array, Array]:
        """The log mass of the first k atoms, and of the others."""
        first = np.logaddexp.accumulate(np.append(-np.inf, self.log_masses))
        return first, np.logaddexp.accumulate(np.append(-np.inf, self.log_masses[::-1]))[::-1]

    def _mass_within(self, piece: Array, left: Array, right: Array) -> Array:
        """The log mass of stretches that each lie in one cell."""
        pivot, middle = self.pieces.pivot[piece], self.pieces.middle[piece]
        width = log_ratio(left, right, pivot)
        t = np.log((left - pivot) / middle) + width * (_NODES[:, None] + 1) / 2
        terms = self.pieces.logs(t * self.pieces.stretch[piece], piece) + t
        peak = terms.max(axis=0)
        logs = peak + np.log(_WEIGHTS @ np.exp(terms - peak) * np.abs(width) / 2)
        logs += np.log(np.abs(middle))
        if (rows := np.flatnonzero(self.is_cap[piece])).size:
            ends = (self._mass_beyond(piece[rows], end[rows]) for end in (left, right))
            less, more = np.sort(list(ends), axis=0)
            logs[rows] = more + log_complement(less - more)
        return np.where(np.isnan(logs), -np.inf, logs)

    def _mass_beyond(self, cap: Array, x: Array) -> Array:
        """The log mass from x to each cap's end. Its variable counts the e-folds of that fall."""
        pieces = self.pieces
        whole = pieces.powers[0, cap] + np.log(np.abs(pieces.middle[cap] / pieces.stretch[cap]))
        return np.asarray(whole - pieces.variable(x, cap))

    @cached_property
    def _cells(self) -> _Cells:
        """Each piece is cut into equal cells, as many as its steepest fall asks for."""
        charge(10 * CALL + 50 * self.edges.size)
        pieces = self.pieces
        levels = pieces.logs(_TRIAL_PLACES) + _TRIAL_PLACES / pieces.stretch
        fall = np.abs(np.diff(levels, axis=0)).max(axis=0) * (_TRIAL_PLACES.size - 1)
        counts = np.clip(np.ceil(fall / _FALL_IN_A_CELL), 3, _MOST_CELLS)
        counts = np.where(self.is_cap | np.isnan(fall), 1, counts).astype(int)
        piece = np.repeat(np.arange(counts.size), counts)
        place = places(piece)
        inner = pieces.take(piece).point(2 * place / counts[piece] - 1)
        left = np.where(place == 0, pieces.left[piece], inner)
        edges = np.append(left.clip(pieces.left[piece], pieces.right[piece]), self.edges[-1])
        masses = Estimate(self._mass_within(piece, edges[:-1], edges[1:]), pieces.error[piece])
        below, above = running_totals(masses), running_totals(masses, from_the_end=True)
        return _Cells(edges, piece, masses.log_value, below, above)

    @cached_property
    def total(self) -> Estimate:
        """The mass of the density and the atoms. It should be 1, which checks the whole table."""
        logs = log_sum(np.append(self.log_masses, self.log_dense_mass))
        return Estimate(logs, self._cells.above.error[0] if self.has_density else np.zeros(()))

    @property
    def log_dense_mass(self) -> float:
        return float(self._cells.above.log_value[0]) if self.has_density else -np.inf

    @cached_property
    def caps(self) -> Caps:
        cap = np.flatnonzero(self.is_cap)
        inward = cap[self.pieces.stretch[cap] < 0]
        origin, length = self.pieces.pivot[inward], self.pieces.middle[inward]
        power = -self.pieces.stretch[inward]
        mean = origin + length * power / (power + 1)
        return Caps(origin, mean, self._mass_beyond(inward, origin + length))

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Nodes and log widths for integrals over its range. The atoms come last, with width 1."""
        if not self.has_density:
            return self.atoms, np.zeros(self.atoms.size)
        cells = self._cells
        kept = np.flatnonzero(~self.is_cap[cells.piece])
        left, pivot = cells.edges[kept], self.pieces.pivot[cells.piece[kept]]
        width = log_ratio(left, cells.edges[kept + 1], pivot)
        distances = (left - pivot) * np.exp(width * (_NODES[:, None] + 1) / 2)
        log_widths = np.log(np.abs(distances * width) * _WEIGHTS[:, None] / 2)
        return np.append(pivot + distances, self.atoms), np.append(log_widths, 0 * self.atoms)

    @cached_property
    def log_ranges(self) -> Array:
        """Two rows: about the least and the greatest log density on each piece. A cap has none."""
        logs = np.where(self.is_cap, -np.inf, self.pieces.logs(_TRIAL_PLACES))
        return np.array([logs.min(axis=0), logs.max(axis=0)])

    @cached_property
    def peaks(self) -> Array:
        """The local maxima of the density, from the highest. An integral must look at each."""
        edges = self._cells.edges
        heights = self._cells.log_mass - np.log(np.diff(edges))
        beside = np.pad(heights, 1, constant_values=-np.inf)
        neighbours = np.sort([beside[:-2], beside[2:]], axis=0)
        is_peak = (heights >= neighbours[1]) & (heights > neighbours[0] + _LOG_PROMINENT)
        cells = np.flatnonzero(is_peak & (self._cells.log_mass > self.floor))
        cells = cells[np.argsort(-heights[cells])]
        return np.asarray(edges[cells] / 2 + edges[cells + 1] / 2)

    @cached_property
    def outline(self) -> Outline:
        """The law's range, bulk, kinks and peaks. The bulk is the density's, if there is one."""
        everything = np.append(self.edges, self.atoms)
        lower, upper = float(everything.min()), float(everything.max())
        if not self.has_density:
            centre = float(self.atoms[self.log_masses.argmax()])
            return Outline(lower, upper, centre, upper - lower or 1.0)
        first, centre, third = self._rough_quantiles(np.array([0.25, 0.5, 0.75])).tolist()
        marks = self._rough_quantiles(np.append(_MARKED_SHARES, 1 - _MARKED_SHARES))
        marks = np.append(marks, self.peaks if self.peaks.size > 1 else [])
        kinks, marks = (
            np.unique(x[(x > lower) & (x < upper)]) for x in (self.breaks.points, marks)
        )
        spread = max(third - first, 16 * EPS * abs(centre), TINY)
        return Outline(lower, upper, centre, spread, kinks, marks)

    def _rough_quantiles(self, shares: Array) -> Array:
        finite = np.isfinite(self._cells.edges)
        below = self._cells.below.log_value
        return np.interp(shares, np.exp(below[finite] - below[-1]), self._cells.edges[finite])
