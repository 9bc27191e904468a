"""Very many smooth integrals at once, by one rule that each of them centres on its own mass.

Each range is cut into pieces at the integrand's kinks. A piece is stretched over the whole line by
a double exponential map, which tames a pole at an end and a heavy tail (Takahasi and Mori, 1974).

1. A few nodes across the whole piece, and one on each known peak, show where the mass lies.
2. The trapezoidal rule is laid over that window alone. Its nodes show a closer window.
3. Its error is the integrand's Fourier amplitude at one turn for each step. The nodes can show the
   far larger amplitude at a little under half of that, so one rule suffices to check itself.
4. A piece that fails the check goes back to step 2, with twice the nodes.

It takes about a tenth of the evaluations of `quadrature.integrate`, but cannot find a kink.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mixloom.numerics.arrays import CACHE_BLOCK, Array, blocks, log_sum_by
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.work import CALL, charge

PROBE_FREQUENCY = 0.9 * np.pi
"""In radians for each step. At pi itself, a symmetric peak between two nodes would show nothing."""

TERMS_AT_ONCE = CACHE_BLOCK // 2
"""Of an average over a list of laws, each of which comes with its parameters."""

LOG_HOPELESS = -1e3
"""A search that meets so small a value needs to know no more about it."""

_REACH = 6.4  # in the stretched coordinate t; there a distance from an end is down to 1e-130
_HALF = 2**13  # nodes lie on a lattice with so many steps to either side, and come from a table
_LAST = 2 * _HALF
_STEP = _REACH / _HALF
_FIRST_LOOK = np.array([0.5, 1.0, 1.4, 1.9, 2.5, 3.2, 4.1, 5.2, _REACH])  # t, on either side
_CLOSE_LOOK = np.append(np.arange(1, 100) / 40, _FIRST_LOOK[4:])  # where a bump may hide
_STEP_COUNTS = (32, 64, 128, 256, 512)  # of one rule after another
_CLOSE_STEPS = 256  # the fewest, where a bump may hide
_RULES_IN_A_SEARCH = 3  # it strays to values that deserve no more
_RULES_TO_CLOSE_IN = 2  # a window has mostly found its peak after so many
_ROUGH_TOLERANCE = 1e-7  # the shortest rule hardly ever shows a smaller error
_WIDTHS_TO_A_UNIT = 3.0  # on the whole line, the map is then nearly straight across a normal peak
_SPARE_DEPTH = 9.0  # a window keeps terms down to exp(-9) of the tolerance, beside the largest
_NODES_BEYOND = 8.0  # how many times an outermost term stands for all the terms past it
_AT_A_KINK = 2.0  # there the amplitude can be as little as half the error
_RESOLVED = 0.1  # with a larger relative error, the nodes may have seen only a peak's foot

PairIntegrand = Callable[[Array, Array, Array | None], Estimate]
"""From rows, their points u, and `mirror - u` if there is a mirror, to the log integrand."""


class Bearings(NamedTuple):
    """What is known of where each integrand's mass lies. Each field has a row for each integral."""

    edges: Array
    """Its limits and its kinks, in any order. Repeats do no harm."""
    peaks: Array
    widths: Array
    """Of the integrand's factors. NaN fills the spare places."""
    mirror: Array | None = None
    """A point from which the integrand also needs the distance, with all its digits."""

    def take(self, rows: Array) -> "Bearings":
        mirror = None if self.mirror is None else self.mirror[rows]
        return Bearings(self.edges[rows], self.peaks[rows], self.widths[rows], mirror)

    def cut_at_peaks(self) -> "Bearings":
        lower, upper = self.edges.min(axis=1, keepdims=True), self.edges.max(axis=1, keepdims=True)
        inside = np.where((self.peaks > lower) & (self.peaks < upper), self.peaks, lower)
        return self._replace(edges=np.hstack([self.edges, inside]))


class _Effort(NamedTuple):
    first_nodes: Array
    step_counts: tuple[int, ...]
    log_floor: float
    """A piece that seems smaller gets no second rule."""


def integrate_smooth(
    log_f: PairIntegrand,
    bearings: Bearings,
    tolerance: float,
    *,
    closely: bool = False,
    insists: bool = True,
) -> Estimate:
    """The log of each integral, and its relative error.

    `closely` takes many more nodes, for an integrand that may have peaks beside those known. Unless
    it `insists`, it gives up sooner.
    """
    usual = _STEP_COUNTS if tolerance > _ROUGH_TOLERANCE else _STEP_COUNTS[1:]
    step_counts = tuple(count for count in usual if count >= _CLOSE_STEPS or not closely)
    effort = _Effort(
        _first_nodes(closely),
        step_counts if insists else step_counts[:_RULES_IN_A_SEARCH],
        -np.inf if insists else LOG_HOPELESS,
    )
    logs, errors = _Pieces(log_f, bearings).integrals(tolerance, effort)
    # Peaks that are narrow and far apart need a piece each.
    if (rows := np.flatnonzero((errors > tolerance) & ~(logs < effort.log_floor))).size:
        apart = bearings.take(rows).cut_at_peaks()
        pieces = _Pieces(lambda some, u, v: log_f(rows[some], u, v), apart)
        again = pieces.integrals(tolerance, effort)
        is_better = again.error < errors[rows]
        logs[rows[is_better]], errors[rows[is_better]] = again.take(is_better)
    return Estimate(logs, errors)


def spread_over(
    lower: Array, upper: Array, peak: Array, width: Array, *, closely: bool = False
) -> Array:
    """A rising row of points across each range: those at which the rule first looks."""
    maps = _Maps.of(lower, upper, peak, width)
    return np.sort(maps.points(slice(None), _first_nodes(closely)[None])[0], axis=1)


_BOUNDED, _HALF_LINE, _WHOLE_LINE = range(3)


@cache
def _tables() -> Array:
    """For each kind of range, one after another: the two factors of `_Maps`, and the log slope."""
    # Once glibc has freed so large a block, it keeps smaller ones for reuse. Otherwise a quarter of
    # the rule's time goes into handing its temporary arrays back to the system.
    np.empty(2**21)
    t = np.linspace(-_REACH, _REACH, _LAST + 1)
    y, ones = np.sinh(t), np.ones(t.size)
    ahead, passed = 1 / (1 + np.exp(2 * y)), 1 / (1 + np.exp(-2 * y))
    kinds = [
        (ahead, passed, np.log(2 * ahead * passed)),
        (ones, np.exp(y), y),
        (ones, np.sinh(y), np.log(np.cosh(y))),
    ]
    tables = np.hstack(kinds)
    tables[2] += np.tile(np.log(np.cosh(t) * _STEP), len(kinds))
    return tables


@cache
def _first_nodes(closely: bool) -> Array:
    steps = np.round((_CLOSE_LOOK if closely else _FIRST_LOOK) / _STEP).astype(np.intp)
    return np.concatenate([_HALF - steps[::-1], [_HALF], _HALF + steps])


@cache
def _checks(steps: int) -> Array:
    """Columns whose products with the terms give the sum, the amplitude's parts, and the rim."""
    turns, rim = PROBE_FREQUENCY * np.arange(steps + 1), np.zeros(steps + 1)
    rim[[0, -1]] = _NODES_BEYOND
    return np.column_stack([np.ones(steps + 1), np.cos(turns), np.sin(turns), rim])


class _Maps(NamedTuple):
    """From a node of the lattice to the point a * first[node] + b * second[node]. All are columns.

    On a bounded range, a and b are its ends. Otherwise a is the origin, and b the unit.
    """

    kind: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, peak: Array, width: Array) -> "_Maps":
        kind = np.isinf(lower).astype(np.intp) + np.isinf(upper)
        end, inwards = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(lower), -1.0, 1.0)
        unit = inwards * np.maximum(inwards * (peak - end), width)
        a = np.where(kind == _WHOLE_LINE, peak, end)
        b = np.choose(kind, [upper, unit, _WIDTHS_TO_A_UNIT * width])
        return cls(kind[:, None], a[:, None], b[:, None])

    def log_units(self) -> Array:
        return np.asarray(np.log(np.abs(np.where(self.kind == _BOUNDED, self.b - self.a, self.b))))

    def mirrored(self, mirror: Array) -> "_Maps":
        b = np.where(self.kind == _BOUNDED, mirror[:, None], 0.0) - self.b
        return _Maps(self.kind, mirror[:, None] - self.a, b)

    def points(self, which: Array | slice, nodes: Array, *others: "_Maps") -> list[Array]:
        """The points at these nodes, those of any `others`, and last the log slope per unit."""
        places = self.kind[which] * (_LAST + 1) + nodes
        first, second, log_slope = (table.take(places) for table in _tables())
        return [*(x.a[which] * first + x.b[which] * second for x in (self, *others)), log_slope]

    def nodes_at(self, points: Array) -> Array:
        """The nearest node of the lattice to each point; NaN for one outside the range."""
        share = (points - self.a) / np.where(self.kind == _BOUNDED, self.b - points, self.b)
        y = np.where(self.kind == _WHOLE_LINE, np.arcsinh(share), np.log(share))
        t = np.arcsinh(np.where(self.kind == _BOUNDED, y / 2, y))
        return np.where(np.abs(t) < _REACH, np.round(t / _STEP) + _HALF, np.nan)


class _Pieces:
    """The pieces of all the integrals. Each has a window of the lattice, from `first` to `last`."""

    def __init__(self, log_f: PairIntegrand, bearings: Bearings) -> None:
        edges = np.sort(bearings.edges, axis=1)
        self._log_f, self._count = log_f, len(edges)
        self._row, place = np.nonzero(edges[:, 1:] > edges[:, :-1])
        own = bearings.take(self._row)
        widths = np.where((own.widths > 0) & np.isfinite(own.peaks), own.widths, np.inf)
        narrowest = np.arange(place.size), widths.argmin(axis=1)
        lower, upper = edges[self._row, place], edges[self._row, place + 1]
        self._maps = _Maps.of(lower, upper, own.peaks[narrowest], widths[narrowest])
        self._mirrored = [] if own.mirror is None else [self._maps.mirrored(own.mirror)]
        self._log_unit = self._maps.log_units()[:, 0]
        self._peaks, self._widths, self._mirror = own.peaks, widths, own.mirror
        self._first, self._last = np.zeros((2, place.size), np.intp)
        self._longest_step = np.full(place.size, np.inf)
        self._first_peak, self._last_peak = np.zeros((2, place.size), np.intp)
        """No window may close in past these nodes."""
        self._log_on_peaks = np.full(place.size, -np.inf)
        """Roughly the mass of its heaviest known peak."""
        self._logs, self._errors = np.full(place.size, -np.inf), np.zeros(place.size)
        self._inherited = np.zeros(place.size)

    def integrals(self, tolerance: float, effort: _Effort) -> Estimate:
        depth, nodes = _SPARE_DEPTH - np.log(tolerance), effort.first_nodes
        every = np.arange(self._row.size)
        for block in blocks(every.size, TERMS_AT_ONCE // nodes.size):
            self._look(every[block], nodes, depth)
        live = every[self._errors > 0]
        for round_, steps in enumerate(effort.step_counts):
            for block in blocks(live.size, TERMS_AT_ONCE // steps):
                self._apply_rule(live[block], steps, depth)
            errors = self._errors[live]
            is_open = self._doubts()[live] > tolerance / 2
            # A piece that seems light may hide its peak, until the window has closed in on that.
            is_open |= (errors > _RESOLVED) & (round_ < _RULES_TO_CLOSE_IN)
            if not (live := live[is_open & (self._log_most()[live] > effort.log_floor)]).size:
                break
        doubts = self._doubts(self._inherited)
        errors = np.bincount(self._row, doubts, self._count).astype(float)
        logs = log_sum_by(self._row, self._logs, self._count)
        return Estimate(logs, np.where(np.isnan(logs), np.inf, errors))

    def _log_most(self) -> Array:
        """Each piece's value; or the mass of a known peak, if its rule may have stepped over it."""
        is_unresolved = ~(self._errors <= _RESOLVED)
        return np.where(is_unresolved, np.fmax(self._logs, self._log_on_peaks), self._logs)

    def _doubts(self, inherited: Array | float = 0.0) -> Array:
        """Each piece's error, as a share of the whole integral that it belongs to."""
        errors = self._errors + inherited
        if self._count == self._row.size and (self._row[1:] != self._row[:-1]).all():
            return errors
        most = self._log_most()
        shares = np.exp(most - log_sum_by(self._row, most, self._count)[self._row])
        return np.where(shares > 0, shares * errors, 0.0)

    def _look(self, which: Array, nodes: Array, depth: float) -> None:
        """Find the first window, and the longest step that cannot pass over a peak inside it."""
        peaks = self._peaks[which]
        on_peaks = _Maps(*(each[which] for each in self._maps)).nodes_at(peaks)
        is_inside = ~np.isnan(on_peaks)
        peak_nodes = np.where(is_inside, on_peaks, _HALF).astype(np.intp)
        every = np.hstack([np.broadcast_to(nodes, (which.size, nodes.size)), peak_nodes])
        u, *mirrored, log_slope = self._maps.points(which, every, *self._mirrored)
        last_columns = np.s_[:, nodes.size :]
        # A peak may be narrower than the lattice.
        np.copyto(u[last_columns], peaks, where=is_inside)
        if self._mirror is not None:
            np.copyto(mirrored[0][last_columns], self._mirror[which, None] - peaks, where=is_inside)
        logs, errors = self._terms(which, u, mirrored, log_slope)
        is_unknown = np.isnan(logs) | (errors >= 1)
        logs = _zero_where_missing(logs)
        top = logs.max(axis=1, keepdims=True)
        self._logs[which[is_unknown[:, nodes.size // 2] & (top[:, 0] == -np.inf)]] = np.nan
        # The window reaches from the node before the first that matters to the one after the last.
        matters = logs > top - depth
        first, last = np.where(matters, every, _LAST).min(1), np.where(matters, every, 0).max(1)
        self._first[which] = nodes.take(nodes.searchsorted(first) - 1, mode="clip")
        self._last[which] = nodes.take(nodes.searchsorted(last, "right"), mode="clip")
        # Each known peak's width, in steps of the lattice.
        steps = self._widths[which] / np.exp(log_slope[last_columns] + self._log_unit[which, None])
        counts = is_inside & matters[last_columns]
        self._longest_step[which] = steps.min(1, where=counts, initial=np.inf)
        self._first_peak[which] = peak_nodes.min(1, where=counts, initial=_LAST)
        self._last_peak[which] = peak_nodes.max(1, where=counts, initial=0)
        masses = logs[last_columns] + np.log(steps) + self._log_unit[which, None]
        self._log_on_peaks[which] = masses.max(1, where=counts & (steps < np.inf), initial=-np.inf)
        self._errors[which] = top[:, 0] > -np.inf  # 1 until it has had a rule, unless it is empty

    def _apply_rule(self, which: Array, steps: int, depth: float) -> None:
        """Lay so many steps over each window, and narrow that to the terms that matter."""
        first, last = self._first[which], self._last[which]
        stride = np.maximum((last - first + steps - 1) // steps, 1)
        start = ((first + last - stride * steps) // 2).clip(0, _LAST - stride * steps)
        nodes = start[:, None] + stride[:, None] * np.arange(steps + 1)
        u, *mirrored, log_slope = self._maps.points(which, nodes, *self._mirrored)
        logs, errors = self._terms(which, u, mirrored, log_slope)
        top = _zero_where_missing(logs).max(axis=1)
        logs -= top[:, None]
        matters = logs > -depth
        before, after = matters.argmax(axis=1) - 1, steps + 1 - matters[:, ::-1].argmax(axis=1)
        self._first[which] = (start + stride * before).clip(0, self._first_peak[which])
        self._last[which] = (start + stride * after).clip(self._last_peak[which], _LAST)
        # exp is slow where it underflows.
        terms = np.exp(np.maximum(logs, -2 * depth, out=logs), out=logs)
        total, cosine, sine, rim = (terms @ _checks(steps)).T
        own_errors = (_AT_A_KINK * np.hypot(cosine, sine) + rim) / total
        self._logs[which] = top + np.log(total * stride) + self._log_unit[which]
        self._errors[which] = np.where(stride > self._longest_step[which], 1.0, own_errors)
        if errors.any():
            self._inherited[which] = (terms * np.fmin(errors, 1.0)).sum(axis=1) / total

    def _terms(self, which: Array, u: Array, mirrored: list[Array], log_slope: Array) -> Estimate:
        charge(3 * CALL + u.size)
        found = self._log_f(self._row[which], u, mirrored[0] if mirrored else None)
        return found.times(log_slope)


def _zero_where_missing(logs: Array) -> Array:
    """Take NaN and infinite terms as 0, in place. If one mattered, the check sees the jump."""
    if not logs.max(initial=0.0) < np.inf:
        logs[~(logs < np.inf)] = -np.inf
    return logs
