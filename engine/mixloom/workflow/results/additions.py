"""The fields and columns that a later release has added to a result, at any depth.

A lock file has a digest of each result's structure. So a guess at what is new is never wrong: it
counts only if the result without those parts has that very digest.
"""

from collections.abc import Collection, Iterator
from itertools import chain, combinations, islice
from typing import Any, NamedTuple

_MOST_GUESSES = 1000  # each takes a pass over the result
_MOST_NAMES = 300  # in a lock file; a result with more has data for names

_HOLDERS = {"dict": "items", "table": "columns", "answers": "answers"}  # of names, when stored
_WITHOUT_FIELDS = ("array", "bytes", "complex", "float", "figure", "@file", "@pickle")

# The lock files of releases up to 0.4 list no names. Fits have since gained more fields than a
# search could guess. Later additions need no entry here.
_OF_ANY_FIT = (
    *("total_log_likelihood", "aic", "refits_left_out"),
    *("_parameter_count", "_origin", "_remarks", "_abrupt", "_peaks"),
)
_ADDED_SINCE_0_4 = {
    "mixture_fit": (*_OF_ANY_FIT, "columns"),
    "vector_mixture_fit": _OF_ANY_FIT,
    "model_fit": (*_OF_ANY_FIT, "level"),
}


class Field(NamedTuple):
    owner: str
    """The nearest class around it, and the names that lead on from there: "model_fit.estimates"."""
    name: str
    is_column: bool

    def in_words(self) -> str:
        return f"the {'column' if self.is_column else 'field'} {self.name}"


def names_in(encoded: Any) -> dict[str, list[str]] | None:
    """For a lock file: the names of a stored result's fields, by their owners."""
    fields = dict.fromkeys(field for field, _ in _fields(encoded, ""))
    names: dict[str, list[str]] = {}
    for field in fields:
        names.setdefault(field.owner, []).append(field.name)
    return names if len(fields) <= _MOST_NAMES else None


def guesses(encoded: Any, recorded: dict[str, list[str]] | None) -> Iterator[list[Field]]:
    """Sets of fields that may be new, the likeliest first. `recorded` is what `names_in` gave."""
    values = list(_fields(encoded, ""))
    fields = list(dict.fromkeys(field for field, _ in values))
    if recorded is not None:
        yield [each for each in fields if each.name not in recorded.get(each.owner, ())]
        return
    known = [each for each in fields if each.name in _ADDED_SINCE_0_4.get(each.owner, ())]
    nulls = [field for field, value in values if value is None]
    others = [each for each in dict.fromkeys([*nulls, *reversed(fields)]) if each not in known]
    few = chain.from_iterable(combinations(others, count) for count in range(len(others)))
    for further in chain([dict.fromkeys(nulls)], islice(few, _MOST_GUESSES)):
        yield [*known, *further]


def without(encoded: Any, new: Collection[Field], owner: str = "") -> Any:
    """A stored result as it would be without these fields."""
    if isinstance(encoded, list):
        return [without(item, new, owner) for item in encoded]
    if not isinstance(encoded, dict) or encoded["type"] in _WITHOUT_FIELDS:
        return encoded
    if encoded["type"] == "tuple":
        return encoded | {"items": without(encoded["items"], new, owner)}
    kept = {
        field.name: without(value, new, f"{field.owner}.{field.name}")
        for field, value in _own_fields(encoded, owner)
        if field not in new
    }
    if encoded["type"] == "dict":
        return encoded | {"items": kept}
    if holder := _HOLDERS.get(encoded["type"]):
        return encoded | {holder: {"type": "dict", "items": kept}}
    return {"type": encoded["type"], **kept}


def outermost(encoded: Any, new: Collection[Field]) -> list[Field]:
    """Those that do not lie inside another of them."""
    return [field for field, _ in _fields(encoded, "", new) if field in new]


def _fields(
    encoded: Any, owner: str, closed: Collection[Field] = ()
) -> Iterator[tuple[Field, Any]]:
    """With their values, at every depth but inside the `closed` ones."""
    if isinstance(encoded, list):
        for item in encoded:
            yield from _fields(item, owner, closed)
    elif isinstance(encoded, dict) and encoded["type"] == "tuple":
        yield from _fields(encoded["items"], owner, closed)
    elif isinstance(encoded, dict) and encoded["type"] not in _WITHOUT_FIELDS:
        for field, value in _own_fields(encoded, owner):
            yield field, value
            if field not in closed:
                yield from _fields(value, f"{field.owner}.{field.name}", closed)


def _own_fields(encoded: dict[str, Any], owner: str) -> Iterator[tuple[Field, Any]]:
    kind = encoded["type"]
    if kind in _HOLDERS:
        items = (encoded if kind == "dict" else encoded[_HOLDERS[kind]])["items"]
    else:
        owner, items = kind, {name: item for name, item in encoded.items() if name != "type"}
    return ((Field(owner, name, kind == "table"), item) for name, item in items.items())
