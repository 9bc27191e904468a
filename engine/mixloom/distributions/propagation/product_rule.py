"""The quick route for a smooth formula: solve for one input, and average over the others by a rule.

Each input has the trapezoidal rule in its normal score. A part of several inputs gets a Gauss rule,
made from its own inputs' rules, so that its density is never needed. The rules are refined until
two in a row agree, which a kink or a narrow peak prevents.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.expectation import open_or_closed_rule
from mixloom.distributions.generic.lazy_tables import SLOW_LAW
from mixloom.distributions.propagation import graph
from mixloom.distributions.propagation.graph import Input, Node
from mixloom.distributions.propagation.landmarks import hidden_mass
from mixloom.distributions.propagation.solving import (
    BULK_REACH,
    Solver,
    at_scores,
    influence,
    usual_points,
)
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import TINY, Array, blocks
from mixloom.numerics.estimates import TOLERANCE, Estimate, report, total_along
from mixloom.numerics.rules import gauss_rules

Rule = tuple[Array, Array]
"""Nodes and weights."""

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_STEPS, _ORDERS = (1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16), (8, 12, 18, 26, 36, 48, 60)
_MOST_NODES, _TERMS_AT_ONCE = 400_000, 2**17
_LEFT_OUT = 1e-18  # the mass beyond the rules' reach
_RIM = 1e-17  # nodes with less weight must not matter to a moment
_BIN_ORDER = 6
_LIGHT = 40  # spreads, within which a light tail has all but that
_SLOWEST_GAIN = 0.3  # a refinement that gains less has met a kink


class ProductRule:
    def __init__(self, solver: Solver, formula: Node, has_full_support: bool) -> None:
        """Gauss rules stop short of the ends, so they need a solved law without any of its own.

        `formula` is the solver's, before any of its parts were made into inputs.
        """
        self._solver, self._formula, self._may_compress = solver, formula, has_full_support
        self._others = [each for each in solver.node.inputs if each is not solver.variable]
        self._mesh = cache(lambda level: mesh(self._others, level, self._may_compress))

    def estimate(self, kind: Kind, z: Array) -> Estimate:
        """Every rule can miss a narrow peak of a density. It shows as a jump in the tails."""
        found = self._average(kind, z)
        if kind == "pdf" and (rows := np.flatnonzero(~np.isnan(found.log_value))).size:
            is_low = z[rows] < self._centre
            for tail, own in zip(_TAILS, (rows[is_low], rows[~is_low]), strict=True):
                found.log_value[own[np.isnan(self._average(tail, z[own]).log_value)]] = np.nan
        return found

    def _average(self, kind: Kind, z: Array) -> Estimate:
        if self._unseen > TOLERANCE:
            return Estimate(np.full(z.size, np.nan), np.full(z.size, np.inf))

        def terms(given: dict[Input, Array], rows: Array) -> Estimate:
            return self._solver.given(kind, z[rows, None], given, many=True)

        logs, errors = converged(self._mesh, terms, z.size)
        unit = self._log_peak if kind == "pdf" else 0.0
        errors = errors + self._unseen * np.exp(unit - logs)
        return Estimate(np.where(errors < TOLERANCE, logs, np.nan), errors)

    def moment(self, law: Distribution, order: int, about: float) -> float | None:
        node = self._solver.node
        meshes = cache(lambda level: mesh(list(node.inputs), level, self._may_compress))
        return moment_by_rule(law, node, meshes, order, about)

    @cached_property
    def _centre(self) -> float:
        """Roughly, of the formula's law."""
        node = self._solver.node
        return float(np.median(graph.evaluated(node, usual_points(node))))

    @cached_property
    def _unseen(self) -> float:
        return _LEFT_OUT + hidden_mass(self._formula)

    @cached_property
    def _log_peak(self) -> float:
        """Roughly, of the density."""
        return -math.log(influence(self._solver.node, self._solver.variable) or TINY)


Mesh = tuple[dict[Input, Array], Array]
"""Values of the inputs, and log weights."""


def converged(
    meshes: Callable[[int], Mesh | None],
    terms: Callable[[dict[Input, Array], Array], Estimate],
    count: int,
) -> Estimate:
    """The average of `terms(values, rows)` for each of `count` rows."""
    logs, errors, rows = np.full(count, np.nan), np.full(count, np.inf), np.arange(count)
    for level in range(len(_STEPS)):
        if not rows.size or (found := meshes(level)) is None:
            break
        given, log_weights = found
        before = errors[rows]
        for block in blocks(rows.size, _TERMS_AT_ONCE // log_weights.size):
            some = rows[block]
            new, own_error = total_along(terms(given, some).times(log_weights), axis=1)
            errors[some] = np.fmin(np.abs(np.expm1(new - logs[some])) + own_error, np.inf)
            logs[some] = new
        is_gaining = (errors[rows] < _SLOWEST_GAIN * before) | (level < 3)
        rows = rows[~(errors[rows] < TOLERANCE / 2) & is_gaining]
    return Estimate(logs, errors)


def mesh(variables: list[Input], level: int, may_compress: bool) -> Mesh | None:
    """Without its lightest nodes; None if it would be too large."""
    columns, weights = np.empty((0, 1)), np.ones(1)
    for variable in variables:
        nodes, own = (may_compress and _gauss_rule(variable, level)) or _fine_rule(variable, level)
        if weights.size * own.size > 4 * _MOST_NODES:
            return None
        old, new = np.nonzero(np.outer(weights, own) > _LEFT_OUT / _MOST_NODES)
        columns, weights = np.vstack([columns[:, old], nodes[new]]), weights[old] * own[new]
    if weights.size > _MOST_NODES:
        return None
    return dict(zip(variables, columns, strict=True)), np.log(weights)


def _fine_rule(variable: Input, level: int) -> Rule:
    law, step = variable.law, _STEPS[level]
    scores = step * np.arange(-(count := math.ceil(BULK_REACH / step)), count + 1)
    if law.point_cost < SLOW_LAW and not (law.has_atoms or law.outline.kinks.size):
        return at_scores(law, scores), step * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    marks = law.outline.centre + law.outline.spread * np.sinh(3 * scores[np.abs(scores) < 1.5])
    # All levels share some edges, so every second one has nodes there.
    return open_or_closed_rule(law, 0, marks, closed=level % 2 == 1)


def _gauss_rule(node: Node, level: int) -> Rule | None:
    """If each of its inputs occurs once."""
    if isinstance(node, Input) and node.source is not None:
        return _gauss_rule(node.source, level) if max(node.source.inputs.values()) == 1 else None
    if isinstance(node, Input):
        return _compressed(*_fine_rule(node, level), level)
    rules = [rule for part in node.parts if (rule := _gauss_rule(part, level)) is not None]
    if len(rules) < len(node.parts):
        return None
    if function := node.function:
        return function.forward(rules[0][0]), rules[0][1]
    pairs = zip(node.numbers, rules, strict=False)
    if node.kind == "sum":
        terms = [(weight * nodes, own) for weight, (nodes, own) in pairs]
        return _combined(np.add, [(np.array(node.numbers[-1:]), np.ones(1)), *terms], level)
    return _combined(np.multiply, [(nodes**k, own) for k, (nodes, own) in pairs], level)


def _combined(operation: np.ufunc, rules: list[Rule], level: int) -> Rule:
    whole = rules[0]
    for nodes, weights in rules[1:]:
        pairs = operation.outer(whole[0], nodes).ravel(), np.outer(whole[1], weights).ravel()
        whole = _compressed(*pairs, level)
    return whole


def _in_bins(nodes: Array, weights: Array, level: int) -> Rule:
    """For heavy tails: a short Gauss rule in each of some bins, which widen outwards."""
    order = np.argsort(nodes)
    nodes, weights = nodes[order], weights[order]
    first, centre, third = nodes[np.searchsorted(np.cumsum(weights), [0.25, 0.5, 0.75])]
    scale = (third - first) or np.ptp(nodes)
    places = np.floor(np.arcsinh((nodes - centre) / scale) / (2 * _STEPS[level]))
    _, bins, sizes = np.unique(places, return_inverse=True, return_counts=True)
    if not (full := sizes[bins] > 4 * _BIN_ORDER).any():
        return nodes, weights
    groups = np.unique(bins[full], return_inverse=True)[1]
    points, masses = gauss_rules(groups, (nodes[full] - centre) / scale, weights[full], _BIN_ORDER)
    return np.append(nodes[~full], centre + scale * points), np.append(weights[~full], masses)


def _compressed(nodes: Array, weights: Array, level: int) -> Rule:
    nodes, weights = nodes[weights > _LEFT_OUT**1.5], weights[weights > _LEFT_OUT**1.5]
    distances = np.abs(nodes - weights @ nodes)
    if not distances[weights > _LEFT_OUT].max() <= _LIGHT * 2 * (weights @ distances):
        return _in_bins(nodes, weights, level)
    if np.unique(nodes).size <= 2 * _ORDERS[level]:
        return nodes, weights
    unit = distances.max()
    [points], [masses] = gauss_rules(
        np.zeros(nodes.size, int), nodes / unit, weights, _ORDERS[level]
    )
    return points * unit, masses


def moment_by_rule(
    law: Distribution, node: Node, meshes: Callable[[int], Mesh | None], order: int, about: float
) -> float | None:
    """Of the formula's law, by meshes over all its inputs; None if their outermost nodes matter."""
    signs = np.array([1.0, -1.0])

    def terms(given: dict[Input, Array], rows: Array) -> Estimate:
        powers = (graph.evaluated(node, given) - about) ** order
        unit = law.outline.spread**order
        above = np.hypot(powers, unit) if order % 2 else powers + unit  # smooth, and above |powers|
        shifted = above + signs[rows, None] * powers
        return Estimate(np.log(shifted), np.zeros(()))

    if (second := meshes(1)) is None:
        return None
    (given, log_weights), (logs, errors) = second, converged(meshes, terms, 2)
    shares = np.exp(terms(given, np.arange(2)).log_value + log_weights - logs[:, None])
    error = errors.max() + shares[:, log_weights < np.log(_RIM)].sum()
    if not error <= law.rtol:
        return None
    report(float(error), law.rtol, law.short_text)
    return float(np.exp(logs) @ signs / 2)
