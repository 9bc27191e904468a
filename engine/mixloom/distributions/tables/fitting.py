"""Building a table from a law's log density, as polynomials on pieces that are cut until they fit.

The table may neglect a probability of exp(`floor`). A *break point* is one where the density is not
smooth. The *mass* at a point is here the log probability of one e-fold of distance around it.

1. The first pieces meet at the break points, and at a few places across the bulk.
2. A piece whose Chebyshev series has not died down is cut, and its parts are tried again.
3. Towards infinity, and towards a break point at which the density is singular, a *front* adds ever
   longer pieces until the mass beyond it is below the floor, or the floats run out.
4. What lies beyond a front becomes a *cap*: one piece that goes on as the last one's power law.
5. The table must agree with the density at the law's marks (points in and around its peaks), and
   its total probability must be 1.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixloom.distributions.outline import Outline
from mixloom.distributions.tables.pieces import DEGREE, Pieces, pivots
from mixloom.distributions.tables.table import Breaks, DensityTable
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.interpolation import polynomials
from mixloom.numerics.power_laws import nearest_distance, power_through
from mixloom.numerics.work import CALL, charge

_TOLERANCE = 2e-11  # the errors of a few dozen nested tables stay within a query's 1e-9
_FIRST_CUTS = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])  # in spreads from the centre
_APART = 2.0  # in spreads: a centre so far from every break point is itself the tails' pivot
_CROWDED = 0.25  # in spreads: a first cut so near to a break point is left out
_FAINT = -7.0  # beside the floor: a piece with a thousandth of that mass need not fit
_LOST = -20.0  # and a front stops at 2e-9 of it, so that the cap beyond cannot matter
_WIDEST_FALL = 30.0  # in e-folds, and half as many again as the piece lies below the bulk
_SINGULAR = 1.0  # a log density that changes more, just beside a break point, follows a power law
_PLAIN_TRIES = 3  # beside a break point that may be mild, so many plain cuts come before a front
_TOWARDS_A_BREAK = 1 / 8  # where those cuts fall, since the trouble is at the break point
_FRONT_STARTS = 1 / 32  # of a failed stretch: a new front's first piece ends so near to the break
_MOST_DOUBLINGS = 7  # of a front's step, which then spans 256 e-folds of distance
_LEAST_ROOM = 0.01  # in e-folds of distance: with less ahead, a front has arrived
_MOST_TRIES = 36  # what is still rough after so many cuts is a jump
_TRIES_FOR_AN_EDGE = 3  # a cut between two nodes narrows a piece as much as so many halvings
_TRIES_FOR_A_FAILURE = 12  # where the density has no value, its edge is sought only three times
_MOST_NOISE = 1e-6  # a larger error is a feature, even if cutting has not yet reduced it
_UNEVEN = 10.0  # a piece is cut if its worst error is so many times its usual one
_MOST_UNEVEN = 6  # but only so often, since an error may jump
_MOST_PIECES = 4000  # with more, the table would be no quicker than the law
_MOST_CHECKS = 256  # marks, each of which costs a value of the law
_AGREEMENT = 1e-10  # a tenth of a query's tolerance
_CLEAR_OF_A_BREAK = 2.0**-44  # of its own size: rounding may have moved it by less

LogDensity = Callable[[Array], Estimate]


class _Stretch(NamedTuple):
    """Where a piece is still to be fitted."""

    left: float
    right: float
    tries: int = 0
    """How often it has been cut; or for a front, how many steps that has taken."""
    front: int = 0
    """-1 or 1 if more is to come on that side."""
    parent: int = -1
    """Which stretch of the last round it was cut from, if any."""
    parent_error: float = np.inf


def fitted_table(
    log_f: LogDensity, outline: Outline, breaks: Breaks, atoms: tuple[Array, Array], floor: float
) -> DensityTable | None:
    """The law's table; None if the density is too rough, or the table fails its checks.

    `atoms` holds their places and log masses.
    """
    marks = outline.marks[(outline.marks > outline.lower) & (outline.marks < outline.upper)]
    marks = np.sort(marks[np.abs(marks) < HUGE])
    spacing = marks.size // _MOST_CHECKS + 1
    checks = marks[::spacing]
    # A cut at every mark is dear. So the first attempt has only the outermost, and checks the rest.
    outermost = np.append(marks[:1], marks[-1:])
    for cuts in [outermost, marks] if marks.size > 2 else [outermost]:
        if (fitted := _Fitter(log_f, outline, breaks.points, floor).pieces(cuts)) is None:
            return None
        pieces, is_cap = fitted
        table = DensityTable(pieces, is_cap, breaks, *atoms, floor)
        if _has_unit_mass(table) and (cuts.size == marks.size or _agrees(table, log_f, checks)):
            return table
    return None


def _has_unit_mass(table: DensityTable) -> bool:
    return bool(abs(table.total.log_value) <= _AGREEMENT + 2 * table.total.error)


def _agrees(table: DensityTable, log_f: LogDensity, x: Array) -> bool:
    """Whether the table is nowhere too low at x, as it would be if it had stepped over a peak."""
    points = table.breaks.points
    x = x[~np.isclose(x[:, None], points, _CLEAR_OF_A_BREAK, 0).any(axis=1)]
    tabled, true = table.estimate("pdf", x), log_f(x)
    allowed = _AGREEMENT + 4 * (tabled.error + true.error)
    is_seen = true.log_value + np.log(table.outline.spread) > table.floor
    is_too_low = (true.log_value - tabled.log_value > allowed) & (allowed < 1)
    return not (is_seen & (is_too_low | (tabled.log_value == -np.inf))).any()


class _Fitter:
    """Steps 1 to 4. A power law may start from the `_origins`: breaks, and maybe the centre."""

    def __init__(self, log_f: LogDensity, outline: Outline, breaks: Array, floor: float) -> None:
        self._log_f, self._outline, self._floor = log_f, outline, floor
        self._breaks = breaks
        is_apart = (np.abs(breaks - outline.centre) > _APART * outline.spread).all()
        self._origins = np.union1d(breaks, [outline.centre] if is_apart else [])
        self._with_ends = np.concatenate([[-np.inf], self._origins, [np.inf]])

    def pieces(self, cuts: Array) -> tuple[Pieces, Array] | None:
        """All the pieces, and a mask of the caps among them; None if it takes too many."""
        stretches, finished, count = self._first_stretches(cuts), [], 0
        while stretches:
            count += len(stretches)
            if count > _MOST_PIECES:
                return None
            done, stretches = self._round(stretches)
            finished.append(done)
        return self._capped(Pieces.join(finished)) if finished else None

    def _first_stretches(self, marks: Array) -> list[_Stretch]:
        lower, upper = self._outline.lower, self._outline.upper
        centre, spread = self._outline.centre, self._outline.spread
        cuts = centre + spread * _FIRST_CUTS
        is_crowded = (np.abs(cuts[:, None] - self._origins) < _CROWDED * spread).any(axis=1)
        beyond = marks[(marks < cuts[0]) | (marks > cuts[-1])] if marks.size <= 2 else marks
        edges = np.concatenate([cuts[~is_crowded], beyond, self._origins])
        # A front starts from a cut of its own, beyond every break point.
        for end, last, side in ((lower, edges.min(), -1), (upper, edges.max(), 1)):
            if np.isinf(end) and last in self._origins:
                edges = np.append(edges, last + side * max(spread, abs(last - centre) / 8))
        edges = np.unique(edges[(edges >= lower) & (edges <= upper)]).tolist()
        stretches = [_Stretch(*ends) for ends in pairwise(edges)]
        if np.isinf(lower):
            stretches[0] = stretches[0]._replace(front=-1)
        if np.isinf(upper):
            stretches[-1] = stretches[-1]._replace(front=1)
        return stretches

    def _round(self, stretches: list[_Stretch]) -> tuple[Pieces, list[_Stretch]]:
        """The pieces that are finished, and what is still to be fitted."""
        charge(15 * CALL + 300 * len(stretches))
        left, right, tries, _, parent, parent_error = np.array(stretches).T
        pieces = Pieces.over(left, right, pivots(left, right, *self._origins_beside(left)))
        x = self._nodes(pieces)
        logs, at_nodes = self._log_f(x.ravel()).reshape(x.shape)
        logs = np.where(logs < np.inf, logs, np.nan)
        masses = np.fmax(logs + np.log(np.abs(x - pieces.pivot)), -np.inf)
        heaviest = masses.max(axis=0)
        # What the source has neglected below its own floor is counted once, by whoever reads this.
        at_nodes = np.sort(np.fmax(at_nodes - np.exp(self._floor - masses), 0.0), axis=0)
        # An error at one or two nodes alone would show in the fit, so the extremes are passed over.
        usual, inherited = at_nodes[2], at_nodes[-3]
        fits = polynomials.interpolate_at(logs, pieces.variable(x), DEGREE)
        error = np.where(np.isnan(fits.error), np.inf, fits.error)

        # A piece is good if it is as smooth as its values can be,
        allowed_anyway = _TOLERANCE + np.exp(self._floor + _FAINT - heaviest) + _rounding(x, logs)
        allowed = allowed_anyway + np.where(tries > 1, np.minimum(inherited, _MOST_NOISE), 0.0)
        is_smooth = (error <= allowed) | _is_noise(error, parent.astype(int), parent_error)
        # unless it is too steep to integrate, or one error would misstate most of it.
        is_steep = heaviest - masses.min(axis=0) > _WIDEST_FALL - np.minimum(heaviest, 0) / 2
        is_uneven = (inherited > _UNEVEN * (usual + allowed_anyway)) & (tries < _MOST_UNEVEN)
        is_good = is_smooth & ~is_steep & ~is_uneven
        # A poor one is kept too, with its error, if it has no mass or if cutting cannot help.
        is_faint = heaviest < self._floor + _FAINT
        is_hopeless = (tries >= _MOST_TRIES) | ((inherited > 1) & (tries > 2))
        is_hopeless |= right - left < 64 * _CLEAR_OF_A_BREAK * np.abs(left)
        is_done = is_good | is_faint | is_hopeless

        more: list[_Stretch] = []
        for i, stretch in enumerate(stretches):
            if stretch.front:
                more += self._beyond(stretch, x[:, i], logs[:, i])
            if not is_done[i]:
                failed = stretch._replace(parent=i, parent_error=error[i], front=0)
                more += self._parts(failed, x[:, i], logs[:, i], masses[:, i])
        is_rough = ~(error < 1)
        powers = np.where(is_rough, _straight(logs), fits.powers)
        error = np.where(heaviest == -np.inf, 0.0, np.minimum(error + inherited, 1.0))
        return pieces._replace(powers=powers, error=error).take(np.flatnonzero(is_done)), more

    def _origins_beside(self, left: Array) -> tuple[Array, Array]:
        after = self._with_ends.searchsorted(left, side="right")
        return self._with_ends[after - 1], self._with_ends[after]

    def _nodes(self, pieces: Pieces) -> Array:
        """Each piece's nodes, in a column. They keep clear of a break, lest they sample past it."""
        x = pieces.point(polynomials.nodes(np.zeros(1), 1.0, DEGREE))
        for row, edge, inner in ((0, pieces.left, x[1]), (-1, pieces.right, x[-2])):
            step = np.abs(inner - edge)
            gap = np.clip(_CLEAR_OF_A_BREAK * np.abs(edge), 1e-11 * step, step / 8)
            x[row] = edge + np.sign(inner - edge) * gap * np.isin(edge, self._breaks)
        return x

    def _parts(self, failed: _Stretch, x: Array, logs: Array, masses: Array) -> list[_Stretch]:
        """How to cut a stretch that did not fit. The first rule that applies decides."""
        return (
            self._with_a_front(failed, logs)
            or self._around_an_edge(failed, x, logs, masses)
            or self._in_halves(failed, x, masses)
        )

    def _with_a_front(self, failed: _Stretch, logs: Array) -> list[_Stretch]:
        """Beside a singular break point, a front starts to move in towards it."""
        sides = (
            (-1, failed.left, failed.right, logs[0] - logs[1]),
            (1, failed.right, failed.left, logs[-1] - logs[-2]),
        )
        for side, end, far, last_change in sides:
            is_singular = not abs(last_change) < _SINGULAR or failed.tries >= _PLAIN_TRIES
            middle, near = end + (far - end) / 2, end + (far - end) * _FRONT_STARTS
            has_room = abs(near - end) > nearest_distance(end, self._outline.spread)
            if end in self._breaks and is_singular and has_room:
                return [_between(middle, far, failed.tries), _between(near, middle, front=side)]
        return []

    def _around_an_edge(
        self, failed: _Stretch, x: Array, logs: Array, masses: Array
    ) -> list[_Stretch]:
        """Where the density stops between two nodes, those become cuts."""
        if not (changes := np.flatnonzero(np.diff(logs > -np.inf))).size:
            return []
        before = changes[0]
        if (masses[before : before + 2] < self._floor + _FAINT).all():
            return []
        cuts = x[max(before, 1) : min(before + 2, x.size - 1)].tolist()
        spent = _TRIES_FOR_A_FAILURE if np.isnan(logs).any() else _TRIES_FOR_AN_EDGE
        return _cut(failed, cuts, failed.tries + 1 + spent)

    def _in_halves(self, failed: _Stretch, x: Array, masses: Array) -> list[_Stretch]:
        """Any part with no mass is cut off as well. Beside a break point, the cut moves to it."""
        left, right = failed.left, failed.right
        cuts = [x[x.size // 2]]
        if (crossings := np.flatnonzero(np.diff(masses < self._floor + _LOST))).size:
            fainter = np.where(masses[crossings] < masses[crossings + 1], crossings, crossings + 1)
            cuts += x[fainter.clip(1, x.size - 2)].tolist()
        elif failed.tries and (left in self._breaks) != (right in self._breaks):
            share = _TOWARDS_A_BREAK if left in self._breaks else 1 - _TOWARDS_A_BREAK
            cuts = [left + share * (right - left)]
        return _cut(failed, cuts, failed.tries + 1)

    def _beyond(self, stretch: _Stretch, x: Array, logs: Array) -> Iterator[_Stretch]:
        """The next step of a front, if there is still mass and room beyond it."""
        side = stretch.front
        edge = stretch.right if side > 0 else stretch.left
        below, above = self._origins_beside(np.array(stretch.left))
        ahead, behind = (above, below) if side > 0 else (below, above)
        # It moves away from the last origin, or in towards the next. t grows along its way.
        if np.isinf(ahead):
            origin, way, limit = float(behind), 1.0, HUGE
        else:
            origin, way = float(ahead), -1.0
            limit = nearest_distance(origin, self._outline.spread)
        if side < 0:  # so that the last node is at the front
            x, logs = x[::-1], logs[::-1]
        t = way * np.log(np.abs(x - origin))
        masses = logs + way * t
        room = way * np.log(limit) - t[-1]
        if masses[-1] > self._floor + _LOST and room > _LEAST_ROOM:
            longest = min(2.0 * 2**stretch.tries, room)  # steps double, so that none is a wild leap
            distance = abs(edge - origin) * np.exp(way * min(self._stride(t, masses), longest))
            far = origin + np.sign(edge - origin) * distance
            yield _between(edge, far, min(stretch.tries + 1, _MOST_DOUBLINGS), side)

    def _stride(self, t: Array, masses: Array) -> float:
        """A front's next step in t: as far as one piece may fall, or to just past the floor."""
        # The rate of fall across the last three nodes, and across three that lie further back.
        earlier = -(masses[-7] - masses[-9]) / (t[-7] - t[-9])
        rate = -(masses[-1] - masses[-3]) / (t[-1] - t[-3])
        if not rate > 0:
            return np.inf
        fall = min(masses[-1] - self._floor - _LOST + 2, 0.8 * _WIDEST_FALL - masses[-1] / 3)
        # A light tail falls ever faster: its rate grows as a power of the distance.
        growth = np.log(rate / earlier) / (t[-2] - t[-8]) if 0 < earlier < rate else 0.0
        growth = np.clip(growth, 1e-3, 4.0)
        return float(max(np.log1p(growth * max(fall, 2.0) / rate) / growth, 0.02))

    def _capped(self, pieces: Pieces) -> tuple[Pieces, Array]:
        """Each break point or infinite end that no piece reaches gets a cap on that side."""
        caps = []
        starts = np.append(self._outline.lower, pieces.right)
        stops = np.append(pieces.left, self._outline.upper)
        for gap in np.flatnonzero(starts < stops).tolist():
            start, stop = float(starts[gap]), float(stops[gap])
            inside = self._breaks[(self._breaks >= start) & (self._breaks <= stop)]
            end = inside[0] if inside.size else start if np.isinf(start) else stop
            if start < end:
                caps.append(self._cap(pieces.take(np.array([gap - 1])), start, end))
            if end < stop:
                caps.append(self._cap(pieces.take(np.array([gap])), stop, end))
        whole = Pieces.join([pieces, *caps])
        return whole, np.isin(whole.left, [cap.left[0] for cap in caps])

    def _cap(self, last: Pieces, start: float, end: float) -> Pieces:
        """The power law of the `last` piece, carried on from `start` to `end`.

        Its variable counts the e-folds by which the mass beyond has fallen since `start`.
        """
        side = 1 if end > start else -1
        origin = end if np.isfinite(end) else float(self._origins[-1 if side > 0 else 0])
        u = side * np.array([[1.0], [0.0], [-1.0]])
        x = np.append(start, last.point(u[1:]))
        logs = last.logs(u).ravel()
        power, drift = power_through(np.log(np.abs(x - origin)), logs)
        rate, powers = -float(power + 1), np.zeros((DEGREE + 1, 1))
        has_finite_mass = (rate > 0) == np.isinf(end) and abs(rate) > TINY
        if logs[0] > -np.inf and has_finite_mass:
            powers[0], powers[1] = logs[0], power / rate
            error = last.error + drift / abs(rate)
        else:
            powers[0], error = -np.inf, np.zeros(1)
            rate = 1.0 if np.isinf(end) else -1.0
        return Pieces(
            left=np.array([min(start, end)]),
            right=np.array([max(start, end)]),
            pivot=np.array([origin]),
            middle=np.array([start - origin]),
            stretch=np.array([rate]),
            powers=powers,
            error=np.fmin(error, 1.0),
        )


def _between(one: float, other: float, tries: int = 0, front: int = 0) -> _Stretch:
    return _Stretch(min(one, other), max(one, other), tries, front)


def _cut(failed: _Stretch, cuts: list[float], tries: int) -> list[_Stretch]:
    edges = sorted({failed.left, *cuts, failed.right})
    return [failed._replace(left=left, right=right, tries=tries) for left, right in pairwise(edges)]


def _rounding(x: Array, logs: Array) -> Array:
    """How rough the values must be, since the source has rounded them and its own x."""
    slopes = np.abs(np.diff(logs, axis=0) / np.diff(x, axis=0) * x[1:])
    # Beside an end it varies by decades. The worst node must not set the error of the others.
    slope = np.minimum(slopes.max(axis=0), _UNEVEN * np.median(slopes, axis=0))
    rounding = 8 * EPS * (4 * slope + np.abs(logs).max(axis=0))
    return np.where(np.isfinite(rounding), rounding, 0.0)


def _is_noise(error: Array, parent: Array, parent_error: Array) -> Array:
    """Whether cutting a piece has made none of its parts much smoother."""
    is_no_better = (error > parent_error / 4) & (error < np.minimum(4 * parent_error, _MOST_NOISE))
    changed_parts = np.bincount(parent + 1, ~is_no_better)
    return np.asarray(is_no_better & (changed_parts[parent + 1] == 0))


def _straight(logs: Array) -> Array:
    """Powers for the line between the outermost values, where nothing better is needed or known."""
    is_there = logs > -np.inf
    lowest = np.where(is_there, logs, np.inf).min(axis=0)
    first, last = np.where(is_there[[0, -1]], logs[[0, -1]], lowest - _SINGULAR)
    powers = np.zeros((DEGREE + 1, logs.shape[1]))
    powers[0] = np.where(is_there.any(axis=0), (first + last) / 2, -np.inf)
    powers[1] = np.where(is_there.any(axis=0), (last - first) / 2, 0.0)
    return powers
