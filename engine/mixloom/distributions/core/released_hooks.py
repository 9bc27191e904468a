"""Subclasses written for an earlier release, under its names: for 0.2, `_describe` and `_log`.

`add_old_names` lets such a subclass read any law by the old names, and `adopt` makes what it
defines under them count. Its `_log(kind, x)`, which gives log values, becomes its only way to
answer.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula, follow
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

_RENAMED = {
    "_has_atoms": "has_atoms",
    "_has_density": "has_density",
    "_cost": "point_cost",
    "_noise": "table_tolerance",
    "_shown": "shown_fields",
    "_shape": "outline",
    "_atoms": "list_atoms",
    "_nearest_atom": "nearest_atom",
    "_split": "pure_parts",
    "_unscaled": "standard_form",
    "_log_total": "log_total",
    "_symmetric_kl": "symmetric_kl_to",
}
_MADE_PUBLIC = {"_routes": "routes_for", "_describe": "find_outline", "_moment": "find_moment"}


def _give_both_names(cls: type) -> None:
    """Give a method its old and its new name, so that `super()` works under either."""
    for old, new in _MADE_PUBLIC.items():
        members = next(
            vars(ancestor) for ancestor in cls.__mro__ if {old, new} & vars(ancestor).keys()
        )
        if not members.keys() >= {old, new}:
            method = members[old if old in members else new]
            setattr(cls, old, method)
            setattr(cls, new, method)


class _ReadsAs:
    """An old name for reading. An attribute of that name that a subclass sets is its own."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, law: Any, owner: type) -> Any:
        return getattr(owner if law is None else law, self._name)


class _StandsFor(_ReadsAs):
    """An old name for writing too."""

    def __set__(self, law: Any, value: Any) -> None:
        vars(law)[self._name] = value


def add_old_names(base: type) -> None:
    """Let such a subclass read any law as it did."""
    for old, new in _RENAMED.items():
        setattr(base, old, _ReadsAs(new))
    _give_both_names(base)
    for method in (_at, _log, _value, rough_answer):
        setattr(base, method.__name__, method)


def adopt(cls: type) -> None:
    """If the class is such a subclass, connect what it defines to today's names."""
    _give_both_names(cls)
    members = vars(cls)
    if not (any(map(_has_old_log, cls.__mro__)) or {"_shown", "_symmetric_kl"} & set(members)):
        return
    for old, new in _RENAMED.items():
        if old in members:
            setattr(cls, new, members[old])
        setattr(cls, old, _StandsFor(new))
    if _has_old_log(cls):
        for name in ("_routes", "routes_for"):
            setattr(cls, name, _routes)


def _has_old_log(cls: type) -> bool:
    hook = vars(cls).get("_log")
    return inspect.isfunction(hook) and hook is not _log and hook.__code__.co_argcount == 3


def _log(law: Any, kind: Kind, x: Array) -> Array:
    """Log values by the nearest class with routes of its own, since `super()` may be asking."""
    if not any(map(_has_old_log, type(law).__mro__)):
        return _at(law, kind, x)
    inherited = (vars(cls).get("routes_for", _routes) for cls in type(law).__mro__)
    routes = next(method for method in inherited if method is not _routes)
    query = Query(kind, log=True, past_underflow=True)
    return follow(law, routes(law, query), query, x).checked(law.short_text, law.rtol)


def _value(law: Any, kind: Kind, x: Array) -> Array:
    return np.asarray(np.exp(law._log(kind, x)))  # noqa: SLF001


def _at(law: Any, kind: Kind, x: Array, *, log: bool = True) -> Array:
    return np.asarray(law.answer(kind, x, log=log).checked(law.short_text, law.rtol))


def rough_answer(self: Any, kind: Kind, x: Array, enough: float, *, log: bool) -> Any:
    """The name in 0.4 of an answer that is content with an error of `enough`."""
    return self._follow(Query(kind, log, past_underflow=log), x, enough)


def _routes(law: Any, query: Query) -> Iterator[Route]:
    def values(x: Array) -> Array:
        return np.array((law._log if query.log else law._value)(query.kind, x), float)  # noqa: SLF001

    def run(x: Array) -> Answer:
        charge(x.size * law.point_cost)
        return by_formula(lambda: values(x), log=query.log)

    yield Route("formula", run)
