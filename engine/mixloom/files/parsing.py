"""JSON and .npy files as people save them, with a short error for one that is damaged."""

import json
import re
from collections import Counter
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from mixloom.errors import ModelError
from mixloom.files.access import decode

_JSON_LINES = (".jsonl", ".ndjson")
_NOT_SPACE = re.compile(r"\S|\Z")


def parsed_json(path: Path) -> Any:
    """JSON Lines, with a value on each line, gives a list."""
    text = decode(path.read_bytes(), path.name)
    decoder, values = json.JSONDecoder(object_pairs_hook=_without_repeats), list[Any]()
    try:
        position = _past_spaces(text, 0)
        while not values or position < len(text):
            value, end = decoder.raw_decode(text, position)
            values.append(value)
            position = _past_spaces(text, end)
    except (ValueError, RecursionError) as error:
        line, cause = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise ModelError(f"{path.name}:{line}: not valid JSON: {cause}.") from None
    is_lines = len(values) > 1 or any(each.lower() in _JSON_LINES for each in path.suffixes[-2:])
    return values if is_lines else values[0]


def _past_spaces(text: str, position: int) -> int:
    return next(_NOT_SPACE.finditer(text, position)).start()


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"one object has the key {key!r} twice")
    return found


def array_in(path: Path) -> np.ndarray[Any, Any]:
    """Of a .npy file. Nothing is ever unpickled."""
    if not path.stat().st_size:
        raise ModelError(f"{path.name} is empty.")
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, TypeError, SyntaxError, TokenError, OverflowError, MemoryError) as error:
        raise ModelError(f"{path.name} cannot be read as .npy: {str(error).rstrip('.')}.") from None
