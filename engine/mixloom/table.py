"""Named columns of equal length."""

import html
import importlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from mixloom.errors import ModelError, suggest
from mixloom.numerics.arrays import Array, FlawedColumn
from mixloom.storage import storable


class MissingColumnError(ModelError, KeyError, AttributeError):
    def __str__(self) -> str:
        return str(self.args[0])


@storable("table")
class Table(Mapping[str, Array]):
    """A mapping from column names to arrays. `table.se` is short for `table["se"]`.

    Letter case and spaces in a name matter only if they tell two columns apart.
    """

    def __init__(self, columns: Mapping[str, Any], flaws: Mapping[str, str] | None = None) -> None:
        """`flaws` says, for a column, why it cannot be used as numbers."""
        self._columns = {str(name): _plain(column) for name, column in columns.items()}
        flawed = {str(k): v.flaw for k, v in columns.items() if isinstance(v, FlawedColumn)}
        self._flaws = {name: flaw for name, flaw in flawed.items() if flaw} | dict(flaws or {})
        self._flawed: dict[str, FlawedColumn] = {}
        shapes = {column.shape for column in self._columns.values()}
        if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
            raise ModelError("a table's columns must be lists of one length.")

    def __getitem__(self, name: str) -> Array:
        if (found := matching_name(name, self._columns)) is None:
            raise MissingColumnError(f"no column {name!r}.{suggest(str(name), self._columns)}")
        if found not in self._flaws:
            return self._columns[found]
        if found not in self._flawed:
            self._flawed[found] = self._columns[found].view(FlawedColumn)
            self._flawed[found].flaw = self._flaws[found]
        return self._flawed[found]

    def to_pandas(self) -> Any:
        return importlib.import_module("pandas").DataFrame(self._columns)

    def to_polars(self) -> Any:
        return importlib.import_module("polars").DataFrame(self._columns)

    def _repr_html_(self) -> str:
        rows = [("th", list(self)), *(("td", row) for row in preview(self, 30))]
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for tag, row in rows
        )
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Table) and list(self) == list(other)):
            return False
        return all(
            np.array_equal(column, other[name], equal_nan=column.dtype.kind == "f")
            for name, column in self.items()
        )

    def __repr__(self) -> str:
        lines = [list(self), *preview(self, 20)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def _state(self) -> dict[str, Any]:
        return {"columns": self._columns, **({"flaws": self._flaws} if self._flaws else {})}


def _plain(column: Any) -> Array:
    array = np.asarray(column)
    return np.array(array.tolist()) if array.dtype.kind in "OT" else array


def matching_name(name: str, known: Collection[str]) -> str | None:
    """The name itself, or the only one that differs from it just in case and in spaces."""
    if name in known:
        return name
    found = [each for each in known if _folded(each) == _folded(str(name))]
    return found[0] if len(found) == 1 else None


def _folded(name: str) -> list[str]:
    return name.casefold().replace("_", " ").split()


def row_count(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def preview(table: Table, most: int) -> list[list[str]]:
    """The first rows as text, and a row of dots if there are more."""
    columns = [[cell_text(cell) for cell in column[:most].tolist()] for column in table.values()]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return rows if row_count(table) <= most else [*rows, ["..."] * len(table)]


def cell_text(cell: object) -> str:
    return f"{cell:.6g}" if isinstance(cell, float | complex) else str(cell)
