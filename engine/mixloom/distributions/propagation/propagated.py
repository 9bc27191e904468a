"""What `propagate` returns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.datatypes.table import Table
from mixloom.distributions.basic.sampled import Sampled
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.compounds.hierarchy import text_of
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import outline_from_draws
from mixloom.distributions.generic import quantiles, regions
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.graphs.tracing import Traced, as_node
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import sampled
from mixloom.distributions.propagation.conditioned import Conditioned
from mixloom.distributions.propagation.exact import NoExactForm, law_of, quick_rule
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import is_slow
from mixloom.errors import ModelError, StorageError, holding_warnings, shorten, warn_accuracy
from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.estimates import report, with_inner_error
from mixloom.numerics.sampling import Scores

_MOST_SPELT_OUT = 400
_RULE_COST = 5000.0


def traced_inputs(inputs: Mapping[str, Any]) -> tuple[list[Any], dict[str, list[Input]]]:
    """What to call a formula with, and the independent variables behind each name."""
    values, groups = [], {}
    for name, law in inputs.items():
        if not isinstance(law, Distribution):
            values.append(law)
            continue
        form = law.independent_form() if isinstance(law, VectorDistribution) else None
        groups[name] = [
            Input(name, partial(_itself, each)) for each in (form.laws if form else [law])
        ]
        own = list(map(Traced, groups[name]))
        if form is not None:
            values.append(np.array(form.vector(own), object))
        elif law.dim > 1:
            coordinates = (graph.made("coordinate", groups[name], [k]) for k in range(law.dim))
            values.append(np.array(list(map(Traced, coordinates)), object))
        else:
            values.append(own[0])
    return values, groups


def _itself(law: Distribution) -> Distribution:
    return law


@storable("propagated")
class Propagated(StandIn):
    shown_fields = ("guarantee", "contributions")

    def __init__(self, formula: Callable[..., Any], inputs: dict[str, Any]) -> None:
        self._formula, self._inputs = formula, inputs
        values, self._groups = traced_inputs(inputs)
        with np.errstate(all="ignore"):
            self._node = _graph_of(formula, values)
            try:
                law: Distribution = law_of(self._node)
                self._sampling_error = 0.0
            except NoExactForm:
                law = Sampled(partial(sampled.from_scores, self._node), graph.range_of(self._node))
                self._sampling_error = law.largest_error
            self._rule = None if self._sampling_error or law.has_atoms else quick_rule(self._node)
        super().__init__(law)
        if self._rule is not None:  # the exact law's own tolerance is slow to find
            self.rtol = max(each.law.rtol for each in self._node.inputs)
            self.point_cost, self.table_tolerance = _RULE_COST, self.rtol / 4

    def warn_if_sampled(self) -> None:
        if self._sampling_error:
            warn_accuracy(
                f"{self.short_text()} has no exact form, and was computed by quasi-Monte Carlo. "
                f"Its probabilities are good to about {self._sampling_error:.1e}, and small "
                "ones to 1% of themselves."
            )

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name}={law!r}" for name, law in self._inputs.items())
        return shorten(f"propagate({text_of(self._formula)}, {inputs})", _MOST_SPELT_OUT)

    @cached_property
    def guarantee(self) -> Guarantee:
        if self._sampling_error:
            return Guarantee("kolmogorov", self._sampling_error, proven=False)
        return Guarantee("relative_error", self.rtol, proven=False)

    @cached_property
    def contributions(self) -> Table:
        """Each input's share of the variance: alone, and with all its interactions.

        They are good to about 0.005, and are NaN if the variance is not finite.
        """
        named = {each for own in self._groups.values() for each in own}
        groups = self._groups | {
            each.name: [each] for each in self._node.inputs if each not in named
        }
        with holding_warnings():
            has_variance = self._node.inputs and np.isfinite(with_inner_error(self.var)[0])
        if not has_variance:
            unknown = np.full(len(groups), np.nan)
            return Table({"input": list(groups), "first_order": unknown, "total": unknown})
        with np.errstate(all="ignore"):
            return sampled.contributions(self._node, groups)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        owner = StandIn if self._rule is None else Distribution
        return owner.answer(self, kind, x, log=log)

    def sampled(self) -> Distribution:
        return self._law if self._sampling_error else super().sampled()

    def find_outline(self) -> Outline:
        if self._rule is None:
            return super().find_outline()
        return outline_from_draws(self, self.support(), np.empty(0), np.empty(0))

    def routes_for(self, query: Query) -> Iterator[Route]:
        assert self._rule is not None
        yield Route("product rule", partial(self._rule.estimate, query.kind))
        yield Route("", partial(self._law.answer, query.kind, log=query.log))

    def standard_form(self) -> tuple[Distribution, float, float]:
        return super().standard_form() if self._rule is None else (self, 1.0, 0.0)

    def _invert(self, p: Array, from_above: bool) -> Array:
        return (
            super()._invert(p, from_above)
            if self._rule is None
            else quantiles.solve(self, p, from_above)
        )

    def find_moment(self, order: int, about: float) -> float:
        found = None
        if order == 1 and self._node.kind == "sum" and not self._sampling_error:
            found = self._mean_of_terms(about)
        if found is None and self._rule is not None and isinstance(self._law, Conditioned):
            found = self._rule.moment(self, order, about)
        return super().find_moment(order, about) if found is None else found

    def _mean_of_terms(self, about: float) -> float | None:
        """Means add up, however entangled the terms are. That pays for one slow input."""
        if len(self._node.inputs) != 1 or not is_slow(next(iter(self._node.inputs)).law):
            return None
        try:
            terms, error = with_inner_error(
                lambda: [k * law_of(part).mean() for k, part in graph.weighted_parts(self._node)]
            )
        except NoExactForm:
            return None
        mean = sum(terms) + self._node.numbers[-1]
        error = (error + EPS) * np.abs(terms).sum() / max(abs(mean), self.outline.spread)
        if not error <= self.rtol:
            return None
        report(float(error), self.rtol, self.short_text)
        return float(mean - about)

    def _shortest(self, confidence: float) -> tuple[float, float]:
        if self._rule is not None and 0 < confidence < 1:
            return regions.interval_from_tails(self, confidence)
        return super()._shortest(confidence)

    def from_scores(self, scores: Scores) -> Array:
        return sampled.from_scores(self._node, scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = {each: each.law.rvs(count, generator).T for each in self._node.inputs}
        return np.broadcast_to(graph.evaluated(self._node, draws), count).copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return Propagated, (self._formula, self._inputs)

    def _state(self) -> dict[str, Any]:
        if not hasattr(self._formula, "text"):
            raise StorageError("propagate of a Python function cannot be stored; write it as text.")
        return {"formula": self._formula, "inputs": self._inputs}


def _graph_of(formula: Callable[..., Any], values: list[Any]) -> Node:
    """A Python function that cannot be traced, as with `if` or `math.exp`, is one opaque node."""
    try:
        return as_node(formula(*values))
    except (TypeError, ValueError, AttributeError):
        if hasattr(formula, "text"):
            raise
    flat = [each for value in values for each in _coordinates(value)]
    return Node("call", tuple(map(as_node, flat)), (partial(_called, formula, values),))


def _coordinates(value: Any) -> list[Any]:
    return list(value) if isinstance(value, np.ndarray) and value.ndim else [value]


def _called(formula: Callable[..., Any], templates: list[Any], *flat: Any) -> Array:
    """On whole arrays if that gives what single numbers give, and otherwise on each."""

    def call(numbers: Any) -> Any:
        rest = iter(numbers)
        return formula(
            *(
                np.array([next(rest) for _ in range(np.size(each))])
                if np.ndim(each)
                else next(rest)
                for each in shapes
            )
        )

    shapes = [
        np.zeros(len(each)) if isinstance(each, np.ndarray) and each.ndim else 0
        for each in templates
    ]
    columns = np.array(np.broadcast_arrays(*flat))
    first = [call(row) for row in columns.T[:3].tolist()]
    if np.shape(first) != (len(first),):
        raise ModelError("propagate: the formula must give one number, not a list.")
    with suppress(TypeError, ValueError):
        whole = np.asarray(call(columns), float)
        if whole.shape == columns.shape[1:] and np.allclose(whole[:3], first, 1e-12, 0, True):
            return whole
    return np.array([call(row) for row in columns.T.tolist()], float)
