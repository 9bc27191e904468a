"""What numerics have learnt about a law, kept on the law for its next query."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from mixloom.numerics.work import charge

KEY = "_memo"
_Value = TypeVar("_Value")


def remembered(law: object, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """It works for any subclass, even a frozen dataclass or one that cannot be hashed."""
    memo: dict[Hashable, _Value] = vars(law).setdefault(KEY, {})
    if key not in memo:
        value = build()
        charge(0)  # what was built as the budget ran out is not kept
        memo[key] = value
    return memo[key]
