"""The law of a formula that is simple once one or two of its inputs are given.

It is averaged over those. The quick route is the `product_rule`. Where that fails, adaptive
quadrature takes over, one input inside another.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.functions.parts import QUADRATURES_AT_ONCE, outline_from_draws
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation.landmarks import Landmarks, ends_and_kinks
from mixloom.distributions.propagation.monotony import is_monotone
from mixloom.distributions.propagation.product_rule import ProductRule
from mixloom.distributions.propagation.sampled import OfFormula
from mixloom.distributions.propagation.solving import (
    FAR_REACH,
    FULL_REACH,
    Given,
    Solver,
    influence,
    levels_of,
)
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import Array, blocks
from mixloom.numerics.estimates import Estimate

_VANISHED = 1e-100  # a smaller limit is 0

Inner = Callable[[Kind, Array, Array], Estimate]
"""The pdf, cdf or sf at some of the points, given a row of values of one more input for each."""


class Conditioned(OfFormula):
    """A subclass gives the simple law, in `_given`, and the quadrature, in `_over`."""

    def __init__(self, formula: Node, averaged: list[Input], left_out: float) -> None:
        """The quadrature may neglect the mass `left_out`."""
        super().__init__(formula)
        self._averaged, self._left_out = averaged, left_out
        self._rule = ProductRule(formula, formula, averaged, self._given)

    def _given(self, kind: Kind, z: Array, given: Given) -> Estimate:
        """The pdf, cdf or sf at z, given all the inputs that are averaged over."""
        raise NotImplementedError

    def _over(self, variable: Input, inner: Inner, kind: Kind, z: Array, given: Given) -> Estimate:
        """The average of `inner` over one input. Those before it have a value for each z."""
        raise NotImplementedError

    def _by_quadrature(self, kind: Kind, z: Array) -> Estimate:
        logs, errors = self._average(kind, z, {})
        if self._left_out:
            doubt = self._left_out / (self.outline.spread if kind == "pdf" else 1.0)
            errors += np.exp(np.log(doubt) - logs)
        return Estimate(logs, errors)

    def _average(self, kind: Kind, z: Array, given: Given) -> Estimate:
        """Over the inputs that are not yet given."""
        if len(given) == len(self._averaged):
            return self._given(kind, z, given)
        variable = self._averaged[len(given)]

        def inner(z: Array, known: Given, kind: Kind, rows: Array, x: Array) -> Estimate:
            rows = np.repeat(rows, x.shape[1])
            more = {each: values[rows] for each, values in known.items()} | {variable: x.ravel()}
            return self._average(kind, z[rows], more).reshape(x.shape)

        logs, errors = np.empty(z.size), np.empty(z.size)
        for block in blocks(z.size, QUADRATURES_AT_ONCE):
            at, known = z[block], {each: values[block] for each, values in given.items()}
            found = self._over(variable, partial(inner, at, known), kind, at, known)
            logs[block], errors[block] = found
        return Estimate(logs, errors)


class Solved(Conditioned):
    """A formula in two or three inputs, which is solved for one of them.

    The quadrature has break points wherever the solution crosses the bulk or an end of its law.
    """

    def __init__(self, solver: Solver) -> None:
        others = sorted(solver.others, key=partial(influence, solver.node))
        left_out = np.exp(-(solver.reach**2) / 2) if solver.reach < FULL_REACH else 0.0
        super().__init__(solver.node, others, left_out)
        self._solver, self._landmarks = solver, Landmarks(solver.node, solver.variable)
        self.point_cost = 5000.0 * 50 ** (len(others) - 1)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return self._support

    @cached_property
    def _support(self) -> tuple[float, float]:
        """The whole line, unless the formula is monotone in every input."""
        corners, inputs = self._corners, self._formula.inputs
        inner = self._on_grid([levels_of(each.law, FAR_REACH)[::8] for each in inputs])
        if not all(is_monotone(self._formula, each, FAR_REACH) for each in inputs):
            return -np.inf, np.inf
        slack = 1e-12 * np.abs(inner)
        lower = corners.min() if (corners.min() <= inner + slack).all() else -np.inf
        upper = corners.max() if (corners.max() >= inner - slack).all() else np.inf
        return float(lower), float(upper)

    @cached_property
    def _corners(self) -> Array:
        """The formula's values where each input is at an end or a kink."""
        values = self._on_grid([ends_and_kinks(each) for each in self._formula.inputs])
        values = np.where(np.abs(values) < _VANISHED, 0.0, values)
        return np.where(np.abs(values) > 1 / _VANISHED, np.sign(values) * np.inf, values)

    def _on_grid(self, axes: list[Array]) -> Array:
        columns = np.array(list(itertools.product(*axes))).T
        given = dict(zip(self._formula.inputs, columns, strict=True))
        values = graph.evaluated(self._formula, given)
        return np.asarray(values[~np.isnan(values)])

    def find_outline(self) -> Outline:
        is_bounded = all(np.isfinite(each.law.support()).all() for each in self._formula.inputs)
        kinks = np.append(self._corners if is_bounded else [], self._landmarks.flat_values)
        return outline_from_draws(self, kinks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield from self._landmarks.routes(self, query)
        yield Route("product rule", partial(self._rule.estimate, query.kind))
        yield Route("conditioning", partial(self._by_quadrature, query.kind))

    def _given(self, kind: Kind, z: Array, given: Given) -> Estimate:
        return self._solver.given(kind, z, given)

    def _over(self, variable: Input, inner: Inner, kind: Kind, z: Array, given: Given) -> Estimate:
        law, breaks = fast_version(variable.law), self._landmarks.breaks(variable, z, given)
        return expect(law, partial(inner, kind), z.size, breaks, bounded=kind != "pdf")

    def find_moment(self, order: int, about: float) -> float:
        found = self._rule.moment(self, order, about)
        return super().find_moment(order, about) if found is None else found
