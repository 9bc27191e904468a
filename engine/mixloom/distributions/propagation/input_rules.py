"""Which of the `rules` an input of a formula takes at each level, and the product of those.

The fine rule is the trapezoidal rule in the input's normal score. The short rule is the Gauss rule
with the same moments. A part of several inputs gets its short rule from theirs, so its density is
never needed. Gauss's nodes keep away from the ends, so every second level is closed: it has nodes
there, and disagrees with its neighbours if something happens that they do not see.
"""

from functools import partial

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.compounds.rules import Ladder, Rule, gauss_like, in_scores
from mixloom.distributions.generic.expectation import open_or_closed_rule
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.landmarks import FAR
from mixloom.distributions.propagation.solving import BULK_REACH
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.estimates import TOLERANCE
from mixloom.numerics.integrals.rules import gauss_rules

LEFT_OUT = 1e-18
"""The mass beyond the rules' reach."""

_STEPS = (1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16)  # of the fine rule at each level
_ORDERS = (8, 13, 18, 27, 36, 49, 60)  # of the short one
_MOST_NODES = 400_000  # of a product
_LIGHTEST = LEFT_OUT**1.5  # a billion such nodes add up to that
_LIGHT_TAIL = 80  # mean deviations, within which such a tail ends
_BIN_ORDER = 6  # of the Gauss rule in each bin of a heavier tail


def product_rules(inputs: list[Input], *, may_shorten: bool = False) -> Ladder:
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
        old, new = np.nonzero(np.outer(weights, own.weights) > LEFT_OUT / _MOST_NODES)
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
