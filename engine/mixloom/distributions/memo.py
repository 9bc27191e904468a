"""What numerics have learnt about a law, kept on the law for its next query."""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

from mixloom.numerics.work import charge

KEY = "_memo"
MAY_CHANGE = "_given_by_formulas"
"""A class with this attribute is a user's, who may set a law's parameters after its first query."""
_SEEN = "_seen"
_LEARNT = (KEY, "outline", _SEEN)
_Value = TypeVar("_Value")


def remembered(law: object, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """It works for any subclass, even a frozen dataclass or one that cannot be hashed."""
    memo: dict[Hashable, _Value] = vars(law).setdefault(KEY, {})
    if key not in memo:
        value = build()
        charge(0)  # what was built as the budget ran out is not kept
        memo[key] = value
    return memo[key]


def unless_under_way(law: object, key: Hashable, build: Callable[[], _Value]) -> _Value | None:
    """`remembered`, but None if `build` itself comes to ask for it."""
    under_way: set[Hashable] = vars(law).setdefault(KEY, {}).setdefault("under way", set())
    if (mark := (key, threading.get_ident())) in under_way:
        return None
    under_way.add(mark)
    try:
        return remembered(law, key, build)
    finally:
        under_way.discard(mark)


def forget_if_changed(law: object) -> None:
    """If one of the law's attributes has changed, what has been learnt about it no longer holds."""
    if not getattr(law, MAY_CHANGE, False):
        return
    attributes = vars(law)
    now = {name: value for name, value in attributes.items() if name not in _LEARNT}
    if any(now.get(name) is not value for name, value in attributes.get(_SEEN, {}).items()):
        attributes.pop(KEY, None)
        attributes.pop("outline", None)
    attributes[_SEEN] = now
