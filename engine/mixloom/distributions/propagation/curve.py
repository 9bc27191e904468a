"""A formula in one variable, cut into the branches on which it is monotone."""

import itertools

import numpy as np

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.image import Branches, Image, masses
from mixloom.distributions.functions.mapping import NEGLIGIBLE, listed_image
from mixloom.distributions.functions.parts import Parts, joined, split
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.propagation import graph
from mixloom.distributions.propagation.graph import PIECEWISE, Input, Node
from mixloom.distributions.propagation.turns import with_turns
from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array
from mixloom.numerics.estimates import with_inner_error
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.simple_fractions import ROUNDING, tidied

_PROBES_PER_SIDE = 400
_FAR = np.array([1e20, 1e40, 1e80, 1e150])  # in spreads, beyond the survey
_BULK = np.linspace(-1, 1, 20)  # in spreads
_BLOWN_UP = 1e10  # times the typical value: beside an edge, that is a pole
_FURTHER_IN = np.array([16.0, 4.0])
_UNDIMINISHED = 0.99  # changes that keep this share of their size add up to infinity
_NEARLY_ALL = 0.1  # a limit below this share of the last value is 0
_STILL_MOVING = 1e-8  # a smaller relative change may be rounding
_NOISY, _LOST = 1e-10, 1e-3  # rounding, as a share of the value
_NEAR_OVERFLOW = 1e30
_INVERSE_COST = 60.0
_STRAIGHT, _MOST_STRAIGHT = {"input", "sum", "abs", "minimum", "maximum"}, 20


def of_one_variable(node: Node, variable: Input) -> Distribution | None:
    """None if the formula turns too often."""
    parts: Parts = []
    for weight, part in split(variable.law):
        curve = _Curve(node, variable)
        law = curve.law(part) if part.has_density else listed_image(part, curve.at, "the formula")
        if law is None:
            return None
        parts.append((weight, law))
    return joined(parts)


def _as_written(x: float) -> float:
    short = float(f"{x:.12g}")
    return short if abs(short - x) <= 8 * EPS * abs(x) else float(x)


def _continued(first: float, second: float, last: float) -> float:
    """The limit of a sequence whose changes are geometric, by Aitken's method."""
    change = last - second
    ratio = change / (second - first)
    if not (abs(change) > _STILL_MOVING * abs(last) and ratio > 0):
        return float(tidied(np.array([last]))[0])
    if ratio > _UNDIMINISHED:
        return float(np.sign(change) * np.inf)
    limit = last + change * ratio / (1 - ratio)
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
        x, ends = self._within_floats(x, self._typical(of, x)), of.support()
        if (found := self._refined(x)) is None:  # it may oscillate only where the law has died out
            ends, _ = with_inner_error(lambda: (of.ppf(TINY), of.isf(TINY)))
            found = self._refined(
                np.union1d(x[(x > ends[0]) & (x < ends[1])], np.clip(ends, x[0], x[-1]))
            )
        return None if found is None else self._from_branches(of, *found, ends)

    def _typical(self, of: Distribution, x: Array) -> float:
        """The size of the values in the bulk, or among all the points if the bulk's are 0."""
        for points in (np.clip(of.outline.centre + of.outline.spread * _BULK, *of.support()), x):
            sizes = np.abs(self.at(points))
            if (sizes := sizes[sizes > 0]).size:
                return float(np.median(sizes))
        return 0.0

    def _within_floats(self, x: Array, typical: float) -> Array:
        """Without the outer points at which a part overflows, or the whole is lost in rounding."""
        values = graph.values_of(self._node, {self._variable: x})
        largest = np.fmax.reduce(np.abs(np.broadcast_arrays(*values.values())))
        noise = graph.rounding_of(self._node, values) / np.fmax(np.abs(values[self._node]), typical)
        is_lost = noise > _LOST
        if (sound := np.flatnonzero(np.isfinite(largest) & ~(noise > _NOISY))).size < _BULK.size:
            return x
        first, last = sound[[0, -1]]
        # An infinity that comes all at once is a division by 0, and the user should hear of it.
        first = first if largest[first] > _NEAR_OVERFLOW or is_lost[:first].any() else 0
        last = last if largest[last] > _NEAR_OVERFLOW or is_lost[last:].any() else x.size
        return x[first : last + 1]

    def _refined(self, x: Array) -> tuple[Array, Array] | None:
        return with_turns(self._node, self._variable, x, {})

    def _from_branches(
        self, of: Distribution, x: Array, states: Array, ends: tuple[float, float]
    ) -> Distribution:
        y, slopes, direction = self.at(x), self.slope(x), states[-1]
        changed = np.diff(states[:-1], axis=1).any(axis=0)
        typical = self._typical(of, x)
        leaps = np.sign(np.diff(y)) * direction[1:] < 0
        at_pole = (
            changed & leaps & (np.minimum(np.abs(y[1:]), np.abs(y[:-1])) > _BLOWN_UP * typical)
        )
        cuts = np.flatnonzero(
            (np.diff(direction) != 0)
            | (np.diff(states[0]) != 0)
            | at_pole
            | (changed & self._can_be_flat)
        )
        first, last = np.append(0, cuts + 1), np.append(cuts, x.size - 1)
        limits = y.copy()
        for rows in (cuts, cuts + 1):
            is_steep = np.abs(slopes[rows] * np.spacing(x[rows])) * _BLOWN_UP > np.abs(y[rows])
            poles = rows[(np.abs(y[rows]) > _BLOWN_UP * typical) & (is_steep | (x[rows] == 0))]
            limits[poles] = np.sign(y[poles]) * np.inf
        limits[[0, -1]] = self._limit(of, x[0], ends[0]), self._limit(of, x[-1], ends[1])
        sizes = np.minimum(np.nan_to_num(np.abs(slopes * x)), typical)
        limits = _joined_up(limits, cuts, sizes, typical)
        edges = np.concatenate([ends[:1], x[cuts + 1], ends[1:]])
        branches = Branches(edges[:-1], edges[1:], limits[first], limits[last])
        self._x, self._y, self._first, self._last, self._edges = x, y, first, last, edges
        return self._assembled(of, branches, last > first)

    def _limit(self, of: Distribution, outermost: float, end: float) -> float:
        """At an end of the law. The value there may be undefined, or lie across a jump."""
        origin, way = (end, 1) if np.isfinite(end) else (of.outline.centre, -1)
        x = np.append(origin + (outermost - origin) * _FURTHER_IN**way, [outermost, end])
        *approach, at_end = y = self.at(x)
        (rise, leap), size = np.diff(y)[-2:], abs(approach[-1])
        is_on_its_way = np.sign(leap) * rise > _STILL_MOVING * min(abs(leap), size)
        return (
            float(at_end)
            if is_on_its_way or abs(leap) <= ROUNDING * size
            else _continued(*approach)
        )

    def _assembled(self, of: Distribution, branches: Branches, has_width: Array) -> Distribution:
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
        if (flat := is_flat & is_wide & ~undefined & (weights > 0)).any() and (
            self._can_be_flat or flat.all()
        ):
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
        points = self._x[self._first[branch] : self._last[branch] + 1]
        inner = points[1:-1] if points.size > 2 else points
        x = inner[[np.abs(inner - of.outline.centre).argmin()]]
        [slope], ends = self.slope(x), self._edges[branch : branch + 2]
        # Bisection leaves a corner a float or two from where it was written.
        left, right, intercept = map(_as_written, (*ends, (self.at(x) - slope * x)[0]))
        return scaled(truncate(of, left, right), float(slope), intercept)

    def _inverse(self, y: Array, inside: Array) -> Array:
        """Bracketed by bisection among the points of its branch."""
        branch = np.searchsorted(self._edges, inside, side="right") - 1
        low, high = self._first[branch], self._last[branch]
        sign = np.sign(self._y[high] - self._y[low])
        while (high - low > 1).any():
            middle = (low + high) // 2
            reached = sign * (self._y[middle] - y) >= 0
            low, high = (
                np.where(reached, low, middle),
                np.where(reached, np.maximum(middle, low + 1), high),
            )
        lower, upper = self._x[low], self._x[high]
        before, after = sign * (self._y[low] - y), sign * (self._y[high] - y)
        # Beyond the outermost points, the bracket goes on to the branch's own end.
        is_below, is_above = before >= 0, after < 0
        lower, upper = (
            np.where(is_below, self._edges[branch], np.where(is_above, upper, lower)),
            np.where(is_above, self._edges[branch + 1], np.where(is_below, lower, upper)),
        )
        return first_crossing(
            lambda rows, x: sign[rows] * (self.at(x) - y[rows]),
            lower.clip(-HUGE),
            upper.clip(max=HUGE),
            values=(
                np.where(is_below | is_above, -np.inf, before),
                np.where(is_below | is_above, np.inf, after),
            ),
        )
