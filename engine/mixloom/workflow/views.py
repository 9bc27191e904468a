"""A result as plain data: numbers, text, arrays, tables, lists and dicts."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.errors import shorten
from mixloom.expressions.values import fields_of
from mixloom.figure import Figure
from mixloom.storage import state_of
from mixloom.table import Table, cell_text, row_count


def view(value: Any) -> Any:
    """A distribution becomes a dict that describes it, under the key "distribution"."""
    if isinstance(value, Table | Figure):
        return value
    if isinstance(value, Distribution):
        known = fields_of(value)
        shown = {name: view(getattr(value, name)) for name in value.shown_fields if name in known}
        return {"distribution": repr(value), **shown}
    if isinstance(value, Mapping):
        return {key: view(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [view(item) for item in value]
    if hasattr(value, "_stored_as"):
        return {key: view(item) for key, item in state_of(value).items() if not key.startswith("_")}
    return value


def is_distribution(shown: Any) -> bool:
    return isinstance(shown, dict) and isinstance(shown.get("distribution"), str)


def parts(shown: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """A view and each of its named fields, with the names that lead there."""
    yield path, shown
    if isinstance(shown, dict):
        for name, item in shown.items():
            yield from parts(item, (*path, name))


def holds_distribution(shown: Any) -> bool:
    if isinstance(shown, dict):
        return is_distribution(shown) or any(map(holds_distribution, shown.values()))
    return isinstance(shown, list) and any(map(holds_distribution, shown))


def as_json(shown: Any) -> Any:
    """Strict JSON has no inf or NaN, so they become the text that `float` reads back."""
    if isinstance(shown, np.ndarray | np.generic):
        ordinary = shown.dtype.kind in "biuU" or (
            shown.dtype.kind == "f" and np.isfinite(shown).all()
        )
        return shown.tolist() if ordinary else as_json(shown.tolist())
    if isinstance(shown, Mapping):
        return {key: as_json(item) for key, item in shown.items()}
    if isinstance(shown, list):
        return [as_json(item) for item in shown]
    if isinstance(shown, Figure):
        return {"figure": shown.format}
    if isinstance(shown, bytes):
        return shown.hex()
    if isinstance(shown, complex):
        return as_json([shown.real, shown.imag])
    return repr(shown) if isinstance(shown, float) and not math.isfinite(shown) else shown


def is_guarantee(shown: Any) -> bool:
    return isinstance(shown, dict) and set(shown) == {"metric", "bound", "neglected", "proven"}


def fields(label: str, shown: Any) -> Iterator[tuple[str, Any]]:
    """What to list about a result: each field of a record, or a law and its own figures."""
    record = isinstance(shown, dict) and not (is_distribution(shown) or is_guarantee(shown))
    if not record:
        yield label, shown
    for name, item in list(shown.items())[:30] if record or is_distribution(shown) else ():
        if record and "guarantee" in shown and is_distribution(item):  # said once, for the whole
            item = {"distribution": item["distribution"]}
        if item is not None and (record or isinstance(item, float | Table)):
            yield f"{label}.{name}", item


def describe(shown: Any, *, guarantee: bool = True) -> str:
    """One short line."""
    if is_distribution(shown):
        text = shorten(shown["distribution"], 120)
        if guarantee and "guarantee" in shown:
            return f"{text}, {describe(shown['guarantee'])}"
        return text
    if isinstance(shown, Table):
        return f"table of {row_count(shown)} rows: {shorten(', '.join(shown), 60)}"
    if isinstance(shown, dict):
        return str(Guarantee(**shown)) if is_guarantee(shown) else shorten(", ".join(shown))
    if isinstance(shown, list) and any(map(is_distribution, shown)):
        return f"{len(shown)} distributions"
    if isinstance(shown, list) or np.ndim(shown):
        items = ", ".join(describe(item) for item in shown[:8])
        return f"[{items}]" if len(shown) <= 8 else f"[{items}, ...] ({len(shown):,} in all)"
    return shorten(cell_text(np.asarray(shown).item()), 120)
