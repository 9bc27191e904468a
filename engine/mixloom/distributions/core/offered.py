"""The routes that plugins offer for other people's laws. They are tried before a law's own."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mixloom.distributions.generic.memo import remembered
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula, follow
from mixloom.errors import MixloomError, PluginError
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate
from mixloom.registry import active_registry

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution


def exist() -> bool:
    return bool(active_registry().offers)


def answer(law: "Distribution", kind: Kind, x: Array, *, log: bool) -> Answer:
    if not exist() or law.dim > 1:
        return law.answer(kind, x, log=log)
    query = Query(kind, log, past_underflow=log)
    routes = [*_routes(law, kind), Route("", partial(law.answer, kind, log=log))]
    return follow(law, routes, query, x.ravel()).reshape(x.shape)


def _routes(law: "Distribution", kind: Kind) -> Iterator[Route]:
    for entry in active_registry().offers:
        if entry.kind == "routes":
            yield Route(entry.name, partial(_by_function, entry.name, entry.thing, law, kind))
        elif hasattr(entry.thing, "_evaluates_sums") and hasattr(law, "terms"):
            yield Route(entry.name, partial(_by_strategy, entry.thing, law, kind))


def _by_function(
    name: str, route: Any, law: "Distribution", kind: Kind, x: Array
) -> Estimate | None:
    if (found := route(law, kind, x.copy())) is None:
        return None
    if np.shape(found.log_value if isinstance(found, Estimate) else found) != x.shape:
        raise PluginError(f"the route {name} must give one value for each point, or None.")
    if isinstance(found, Estimate):
        return Estimate(np.array(found.log_value, float), np.array(found.error, float))
    return by_formula(lambda: np.array(found, float), log=False).estimate()


def _by_strategy(strategy: Any, law: "Distribution", kind: Kind, x: Array) -> Estimate | None:
    """Its guarantee counts as an absolute error, unless it is a relative one."""
    try:
        result = remembered(law, strategy, lambda: strategy(law))
    except MixloomError:  # it declines this sum
        return None
    if result is None or result is NotImplemented:
        return None
    logs, errors = result.answer(kind, x).estimate()
    if guarantee := getattr(result, "guarantee", None):
        is_relative = guarantee.metric == "relative_error" or not guarantee.bound
        errors = errors + guarantee.bound * (1.0 if is_relative else np.exp(-logs))
    return Estimate(logs, errors)
