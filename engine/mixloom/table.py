"""Named columns of equal length."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mixloom.errors import ModelError, suggest
from mixloom.numerics.arrays import Array
from mixloom.storage import storable


class MissingColumnError(ModelError, KeyError, AttributeError):
    def __str__(self) -> str:
        return str(self.args[0])


@storable("table")
class Table(Mapping[str, Array]):
    """A mapping from column names to arrays. `table.se` is short for `table["se"]`."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns = {name: np.asarray(column) for name, column in columns.items()}
        shapes = {column.shape for column in self._columns.values()}
        if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
            raise ModelError("a table's columns must be lists of one length.")

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise MissingColumnError(f"no column {name!r}.{suggest(str(name), self._columns)}")
        return self._columns[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table)
            and list(self) == list(other)
            and all(
                np.array_equal(column, other[name], equal_nan=column.dtype.kind == "f")
                for name, column in self.items()
            )
        )

    def __repr__(self) -> str:
        lines = [list(self), *preview(self, 20)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def _state(self) -> dict[str, Any]:
        return {"columns": self._columns}


def row_count(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def preview(table: Table, most: int) -> list[list[str]]:
    """The first rows as text, and a row of dots if there are more."""
    columns = [[cell_text(cell) for cell in column[:most].tolist()] for column in table.values()]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return rows if row_count(table) <= most else [*rows, ["..."] * len(table)]


def cell_text(cell: object) -> str:
    return f"{cell:.6g}" if isinstance(cell, float | complex) else str(cell)
