"""The quick route for a smooth formula: solve for one input, and average over the others by a rule.

The mesh is the product of the `input_rules`. They are refined until two levels in a row agree,
which a kink or a narrow peak prevents. That is always judged by the smaller tail: two rules that
both miss a rare event agree that the larger one is 1.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.input_rules import LEFT_OUT, LEVELS, fine_rule, short_rule
from mixloom.distributions.propagation.landmarks import hidden_mass
from mixloom.distributions.propagation.solving import Solver, usual_points
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import TINY, Array, blocks
from mixloom.numerics.estimates import TOLERANCE, Estimate, report, total_along

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_MOST_NODES, _TERMS_AT_ONCE = 400_000, 2**17
_RIM = 1e-17  # nodes with less weight must not matter to a moment
_SEEN = 0.5  # a tail that two levels give to within this share is not one that they both miss
_NEGLIGIBLE = TOLERANCE / 10  # beyond such a tail, the other one is 1
_SEARCHED, _HALVINGS = np.array([1, 1e6]), 9  # in spreads; to within 3%
_SLOWEST_GAIN = 0.3  # a refinement that gains less has met a kink


class ProductRule:
    def __init__(self, solver: Solver, formula: Node, has_full_support: bool) -> None:
        """Gauss rules stop short of the ends, so they need a solved law without any of its own.

        `formula` is the solver's, before any of its parts were made into inputs.
        """
        self._solver, self._formula, self._may_compress = solver, formula, has_full_support
        self._others = [each for each in solver.node.inputs if each is not solver.variable]
        self._mesh = cache(lambda level: mesh(self._others, level, self._may_compress))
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
        def terms(given: dict[Input, Array], rows: Array) -> Estimate:
            return self._solver.given(kind, z[rows, None], given, many=True)

        return converged(self._mesh, terms, z.size)

    def moment(self, law: Distribution, order: int, about: float) -> float | None:
        node = self._solver.node
        meshes = cache(lambda level: mesh(list(node.inputs), level, self._may_compress))
        return moment_by_rule(law, node, meshes, order, about)

    @cached_property
    def _centre(self) -> float:
        """Roughly, of the formula's law."""
        return float(np.median(self._usual_values))

    @cached_property
    def _spread(self) -> float:
        return float(np.median(np.abs(self._usual_values - self._centre))) or TINY

    @cached_property
    def _usual_values(self) -> Array:
        return graph.evaluated(self._formula, usual_points(self._formula))

    @cached_property
    def _unseen(self) -> float:
        return LEFT_OUT + hidden_mass(self._formula)


Mesh = tuple[dict[Input, Array], Array]
"""Values of the inputs, and log weights."""


def converged(
    meshes: Callable[[int], Mesh | None],
    terms: Callable[[dict[Input, Array], Array], Estimate],
    count: int,
) -> Estimate:
    """The average of `terms(values, rows)` for each of `count` rows."""
    logs, errors, rows = np.full(count, np.nan), np.full(count, np.inf), np.arange(count)
    for level in range(LEVELS):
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
        nodes, own = (may_compress and short_rule(variable, level)) or fine_rule(variable, level)
        if weights.size * own.size > 4 * _MOST_NODES:
            return None
        old, new = np.nonzero(np.outer(weights, own) > LEFT_OUT / _MOST_NODES)
        columns, weights = np.vstack([columns[:, old], nodes[new]]), weights[old] * own[new]
    if weights.size > _MOST_NODES:
        return None
    return dict(zip(variables, columns, strict=True)), np.log(weights)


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
