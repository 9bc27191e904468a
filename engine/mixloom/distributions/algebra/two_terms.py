"""One value of a sum of two quick laws, by a fixed rule, tried before the general methods.

The integral runs along the line a u + b v = x. It is cut wherever either law has an end, a kink or
its centre, and each piece gets a double exponential rule (Takahasi and Mori, 1974), whose nodes
crowd towards the cuts. A rule must agree with its every other node, and find all of the laws' mass.
If even the finest fails, the answer is None, at little cost.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.parametric.newton import root_of_tail, smaller_tail
from mixloom.distributions.parametric.quick import QuickFormulas
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.numerics.arrays import Array

AGREEMENT = 3e-10
"""With the rule of twice the step, whose error is far above that of the rule itself."""

_REACH = 3.5  # of t; the outermost nodes are then within 1e-22 of a piece's ends
_HALF_LINE_PACE = 0.75  # its nodes then span 17 decades on either side of its unit
_LEAST_DECAY = 10.0  # past the outermost node, the terms fall at least as exp(-10 t)
_MASS_ROUNDING = 1e-14  # of a rule's total of 1, over its hundreds of nodes
_LEAST_FOR_A_MIXTURE = 1e-5  # below this, a peak too light for the check of the mass could matter
_LEAST = 1e-250  # below this, terms that have underflowed could matter


class _Attempt(NamedTuple):
    step: float
    """In the variable t of the rules."""
    cuts_at_centres: bool
    """An unbounded stretch is always cut there."""


_ATTEMPTS = _Attempt(1 / 32, False), _Attempt(1 / 64, True)
"""From the cheapest. Terms whose spreads differ a hundredfold need the last."""


class _Cut(NamedTuple):
    """A point of the line. Both coordinates are kept, since either may be a pole's exact place."""

    u: float
    v: float


class _Nodes(NamedTuple):
    """In order of rising u."""

    v: Array
    weights: Array
    densities: Array
    """Of the first law."""
    masses: Array
    """Those times the weights."""
    signs: Array
    """Alternating, so that a sum with them is the change from the rule of twice the step."""
    step: float


class TwoTerms:
    """offset + a U + b V, for continuous laws, as an integral over U."""

    def __init__(
        self, laws: Sequence[QuickFormulas], factors: Sequence[float], offset: float
    ) -> None:
        (self._first, self._second), (self._a, self._b) = laws, factors
        self._offset, self._slope = offset, -self._a / self._b  # of v against u
        is_mixture = self._first.is_mixture or self._second.is_mixture
        self._least = _LEAST_FOR_A_MIXTURE if is_mixture else _LEAST

    @np.errstate(all="ignore")
    def value(self, kind: Kind, x: float) -> float | None:
        if kind == "pmf":
            return None
        return None if (found := self._integrate(kind, list(_ATTEMPTS), x)) is None else found[0]

    @np.errstate(all="ignore")
    def quantile(self, p: float, from_above: bool) -> float | None:
        """It starts from the terms' quantiles, whose distances from the centre add in squares."""
        if not 0 < p < 1:
            return None
        kind, tail = smaller_tail(p, from_above)
        centre, squares, spread = self._offset, 0.0, 0.0
        for law, factor in ((self._first, self._a), (self._second, self._b)):
            own = law.rough_quantile(tail, (kind == "sf") == (factor > 0))
            centre, spread = centre + factor * law.bulk[0], spread + abs(factor) * law.bulk[1]
            squares += (factor * (own - law.bulk[0])) ** 2
        start = centre + math.sqrt(squares) * (1 if kind == "sf" else -1)
        ask = partial(self._tail_and_density, kind, list(_ATTEMPTS))
        return root_of_tail(ask, tail, start, spread, rising=kind == "cdf")

    def _tail_and_density(
        self, kind: Kind, attempts: list[_Attempt], x: float
    ) -> tuple[float, float] | None:
        """The density only steers the search, and is not checked."""
        if (found := self._integrate(kind, attempts, x)) is None:
            return None
        tail, nodes = found
        return tail, float(nodes.masses.dot(self._second.values("pdf", nodes.v))) / abs(self._b)

    def _integrate(
        self, kind: Kind, attempts: list[_Attempt], x: float
    ) -> tuple[float, _Nodes] | None:
        """An attempt that fails is taken off the list, which spares the rest of a search."""
        while attempts and (cuts := self._cuts(x - self._offset, attempts[0].cuts_at_centres)):
            nodes = self._nodes(cuts, attempts[0].step)
            if (found := self._checked(kind, cuts, nodes)) is not None:
                return found, nodes
            del attempts[0]
        return None

    def _cuts(self, x: float, at_centres: bool) -> list[_Cut]:
        """From one end to the other of the stretch where both laws have a density, if any."""
        first, second, a, b = self._first, self._second, self._a, self._b
        if not math.isfinite(x):
            return []
        own = [(u, (x - a * u) / b) for u in (first.lower, first.upper, *first.kinks)]
        other = [((x - b * v) / a, v) for v in (second.lower, second.upper, *second.kinks)]
        start, stop = max(own[0], min(other[:2])), min(own[1], max(other[:2]))
        if at_centres or math.isinf(stop[0] - start[0]):
            u, v = first.bulk[0], second.bulk[0]
            own += [(u, (x - a * u) / b), ((x - b * v) / a, v)]
        inner = {u: v for u, v in own + other if start[0] < u < stop[0]}
        cuts = [start, *sorted(inner.items()), stop] if start[0] < stop[0] else []
        return [*map(_Cut._make, cuts)]

    def _nodes(self, cuts: list[_Cut], step: float) -> _Nodes:
        first, second = self._first, self._second
        pieces = [self._piece(*ends, step) for ends in pairwise(cuts)]
        nodes = np.concatenate(pieces, axis=1) if len(pieces) > 1 else pieces[0]
        # The outermost nodes may have rounded onto an end.
        own, other = _inside(first, nodes[0], True), _inside(second, nodes[1], self._slope > 0)
        u, v, weights, signs = nodes[:, max(own[0], other[0]) : min(own[1], other[1])]
        densities = first.values("pdf", u)
        return _Nodes(v, weights, densities, weights * densities, signs, step)

    def _piece(self, start: _Cut, stop: _Cut, step: float) -> Array:
        """Rows of u, v, the weights and the signs. Each node is placed from the nearer cut."""
        slope, rules = self._slope, _rules(step)
        if (length := stop.u - start.u) < math.inf:
            rule = rules.between
        else:  # its unit lies between the two spreads, so that it resolves both
            length = math.sqrt(self._first.bulk[1] * self._second.bulk[1] / abs(slope))
            rule, start = (rules.after, start) if stop.u == math.inf else (rules.before, stop)
            stop = start
        # One product with the rule's rows makes all four, in a third of the time.
        u = [start.u, stop.u, length, 0.0, 0.0]  # the nearer cut's u, plus the distance from it
        v = [start.v, stop.v, length * slope, 0.0, 0.0]
        weights, signs = [0.0, 0.0, 0.0, length, 0.0], [0.0, 0.0, 0.0, 0.0, 1.0]
        return np.asarray(np.array([u, v, weights, signs]).dot(rule))

    def _checked(self, kind: Kind, cuts: list[_Cut], nodes: _Nodes) -> float | None:
        """The density or the tail, if the rule passes its checks."""
        first, second, a, b = self._first, self._second, self._a, self._b
        if not nodes.masses.size:
            return None
        below, above = _masses_outside(first, cuts[0].u, cuts[-1].u)
        missed_mass = abs(nodes.weights.dot(nodes.densities) + below + above - 1)
        if kind == "pdf":  # then a peak of V could be missed too
            given, unknown = second.values("pdf", nodes.v) / abs(b), 0.0
            outside = _masses_outside(second, *sorted([cuts[0].v, cuts[-1].v]))
            missed_mass += abs(nodes.weights.dot(given) * abs(a) + sum(outside) - 1)
            total = nodes.masses.dot(given)
            as_a_mass = total * abs(a) * first.bulk[1]
        else:
            falls = (kind == "cdf") == (a > 0)  # along the line; before it, the event is certain
            tails = second.values(kind if b > 0 else other_tail(kind), nodes.v)
            given, unknown = _without_gaps(nodes.masses, tails, falls)
            total = as_a_mass = nodes.masses.dot(given) + (below if falls else above)
        terms = nodes.masses * given
        beyond = (terms[0] + terms[-1]) / (_LEAST_DECAY * nodes.step)
        is_right = abs(terms.dot(nodes.signs)) + beyond + unknown < AGREEMENT * total
        is_seen = missed_mass < AGREEMENT * as_a_mass + _MASS_ROUNDING and as_a_mass > self._least
        is_possible = total < (math.inf if kind == "pdf" else 1)
        return total if is_right and is_seen and is_possible else None


def two_terms(terms: list[Distribution], factors: list[float], offset: float) -> TwoTerms | None:
    """None unless each term is a continuous member, or a mixture of them with one support."""
    laws = [law.quick_formulas for law in terms]
    for law in laws:
        if not isinstance(law, QuickFormulas) or law.is_discrete or not law.share_ends:
            return None
        if law.is_far_from_zero():  # the nodes would round; the general methods shift it first
            return None
    return TwoTerms(laws, factors, offset) if all(factors) else None


def _inside(law: QuickFormulas, x: Array, rises: bool) -> tuple[int, int]:
    """The start and the stop of the slice of the monotone x that lies inside the support."""
    x = x if rises else x[::-1]
    start, stop = int(x.searchsorted(law.lower, "right")), int(x.searchsorted(law.upper))
    return (start, stop) if rises else (x.size - stop, x.size - start)


def _masses_outside(law: QuickFormulas, start: float, stop: float) -> tuple[float, float]:
    below = law.values("cdf", np.array([start])).item() if start > law.lower else 0.0
    above = law.values("sf", np.array([stop])).item() if stop < law.upper else 0.0
    return below, above


def _without_gaps(masses: Array, tails: Array, falls: bool) -> tuple[Array, float]:
    """The tails, with 0 where their formula gave NaN; and the most that those could add."""
    if not math.isnan(masses.dot(tails)):
        return tails, 0.0
    gaps, way = np.isnan(tails), 1 if falls else -1
    bounds = np.fmin.accumulate(tails[::way])[::way]  # a tail is monotone
    return np.where(gaps, 0.0, tails), masses[gaps].dot(np.fmin(bounds[gaps], 1.0))


class _Rules(NamedTuple):
    """Each has five rows: whether a node is placed from the start, or from the stop; its distance
    from that cut and its weight, for a length of 1; and its sign."""

    between: Array
    before: Array
    after: Array


@cache
def _rules(step: float) -> _Rules:
    count = round(_REACH / step)
    k = np.arange(-count, count + 1)
    s, slope, signs = np.pi * np.sinh(k * step), step * np.pi * np.cosh(k * step), (-1.0) ** k
    from_start, to_stop = scipy.special.expit(s), scipy.special.expit(-s)
    distances = np.where(k < 0, from_start, -to_stop)
    between = np.array([k < 0, k >= 0, distances, slope * from_start * to_stop, signs])
    reached = np.exp(_HALF_LINE_PACE * s)
    after = np.array([k < 0, k >= 0, reached, _HALF_LINE_PACE * slope * reached, signs])
    before = after[:, ::-1] * np.array([[1], [1], [-1], [1], [1]])
    return _Rules(between, before, after)
