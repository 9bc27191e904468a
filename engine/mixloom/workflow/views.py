"""A result as plain data: numbers, text, arrays, tables, lists and dicts."""

import math
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, TypeGuard

import numpy as np

from mixloom.datatypes.answers import Answers
from mixloom.datatypes.digits import MOST_DIGITS, column_text, with_short_numbers
from mixloom.datatypes.figure import Figure
from mixloom.datatypes.frames import as_plain, as_table, is_frame_or_series, library_of
from mixloom.datatypes.markup import Markup
from mixloom.datatypes.storage import stand_in_for, state_of
from mixloom.datatypes.table import Table, row_count
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.errors import shorten
from mixloom.expressions.values import fields_of

MOST_AS_TEXT = 10**6
"""A longer array is written as .npy. This many numbers take a second and 20 MB as JSON."""
_MAY_BE_FILES = (dict, list, Table, Figure, Markup, PurePath, np.ndarray)
_DIGITS_OF_A_LAW = 8  # with no quantiles beside it, its parameters must tell its place


def view(value: Any) -> Any:
    """A distribution becomes a dict that describes it, under the key "distribution"."""
    if isinstance(value, Figure):
        return value.without_recipe()
    if isinstance(value, Table | Markup | Answers):
        return value
    if isinstance(value, Distribution):
        known = fields_of(value)
        shown = {name: view(getattr(value, name)) for name in value.shown_fields if name in known}
        return {"distribution": repr(value), **shown}
    if isinstance(value, LawList):
        return {"laws": repr(value)}
    if library_of(type(value)):
        return as_table(value)
    if is_frame_or_series(type(value)):  # a series
        table = as_table(value.to_frame(value.name or "value"))
        return table if len(table) > 1 else as_plain(value)
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: view(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [view(item) for item in value]
    if hasattr(value, "_stored_as"):
        return {key: view(item) for key, item in state_of(value).items() if not key.startswith("_")}
    if convert := stand_in_for(type(value)):
        return view(convert(value))
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind in "biufcU" and not np.ma.is_masked(value)
    else:
        is_plain = isinstance(value, str | bytes | int | float | complex | PurePath | None)
    return value if is_plain else {"pickled": type(value).__name__}


def is_record(shown: Any) -> TypeGuard[dict[str, Any]]:
    """Whether it has named parts. A table's columns are no such parts."""
    return isinstance(shown, dict) and not isinstance(shown, Table)


def is_distribution(shown: Any) -> bool:
    return is_record(shown) and isinstance(shown.get("distribution"), str)


def parts(shown: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """A view and all that it holds, with the names and the positions that lead there."""
    yield path, shown
    if is_record(shown):
        for name, item in shown.items():
            yield from parts(item, (*path, name))
    elif isinstance(shown, list):
        for position, item in enumerate(shown):
            if isinstance(item, _MAY_BE_FILES) and not is_distribution(item):
                yield from parts(item, (*path, str(position)))


def is_large(shown: Any) -> bool:
    return isinstance(shown, np.ndarray) and shown.size > MOST_AS_TEXT


def holds_distribution(shown: Any) -> bool:
    if is_record(shown):
        return is_distribution(shown) or any(map(holds_distribution, shown.values()))
    return isinstance(shown, list) and any(map(holds_distribution, shown))


def as_json(shown: Any, files: Mapping[int, str] | None = None) -> Any:
    """Strict JSON has no inf or NaN, so they become the text that `float` reads back.

    `files` names, by their ids, the parts that have a file of their own in place of any text.
    """
    if files and id(shown) in files:
        return {"file": files[id(shown)]}
    if isinstance(shown, np.ndarray | np.generic):
        ordinary = shown.dtype.kind in "biuU" or (
            shown.dtype.kind == "f" and np.isfinite(shown).all()
        )
        return shown.tolist() if ordinary else as_json(shown.tolist())
    if isinstance(shown, Mapping):
        return {key: as_json(item, files) for key, item in shown.items()}
    if isinstance(shown, list):
        return [as_json(item, files) for item in shown]
    if isinstance(shown, Figure):
        return {"figure": shown.format}
    if isinstance(shown, Markup):
        return shown.text
    if isinstance(shown, bytes):
        return shown.hex()
    if isinstance(shown, complex):
        return as_json([shown.real, shown.imag])
    return repr(shown) if isinstance(shown, float) and not math.isfinite(shown) else shown


def is_guarantee(shown: Any) -> bool:
    return is_record(shown) and set(shown) == {"metric", "bound", "neglected", "proven"}


def fields(label: str, shown: Any) -> Iterator[tuple[str, Any]]:
    """What to list about a result: each field of a record, or a law and its own figures."""
    if isinstance(shown, list) and any(
        isinstance(item, Figure | Table | PurePath) for item in shown
    ):
        shown = {str(position): item for position, item in enumerate(shown)}
    is_whole = is_distribution(shown) or is_guarantee(shown) or isinstance(shown, Answers)
    record = is_record(shown) and not is_whole
    if not record:
        yield label, shown
    for name, item in list(shown.items())[:30] if record or is_distribution(shown) else ():
        if record and "guarantee" in shown and is_distribution(item):  # said once, for the whole
            item = {"distribution": item["distribution"]}
        if record and isinstance(item, list):
            yield from fields(f"{label}.{name}", item)
        elif item is not None and (record or isinstance(item, float | Table)):
            yield f"{label}.{name}", item


def part_named(result: Any, name: str) -> Any:
    """Of the result itself, by the name that `fields` gives it in the view."""
    if not name:
        return result
    if isinstance(result, Mapping):
        return result.get(name)
    return result[int(name)] if name.isdecimal() else getattr(result, name, None)


def describe(shown: Any, *, digits: int = MOST_DIGITS) -> str:
    """One short line."""
    if is_distribution(shown):
        text = shorten(with_short_numbers(shown["distribution"], _DIGITS_OF_A_LAW), 120)
        if "guarantee" in shown:
            return f"{text}, {describe(shown['guarantee'])}"
        return text
    if isinstance(shown, Markup):
        return f"{len(shown.text.splitlines()):,} lines of {shown.format}"
    if isinstance(shown, PurePath):
        return f"the file {shorten(shown.name)}"
    if isinstance(shown, Table):
        count, names = row_count(shown), shorten(", ".join(shown), 60)
        return f"table of {count} row{'s' * (count != 1)}: {names}"
    if isinstance(shown, dict):
        return str(Guarantee(**shown)) if is_guarantee(shown) else shorten(", ".join(shown))
    if isinstance(shown, list) and any(map(is_distribution, shown)):
        return f"{len(shown)} distributions"
    if isinstance(shown, list) or np.ndim(shown):
        items = ", ".join(describe(item, digits=digits) for item in shown[:8])
        return f"[{items}]" if len(shown) <= 8 else f"[{items}, ...] ({len(shown):,} in all)"
    return shorten(column_text(np.array([shown]), digits)[0], 120)
