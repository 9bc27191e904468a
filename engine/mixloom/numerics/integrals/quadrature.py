"""Integrals to a relative accuracy, however small they are and whatever their ends look like.

The interval is cut into *rays*. Each starts at a point where the integrand may misbehave, and runs
half way to the next such point, or to infinity. It is integrated by `panels` in the logarithm of
the distance: first over a moderate range, and then further at either end for as long as the power
law beyond that end still matters. The error is that of the panels plus that of the power laws. A
feature far from every point can be missed, so callers give *marks*: points in and around their
peaks.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mixloom.numerics.arrays import EPS, Array, blocks, log_add, log_sum_by
from mixloom.numerics.estimates import Estimate, Integrand
from mixloom.numerics.integrals.panels import COARSEST_RTOL, Totals, integrate_panels
from mixloom.numerics.integrals.rays import End, Rays
from mixloom.numerics.integrals.refinement import between_edges
from mixloom.numerics.work import CALL, charge

NO_MARKS = np.empty(0)
USUAL_RTOL = 1e-11
"""A hundredth of what a query promises, so that integrals can be nested."""
_Result = TypeVar("_Result")

# In log(distance / scale). Most integrals need the first reach only; the last is the floats' range.
_REACHES = (32.0, 64.0, 128.0, 256.0, 512.0, 700.0)
_OUTER_EDGES = np.array([1.5, 4.0, 9.0, 18.0, *_REACHES])  # the first panels double in length
_FIRST_EDGES = np.concatenate([-_OUTER_EDGES[::-1], [0.0], _OUTER_EDGES])
_OVERFLOW_REACH = 128.0  # the next reach is past 1e100, where a formula's own terms may overflow
_NEAR_ZERO = 1e-7  # in scales: a peak at such a point can be narrower than the first reach sees
_FURTHER_IN = 16.0  # a factor of distance: a second point there shows whether a limit has settled
_EDGES_AT_ONCE = 200_000  # bounds the memory for many integrals
_ROUNDING_IN_GRAINS = 16  # an error below this is no more than the limits' own uncertainty

Remainder = Callable[[Array, Array, Array, Array], tuple[Array, Array]]
"""From rows, ends, the last points reached and points further in, to the logarithms of the integral
from those last points to the ends, and of its absolute error."""


def integrate(
    log_f: Integrand,
    points: Array,
    scale: Array | float,
    *,
    marks: Array = NO_MARKS,
    rtol: float = USUAL_RTOL,
    log_floor: float = -np.inf,
    only_near: Array | None = None,
    remainder: Remainder | None = None,
) -> Estimate:
    """Integrate exp(log_f(row, x)) from the least to the greatest of each row of `points`.

    The other points are where that row may have a pole, a jump, a kink or a peak; at least one
    must be finite, and repeats do no harm. `scale` is a rough width, and `marks` are further places
    worth a look in every row. Integrals below exp(log_floor) get absolute accuracy only.
    With the mask `only_near`, the points must be sorted, and the integral covers only what is
    nearer to a masked point than to any other. `remainder` is asked about the ends of rays where
    no power law fits.
    """
    points = np.sort(points, axis=1) if only_near is None else points
    scales = np.broadcast_to(scale, len(points))
    pieces = [Estimate(np.empty(0), np.empty(0))]
    edges_per_row = points.shape[1] * (_FIRST_EDGES.size + marks.size)
    with np.errstate(all="ignore"):
        for block in blocks(len(points), _EDGES_AT_ONCE // edges_per_row):
            starts = None if only_near is None else only_near[block]
            rays = Rays(_from_row(log_f, block.start), points[block], scales[block], starts)
            floor = np.full(len(points[block]), log_floor)
            grain = _grain(points[block])
            of_block = None if remainder is None else _from_row(remainder, block.start)
            rtols = np.clip(grain, rtol, COARSEST_RTOL)
            logs, error = _integrate_rays(rays, marks, rtols, floor, of_block)
            pieces.append(Estimate(logs, np.where(error < _ROUNDING_IN_GRAINS * grain, 0.0, error)))
    charge(CALL)
    return Estimate(*map(np.concatenate, zip(*pieces, strict=True)))


def between(lower: Array | float, upper: Array | float, inner: Array) -> Array:
    """Rows of points for `integrate`: the limits, and those of `inner` that lie within them."""
    lower, upper = (each[:, None] for each in np.broadcast_arrays(*np.atleast_1d(lower, upper)))
    inner = np.where((inner > lower) & (inner < upper), inner, lower)
    ends = np.broadcast_to(np.hstack([lower, upper]), (len(inner), 2))
    return np.hstack([ends, inner])


def _grain(points: Array) -> Array:
    """The rounding of each row's limits, as a share of its length. No integral is surer."""
    lower, upper = np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)
    return np.asarray(np.nan_to_num(8 * EPS * np.abs([lower, upper]).max(axis=0) / (upper - lower)))


def _from_row(function: Callable[..., _Result], first: int) -> Callable[..., _Result]:
    """The function for a block of rows, which counts them from row `first`."""
    return lambda rows, *points: function(rows + first, *points)


def _integrate_rays(
    rays: Rays, marks: Array, rtol: Array, floor: Array, remainder: Remainder | None
) -> Estimate:
    """Integrate the middle of each ray, then reach further only where the ends still matter."""
    nothing = np.full(floor.size, -np.inf)
    totals = Totals(nothing, nothing, nothing)
    sides = _Side(rays, NO_MARKS, outer=False), _Side(rays, marks, outer=True)
    for reach in _REACHES:
        negligible = (np.logaddexp(totals.magnitude, floor) + np.log(rtol / 10))[rays.row]
        stretches = [side.advance(reach, negligible) for side in sides]
        which, start, stop = map(np.concatenate, zip(*stretches, strict=True))
        if not which.size:
            break
        more = integrate_panels(
            lambda ray, t: _in_log_distance(rays, ray, t),
            *_first_panels(rays, which, start, stop, marks),
            row_of=rays.row,
            log_floor=np.logaddexp(totals.magnitude, floor),
            rtol=rtol,
        )
        totals = Totals(*map(log_add, totals, more))
    negligible = (np.logaddexp(totals.magnitude, floor) + np.log(rtol / 10))[rays.row]
    for side in sides:
        if remainder is not None:
            side.consult(remainder, negligible)
        totals = Totals(*map(log_add, totals, side.remainders(floor.size)))
    error = np.exp(totals.error - np.logaddexp(totals.magnitude, floor))
    certain = (totals.error == -np.inf) | (totals.magnitude == np.inf)
    never_seen = (totals.error == np.inf) & (totals.magnitude == -np.inf)
    return Estimate(np.where(never_seen, np.nan, totals.value), np.where(certain, 0.0, error))


def _in_log_distance(rays: Rays, which: Array, t: Array) -> Estimate:
    scale = rays.scale[which, None]
    return rays.integrand(which, scale * np.exp(t)).times(t + np.log(scale))


def _first_panels(
    rays: Rays, which: Array, start: Array, stop: Array, marks: Array
) -> tuple[Array, Array, Array]:
    """The ray and the ends of each panel, when stretches are cut at the usual edges and marks."""
    ahead = np.log(np.maximum(rays.ahead(marks, which) / rays.scale[which, None], 0.0))
    edges = np.hstack([np.tile(_FIRST_EDGES, (which.size, 1)), ahead])
    stretch, left, right = between_edges(np.sort(edges.clip(start[:, None], stop[:, None]), axis=1))
    return which[stretch], left, right


class _Side:
    """How far each ray has been integrated towards its origin, or if `outer` away from it.

    `reached`, `limit` and `marked` are in |log(distance / scale)|: how far it has come, can go, and
    must go to pass every mark. `log_mass`, `log_error` and `rising` are those of its last `End`.
    """

    def __init__(self, rays: Rays, marks: Array, *, outer: bool) -> None:
        self.rays, self.outer = rays, outer
        self.limit = np.abs(np.log(rays.length if outer else rays.nearest) - np.log(rays.scale))
        if outer:
            self.marked = np.log(rays.ahead(marks).max(axis=1, initial=0.0) / rays.scale)
        else:
            self.limit[rays.nearest > rays.scale] = 0.0
            is_near_zero = (rays.origin != 0) & (np.abs(rays.origin) < _NEAR_ZERO * rays.scale)
            self.marked = np.where(is_near_zero, self.limit, -np.inf)
        self.reached = np.zeros(rays.row.size)
        self.open, self.rising = np.ones((2, rays.row.size), bool)
        self.log_mass: Array = np.full(rays.row.size, np.inf)
        self.log_error = np.full(rays.row.size, np.inf)

    def advance(self, reach: float, negligible: Array) -> tuple[Array, Array, Array]:
        """The ray, start and stop of the next stretch of each ray that still matters beyond."""
        rays, sign = self.rays, 1.0 if self.outer else -1.0
        matters = self.rising | ~(self.log_mass.real < negligible) | (self.reached < self.marked)
        which = np.flatnonzero(self.open & matters)
        if not which.size:
            return which, np.empty(0), np.empty(0)
        # A bounded ray is always taken to its end, where the next ray begins.
        whole = self.outer & ~rays.unbounded[which]
        target = np.where(whole, self.limit[which], np.minimum(reach, self.limit[which]))
        self.log_mass[which[whole]] = self.log_error[which[whole]] = -np.inf
        advances = np.ones(which.size, bool)
        if (ends := which[~whole]).size:
            distance = rays.scale[ends] * np.exp(sign * target[~whole])
            advances[~whole] = self._accept(ends, rays.end(ends, distance, outer=self.outer))
        start = self.reached[which]
        self.open[which] = advances & (target < self.limit[which])
        self.reached[which[advances]] = target[advances]
        first, last = (start, target) if self.outer else (-target, -start)
        return which[advances], first[advances], last[advances]

    def _accept(self, which: Array, end: End) -> Array:
        """Record each usable end, and say which were. After an overflow, the last one stands."""
        first = self.reached[which] == 0
        # A power law that suddenly vanishes this far out has met an overflow inside its formula.
        far = self.outer & (self.reached[which] >= _OVERFLOW_REACH)
        vanished = far & (end.log_mass.real == -np.inf) & (self.log_mass[which].real > -np.inf)
        good = (end.usable & ~vanished) | first
        self.log_mass = self.log_mass.astype(np.result_type(self.log_mass, end.log_mass))
        self.log_mass[which[good]] = end.log_mass[good]
        self.log_error[which[good]] = end.log_error[good]
        self.rising[which[good]] = end.rising[good]
        if not self.outer:
            self.rays.power[which[good]] = end.power[good]
        return np.asarray(good)

    def consult(self, remainder: Remainder, negligible: Array) -> None:
        """Take the caller's remainder wherever it is surer than the power law."""
        rays, diverges = self.rays, self.log_mass.real == np.inf
        doubt = np.where(diverges, np.inf, self.log_error)
        if not (which := np.flatnonzero(doubt > negligible)).size:
            return
        distance = rays.scale[which] * np.exp(self.reached[which] * (1 if self.outer else -1))
        further_in = np.minimum(
            distance * _FURTHER_IN ** (-1 if self.outer else 1), rays.length[which]
        )
        origin, direction = rays.origin[which], rays.direction[which]
        end = direction * np.inf if self.outer else origin
        last, inner = origin + direction * distance, origin + direction * further_in
        mass, error = remainder(rays.row[which], end, last, inner)
        better = error < doubt[which]
        self.log_mass = self.log_mass.astype(np.result_type(self.log_mass, mass))
        self.log_mass[which[better]], self.log_error[which[better]] = mass[better], error[better]

    def remainders(self, count: int) -> Totals:
        parts = self.log_mass, self.log_mass.real, self.log_error
        return Totals(*(log_sum_by(self.rays.row, logs, count) for logs in parts))
