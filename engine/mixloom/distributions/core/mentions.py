"""Noticing that a formula which is not linear mentions one law twice.

`x * x` is then the product of two independent draws, which is seldom what was meant.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from mixloom.distributions.generic import memo
from mixloom.errors import warn_accuracy


class _Origin(NamedTuple):
    parts: dict[int, Any]
    """The laws that a law was made from, by their ids."""
    repeated: Any
    is_linear: bool


def note(result: Any, laws: Iterable[Any], *, linear: bool) -> None:
    """Record that `result` was made from these laws, and warn once if that may mislead."""
    laws, parts, repeated, has_warned = list(laws), dict[int, Any](), None, False
    if any(law is result for law in laws):
        return
    for law in laws:
        origin = vars(law).get(memo.KEY, {}).get("origin") or _Origin({}, None, True)
        own = origin.parts | {id(law): law}
        shared = next((own[key] for key in own.keys() & parts.keys()), None)
        repeated = next(
            (each for each in (repeated, origin.repeated, shared) if each is not None), None
        )
        has_warned |= origin.repeated is not None and not origin.is_linear
        linear &= origin.is_linear
        parts |= own
    vars(result).setdefault(memo.KEY, {})["origin"] = _Origin(parts, repeated, linear)
    if repeated is not None and not linear and not has_warned:
        warn_accuracy(
            f"This formula mentions {repeated.short_text()} twice, and each mention is an "
            "independent draw. For one draw that is used twice, write propagate(formula, x=law)."
        )
