"""What a block keeps of its replicates.

Each entry of `keep` is recorded as if it were the only one, so that entries from different runs
can be put side by side. `tabulation.py` does that.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mixloom.datatypes.frames import as_plain
from mixloom.errors import ModelError
from mixloom.expressions.values import describe

ONE_VALUE = -1
"""In place of the length of a list."""
NO_WORD = -1
"""In place of a text's number, in a cell that holds a number."""


class Note(NamedTuple):
    """An error or a warning in one replicate."""

    step: str
    """Of the replicated workflow; empty if it came from the entry's own expression."""
    message: str
    is_of_the_machine: bool = False


def cells_of(value: Any, key: str = "") -> list[tuple[str, Any]]:
    """A number or a text is one cell, a list is several rows, and a table has several columns."""
    if isinstance(value, float | int | str):
        return [(key, value)]
    if isinstance(value, Mapping):
        inner = (cells_of(item, f"{key}_{name}" if key else name) for name, item in value.items())
        return [pair for part in inner for pair in part]
    if isinstance(value, list) and all(isinstance(item, float | int | str) for item in value):
        return [(key, value)]
    column = np.asarray(np.nan if value is None else as_plain(value))
    if column.dtype.kind not in "biufU" or column.ndim > 1:
        hint = " Ask the law for a number, such as its .mean()." * hasattr(value, "cdf")
        raise ModelError(f"{describe(value)} is no number, text, list or table.{hint}")
    return [(key, column.tolist())]


class Rows:
    def __init__(self, entries: Iterable[str]) -> None:
        self._entries: dict[str, dict[str, list[Any]]] = {
            entry: {"settled": [], "errors": [], "warnings": []} for entry in entries
        }
        self._columns: dict[tuple[str, str, int], int] = {}
        self._words: dict[str, int] = {}
        self._runs: list[tuple[int, int, int]] = []
        self._cells: list[Any] = []

    def add(
        self, entry: str, number: int, outcome: list[tuple[str, Any]] | Note, warning: Note | None
    ) -> None:
        """One entry's cells in one replicate, or why it has none."""
        record = self._entries[entry]
        if warning:
            record["warnings"].append([number, *warning])
        if isinstance(outcome, Note):
            record["errors"].append([number, *outcome])
            if outcome.is_of_the_machine:
                return
        else:
            self._add_cells(entry, number, outcome)
        if (settled := record["settled"]) and settled[-1][1] == number:
            settled[-1][1] += 1
        else:
            settled.append([number, number + 1])

    def stored(self) -> dict[str, Any]:
        """All the cells go in one array, so that a block takes few files in the cache.

        A run is a replicate's number, a column's position, and how many of the cells are theirs.
        """
        words = [self._word(x) if isinstance(x, str) else NO_WORD for x in self._cells]
        numbers = [np.nan if isinstance(x, str) else x for x in self._cells]
        return {
            "entries": self._entries,
            "columns": list(map(list, self._columns)),
            "runs": np.array(self._runs, int).reshape(-1, 3),
            "cells": np.array([numbers, words], float),
            "words": list(self._words),
        }

    def _add_cells(self, entry: str, number: int, cells: list[tuple[str, Any]]) -> None:
        keys: list[str] = []
        for key, value in cells:
            column = self._columns.setdefault((entry, key, keys.count(key)), len(self._columns))
            keys.append(key)
            self._runs.append((number, column, len(value) if type(value) is list else ONE_VALUE))
            self._cells += value if type(value) is list else [value]

    def _word(self, text: str) -> int:
        return self._words.setdefault(str(text), len(self._words))
