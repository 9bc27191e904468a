"""Operations on the values of expressions: fields and lists."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixloom.datatypes.frames import column_of, library_of
from mixloom.datatypes.table import matching_name
from mixloom.distributions.core.base import Distribution
from mixloom.errors import ExpressionError, ModelError, shorten, suggest
from mixloom.expressions.functions import check_size
from mixloom.files.texts import flaw_of
from mixloom.numerics.arrays import FlawedColumn, as_numbers, number_in

# What strategies read of a law. These are no fields of a result.
_MACHINERY = {*vars(Distribution), "groups", "leaf_count", "landmarks"} - {"dim"}


def field(owner: Any, name: str) -> Any:
    """A column, a key or a public data attribute. Methods are out of reach."""
    if library_of(type(owner)):
        return column_of(owner, name)
    if isinstance(owner, Mapping):
        try:
            return owner[matching_name(name, owner) or name]
        except ModelError:
            raise
        except KeyError:
            known = list(map(str, owner))
    else:
        known = fields_of(owner)
        if name in known:
            return getattr(owner, name)
    raise ExpressionError(f"{describe(owner)} has no field {name!r}.{suggest(name, known)}")


def fields_of(owner: Any) -> list[str]:
    if dataclasses.is_dataclass(owner):
        names = [each.name for each in dataclasses.fields(owner)]
    elif isinstance(owner, Distribution):
        names = [
            name
            for name in dir(owner)
            if name[0] != "_"
            and name not in _MACHINERY
            and not callable(getattr(type(owner), name, 0))
        ]
    else:
        names = []
    return [name for name in names if not name.startswith("_")]


def packed(items: list[Any]) -> Any:
    """An array if the items are numbers, or lists of one shape; otherwise a list."""
    check_size(sum(map(_weight, items)))
    for item in items:
        if isinstance(item, FlawedColumn):
            as_numbers(item, "a column")
    if not all(isinstance(item, str) for item in items):
        items = [number_in(item) if flaw_of(item) else item for item in items]
    numeric = all(
        isinstance(item, int | float | np.number | np.bool_ | np.ndarray) for item in items
    )
    if items and numeric and len({np.shape(item) for item in items}) == 1:
        is_mask = all(np.asarray(item).dtype == bool for item in items)
        return np.array(items) if is_mask else as_numbers(items, "a list's items")
    return items


def _weight(item: Any) -> int:
    """A list that holds one list many times is as heavy as its copies would be."""
    return 10_000 + sum(map(_weight, item)) if isinstance(item, list) else getattr(item, "size", 1)


def whole_number(value: Any) -> int:
    value = number_in(value) if flaw_of(value) else value
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, int | float) or value % 1 != 0:
        raise ExpressionError(f"an index must be a whole number, not {describe(value)}.")
    return int(value)


def describe(value: Any) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) < 50 and "\n" not in text else shorten(f"this {type(value).__name__}")
