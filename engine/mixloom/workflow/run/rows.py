"""What is kept of a study's replicates: their rows, errors and warnings, and the table of them."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from mixloom.datatypes.frames import as_plain
from mixloom.datatypes.table import Table
from mixloom.errors import ModelError, WorkflowError, shorten
from mixloom.expressions.values import describe
from mixloom.numerics.arrays import Array

_LONGEST_ERROR = 200  # in a table, every row has room for the longest text of its column


def columns_of(name: str, value: Any) -> dict[str, Any]:
    """A number or a text is one cell, a list is several rows, and a table has several columns."""
    if isinstance(value, float | int | str):
        return {name: value}
    if isinstance(value, Mapping):
        inner = (
            columns_of(key if name == "of" else f"{name}_{key}", x) for key, x in value.items()
        )
        return {key: column for part in inner for key, column in part.items()}
    column = np.asarray(np.nan if value is None else as_plain(value))
    if column.dtype.kind not in "biufU" or column.ndim > 1:
        hint = " Ask the law for a number, such as its .mean()." * hasattr(value, "cdf")
        raise ModelError(f"{describe(value)} is no number, text, list or table.{hint}")
    return {name: column.tolist()}


class Rows:
    """Of some replicates in a row. A failed one has no row until the table is made."""

    def __init__(self, numbers: range) -> None:
        self.numbers = numbers
        self.errors: dict[int, str] = {}
        self.warnings: dict[int, str] = {}
        self._columns: dict[str, Any] = {"replicate": []}

    def add(self, number: int, row: dict[str, Any]) -> None:
        """One value is repeated, and a list that is too short is padded."""
        count = max((len(each) or 1 for each in row.values() if type(each) is list), default=1)
        before = len(self._columns["replicate"])
        for name, cells in (row | {"replicate": number}).items():
            column = self._columns.setdefault(name, [])
            column += [None] * (before - len(column))
            column += cells if type(cells) is list else [cells] * count

    def stored(self) -> dict[str, Any]:
        """The numbers go in one array, so that a block takes few files in the cache."""
        count, numbers, texts = len(self._columns["replicate"]), {}, {}
        for name, cells in self._columns.items():
            cells += [None] * (count - len(cells))
            if any(isinstance(cell, str) for cell in cells):
                texts[name] = ["" if cell is None else str(cell) for cell in cells]
            else:
                numbers[name] = np.array(cells, float)
        return {
            "range": [self.numbers.start, self.numbers.stop],
            "names": list(self._columns),
            "numbers": np.array(list(numbers.values())),
            "texts": texts,
            "errors": [[number, text] for number, text in self.errors.items()],
            "warnings": [[number, text] for number, text in self.warnings.items()],
        }

    @classmethod
    def of(cls, *blocks: dict[str, Any], stop: int | None = None) -> "Rows":
        """Stored blocks that follow each other, up to the replicate `stop`."""
        rows = cls(range(blocks[0]["range"][0], stop or blocks[-1]["range"][1]))
        parts = []
        for block in blocks:
            numbers, texts = iter(block["numbers"]), block["texts"]
            part = {k: np.array(texts[k]) if k in texts else next(numbers) for k in block["names"]}
            parts.append({k: x[part["replicate"] < rows.numbers.stop] for k, x in part.items()})
            rows.errors |= {k: text for k, text in block["errors"] if k in rows.numbers}
            rows.warnings |= {k: text for k, text in block["warnings"] if k in rows.numbers}
        parts.append({"replicate": np.array(list(rows.errors), float)})
        for name in dict.fromkeys(name for part in parts for name in part):
            rows._columns[name] = _joined(name, parts)
        return rows

    def table(self) -> Table:
        """With one warning for all the failures, and one for all the warnings."""
        total = len(self.numbers)
        if len(self.errors) == total:
            which = f"all {total:,} replicates" if total > 1 else "the replicate"
            raise WorkflowError(f"{which} failed. {_commonest(self.errors)}")
        for found, what in ((self.errors, "failed, and left NaN"), (self.warnings, "warned")):
            if found:
                message = f"{len(found):,} of {total:,} replicates {what}. {_commonest(found)}"
                warnings.warn(message, stacklevel=2)
        order = np.argsort(self._columns["replicate"], kind="stable")
        columns = {name: column[order] for name, column in self._columns.items()}
        numbers = columns["replicate"] = columns["replicate"].astype(int)
        texts = {
            k: shorten(text.partition("\n")[0], _LONGEST_ERROR) for k, text in self.errors.items()
        }
        return Table(columns | {"error": np.array([texts.get(k, "") for k in numbers.tolist()])})


def _joined(name: str, parts: list[dict[str, Array]]) -> Array:
    is_text = any(name in part and part[name].dtype.kind == "U" for part in parts)
    pieces = []
    for part in parts:
        piece = part.get(name, np.full(part["replicate"].size, np.nan))
        if is_text and piece.dtype.kind != "U":
            piece = np.array(["" if np.isnan(x) else f"{x:g}" for x in piece], str)
        pieces.append(piece)
    return np.concatenate(pieces)


def kind_of(message: str) -> str:
    """Messages that differ only in their numbers have one cause."""
    return re.sub(r"-?\b\d[\d.,]*(e[+-]?\d+)?", "", message)


def _commonest(messages: dict[int, str]) -> str:
    kinds = {number: kind_of(text) for number, text in sorted(messages.items())}
    [(kind, count)] = Counter(kinds.values()).most_common(1)
    first = next(number for number, each in kinds.items() if each == kind)
    return f"The commonest cause ({count:,}, first in replicate {first}): {messages[first]}"
