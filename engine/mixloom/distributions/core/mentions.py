"""Noticing that a formula takes laws for independent which the user may not mean to be.

In a formula that is not linear, `x * x` is the product of two independent draws. And two margins of
one joint law have lost their dependence. So each result of arithmetic carries a note of the laws
that it was made from, and of the margins among them.
"""

import weakref
from collections.abc import Hashable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from mixloom.distributions import memo
from mixloom.errors import warn_accuracy


class _Mention:
    """Stands for a law without keeping it alive: a long sum leaves thousands of them behind."""

    def __init__(self, law: Any) -> None:
        self.law = weakref.ref(law)


class _Margin(NamedTuple):
    coordinate: Hashable
    advice: str


def mark_as_margin(law: Any, joint: Hashable, coordinate: Hashable, advice: str) -> None:
    """Combining it with another coordinate of `joint` will warn, with this advice."""
    vars(law).setdefault(memo.KEY, {})["margins"] = {joint: _Margin(coordinate, advice)}


def check_independent(laws: Iterable[Any], result: Any = None) -> None:
    """Warn if they hold two margins of one joint law. The `result` made of them inherits those."""
    margins: dict[Hashable, _Margin] = {}
    clashes = []
    for law in laws:
        notes = getattr(law, "__dict__", {}).get(memo.KEY, {})
        for joint, margin in notes.get("margins", {}).items():
            if margins.setdefault(joint, margin) != margin:
                clashes.append(margin.advice)
    if margins and result is not None:
        vars(result).setdefault(memo.KEY, {})["margins"] = margins
    if clashes:
        warn_accuracy(
            f"Two margins of one joint law are combined as if they were independent. {clashes[0]}"
        )


class _Origin(NamedTuple):
    """A law is made of the first `size` of the `mentions`, and is itself the last of those.

    A law that is made from it adds its own to the same dict, so that a long sum takes no copies.
    """

    mentions: dict[_Mention, int]
    size: int
    repeated: Any
    """A law that is mentioned twice, or None."""
    is_linear: bool

    def parts(self) -> Iterator[_Mention]:
        return islice(self.mentions, self.size)


def _origin_of(law: Any) -> _Origin:
    kept = vars(law).setdefault(memo.KEY, {})
    origin: _Origin = kept.setdefault("origin", _Origin({_Mention(law): 0}, 1, None, True))
    return origin


def note(result: Any, laws: Iterable[Any], *, linear: bool) -> None:
    """Record that `result` was made from these laws, and warn once if that may mislead."""
    laws = list(laws)
    if not laws or any(law is result for law in laws):
        return
    check_independent(laws, result)
    # The result's mentions extend those of its largest part. One that is there already is a repeat.
    origins = sorted(map(_origin_of, laws), key=lambda origin: -origin.size)
    largest, *others = origins
    mentions = largest.mentions
    if len(mentions) > largest.size:  # another law has added to it already
        mentions = {each: place for place, each in enumerate(largest.parts())}
    repeated = next((each.repeated for each in origins if each.repeated is not None), None)
    for part in [part for origin in others for part in origin.parts()]:
        if part in mentions and repeated is None:
            repeated = part.law()
        mentions.setdefault(part, len(mentions))
    mentions[_Mention(result)] = len(mentions)
    has_warned = any(each.repeated is not None and not each.is_linear for each in origins)
    linear &= all(each.is_linear for each in origins)
    origin = _Origin(mentions, len(mentions), repeated, linear)
    vars(result).setdefault(memo.KEY, {})["origin"] = origin
    if repeated is not None and not linear and not has_warned:
        warn_accuracy(
            f"This formula mentions {repeated.short_text()} twice, and each mention is an "
            "independent draw. For one draw that is used twice, write propagate(formula, x=law)."
        )
