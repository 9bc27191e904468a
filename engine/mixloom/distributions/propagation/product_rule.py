"""The quick route for a smooth formula: solve for one input, and average over the others by a rule.

The rule is a product of `rules`, one for each input. It is refined until two levels in a row agree,
which a kink or a narrow peak prevents. That is always judged by the smaller tail: two rules that
both miss a rare event agree that the larger one is 1.

An input's fine rule is the trapezoidal rule in its normal score. Its short rule is the Gauss rule
with the same moments. A part of several inputs gets its short rule from theirs, so its density is
never needed. Gauss's nodes keep away from the ends, so every second level is closed: it has nodes
there, and disagrees with its neighbours if something happens that they do not see.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.compounds.rules import Ladder, Rule, gauss_like, in_scores
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import open_or_closed_rule
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.landmarks import FAR, hidden_mass
from mixloom.distributions.propagation.solving import BULK_REACH, Given, usual_points
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import TINY, Array
from mixloom.numerics.estimates import EXACT, TOLERANCE, Estimate, report
from mixloom.numerics.integrals.rules import gauss_rules

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_RIM = 1e-17  # nodes with less weight must not matter to a moment
_SEEN = 0.5  # a tail that two levels give to within this share is not one that they both miss
_NEGLIGIBLE = TOLERANCE / 10  # beyond such a tail, the other one is 1
_SEARCHED = np.array([1, 1e6])  # in spreads from the centre: where such a tail is sought
_HALVINGS = 9  # of that range, to within 3%

_LEFT_OUT = 1e-18  # the mass beyond the rules' reach
_STEPS = (1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16)  # of the fine rule at each level
_ORDERS = (8, 13, 18, 27, 36, 49, 60)  # of the short one
_MOST_NODES = 400_000  # of a product
_LIGHTEST = _LEFT_OUT**1.5  # a billion such nodes add up to that
_LIGHT_TAIL = 80  # mean deviations, within which such a tail ends
_BIN_ORDER = 6  # of the Gauss rule in each bin of a heavier tail


class ProductRule:
    """`given` is the pdf, cdf or sf of the `formula` once the `averaged` inputs have values.

    `written` is the same formula, before any of its parts were made into inputs. Gauss rules stop
    short of the ends, so it `may_shorten` only if the law that `given` reads has none of its own.
    """

    def __init__(
        self,
        written: Node,
        formula: Node,
        averaged: list[Input],
        given: Callable[[Kind, Array, Given], Estimate],
        *,
        may_shorten: bool = False,
    ) -> None:
        self._written, self._formula, self._given = written, formula, given
        self._rules = _product_rules(averaged, may_shorten=may_shorten)
        self._rules_for_moments = _product_rules(list(formula.inputs), may_shorten=may_shorten)
        self._reach = cache(self._find_reach)

    def estimate(self, kind: Kind, z: Array) -> Estimate:
        logs, errors = np.full(z.size, np.nan), np.full(z.size, np.inf)
        if self._unseen > TOLERANCE:
            return Estimate(logs, errors)
        is_low = z < self._centre
        for tail, rows in zip(_TAILS, (is_low, ~is_low), strict=True):
            if rows.any():
                logs[rows], errors[rows] = self._given_smaller_tail(kind, tail, z[rows])
        unit = -np.log(self._spread) if kind == "pdf" else 0.0
        errors += self._unseen * np.exp(unit - logs)
        return Estimate(np.where(errors < TOLERANCE, logs, np.nan), errors)

    def _given_smaller_tail(self, kind: Kind, tail: Kind, z: Array) -> Estimate:
        smaller = self._average(tail, z)
        if kind == tail:
            return smaller
        if kind != "pdf":
            (logs, errors), unseen = complement(smaller), ~(smaller.error < _SEEN)
            if unseen.any():
                is_beyond = np.abs(z[unseen] - self._centre) >= self._reach(tail)
                logs[unseen], errors[unseen] = 0.0, np.where(is_beyond, _NEGLIGIBLE, np.inf)
            return Estimate(logs, errors)
        # Every rule can miss a narrow peak of a density. It shows as a jump in the tail.
        found, rows = Estimate(np.zeros(z.size), np.full(z.size, np.inf)), smaller.error < TOLERANCE
        missed = self._unseen * np.exp(-smaller.log_value)  # its share of the density is as large
        rows &= missed < TOLERANCE
        found.log_value[rows], found.error[rows] = self._average(kind, z[rows])
        return Estimate(found.log_value, found.error + missed)

    def _find_reach(self, tail: Kind) -> float:
        """A distance from the centre at which the tail is seen to be negligible, by bisection."""
        near, far = self._spread * _SEARCHED
        for _ in range(_HALVINGS):
            distance = np.sqrt(near * far)
            z = self._centre + (distance if tail == "sf" else -distance)
            [log], [error] = self._average(tail, np.array([z]))
            if error < _SEEN and log < np.log(_NEGLIGIBLE):
                return float(distance)
            near, far = (distance, far) if error < _SEEN else (near, distance)
        return np.inf

    def _average(self, kind: Kind, z: Array) -> Estimate:
        def terms(nodes: Given, rows: Array) -> Answer:
            logs, errors = self._given(kind, z[rows, None], nodes)
            return Answer(logs.T, errors.T)

        logs, errors = self._rules.average(terms, z.size)
        return Estimate(logs, np.where(logs > -np.inf, errors, np.inf))  # or the nodes all miss it

    def moment(self, law: Distribution, order: int, about: float) -> float | None:
        """Of the formula's law, by rules for all its inputs; None if their outermost nodes matter.

        It is half the difference of two positive averages, of b + power and of b - power.
        """
        signs, unit = np.array([1.0, -1.0]), law.outline.spread**order

        def terms(nodes: Given, rows: Array) -> Answer:
            powers = (graph.evaluated(self._formula, nodes)[:, None] - about) ** order
            above = np.hypot(powers, unit) if order % 2 else powers + unit  # b, which is smooth
            return Answer(np.log(above + signs[rows] * powers), EXACT)

        if (second := self._rules_for_moments.rule(1)) is None:
            return None
        logs, errors = self._rules_for_moments.average(terms, 2)
        shares = np.exp(terms(second.nodes, np.arange(2)).value - logs) * second.weights[:, None]
        error = errors.max() + shares[second.weights < _RIM].sum()
        if not error <= law.rtol:
            return None
        report(float(error), law.rtol, law.short_text)
        return float(np.exp(logs) @ signs / 2)

    @cached_property
    def _centre(self) -> float:
        """Roughly, of the formula's law."""
        return float(np.median(self._usual_values))

    @cached_property
    def _spread(self) -> float:
        return float(np.median(np.abs(self._usual_values - self._centre))) or TINY

    @cached_property
    def _usual_values(self) -> Array:
        return graph.evaluated(self._written, usual_points(self._written))

    @cached_property
    def _unseen(self) -> float:
        return _LEFT_OUT + hidden_mass(self._written)


# The rules for the inputs.


def _product_rules(inputs: list[Input], *, may_shorten: bool = False) -> Ladder:
    """Their nodes have an array of values for each input."""
    return Ladder(partial(_product, inputs, may_shorten), TOLERANCE / 2, gives_up=True)


def _product(inputs: list[Input], may_shorten: bool, level: int) -> Rule | None:
    """Without its lightest nodes; None if it would be too large."""
    if level == len(_STEPS):
        return None
    columns, weights = np.empty((0, 1)), np.ones(1)
    for variable in inputs:
        long = _long_rule(variable, level) if may_shorten else None
        own = _fine_rule(variable, level) if long is None else _shortened(long, level)
        if weights.size * own.weights.size > 4 * _MOST_NODES:
            return None
        old, new = np.nonzero(np.outer(weights, own.weights) > _LEFT_OUT / _MOST_NODES)
        columns = np.vstack([columns[:, old], own.nodes[new]])
        weights = weights[old] * own.weights[new]
    if weights.size > _MOST_NODES:
        return None
    return Rule(dict(zip(inputs, columns, strict=True)), weights)


def _fine_rule(variable: Input, level: int) -> Rule:
    """A law with kinks, or with slow quantiles, has panels in its own values instead."""
    law, step = variable.law, _STEPS[level]
    if not (is_slow(law) or law.has_atoms or law.outline.kinks.size):
        return in_scores(law, step, BULK_REACH)
    scores = step * np.arange(-round(BULK_REACH / step), round(BULK_REACH / step) + 1)
    marks = law.outline.centre + law.outline.spread * np.sinh(3 * scores[np.abs(scores) < 1.5])
    return Rule(*open_or_closed_rule(fast_version(law), 0, marks, closed=_is_closed(level)))


def _is_closed(level: int) -> bool:
    return level % 2 == 1


def _long_rule(node: Node, level: int) -> Rule | None:
    """Rules are shortened only to be combined, so a function is applied to all the nodes.

    None if an input stands for a part that mentions one of its own inputs twice.
    """
    if isinstance(node, Input) and node.source is not None:
        return _long_rule(node.source, level) if max(node.source.inputs.values()) == 1 else None
    if isinstance(node, Input):
        return _fine_rule(node, level)
    rules = [rule for part in node.parts if (rule := _long_rule(part, level)) is not None]
    if len(rules) < len(node.parts):
        return None
    if function := node.function:
        return Rule(function.forward(rules[0].nodes), rules[0].weights)
    pairs = zip(node.numbers, rules, strict=False)
    if node.kind == "product":
        return _combined(np.multiply, [Rule(x.nodes**k, x.weights) for k, x in pairs], level)
    whole = _combined(np.add, [Rule(k * x.nodes, x.weights) for k, x in pairs], level)
    return Rule(whole.nodes + node.numbers[-1], whole.weights)


def _combined(operation: np.ufunc, rules: list[Rule], level: int) -> Rule:
    whole = rules[0]
    for rule in rules[1:]:
        first, second = _shortened(whole, level), _shortened(rule, level)
        nodes = operation.outer(first.nodes, second.nodes)
        whole = Rule(nodes.ravel(), np.outer(first.weights, second.weights).ravel())
    return whole


def _shortened(rule: Rule, level: int) -> Rule:
    kept = (rule.weights > _LIGHTEST) & ~np.isnan(rule.nodes)
    rule = Rule(rule.nodes[kept].clip(-FAR, FAR), rule.weights[kept])
    distances = np.abs(rule.nodes - rule.weights @ rule.nodes)
    if not distances.max() <= _LIGHT_TAIL * (rule.weights @ distances):
        return _in_bins(rule, level)
    if np.unique(rule.nodes).size <= 2 * _ORDERS[level]:
        return rule
    return gauss_like(rule, _ORDERS[level], closed=_is_closed(level))


def _in_bins(rule: Rule, level: int) -> Rule:
    """For heavy tails: a short Gauss rule in each of some bins, which widen outwards."""
    nodes, places = np.unique(rule.nodes, return_inverse=True)
    weights = np.bincount(places, rule.weights)
    first, centre, third = nodes[np.searchsorted(np.cumsum(weights), [0.25, 0.5, 0.75])]
    scale = (third - first) or np.ptp(nodes)
    places = np.floor(np.arcsinh((nodes - centre) / scale) / (2 * _STEPS[level]))
    _, bins, sizes = np.unique(places, return_inverse=True, return_counts=True)
    if not (full := sizes[bins] > 4 * _BIN_ORDER).any():
        return Rule(nodes, weights)
    groups, closed = np.unique(bins[full], return_inverse=True)[1], _is_closed(level)
    points, masses = gauss_rules(
        groups, (nodes[full] - centre) / scale, weights[full], _BIN_ORDER + closed, closed=closed
    )
    points = np.clip(centre + scale * points, nodes[0], nodes[-1])
    return Rule(np.append(nodes[~full], points), np.append(weights[~full], masses))
