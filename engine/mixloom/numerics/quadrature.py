"""Integrals to a relative accuracy, however small they are and whatever their ends look like."""

from typing import NamedTuple

import numpy as np

from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import (
    EPS,
    LOG_UNDERFLOW,
    Array,
    RowFunction,
    blocks,
    log_add,
    log_sum_by,
)
from mixloom.numerics.panels import Totals, integrate_panels
from mixloom.numerics.rays import End, Rays

TOLERANCE = 1e-9
"""The relative error that a direct query promises."""

# Panel edges along a ray, in log(distance / scale). Most integrals need the first reach only.
_REACHES = (32.0, 64.0, 128.0, 256.0, 512.0, 700.0)
_RUNGS = np.array([1.5, 4.0, 9.0, 18.0, *_REACHES])
_LADDER = np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])
NO_MARKS = np.empty(0)


class Integral(NamedTuple):
    log_value: Array
    """Complex if the integrand's logarithm was."""
    error: Array
    """Relative to the integral of the absolute value."""

    def missed(self, tolerance: float, *, log: bool = True) -> Array:
        """Unless the caller wants the `log` itself, any value that surely underflows is right."""
        missed = ~(self._relevant_error() <= tolerance)
        missed &= ~(np.isinf(self.log_value.real) & (self.error <= 1))
        if not log:
            missed &= ~(self.log_value.real + np.log1p(self.error) < LOG_UNDERFLOW - 10)
        return np.asarray(missed)

    def checked(self, what: str, tolerance: float = TOLERANCE, *, log: bool = True) -> Array:
        """The logarithms, with a warning if any missed the tolerance."""
        if (missed := self.missed(tolerance, log=log)).any():
            worst = np.nan_to_num(self._relevant_error()[missed], nan=np.inf, posinf=np.inf).max()
            warn_accuracy(f"{what} reached a relative error of {worst:.1e}, not {tolerance:g}.")
        return self.log_value

    def _relevant_error(self) -> Array:
        """Once a value underflows, only its logarithm can be asked for."""
        logs = self.log_value.real
        return np.where(logs < LOG_UNDERFLOW - 55, np.log1p(self.error) / -logs, self.error)


def integrate(
    log_f: RowFunction,
    points: Array,
    scale: Array | float,
    *,
    marks: Array = NO_MARKS,
    rtol: float = 1e-11,
    log_floor: float = -np.inf,
    only_near: Array | None = None,
) -> Integral:
    """Integrate exp(log_f(row, x)) from the least to the greatest of each row of `points`.

    The other points (NaN is padding) are where that row may have a pole, a jump, a kink or a
    peak; at least one must be finite. `scale` is a rough width, and `marks` are further places
    worth a look in every row. Integrals below exp(log_floor) get absolute accuracy only.
    With the mask `only_near`, the points must be sorted, and the integral covers only what is
    nearer to a masked point than to any other.
    """
    points = np.sort(points, axis=1) if only_near is None else points
    scales = np.broadcast_to(scale, len(points))
    pieces = [Integral(np.empty(0), np.empty(0))]
    per_row = points.shape[1] * (_LADDER.size + marks.size)
    with np.errstate(all="ignore"):
        for block in blocks(len(points), 200_000 // per_row):
            starts = None if only_near is None else only_near[block]
            rays = Rays(_from_row(log_f, block.start), points[block], scales[block], starts)
            floor = np.full(len(points[block]), log_floor)
            # Over a few thousand floats, the integrand is as rough as its limits are uncertain.
            ends = np.fmin.reduce(points[block], axis=1), np.fmax.reduce(points[block], axis=1)
            grain = np.nan_to_num(8 * EPS * np.abs(ends).max(axis=0) / (ends[1] - ends[0]))
            logs, error = _integrate_rays(rays, marks, np.clip(grain, rtol, 0.05), floor)
            pieces.append(Integral(logs, np.where(error < 16 * grain, 0.0, error)))
    return Integral(*map(np.concatenate, zip(*pieces, strict=True)))


def between(lower: Array | float, upper: Array | float, inner: Array) -> Array:
    """Rows of points for `integrate`: the limits, and those of `inner` that lie within them."""
    lower, upper = (each[:, None] for each in np.broadcast_arrays(*np.atleast_1d(lower, upper)))
    inner = np.where((inner > lower) & (inner < upper), inner, np.nan)
    ends = np.broadcast_to(np.hstack([lower, upper]), (len(inner), 2))
    return np.hstack([ends, inner])


def _from_row(log_f: RowFunction, first: int) -> RowFunction:
    return lambda rows, x: log_f(rows + first, x)


def _integrate_rays(rays: Rays, marks: Array, rtol: Array, floor: Array) -> Integral:
    """Integrate the middle of each ray, then reach further only where the ends still matter."""
    nothing = np.full(floor.size, -np.inf)
    totals = Totals(nothing, nothing, nothing)
    sides = _Side(rays, outer=False), _Side(rays, outer=True)
    for reach in _REACHES:
        negligible = (np.logaddexp(totals.magnitude, floor) + np.log(rtol / 10))[rays.row]
        stretches = [side.advance(reach, negligible) for side in sides]
        which, start, stop = map(np.concatenate, zip(*stretches, strict=True))
        if not which.size:
            break
        more = integrate_panels(
            lambda ray, t: _log_integrand(rays, ray, t),
            *_first_panels(rays, which, start, stop, marks),
            row_of=rays.row,
            log_floor=np.logaddexp(totals.magnitude, floor),
            rtol=rtol,
        )
        totals = Totals(*map(log_add, totals, more))
    for side in sides:
        totals = Totals(*map(log_add, totals, side.remainders(floor.size)))
    error = np.exp(totals.error - np.logaddexp(totals.magnitude, floor))
    return Integral(
        totals.value, np.where((totals.error == -np.inf) | (totals.magnitude == np.inf), 0.0, error)
    )


def _log_integrand(rays: Rays, which: Array, t: Array) -> Array:
    scale = rays.scale[which, None]
    return np.asarray(rays.log_f(which, scale * np.exp(t)) + (t + np.log(scale)))


def _first_panels(
    rays: Rays, which: Array, start: Array, stop: Array, marks: Array
) -> tuple[Array, Array, Array]:
    ahead = (marks - rays.origin[which, None]) * (rays.direction / rays.scale)[which, None]
    edges = np.hstack([np.tile(_LADDER, (which.size, 1)), np.log(np.maximum(ahead, 0.0))])
    edges = np.sort(np.clip(edges, start[:, None], stop[:, None]), axis=1)
    stretch, panel = np.nonzero(np.diff(edges, axis=1) > 0)
    return which[stretch], edges[stretch, panel], edges[stretch, panel + 1]


class _Side:
    """How far each ray has been integrated in one direction, and what lies beyond."""

    def __init__(self, rays: Rays, *, outer: bool) -> None:
        self.rays, self.outer = rays, outer
        self.limit = np.abs(np.log(rays.length if outer else rays.nearest) - np.log(rays.scale))
        if not outer:
            self.limit[rays.nearest > rays.scale] = 0.0
        self.reached = np.zeros(rays.row.size)
        self.open, self.rising = np.ones((2, rays.row.size), bool)
        self.log_mass: Array = np.full(rays.row.size, np.inf)
        self.log_error = np.full(rays.row.size, np.inf)

    def advance(self, reach: float, negligible: Array) -> tuple[Array, Array, Array]:
        """The next stretch of each ray whose remainder is not negligible."""
        rays, sign = self.rays, 1.0 if self.outer else -1.0
        which = np.flatnonzero(self.open & (self.rising | ~(self.log_mass.real < negligible)))
        if not which.size:
            return which, np.empty(0), np.empty(0)
        # A bounded ray is always taken to its end, where the next ray begins.
        whole = self.outer & ~rays.unbounded[which]
        target = np.where(whole, self.limit[which], np.minimum(reach, self.limit[which]))
        self.log_mass[which[whole]] = self.log_error[which[whole]] = -np.inf
        go = np.ones(which.size, bool)
        if (ends := which[~whole]).size:
            distance = rays.scale[ends] * np.exp(sign * target[~whole])
            go[~whole] = self._accept(ends, rays.end(ends, distance, outer=self.outer))
        start = self.reached[which]
        self.open[which] = go & (target < self.limit[which])
        self.reached[which[go]] = target[go]
        first, last = (start, target) if self.outer else (-target, -start)
        return which[go], first[go], last[go]

    def _accept(self, which: Array, end: End) -> Array:
        """Where the integrand has overflowed, the extrapolation from the last reach stands."""
        first = self.reached[which] == 0
        # A power law that vanishes past 1e100 has met an overflow inside its formula.
        vanished = self.outer & (self.reached[which] >= 128) & (end.log_mass.real == -np.inf)
        good = (end.usable & ~(vanished & (self.log_mass[which].real > -np.inf))) | first
        self.log_mass = self.log_mass.astype(np.result_type(self.log_mass, end.log_mass))
        self.log_mass[which[good]] = end.log_mass[good]
        self.log_error[which[good]] = end.log_error[good]
        self.rising[which[good]] = end.rising[good]
        if not self.outer:
            self.rays.power[which[good]] = end.power[good]
        return np.asarray(good)

    def remainders(self, count: int) -> Totals:
        parts = self.log_mass, self.log_mass.real, self.log_error
        return Totals(*(log_sum_by(self.rays.row, logs, count) for logs in parts))
