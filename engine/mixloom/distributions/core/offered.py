"""The routes that plugins offer for other people's laws. They are tried before a law's own.

A route is one way to a density, a mass or a tail. A plugin offers a function, or a strategy for
sums. They head the list that every `answer` follows, so they serve a law anywhere in a model.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from mixloom.distributions.memo import unless_under_way
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.law import Law
from mixloom.distributions.routes.router import Route, by_formula, follow
from mixloom.errors import MixloomError, PluginError
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.registry import active_registry
from mixloom.registry.plugins import Entry

_LOG_LEAST_NORMAL = float(np.log(np.finfo(float).tiny))  # below, a plain value has lost digits

_Method = TypeVar("_Method", bound=Callable[..., Answer])
_Law = TypeVar("_Law", bound=Law)


class _Running(threading.local):
    """The routes that are at work. None is asked again meanwhile, so each may query any law."""

    names: frozenset[str] = frozenset()


_running = _Running()


def exist() -> bool:
    return bool(active_registry().offers)


def ahead_of(method: _Method) -> _Method:
    """A subclass's own method `answer`, with the offered routes before it."""

    @functools.wraps(method)
    def with_offers(law: Law, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        if not active_registry().offers:
            return method(law, kind, x, log=log)
        query = Query(kind, log, past_underflow=log)
        if not (offers := _routes_that_answer(law, query, np.ravel(x))):
            return method(law, kind, x, log=log)
        offers.append(Route("the law's own", partial(method, law, kind, log=log)))
        return follow(law, offers, query, np.ravel(x)).reshape(np.shape(x))

    return cast(_Method, with_offers)


def recognise(law: Law, kind: Kind, x: Array) -> bool:
    """Whether any offered route answers for this law at these points."""
    return bool(_routes_that_answer(law, Query(kind, log=False, past_underflow=False), x))


def give_density_of(law: Law) -> bool:
    """Whether a route recognises the law. Any point shows that, since NaN is no refusal."""
    query, x = Query("pdf", log=False, past_underflow=False), np.ones(1)
    answers = (route.run(x) for route in routes(law, query)) if law.has_density else ()
    return any(answer is not None and not answer.error.max() > TOLERANCE for answer in answers)


def result_of(strategy: Callable[..., Any], model: _Law) -> _Law | None:
    """What a strategy for sums makes of one. None if it passes, or is still at work on it."""
    result: _Law | None = unless_under_way(model, strategy, lambda: strategy(model))
    return None if result is NotImplemented or result is model else result


def within_guarantee(result: Law, kind: Kind, x: Array) -> Estimate:
    """A strategy's values. Its guarantee counts as an absolute error, unless it is relative."""
    logs, errors = result.answer(kind, x).estimate()
    if guarantee := getattr(result, "guarantee", None):
        is_relative = guarantee.metric == "relative_error" or not guarantee.bound
        errors = errors + guarantee.bound * (1.0 if is_relative else np.exp(-logs))
    return Estimate(logs, errors)


def _routes_that_answer(law: Law, query: Query, x: Array) -> list[Route]:
    """The offered routes from the first that answers at x, which keeps its values; or none."""
    untried = routes(law, query) if x.size else iter(())
    for route in untried:
        if (found := route.run(x)) is not None:
            return [Route(route.name, lambda _, found=found: found), *untried]  # type: ignore[misc]
    return []


def routes(law: Law, query: Query) -> Iterator[Route]:
    law = getattr(law, "tabulated_law", law)
    for entry in active_registry().offers if law.dim == 1 else ():
        if entry.name in _running.names:
            continue
        if entry.kind == "routes":
            yield Route(entry.name, partial(_alone, _by_function, entry, law, query))
        elif entry.evaluates_sums and hasattr(law, "terms"):
            yield Route(entry.name, partial(_alone, _by_strategy, entry, law, query))


def _alone(run: Callable[..., Any], entry: Entry, *arguments: Any) -> Any:
    """run(entry, *arguments), during which that entry's route is not offered again."""
    outer, _running.names = _running.names, _running.names | {entry.name}
    try:
        return run(entry, *arguments)
    finally:
        _running.names = outer


def _by_function(route: Entry, law: Law, query: Query, x: Array) -> Estimate | None:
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


def _by_strategy(strategy: Entry, law: Law, query: Query, x: Array) -> Estimate | None:
    try:
        result = result_of(strategy.thing, law)
    except MixloomError:  # it declines this sum
        return None
    return None if result is None else within_guarantee(result, query.kind, x)
