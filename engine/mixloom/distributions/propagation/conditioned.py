"""A formula in two or three inputs: solved for one, and averaged over the others.

The quick route is the `product_rule`. Where that fails, adaptive quadrature takes over, with break
points wherever the solution crosses the bulk or an end of the solved law.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, partial

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import outline_from_draws
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import sampled
from mixloom.distributions.propagation.landmarks import Landmarks, ends_and_kinks
from mixloom.distributions.propagation.monotony import is_monotone
from mixloom.distributions.propagation.product_rule import ProductRule, mesh, moment_by_rule
from mixloom.distributions.propagation.solving import (
    FAR_REACH,
    FULL_REACH,
    Solver,
    influence,
    levels_of,
)
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import Array, blocks
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.sampling import Scores

_VANISHED = 1e-100  # a smaller limit is 0
_ROWS_AT_ONCE = 256  # bounds the memory of their quadratures


class Conditioned(Distribution):
    table_tolerance = 1e-11
    advice = "Try a formula in which fewer inputs occur twice."

    def __init__(self, solver: Solver) -> None:
        self._solver, self._node = solver, solver.node
        others = [each for each in solver.node.inputs if each is not solver.variable]
        self._others = sorted(others, key=partial(influence, solver.node))
        self._rule = ProductRule(solver, solver.node, has_full_support=False)
        self._landmarks = Landmarks(solver.node, solver.variable)
        self._meshes = cache(lambda level: mesh(list(self._node.inputs), level, False))
        self.point_cost = 5000.0 * 50 ** (len(others) - 1)

    def __repr__(self) -> str:
        return f"<a formula in {', '.join(each.name for each in self._node.inputs)}>"

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(each.law.rtol for each in self._node.inputs)

    def support(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return self._support

    @cached_property
    def _support(self) -> tuple[float, float]:
        """The whole line, unless the formula is monotone in every input."""
        corners, inputs = self._corners, self._node.inputs
        inner = self._on_grid([levels_of(each.law, FAR_REACH)[::8] for each in inputs])
        if not all(is_monotone(self._node, each, FAR_REACH) for each in inputs):
            return -np.inf, np.inf
        slack = 1e-12 * np.abs(inner)
        lower = corners.min() if (corners.min() <= inner + slack).all() else -np.inf
        upper = corners.max() if (corners.max() >= inner - slack).all() else np.inf
        return float(lower), float(upper)

    @cached_property
    def _corners(self) -> Array:
        """The formula's values where each input is at an end or a kink."""
        values = self._on_grid([ends_and_kinks(each) for each in self._node.inputs])
        values = np.where(np.abs(values) < _VANISHED, 0.0, values)
        return np.where(np.abs(values) > 1 / _VANISHED, np.sign(values) * np.inf, values)

    def _on_grid(self, axes: list[Array]) -> Array:
        with np.errstate(all="ignore"):
            columns = np.array(list(itertools.product(*axes))).T
            values = graph.evaluated(self._node, dict(zip(self._node.inputs, columns, strict=True)))
        return np.asarray(values[~np.isnan(values)])

    def find_outline(self) -> Outline:
        is_bounded = all(np.isfinite(each.law.support()).all() for each in self._node.inputs)
        kinks = np.append(self._corners if is_bounded else [], self._landmarks.flat_values)
        return outline_from_draws(self, self.support(), kinks, np.empty(0))

    def routes_for(self, query: Query) -> Iterator[Route]:
        if query.kind == "pdf":
            yield Route(
                "limit", partial(self._landmarks.densities_at_flat_values, self), final=True
            )
        yield Route("product rule", partial(self._rule.estimate, query.kind))
        yield Route("conditioning", partial(self._by_quadrature, query.kind))

    def _by_quadrature(self, kind: Kind, z: Array) -> Estimate:
        logs, errors = self._average(kind, z, {})
        if self._solver.reach < FULL_REACH:
            unit = -np.log(self.outline.spread) if kind == "pdf" else 0.0
            errors = errors + np.exp(unit - logs - self._solver.reach**2 / 2)
        return Estimate(logs, errors)

    def _average(self, kind: Kind, z: Array, given: Mapping[Input, Array]) -> Estimate:
        """Over the inputs that are not yet given. Each of those that are has a value for each z."""
        if len(given) == len(self._others):
            return self._solver.given(kind, z, given, many=True)
        variable = self._others[len(given)]
        logs, errors = np.empty(z.size), np.empty(z.size)
        for block in blocks(z.size, _ROWS_AT_ONCE):
            at, known = z[block], {each: values[block] for each, values in given.items()}
            logs[block], errors[block] = expect(
                fast_version(variable.law),
                partial(self._integrand, kind, variable, at, known),
                at.size,
                self._landmarks.breaks(variable, at, known),
                bounded=kind != "pdf",
            )
        return Estimate(logs, errors)

    def _integrand(
        self,
        kind: Kind,
        variable: Input,
        z: Array,
        known: dict[Input, Array],
        rows: Array,
        x: Array,
    ) -> Estimate:
        rows = np.repeat(rows, x.shape[1])
        given = {each: values[rows] for each, values in known.items()} | {variable: x.ravel()}
        return self._average(kind, z[rows], given).reshape(x.shape)

    def find_moment(self, order: int, about: float) -> float:
        found = moment_by_rule(self, self._node, self._meshes, order, about)
        return super().find_moment(order, about) if found is None else found

    def from_scores(self, scores: Scores) -> Array:
        return sampled.from_scores(self._node, scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = {each: each.law.rvs(count, generator) for each in self._node.inputs}
        return graph.evaluated(self._node, draws)
