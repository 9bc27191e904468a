"""How a law goes to another process: as it was written, without what numerics have learnt since."""

from functools import cached_property
from typing import Any, TypeVar

from mixloom.datatypes.storage import restored, state_of, stored_name
from mixloom.distributions import memo
from mixloom.errors import StorageError

_Law = TypeVar("_Law")


def as_stored(law: Any) -> tuple[Any, ...] | None:
    """How to rebuild the law from the state that it would be saved with, or None."""
    if not (hasattr(law, "_state") and stored_name(type(law))) or _has_own_way(type(law)):
        return None
    try:
        return restored, (type(law), state_of(law))
    except StorageError:
        return None


def _has_own_way(cls: type) -> bool:
    return any("__reduce__" in vars(each) for each in cls.__mro__[:-1])


def without_caches(law: Any) -> dict[str, Any]:
    def is_cache(name: str) -> bool:
        return name == memo.KEY or isinstance(getattr(type(law), name, None), cached_property)

    return {name: value for name, value in vars(law).items() if not is_cache(name)}


def without_memo(law: _Law) -> _Law:
    """Another object for the same law, on which nothing has been noted."""
    other = object.__new__(type(law))
    vars(other).update(without_caches(law) | {k: x for k, x in vars(law).items() if k == "rtol"})
    return other
