"""Subclasses written for 0.2, which give `_describe` and `_log` and use that release's names."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.router import Route, by_formula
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
    setattr(base, "_at", _at)  # noqa: B010


def adopt(cls: type) -> None:
    """If the class is such a subclass, connect what it defines to today's names."""
    own = vars(cls)
    if not (callable(getattr(cls, "_log", None)) or {"_shown", "_symmetric_kl"} & set(own)):
        return
    for old, new in _RENAMED.items():
        if old in own:
            setattr(cls, new, own[old])
        setattr(cls, old, _StandsFor(new))
    if "_log" in own:
        setattr(cls, "_routes", _routes)  # noqa: B010


def _at(law: Any, kind: Kind, x: Array, *, log: bool = True) -> Array:
    return np.asarray(law.answer(kind, x, log=log).checked(law.short_text, law.rtol))


def _routes(law: Any, query: Query) -> Iterator[Route]:
    def values(x: Array) -> Array:
        if not query.log and hasattr(law, "_value"):
            return np.array(law._value(query.kind, x), float)  # noqa: SLF001
        logs = np.array(law._log(query.kind, x), float)  # noqa: SLF001
        return logs if query.log else np.exp(logs)

    def run(x: Array) -> Answer:
        charge(x.size * law.point_cost)
        return by_formula(lambda: values(x), log=query.log)

    yield Route("formula", run)
