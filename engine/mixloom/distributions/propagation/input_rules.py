"""Quadrature rules for one input of a formula, at ever finer levels.

The fine rule is the trapezoidal rule in the input's normal score. The short rule is the Gauss rule
with the same moments. A part of several inputs gets its short rule from theirs, so its density is
never needed. Gauss's nodes keep away from the ends, so every second level is closed: it has nodes
there, and disagrees with its neighbours if something happens that they do not see.
"""

import math

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.generic.expectation import open_or_closed_rule
from mixloom.distributions.generic.quantiles import at_scores
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.landmarks import FAR
from mixloom.distributions.propagation.solving import BULK_REACH
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import Array
from mixloom.numerics.integrals.rules import gauss_rules

Rule = tuple[Array, Array]
"""Nodes and weights."""

_STEPS, _ORDERS = (1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16), (8, 13, 18, 27, 36, 49, 60)
LEVELS = len(_STEPS)
LEFT_OUT = 1e-18
"""The mass beyond the rules' reach."""
_LIGHTEST = LEFT_OUT**1.5  # a billion such nodes add up to that
_LIGHT_TAIL = 80  # mean deviations, within which such a tail ends
_BIN_ORDER = 6


def fine_rule(variable: Input, level: int) -> Rule:
    law, step = variable.law, _STEPS[level]
    scores = step * np.arange(-(count := math.ceil(BULK_REACH / step)), count + 1)
    if not is_slow(law) and not (law.has_atoms or law.outline.kinks.size):
        return at_scores(law, scores), step * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    marks = law.outline.centre + law.outline.spread * np.sinh(3 * scores[np.abs(scores) < 1.5])
    return open_or_closed_rule(fast_version(law), 0, marks, closed=_is_closed(level))


def short_rule(variable: Input, level: int) -> Rule | None:
    """None if it stands for a part that mentions one of its own inputs twice."""
    return None if (rule := _long_rule(variable, level)) is None else _shortened(rule, level)


def _is_closed(level: int) -> bool:
    return level % 2 == 1


def _long_rule(node: Node, level: int) -> Rule | None:
    """Rules are shortened only to be combined, so a function is applied to all the nodes."""
    if isinstance(node, Input) and node.source is not None:
        return _long_rule(node.source, level) if max(node.source.inputs.values()) == 1 else None
    if isinstance(node, Input):
        return fine_rule(node, level)
    rules = [rule for part in node.parts if (rule := _long_rule(part, level)) is not None]
    if len(rules) < len(node.parts):
        return None
    if function := node.function:
        return function.forward(rules[0][0]), rules[0][1]
    pairs = zip(node.numbers, rules, strict=False)
    if node.kind == "sum":
        terms = [(weight * nodes, own) for weight, (nodes, own) in pairs]
        nodes, weights = _combined(np.add, terms, level)
        return nodes + node.numbers[-1], weights
    return _combined(np.multiply, [(nodes**k, own) for k, (nodes, own) in pairs], level)


def _combined(operation: np.ufunc, rules: list[Rule], level: int) -> Rule:
    whole = rules[0]
    for rule in rules[1:]:
        (x, first), (y, second) = _shortened(whole, level), _shortened(rule, level)
        whole = operation.outer(x, y).ravel(), np.outer(first, second).ravel()
    return whole


def _shortened(rule: Rule, level: int) -> Rule:
    kept = (rule[1] > _LIGHTEST) & ~np.isnan(rule[0])
    nodes, weights = rule[0][kept].clip(-FAR, FAR), rule[1][kept]
    distances = np.abs(nodes - weights @ nodes)
    if not (unit := distances.max()) <= _LIGHT_TAIL * (weights @ distances):
        return _in_bins(nodes, weights, level)
    if np.unique(nodes).size <= 2 * _ORDERS[level]:
        return nodes, weights
    [points], [masses] = gauss_rules(
        np.zeros(nodes.size, int), nodes / unit, weights, _ORDERS[level], closed=_is_closed(level)
    )
    return np.clip(points * unit, nodes.min(), nodes.max()), masses


def _in_bins(nodes: Array, weights: Array, level: int) -> Rule:
    """For heavy tails: a short Gauss rule in each of some bins, which widen outwards."""
    nodes, places = np.unique(nodes, return_inverse=True)
    weights = np.bincount(places, weights)
    first, centre, third = nodes[np.searchsorted(np.cumsum(weights), [0.25, 0.5, 0.75])]
    scale = (third - first) or np.ptp(nodes)
    places = np.floor(np.arcsinh((nodes - centre) / scale) / (2 * _STEPS[level]))
    _, bins, sizes = np.unique(places, return_inverse=True, return_counts=True)
    if not (full := sizes[bins] > 4 * _BIN_ORDER).any():
        return nodes, weights
    groups, closed = np.unique(bins[full], return_inverse=True)[1], _is_closed(level)
    points, masses = gauss_rules(
        groups, (nodes[full] - centre) / scale, weights[full], _BIN_ORDER + closed, closed=closed
    )
    points = np.clip(centre + scale * points, nodes[0], nodes[-1])
    return np.append(nodes[~full], points), np.append(weights[~full], masses)
