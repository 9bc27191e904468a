"""One result as files: JSON for the whole, and a file for each table, figure and large array."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mixloom.cache.store import Receipt, Store, as_npy
from mixloom.datatypes import storage
from mixloom.datatypes.figure import Figure
from mixloom.datatypes.markup import Markup
from mixloom.datatypes.table import Table, row_count
from mixloom.files.access import pieces_of
from mixloom.numerics.arrays import blocks
from mixloom.workflow.results.names import Label, extension_of, file_names
from mixloom.workflow.views import as_json, holds_distribution, is_large, parts

Content = Callable[[], Iterable[bytes]]
"""Makes a file's bytes, in pieces."""

_ROWS_AT_ONCE = 10_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


class ResultFiles:
    def __init__(self, task: str, receipt: Receipt, store: Store) -> None:
        self._task, self._receipt, self._store = task, receipt, store
        self._shown = store.get_view(receipt.view)
        found = list(_with_own_files(self._shown))
        names = file_names(task, [((), ".json"), *(label for label, _, _ in found)])
        self._main = names.pop(0)
        self._own = {name: content for name, (_, _, content) in zip(names, found, strict=True)}
        self._in_place_of_text = {
            id(part): name
            for name, (_, part, _) in zip(names, found, strict=True)
            if not isinstance(part, Table | Figure | Markup)
        }

    def as_json(self) -> Any:
        return as_json(self._shown, self._in_place_of_text)

    def contents(self) -> dict[str, Content]:
        if isinstance(self._shown, Figure | Markup):
            return self._own
        if not holds_distribution(self._shown):
            return {self._main: self._plain_json, **self._own}
        beside: dict[str, Content] = {}
        stored = self._inlined(self._store.get_encoded(self._receipt.result), beside)
        return {self._main: lambda: [storage.document(stored).encode()], **self._own, **beside}

    def _plain_json(self) -> list[bytes]:
        return [json.dumps(self.as_json(), allow_nan=False).encode(), b"\n"]

    def _inlined(self, encoded: Any, beside: dict[str, Content]) -> Any:
        """The stored form with its arrays written out, as `save` would; large ones go `beside`."""
        if isinstance(encoded, list):
            return [self._inlined(item, beside) for item in encoded]
        if not isinstance(encoded, dict):
            return encoded
        if encoded.get("type") != "array" or "digest" not in encoded:
            return {key: self._inlined(item, beside) for key, item in encoded.items()}
        if not is_large(array := self._store.get_array(encoded["digest"], mapped=True)):
            return storage.encode(array)
        [name] = file_names(self._task, [((encoded["digest"][:16],), ".npy")])
        beside[name] = partial(as_npy, array, array.dtype)
        return encoded | {"digest": name}


def _with_own_files(shown: Any) -> Iterator[tuple[Label, Any, Content]]:
    for keys, part in parts(shown):
        if isinstance(part, Table):
            yield (keys, ".csv"), part, partial(as_csv, part)
            for name, column in part.items():
                if is_large(column):
                    yield ((*keys, name), ".npy"), column, partial(as_npy, column, column.dtype)
        elif isinstance(part, Figure):
            yield (keys, f".{part.format}"), part, partial(list, [part.data])
        elif isinstance(part, Markup):
            yield (keys, part.extension), part, partial(list, [part.data])
        elif isinstance(part, Path):
            extension = extension_of(part.suffixes)
            stem = part.name[: len(part.name) - len("".join(part.suffixes[-2:]))]
            yield ((*keys, stem), extension), part, partial(pieces_of, part)
        elif is_large(part):
            yield (keys, ".npy"), part, partial(as_npy, part, part.dtype)


def as_csv(table: Table) -> Iterator[bytes]:
    yield _csv_lines([map(_inert, table)])
    for block in blocks(row_count(table), _ROWS_AT_ONCE):
        columns = (column[block] for column in table.values())
        cells = (map(_inert, c.tolist()) if c.dtype.kind == "U" else c.tolist() for c in columns)
        yield _csv_lines(zip(*cells, strict=True))


def _csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    """Before Python 3.13, the writer quotes a carriage return only if its lines end with one."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(rows)
    return "".join(f"{line[:-2]}\n" for line in lines).encode(errors="backslashreplace")


def _inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_risky else cell
