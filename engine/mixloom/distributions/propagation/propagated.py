"""What `propagate` returns: a formula in named inputs, computed by the best law that is found.

The formula is traced into a graph, from which `exact` builds a law. If that is slow and the formula
is smooth, each point first tries the *product rule*: solve for one input, and average over the
others on a grid. Where there is no exact law, it is quasi-Monte Carlo.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.datatypes.table import Table
from mixloom.distributions.basic.sampled import Sampled
from mixloom.distributions.basic.stand_in import StandIn
from mixloom.distributions.compounds.hierarchy import text_of
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import outline_from_draws
from mixloom.distributions.generic import regions
from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.graphs.tracing import Traced, as_node
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import sampled
from mixloom.distributions.propagation.conditioned import Solved
from mixloom.distributions.propagation.exact import NoExactForm, law_of, quick_rule
from mixloom.distributions.propagation.product_rule import ProductRule
from mixloom.distributions.routes.answers import Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import DensityTable
from mixloom.errors import ModelError, StorageError, holding_warnings, shorten, warn_accuracy
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import with_inner_error
from mixloom.numerics.sampling import Scores

_MOST_SPELT_OUT = 400  # characters of its text
_TRIED_SINGLY = 3  # points, to show whether a Python function treats an array as it does numbers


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
        traced = list(map(Traced, groups[name]))
        if form is not None:
            values.append(np.array(form.vector(traced), object))
        elif law.dim > 1:
            coordinates = (graph.made("coordinate", groups[name], [k]) for k in range(law.dim))
            values.append(np.array(list(map(Traced, coordinates)), object))
        else:
            values.append(traced[0])
    return values, groups


def _itself(law: Distribution) -> Distribution:
    return law


@storable("propagated")
class Propagated(StandIn):
    """The law of a formula in named inputs, with its `guarantee` and their `contributions`.

    Example:
        >>> area = ml.propagate("x * x", x=ml.uniform())
        >>> print(f"{area.cdf(0.25):.4f}", area.guarantee.proven)
        0.5000 False
    """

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
            if not (self._sampling_error or law.has_atoms) and (rule := quick_rule(self._node)):
                law = _RuleFirst(self._node, rule, law)
        super().__init__(law)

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
        named = {each for group in self._groups.values() for each in group}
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

    def sampled(self) -> Distribution:
        return self._law if self._sampling_error else super().sampled()

    def _shortest(self, confidence: float) -> tuple[float, float]:
        if isinstance(self._law, _RuleFirst) and 0 < confidence < 1:
            return regions.interval_from_tails(self, confidence)
        return super()._shortest(confidence)

    def from_scores(self, scores: Scores) -> Array:
        return sampled.from_scores(self._node, scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return sampled.draws(self._node, count, generator)

    def __reduce__(self) -> tuple[Any, ...]:
        return Propagated, (self._formula, self._inputs)

    def _state(self) -> dict[str, Any]:
        if not hasattr(self._formula, "text"):
            raise StorageError("propagate of a Python function cannot be stored; write it as text.")
        return {"formula": self._formula, "inputs": self._inputs}


class _RuleFirst(sampled.OfFormula):
    """An exact law that nests integrals, behind a product rule that spares most points those."""

    point_cost = 5000.0  # a few thousand nodes

    def __init__(self, formula: Node, rule: ProductRule, exact: Distribution) -> None:
        super().__init__(formula)
        self._rule, self._exact, self.table_tolerance = rule, exact, self.rtol / 4
        self._made_of(exact, own_nodes=0)

    def support(self) -> tuple[float, float]:
        return self._exact.support()

    def find_outline(self) -> Outline:
        return outline_from_draws(self)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("product rule", partial(self._rule.estimate, query.kind))
        yield Route("exact law", partial(self._exact.answer, query.kind, log=query.log))

    def find_moment(self, order: int, about: float) -> float:
        found = self._rule.moment(self, order, about) if isinstance(self._exact, Solved) else None
        return self._exact.moment_about(order, about) if found is None else found

    def pure_parts(self) -> list[tuple[float, Distribution]]:
        return self._exact.pure_parts()

    def _tabulate(self, floor: float) -> DensityTable | None:
        return self._exact.density_table(floor)

    def _cf(self, t: Array) -> Array:
        return self._exact.cf(t)

    def _transform(self) -> Transform:
        return self._exact.mgf_transform()


def _graph_of(formula: Callable[..., Any], values: list[Any]) -> Node:
    """A Python function that cannot be traced, as with `if` or `math.exp`, is one opaque node."""
    try:
        return as_node(formula(*values))
    except (TypeError, ValueError, AttributeError):
        if hasattr(formula, "text"):
            raise
    sizes = [len(each) if isinstance(each, np.ndarray) and each.ndim else 0 for each in values]
    pairs = zip(values, sizes, strict=True)
    flat = [each for value, size in pairs for each in (value if size else [value])]
    return Node("call", tuple(map(as_node, flat)), (partial(_called, formula, sizes),))


def _called(formula: Callable[..., Any], sizes: list[int], *flat: Any) -> Array:
    """The formula's values: from whole arrays if that agrees with single numbers, or one by one.

    An argument of the formula is a vector of so many coordinates, or one number if its size is 0.
    """

    def call(numbers: Any) -> Any:
        rest = iter(numbers)
        return formula(*(np.array([*islice(rest, size)]) if size else next(rest) for size in sizes))

    columns = np.array(np.broadcast_arrays(*flat))
    first = [call(row) for row in columns.T[:_TRIED_SINGLY].tolist()]
    if np.shape(first) != (len(first),):
        raise ModelError("propagate: the formula must give one number, not a list.")
    with suppress(TypeError, ValueError):
        whole = np.asarray(call(columns), float)
        if whole.shape == columns.shape[1:] and np.allclose(
            whole[:_TRIED_SINGLY], first, rtol=1e-12, atol=0, equal_nan=True
        ):
            return whole
    return np.array([call(row) for row in columns.T.tolist()], float)
