"""A model with its outermost mixing laid open: a mixture's components, or a compound's latents.

The mixing may stand inside arithmetic, as in `a + b*x + mixture(...)`. A function of a mixture is
the mixture of that function of each component, so the arithmetic moves inside.

A `Template` is a function from a model's numbers to a list of laws, and its *sketch* records the
operations that it does. The parts that come out here are what a group of observations shares.
"""

import graphlib
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mixloom.distributions.core.symbols import Recorded, Sketch, Symbol, is_law, queried
from mixloom.distributions.lists.building import applied
from mixloom.distributions.lists.constructs import components_and_weights
from mixloom.distributions.lists.law_list import as_batch
from mixloom.distributions.lists.open_compound import OpenCompound
from mixloom.distributions.lists.structure import operation_of
from mixloom.distributions.lists.template import Template
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import Array

_OF_MANY_DRAWS = {"iid_sum", "order_statistic"}
"""These draw from their operand more than once, so no mixing moves out through them."""


class SharedComponent(NamedTuple):
    """An opened mixture. Each component's template takes what the model takes."""

    components: list[Template]
    weights: list[Any]
    """Numbers, or recorded formulas in the `symbols`, which stand for what the model takes."""
    symbols: list[Symbol]
    is_truncated: bool

    def log_weights(self, *values: Array) -> Array:
        """The log of the weights' shares, components on the last axis; NaN for a negative one."""
        shape = np.broadcast_shapes(*(each.shape for each in values))
        weights = np.empty((*shape, len(self.weights)))
        for k, each in enumerate(self.weights):
            is_recorded = isinstance(each, Recorded)
            weights[..., k] = each.replayed(self.symbols, values) if is_recorded else each
        whole = np.abs(weights).sum(axis=-1, keepdims=True)
        return np.asarray(np.log(weights / whole))

    def mixing_depends_on(self, name: int) -> bool:
        inputs = (x for each in self.weights if isinstance(each, Recorded) for x in each.inputs)
        return any(each is self.symbols[name] for each in inputs)


class SharedLatents(NamedTuple):
    """An opened compound. A template takes the model's numbers, then the latents from outermost."""

    conditional: Template
    latents: dict[str, Template]
    is_truncated: bool

    def mixing_depends_on(self, name: int) -> bool:
        return any(law.structure.depends_on(name) for law in self.latents.values())

    def at_medians(self) -> Template:
        """The conditional, with every latent at its median. It takes only what the model takes."""
        count = len(self.conditional.symbols) - len(self.latents)

        def law(*values: Any) -> Any:
            known = [*values, *np.zeros(len(self.latents))]
            for place, latent in enumerate(self.latents.values(), start=count):
                known[place] = queried("median", latent.build(*known))
            return self.conditional.build(*known)

        return Template(law, count)


@lru_cache(maxsize=8)  # each refit of a model asks again
def opened(template: Template) -> SharedComponent | SharedLatents | None:
    """The model's mixing, laid open. None unless it has a sketch, and one outermost mixing.

    A truncation of the whole is left out, and noted: it changes no observation's posterior.
    """
    law, symbols = template.sketch, template.symbols
    if law is None:
        return None
    if is_truncated := operation_of(law) == "truncate":
        law = law.operands[0]
    if len(found := list(_mixings(law, lambda inner: inner))) != 1:
        return None
    [(mixing, around)] = found
    if isinstance(mixing, Mixture):
        components, weights = mixing.components, mixing.weights.tolist()
    elif operation_of(mixing) == "mixture":
        components, weights = components_and_weights(mixing.operands)
    else:
        return _hierarchy(mixing.operands, around, symbols, is_truncated)
    templates = [_as_template(around(each), symbols) for each in components]
    return SharedComponent(templates, weights, symbols, is_truncated)


def _mixings(law: Any, around: Callable[[Any], Any]) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    """Each outermost mixing, with a function that gives the whole model from a law in its place."""
    operation = operation_of(law) if isinstance(law, Sketch) else ""
    if isinstance(law, Mixture) or operation in ("mixture", "compound"):
        yield law, around
    elif operation and operation not in _OF_MANY_DRAWS | {"truncate"}:
        for place, operand in enumerate(law.operands):
            if is_law(operand):
                yield from _mixings(operand, partial(_in_place_of, law, place, around))


def _in_place_of(step: Sketch, place: int, around: Callable[[Any], Any], law: Any) -> Any:
    operands = [law if k == place else each for k, each in enumerate(step.operands)]
    return around(applied(operation_of(step), *operands))


def _hierarchy(
    operands: tuple[Any, ...], around: Callable[[Any], Any], symbols: list[Symbol], truncated: bool
) -> SharedLatents | None:
    model: OpenCompound = operands[0]
    order = graphlib.TopologicalSorter(model.parents).static_order()
    latents = {name: Symbol() for name in order}
    inputs = [*symbols, *latents.values()]
    if not all(template.sketch is not None for template in model.templates):
        return None
    conditional, laws = model.parts(latents, *operands[1:])
    return SharedLatents(
        _as_template(around(conditional), inputs),
        {name: _as_template(laws[name], inputs) for name in latents},
        truncated,
    )


def _as_template(law: Any, symbols: list[Symbol]) -> Template:
    if isinstance(law, Sketch):
        return Template(lambda *values: law.replayed(symbols, values), len(symbols))
    # No name enters it, but it must give a list all the same.
    listed = as_batch(law) or applied("+", law, np.zeros(1))
    return Template(lambda *_: Sketch(lambda: listed), len(symbols))
