"""Fields of a result that are computed when they are first read, since many users need just one."""

from typing import Any, NamedTuple


class _Later(NamedTuple):
    owner: Any
    name: str


def later(owner: Any, name: str) -> Any:
    """Stands for `getattr(owner, name)` in a field of a `Lazy`."""
    return _Later(owner, name)


class Lazy:
    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return getattr(*value) if isinstance(value, _Later) else value
