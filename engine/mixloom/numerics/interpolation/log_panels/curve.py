"""A density on the panels of one line, with its tails, quantiles and moments.

An `Axis` maps x to u on the whole line, and a `Stretch` maps u to v by an arcsinh, which draws in
the tails. The log density of v is a polynomial on each *panel*.

A tail is the sum of whole panels and a Gauss rule on part of one. Each side is summed from its own
end, so a small tail keeps its digits. Beyond the panels the density is only extrapolated, as a
power or an exponential of the same slope, with a relative error of 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.numerics.arrays import Array, blocks, log_sum
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.interpolation.log_panels.axes import Axis, Stretch
from mixloom.numerics.interpolation.log_panels.lines import (
    FINE_NODES,
    FINE_WEIGHTS,
    GENTLEST_FALL,
    NODES,
    TO_SERIES,
    Panels,
    beyond,
)
from mixloom.numerics.roots import first_crossing

_LOG_NOTHING = -1e300  # stands for a density of 0, since a polynomial cannot be -inf
_SLIVER = 1e-4  # in v: a narrower panel has closed in on a kink, a jump or a pole
_FURTHEST_EDGE = 15.0  # in v: some ten million widths out
_LOG_VANISHED = -35.0  # beside the total: a density that stops from so low may have underflowed
_LOG_SLIGHT = -25.0  # a ragged end or a corner in so small a tail is not worth keeping
_LOG_NO_TAIL = -100.0  # a line passes 1e-17 by so much only where it has fallen steeply
_HEAVY = 25.0  # a steeper fall is no power's: an exponential tail leaves the panels at about 40
_STEP = 1e-3  # in v: for the rate at which a power of x grows at an end
_POINTS_AT_ONCE = 1024  # times the fine nodes, this stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Curve:
    """The panels lie in the coordinate v of a `Stretch`, over the `Axis` between its `limits`."""

    limits: Array
    stretch: Array
    edges: Array
    series: Array
    """For each panel, the Chebyshev coefficients of the log density in v."""
    errors: Array
    """Relative, at any point of each panel."""
    falls: Array
    """The rate at which the log density goes on falling beyond either end; inf if it stops."""

    @classmethod
    def of(cls, axis: Axis, stretch: Stretch, panels: Panels, log_total: float) -> Self:
        """The curve from the fitted panels of one line, divided by exp(log_total)."""
        # 1. It truly stops where an edge has been closed in on. Elsewhere it has underflowed.
        outermost = np.flatnonzero(panels.log_mass > -np.inf)[[0, -1]]
        ends = panels.take(outermost)
        widths, rims = ends.right - ends.left, np.array([ends.logs[0, 0], ends.logs[-1, -1]])
        stops = (rims == -np.inf) & (widths < _SLIVER) & (np.abs(ends.left) < _FURTHEST_EDGE)
        stops &= ends.log_mass - np.log(widths) > log_total + _LOG_VANISHED

        # 2. On a side where it does not stop, light and ragged panels give way to extrapolation.
        is_heavy = panels.log_mass >= panels.log_mass.max() + _LOG_SLIGHT
        sound = np.flatnonzero(is_heavy | (panels.roughness + panels.noise < 1))
        first, last = np.where(stops, outermost, sound[[0, -1]])
        panels = panels.take(np.arange(first, last + 1))
        falls = np.fmax([beyond(panels, side)[2][0] for side in (-1, 1)], GENTLEST_FALL)
        if axis.is_whole_line:
            falls = np.where(falls < _HEAVY, falls, _exponential_falls(panels))
        falls[stops] = np.inf

        # 3. A panel that no polynomial fits has its mass spread evenly.
        series = (panels.logs - log_total) @ TO_SERIES
        is_flat = ~(panels.roughness < 1)
        levels = panels.log_mass - log_total - np.log(panels.right - panels.left)
        series[is_flat] = 0.0
        series[is_flat, 0] = np.maximum(levels[is_flat], _LOG_NOTHING)
        errors = np.where(levels > -np.inf, np.fmin(panels.roughness + panels.noise, 1.0), 0.0)
        edges = np.append(panels.left, panels.right[-1])
        return cls(np.array(axis.chart[:2]), np.ravel(stretch), edges, series, errors, falls)

    @cached_property
    def _axis(self) -> Axis:
        return Axis.between(*self.limits)

    def to_x(self, v: Array) -> Array:
        return self._axis.chart.from_line(Stretch(*self.stretch).to_u(v))

    @property
    def support(self) -> Array:
        return np.where(self.falls == np.inf, self.to_x(self.edges[[0, -1]]), self.limits)

    def density(self, x: Array) -> Estimate:
        u, stretch = self._axis.chart.to_line(x), Stretch(*self.stretch)
        v = stretch.to_v(u)
        panel, inside = self._place(v)
        logs = self._logs(panel, inside[:, None])[:, 0]
        side = (v > inside).astype(int)
        logs -= np.where(v == inside, 0.0, self._drop(side, v))
        # An extrapolation that is straight in u keeps the slope of the stretch at its edge.
        logs -= stretch.log_slope(np.where(self._is_straight_in_v[side], v, inside))
        logs -= self._axis.log_slope(u)
        is_possible = (x >= self.support[0]) & (x <= self.support[1]) & (logs > _LOG_NOTHING / 2)
        errors = np.where(v == inside, self.errors[panel], 1.0)
        return Estimate(np.where(is_possible, logs, -np.inf), errors * is_possible)

    def tail(self, x: Array, *, above: bool) -> Estimate:
        v = Stretch(*self.stretch).to_v(self._axis.chart.to_line(x))
        v = np.where(x <= self.limits[0], -np.inf, np.where(x >= self.limits[1], np.inf, v))
        return self._tail(v, above)

    def quantiles(self, log_tails: Array, *, above: bool) -> Array:
        sign, side = (-1.0, -1) if above else (1.0, 0)
        levels = self._levels(above)[0]
        panel = (np.searchsorted(sign * levels, sign * log_tails) - 1).clip(0, levels.size - 2)

        def excess(rows: Array, v: Array) -> Array:
            return np.asarray(sign * (self._tail(v, above).log_value - log_tails[rows]))

        # The extrapolation has an inverse. Within the panels, a root takes its place.
        edge, past = self.edges[side], sign * (log_tails - levels[side]) / self.falls[side]
        in_u = np.arcsinh(np.sinh(edge) + past * np.cosh(edge))
        v = edge + past if self._is_straight_in_v[side] else in_u
        if (rows := np.flatnonzero(log_tails > levels[side])).size:
            ends = self.edges[panel[rows]], self.edges[panel[rows] + 1]
            v[rows] = first_crossing(lambda some, at: excess(rows[some], at), *ends, ftol=1e-12)
        return self.to_x(v)

    def quartiles(self) -> Array:
        """Of the curve's own mass, which is below 1 if the law also has atoms."""
        log_mass = self._levels(above=False)[0, -1]
        return self.quantiles(log_mass + np.log([0.25, 0.5, 0.75]), above=False)

    def kinks_and_marks(self) -> tuple[Array, Array]:
        """Where the panels have closed in on a corner; and where each wide panel starts."""
        below, above = (self._levels(above=side)[0] for side in (False, True))
        matters = np.minimum(below, above) > _LOG_SLIGHT
        widths = np.diff(self.edges, prepend=-np.inf, append=np.inf)
        before, width, after = widths[:-1], widths[1:], np.append(widths[2:], np.inf)
        is_corner = (width < _SLIVER) & (width < before) & (width <= after)
        x = self.to_x(self.edges)
        return x[matters & is_corner], x[matters & (width > np.sqrt(_SLIVER))]

    def moment(self, order: int, about: float) -> tuple[float, float]:
        """E (x - about)**order, and its error beside the absolute moment; inf for a heavy tail."""
        v, log_terms = self._rule
        terms = np.exp(log_terms) * (self.to_x(v) - about) ** order

        # Beyond either end, the integrand falls at the density's rate less that of the power.
        ends = self.edges[[0, -1]]
        gaps, inner = self.to_x(ends) - about, self.to_x(ends + _STEP * np.array([1, -1])) - about
        falls = self.falls - order * np.log(np.abs(gaps / inner)) / _STEP
        is_heavy = (falls <= GENTLEST_FALL) & np.isinf(self.limits) & (self._rims > _LOG_NO_TAIL)
        rests = np.exp(self._rims) * gaps**order / np.fmax(falls, GENTLEST_FALL)
        rests[is_heavy] *= np.inf
        rests = np.nan_to_num(rests, nan=0.0, posinf=np.inf, neginf=-np.inf)
        if np.isinf(rests).any():
            is_unsure = order % 2 and np.isinf(self.limits).all()  # the other tail may be too
            return np.nan if is_unsure else float(rests.sum()), 0.0
        sizes = np.abs(terms).sum(axis=1)
        error = (sizes @ self.errors + np.abs(rests).sum()) / sizes.sum()
        return float(terms.sum() + rests.sum()), float(error)

    def _tail(self, v: Array, above: bool) -> Estimate:
        side = -1 if above else 0
        panel, inside = self._place(v)
        part = np.empty(v.size)
        for rows in blocks(v.size, _POINTS_AT_ONCE):
            half = (self.edges[panel[rows] + above] - inside[rows])[:, None] / 2
            nodes = inside[rows, None] + half * (1 + FINE_NODES)
            part[rows] = log_sum(self._logs(panel[rows], nodes) + np.log(abs(half) * FINE_WEIGHTS))
        rest, doubt = self._levels(above)[:, panel + above]
        logs = np.logaddexp(part, rest)
        errors = np.exp(doubt - logs) + self.errors[panel] * np.exp(part - logs)
        is_beyond = v > inside if above else v < inside
        logs = np.where(is_beyond, rest - self._drop(side, v), logs)
        return Estimate(logs, np.where(logs > -np.inf, np.fmin(errors, 1.0), 0.0))

    @cached_property
    def _is_straight_in_v(self) -> Array:
        """Whether the log density beyond each end is a straight line in v, and not in u.

        On the whole line, the first is a power of x and the second an exponential. On any other
        axis, u is a logarithm already, so the second is a power.
        """
        return np.asarray(self._axis.is_whole_line & (self.falls < _HEAVY))

    def _drop(self, side: Array | int, v: Array) -> Array:
        """How far the log density falls from the edge on this side out to v."""
        edge = self.edges[[0, -1]][side]
        in_u = (np.sinh(v) - np.sinh(edge)) / np.cosh(edge)
        return self.falls[side] * np.abs(np.where(self._is_straight_in_v[side], v - edge, in_u))

    def _levels(self, above: bool) -> Array:
        """At each edge, the logarithms of the tail and of its absolute error."""
        return self._both_levels[above]

    @cached_property
    def _both_levels(self) -> tuple[Array, Array]:
        masses, rests = log_sum(self._rule[1]), self._rims - np.log(self.falls)
        terms = np.array([masses, masses + np.log(self.errors)])
        below = np.logaddexp.accumulate(np.insert(terms, 0, rests[0], axis=1), axis=1)
        above = np.logaddexp.accumulate(np.insert(terms[:, ::-1], 0, rests[1], axis=1), axis=1)
        return below, above[:, ::-1]

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """A row of nodes for each panel, and their log masses."""
        half = np.diff(self.edges)[:, None] / 2
        v = self.edges[:-1, None] + half * (1 + FINE_NODES)
        return v, self._logs(np.arange(half.size), v) + np.log(half * FINE_WEIGHTS)

    @cached_property
    def _rims(self) -> Array:
        """The log density at the first edge and at the last."""
        return self._logs(np.array([0, self.errors.size - 1]), self.edges[[0, -1], None])[:, 0]

    def _place(self, v: Array) -> tuple[Array, Array]:
        """Each point's panel, and the nearest point in it."""
        return self.edges[1:-1].searchsorted(v), v.clip(self.edges[0], self.edges[-1])

    def _logs(self, panel: Array, v: Array) -> Array:
        left, right = self.edges[panel, None], self.edges[panel + 1, None]
        within = (2 * v - left - right) / (right - left)
        return np.asarray(chebyshev.chebval(within, self.series.T[:, panel, None], tensor=False))


def _exponential_falls(panels: Panels) -> Array:
    """At both ends, the rate in v of an exponential in u through the two outermost nodes."""
    falls = []
    for end, next_to_it in (0, 1), (-1, -2):
        nodes = [end, next_to_it]
        v = np.interp(NODES[nodes], [-1, 1], [panels.left[end], panels.right[end]])
        logs = panels.logs[end, nodes] - np.log(np.cosh(v))
        falls.append((logs[1] - logs[0]) / abs(np.sinh(v[1]) - np.sinh(v[0])) * np.cosh(v[0]))
    return np.array(falls)
