"""The routes that plugins offer for other people's laws. They are tried before a law's own.

Every law's `answer` starts here, so they serve a law wherever it stands in a model. If no plugin
offers any, or all of them pass, the law's own answer is returned untouched.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from mixloom.distributions.generic.memo import unless_under_way
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula, follow
from mixloom.errors import MixloomError, ModelError, PluginError
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.registry import active_registry
from mixloom.registry.plugins import Entry

if TYPE_CHECKING:
    from mixloom.distributions.basic.components import Components
    from mixloom.distributions.core.base import Distribution

_MOST_ASKED = 32
"""Laws of one list. A longer one is far quicker as a whole than any route is law by law."""
_LOG_LEAST_NORMAL = float(np.log(np.finfo(float).tiny))  # below, a plain value has lost digits

_Method = TypeVar("_Method", bound=Callable[..., Answer])


class _Running(threading.local):
    """The routes that are at work. None is asked again meanwhile, so each may query any law."""

    names: frozenset[str] = frozenset()


_running = _Running()


def exist() -> bool:
    return bool(active_registry().offers)


def ahead_of(own: _Method) -> _Method:
    """A class's method `answer`, with the offered routes before it."""

    @functools.wraps(own)
    def with_offers(law: "Distribution", kind: Kind, x: Array, *, log: bool = True) -> Answer:
        if not active_registry().offers:
            return own(law, kind, x, log=log)
        return answer(law, kind, x, partial(own, law, kind, log=log), log=log)

    return cast(_Method, with_offers)


def answer(
    law: "Distribution", kind: Kind, x: Array, own: Callable[[Array], Answer], *, log: bool
) -> Answer:
    """By the offered routes, and by `own` at the points that they leave."""
    query, flat = Query(kind, log, past_underflow=log), np.ravel(x)
    if not (routes := _routes_that_answer(law, query, flat)):
        return own(x)
    return follow(law, chain(routes, [Route("", own)]), query, flat).reshape(np.shape(x))


def recognise_any(laws: "Components", kind: Kind, x: Array) -> bool:
    """Whether a list is short, and a route answers for one of its laws at that law's points."""
    if not exist() or len(laws) > _MOST_ASKED:
        return False
    query = Query(kind, log=False, past_underflow=False)
    for row in np.flatnonzero(laws.valid()).tolist():
        with suppress(ModelError), np.errstate(all="ignore"):  # that row has no law
            if _routes_that_answer(laws.member(row), query, x[row % len(x)]):
                return True
    return False


def give_density_of(law: "Distribution") -> bool:
    """Whether a route recognises the law. Any point shows that, since NaN is no refusal."""
    query, x = Query("pdf", log=False, past_underflow=False), np.ones(1)
    found = (route.run(x) for route in _routes(law, query)) if law.has_density else ()
    return any(each is not None and not each.error.max() > TOLERANCE for each in found)


def result_of(strategy: Callable[..., Any], model: "Distribution") -> "Distribution | None":
    """What a strategy for sums makes of one. None if it passes, or is still at work on it."""
    result = unless_under_way(model, strategy, lambda: strategy(model))
    return None if result is NotImplemented or result is model else result


def within_guarantee(result: "Distribution", kind: Kind, x: Array) -> Estimate:
    """A strategy's values. Its guarantee counts as an absolute error, unless it is relative."""
    logs, errors = result.answer(kind, x).estimate()
    if guarantee := getattr(result, "guarantee", None):
        is_relative = guarantee.metric == "relative_error" or not guarantee.bound
        errors = errors + guarantee.bound * (1.0 if is_relative else np.exp(-logs))
    return Estimate(logs, errors)


def _routes_that_answer(law: "Distribution", query: Query, x: Array) -> list[Route]:
    """From the first that does not pass at these points, whose values are kept, to the last."""
    routes = _routes(law, query) if x.size else iter(())
    for route in routes:
        if (found := route.run(x)) is not None:
            return [Route(route.name, lambda _, found=found: found), *routes]  # type: ignore[misc]
    return []


def _routes(law: "Distribution", query: Query) -> Iterator[Route]:
    law = getattr(law, "tabulated_law", law)
    for entry in active_registry().offers if law.dim == 1 else ():
        if entry.name in _running.names:
            continue
        if entry.kind == "routes":
            yield Route(entry.name, partial(_alone, _by_function, entry, law, query))
        elif entry.evaluates_sums and hasattr(law, "terms"):
            yield Route(entry.name, partial(_alone, _by_strategy, entry, law, query))


def _alone(run: Callable[..., Any], entry: Entry, *arguments: Any) -> Any:
    outer, _running.names = _running.names, _running.names | {entry.name}
    try:
        return run(entry, *arguments)
    finally:
        _running.names = outer


def _by_function(route: Entry, law: "Distribution", query: Query, x: Array) -> Estimate | None:
    if (found := route.thing(law, query.kind, x.copy())) is None:
        return None
    if np.shape(found.log_value if isinstance(found, Estimate) else found) != x.shape:
        raise PluginError(f"the route {route.name} must give one value for each point, or None.")
    if isinstance(found, Estimate):
        return Estimate(np.array(found.log_value, float), np.array(found.error, float))
    logs, errors = by_formula(lambda: np.array(found, float), log=False).estimate()
    if query.past_underflow:
        logs[logs < _LOG_LEAST_NORMAL] = np.nan
    return Estimate(logs, errors)


def _by_strategy(strategy: Entry, law: "Distribution", query: Query, x: Array) -> Estimate | None:
    try:
        result = result_of(strategy.thing, law)
    except MixloomError:  # it declines this sum
        return None
    return None if result is None else within_guarantee(result, query.kind, x)
