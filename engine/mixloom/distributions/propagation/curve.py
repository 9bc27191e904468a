"""A formula in one variable, cut into the branches on which it is monotone.

1. Points are laid across the variable's law, and any 0/0 among them gets one of the `bridges`.
2. More points are added, until each of the `turns` and jumps lies between two neighbouring floats.
3. The values at the ends of each branch are cleared of overflow and rounding.
4. A flat branch is an atom, a straight one a scaled stretch of the law, and the rest an `Image`.
"""

import itertools

import numpy as np

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.image import Branches, Image, masses
from mixloom.distributions.functions.mapping import listed_image
from mixloom.distributions.functions.parts import NEGLIGIBLE, Parts, joined, split
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import PIECEWISE, Input, Node
from mixloom.distributions.propagation.bridges import bridged
from mixloom.distributions.propagation.turns import with_turns
from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array, Function
from mixloom.numerics.estimates import with_inner_error
from mixloom.numerics.power_laws import limit_of
from mixloom.numerics.roots import preimages
from mixloom.numerics.simple_fractions import ROUNDING, tidied

_PROBES_PER_SIDE = 400  # of the law: the points at which the parts are first watched
_FAR = np.array([1e20, 1e40, 1e80, 1e150])  # in spreads, beyond the survey
_BULK = np.linspace(-1, 1, 20)  # in spreads
_BLOWN_UP = 1e10  # times the typical value: beside an edge, that is a pole
_LEAP = 1e-10  # a larger relative change from one float to the next is no rounding
_INVERSE_COST = 60.0  # of one root, in evaluations of a simple formula
_STRAIGHT = {"input", "sum", "abs", "minimum", "maximum"}  # these make only straight branches
_MOST_STRAIGHT = 20  # so many may each be a law of its own

_NOISY = 1e-10  # rounding, as a share of the value, where it has begun to show
_LOST = 1e-3  # and where it has won
_NEAR_OVERFLOW = 1e30  # a part that overflows at the next point is at least this large
_FEWEST_POINTS = 20  # if fewer are sound, the formula is rough everywhere and no points are better
_FURTHER_IN = np.array([16.0, 4.0])  # times the distance from the end
_STILL_MOVING = 1e-8  # a smaller relative change may be rounding
_UNDIMINISHED = 0.99  # changes that keep this share of their size add up to infinity
_NEARLY_ALL = 0.1  # a limit below this share of the last value is 0


def of_one_variable(node: Node, variable: Input) -> Distribution | None:
    """None if the formula turns too often, or is lost in rounding somewhere."""
    parts: Parts = []
    for weight, part in split(variable.law):
        curve = _Curve(node, variable)
        law = curve.law(part) if part.has_density else listed_image(part, curve.at, "the formula")
        if law is None:
            return None
        parts.append((weight, law))
    return joined(parts)


def _as_written(x: float) -> float:
    """x rounded to 12 digits, if that moves it by only a few floats."""
    short = float(f"{x:.12g}") if abs(x) > TINY else 0.0
    return short if abs(short - x) <= 8 * EPS * abs(x) + TINY else float(x)


def _with_poles(x: Array, y: Array, slopes: Array, cuts: Array, typical: float) -> Array:
    """The values, made infinite on either side of a cut where they are huge and still climbing."""
    limits = y.copy()
    overflows = np.isinf(y[cuts]) | np.isinf(y[cuts + 1])
    for side in (cuts, cuts + 1):
        is_huge = np.abs(y[side]) > _BLOWN_UP * typical
        is_steep = np.abs(slopes[side] * np.spacing(x[side])) * _BLOWN_UP > np.abs(y[side])
        poles = side[is_huge & (is_steep | overflows | (x[side] == 0))]
        limits[poles] = np.sign(y[poles]) * np.inf
    return limits


class _Curve:
    def __init__(self, node: Node, variable: Input) -> None:
        self._node, self._variable = node, variable
        self._can_be_flat = bool(node.kinds() & PIECEWISE)
        self._x = self._y = self._edges = np.empty(0)
        self._first = self._last = np.empty(0, int)
        """For each branch, its first and last place among the points."""

    def at(self, x: Array) -> Array:
        return graph.evaluated(self._node, {self._variable: x})

    def slope(self, x: Array) -> Array:
        values = graph.values_of(self._node, {self._variable: x})
        return np.broadcast_to(
            graph.slopes_of(self._node, values, self._variable)[self._node], x.shape
        )

    def _log_slope(self, x: Array) -> Array:
        """Rounding can make a formula a staircase, with a slope of 0 on one side of a stair."""
        slopes = self.slope(np.array([x, np.nextafter(x, -np.inf)]))
        return np.asarray(np.log(np.fmax(*np.abs(slopes))))

    def law(self, of: Distribution) -> Distribution | None:
        outline = of.outline
        x = np.append(
            survey(of, _PROBES_PER_SIDE), outline.centre + outline.spread * np.append(_FAR, -_FAR)
        )
        x = np.unique(x[(x > outline.lower) & (x < outline.upper) & (np.abs(x) < HUGE)])
        if (mended := bridged(self._node, self._variable, x)) is None:
            return None
        self._node = mended
        x = _within_floats(self._node, self._variable, x, self._typical(of, x))
        ends = of.support()
        if (found := with_turns(self._node, self._variable, x, {})) is None:
            # It may oscillate only where the law has died out.
            ends, _ = with_inner_error(lambda: (of.ppf(TINY), of.isf(TINY)))
            x = np.union1d(x[(x > ends[0]) & (x < ends[1])], np.clip(ends, x[0], x[-1]))
            found = with_turns(self._node, self._variable, x, {})
        return None if found is None else self._from_branches(of, *found, ends)

    def _typical(self, of: Distribution, x: Array) -> float:
        """The size of the values in the bulk, or among all the points if the bulk's are 0."""
        for points in (np.clip(of.outline.centre + of.outline.spread * _BULK, *of.support()), x):
            sizes = np.abs(self.at(points))
            if (sizes := sizes[sizes > 0]).size:
                return float(np.median(sizes))
        return 0.0

    def _from_branches(
        self, of: Distribution, x: Array, states: Array, ends: tuple[float, float]
    ) -> Distribution:
        """The law, from points x that have a float on either side of every turn and jump.

        `states` has a column for each point, which says whether each part of the formula rises
        and which piece of its definition applies. The last row is the whole formula's direction.
        """
        y, slopes, typical = self.at(x), self.slope(x), self._typical(of, x)
        cuts = self._cuts(y, states, typical)
        first, last = np.append(0, cuts + 1), np.append(cuts, x.size - 1)
        limits = _with_poles(x, y, slopes, cuts, typical)
        for place, end in zip((0, -1), ends, strict=True):
            limits[place] = _limit_at(self.at, end, x[place], of.outline.centre)
        rounding_scales = np.minimum(np.nan_to_num(np.abs(slopes * x)), typical)
        limits = _joined_up(limits, cuts, rounding_scales, typical)
        edges = np.concatenate([ends[:1], x[cuts + 1], ends[1:]])
        branches = Branches(edges[:-1], edges[1:], limits[first], limits[last])
        self._x, self._y, self._first, self._last, self._edges = x, y, first, last, edges
        return self._assembled(of, branches, last > first)

    def _cuts(self, y: Array, states: Array, typical: float) -> Array:
        """The points after which a new branch begins."""
        turns, changes_first_state = np.diff(states[-1]) != 0, np.diff(states[0]) != 0
        changes_any_state = np.diff(states[:-1], axis=1).any(axis=0)
        size = np.fmax(np.minimum(np.abs(y[1:]), np.abs(y[:-1])), typical)
        leaps = ~(np.abs(np.diff(y)) <= _LEAP * size)  # as 1/x and tanh(1/x) do
        breaks = changes_any_state & (leaps | self._can_be_flat)
        return np.flatnonzero(turns | changes_first_state | breaks)

    def _assembled(self, of: Distribution, branches: Branches, has_width: Array) -> Distribution:
        """Step 4. A branch on which the formula is undefined must have next to no mass."""
        weights = np.exp(
            masses(of, branches.left, branches.right).checked("A probability", of.rtol)
        )
        undefined = np.isnan(branches.first) | np.isnan(branches.last)
        is_flat = has_width & (branches.first == branches.last)
        undefined |= is_flat & np.isinf(branches.first)
        if weights[undefined].sum() > NEGLIGIBLE:
            worst = np.argmax(weights * undefined)
            points = self._x[self._first[worst] : self._last[worst] + 1]
            raise ModelError(
                f"the formula is undefined or infinite at {self._variable.name} = "
                f"{points[np.abs(points - of.outline.centre).argmin()]:g}, and with a "
                f"probability of {weights[undefined].sum():.2g} in all."
            )
        parts: Parts = []
        is_wide = branches.right - branches.left > ROUNDING * of.outline.spread  # or an underflow
        flat = is_flat & is_wide & ~undefined & (weights > 0)
        if flat.any() and (self._can_be_flat or flat.all()):
            parts.append((weights[flat].sum(), Atoms(branches.first[flat], weights[flat])))
        moving = has_width & ~is_flat & ~undefined
        if self._node.kinds() <= _STRAIGHT and moving.sum() <= _MOST_STRAIGHT:
            rows = np.flatnonzero(moving & (weights > 0)).tolist()
            parts += [(weights[k], self._straight(of, k)) for k in rows]
        elif moving.any():
            function = Elementary(
                "a formula",
                self.at,
                self._log_slope,
                self._inverse,
                lambda x: np.sign(self.slope(x)),
                cost=_INVERSE_COST,
                is_noisy=True,
            )
            parts.append((weights[moving].sum(), Image(of, function, branches.take(moving))))
        return joined(parts)

    def _straight(self, of: Distribution, branch: int) -> Distribution:
        """A straight branch only shifts and scales a stretch of the law."""
        ends = self._edges[branch : branch + 2]
        margin = min(of.outline.spread, np.ptp(ends) / 2)  # a corner has no slope
        x = np.clip([of.outline.centre], ends[0] + margin, ends[1] - margin)
        [slope] = self.slope(x)
        # Bisection leaves a corner a float or two from where it was written.
        left, right, intercept = map(_as_written, (*ends, (self.at(x) - slope * x)[0]))
        return scaled(truncate(of, left, right), float(slope), intercept)

    def _inverse(self, y: Array, inside: Array) -> Array:
        """Bracketed by bisection among the points of its branch."""
        branch = np.searchsorted(self._edges, inside, side="right") - 1
        low, high = self._first[branch], self._last[branch]
        sign = np.sign(self._y[high] - self._y[low])
        return preimages(
            lambda rows, x: sign[rows] * (self.at(x) - y[rows]),
            self._x,
            (low, high),
            (self._edges[branch], self._edges[branch + 1]),
            ftol=np.zeros(y.size),
            at_points=lambda rows, place: sign[rows] * (self._y[place] - y[rows]),
        )


# The values at the ends of the branches.


def _within_floats(node: Node, variable: Input, x: Array, typical: float) -> Array:
    """Without the outer points at which a part overflows, or the whole is lost in rounding."""
    values = graph.values_of(node, {variable: x})
    largest = np.fmax.reduce(np.abs(np.broadcast_arrays(*values.values())))
    noise = graph.rounding_of(node, values) / np.fmax(np.abs(values[node]), typical)
    sound = np.flatnonzero(np.isfinite(largest) & ~(noise > _NOISY))
    if sound.size < _FEWEST_POINTS:
        return x
    (first, last), is_lost = sound[[0, -1]], noise > _LOST
    # An infinity that comes all at once is a division by 0, and the user should hear of it.
    first = first if largest[first] > _NEAR_OVERFLOW or is_lost[:first].any() else 0
    last = last if largest[last] > _NEAR_OVERFLOW or is_lost[last:].any() else x.size
    return x[first : last + 1]


def _limit_at(curve: Function, end: float, outermost: float, centre: float) -> float:
    """At an end of the law. The curve's value there may be undefined, or lie across a jump."""
    origin, way = (end, 1) if np.isfinite(end) else (centre, -1)
    y = curve(np.append(origin + (outermost - origin) * _FURTHER_IN**way, [outermost, end]))
    (rise, leap), size = np.diff(y)[-2:], abs(y[-2])
    is_on_its_way = np.sign(leap) * rise > _STILL_MOVING * min(abs(leap), size)
    if is_on_its_way or abs(leap) <= ROUNDING * size:
        return float(y[-1])
    return _continued(*y[:-1])


def _continued(first: float, second: float, last: float) -> float:
    """The limit of a sequence whose changes are geometric, by Aitken's method."""
    change = last - second
    ratio = change / (second - first)
    if not (abs(change) > _STILL_MOVING * abs(last) and ratio > 0):
        return float(tidied(np.array([last]))[0])
    if ratio > _UNDIMINISHED:
        return float(np.sign(change) * np.inf)
    limit = limit_of(last, change, ratio)
    return float(limit) if abs(limit) > _NEARLY_ALL * abs(last) else 0.0


def _joined_up(y: Array, cuts: Array, sizes: Array, typical: float) -> Array:
    """With one value for all ends of branches that differ by rounding alone.

    Otherwise a round value could fall between two branches, and two poles of the density that lie
    a float apart would enclose a false mass. `sizes` say how far rounding in x moves each y.
    """
    y, ends = y.copy(), np.unique([0, y.size - 1, *cuts, *(cuts + 1)])
    y[ends[1:-1]] = tidied(y[ends[1:-1]], sizes[ends[1:-1]])
    meeting = cuts[np.abs(y[cuts + 1] - y[cuts]) <= ROUNDING * typical]
    for run in np.split(meeting, np.flatnonzero(np.diff(meeting) > 1) + 1) if meeting.size else ():
        own = y[run[0] : run[-1] + 2]
        own[:] = own[np.abs(own).argmin()]
    for lower, higher in itertools.pairwise(ends[np.argsort(y[ends])]):
        if y[higher] - y[lower] < ROUNDING * min(abs(y[lower]), abs(y[higher])):
            y[higher] = y[lower]
    return y
