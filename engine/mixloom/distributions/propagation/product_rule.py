"""The quick route for a smooth formula: solve for one input, and average over the others by a rule.

The rule is the product of the `input_rules`. It is refined until two levels in a row agree, which a
kink or a narrow peak prevents. That is always judged by the smaller tail: two rules that both miss
a rare event agree that the larger one is 1.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.input_rules import LEFT_OUT, product_rules
from mixloom.distributions.propagation.landmarks import hidden_mass
from mixloom.distributions.propagation.solving import Given, usual_points
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.numerics.arrays import TINY, Array
from mixloom.numerics.estimates import EXACT, TOLERANCE, Estimate, report

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_RIM = 1e-17  # nodes with less weight must not matter to a moment
_SEEN = 0.5  # a tail that two levels give to within this share is not one that they both miss
_NEGLIGIBLE = TOLERANCE / 10  # beyond such a tail, the other one is 1
_SEARCHED = np.array([1, 1e6])  # in spreads from the centre: where such a tail is sought
_HALVINGS = 9  # of that range, to within 3%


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
        self._rules = product_rules(averaged, may_shorten=may_shorten)
        self._rules_for_moments = product_rules(list(formula.inputs), may_shorten=may_shorten)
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
        return LEFT_OUT + hidden_mass(self._written)
