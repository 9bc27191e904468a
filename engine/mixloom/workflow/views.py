"""A result as plain data: numbers, text, arrays, tables, lists and dicts."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixloom.distributions.base import Distribution
from mixloom.expressions.values import fields_of
from mixloom.storage import state_of
from mixloom.table import Table


def view(value: Any) -> Any:
    """A distribution becomes a dict that describes it, under the key "distribution"."""
    if isinstance(value, Table):
        return value
    if isinstance(value, Distribution):
        known = fields_of(value)
        shown = {name: view(getattr(value, name)) for name in value._shown if name in known}
        return {"distribution": repr(value), **shown}
    if isinstance(value, Mapping):
        return {key: view(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [view(item) for item in value]
    return view(state_of(value)) if hasattr(value, "_stored_as") else value


def is_distribution(shown: Any) -> bool:
    return isinstance(shown, dict) and isinstance(shown.get("distribution"), str)


def parts(shown: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """A view and each of its named fields, with the names that lead there."""
    yield path, shown
    if isinstance(shown, dict):
        for name, item in shown.items():
            yield from parts(item, (*path, name))


def holds_distribution(shown: Any) -> bool:
    inner = shown.values() if isinstance(shown, dict) else shown if isinstance(shown, list) else ()
    return is_distribution(shown) or any(map(holds_distribution, inner))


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
    if isinstance(shown, complex):
        return as_json([shown.real, shown.imag])
    return repr(shown) if isinstance(shown, float) and not math.isfinite(shown) else shown
