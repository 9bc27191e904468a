"""Rows of cells, gathered into typed columns a block at a time."""

import warnings

import numpy as np

from mixloom import Table
from mixloom.kit import Array, ModelError, shorten
from mixloom_plugins.tables.cells import (
    Unknown,
    decimal_mark,
    is_bracketed,
    is_missing,
    is_number,
    number,
)
from mixloom_plugins.tables.layout import Layout, Row
from mixloom_plugins.tables.totals import ends_in_a_total

_MOST_KEPT_AS_TEXT = 100_000


class Columns:
    def __init__(
        self, layout: Layout, file: str, decimal: str | None, delimiter: str | None
    ) -> None:
        self.layout, self.decimal = layout, decimal
        self._file, self._delimiter, self._rows = file, delimiter, 0
        self._blocks: list[list[Array]] = [[] for _ in layout.names]
        self._bad: list[dict[int, tuple[int, str]]] = [{} for _ in layout.names]
        self._maybe_notes: list[Row] = []
        self._bracketed: tuple[int, str] | None = None
        self._last_line = layout.last_header_line

    def add_arrays(self, arrays: list[Array], last_line: int) -> None:
        self._add_cells(self._maybe_notes)
        self._maybe_notes, self._last_line = [], last_line
        self._append(arrays)

    def add_rows(self, rows: list[Row], *, with_notes: bool = True) -> None:
        """Rows without a number are held back: if no data follow, they are only notes."""
        data: list[Row] = []
        for line, cells in rows:
            apart = line > self._last_line + 1 or bool(self._maybe_notes)
            if with_notes and self._looks_like_a_note(cells, apart=apart):
                self._maybe_notes.append((line, cells))
            else:
                data += [*self._maybe_notes, (line, cells)]
                self._maybe_notes = []
            self._last_line = line
        self._add_cells(data)

    def table(self, drop_missing: list[str] | bool, total_row: bool | None) -> Table:
        if not self._rows:
            raise ModelError(f"{self._file} has a header but no rows.")
        if self._bracketed:
            line, cell = self._bracketed
            message = f"{self._file}:{line}: numbers in brackets, as {cell}, were read as negative."
            warnings.warn(message, stacklevel=1)
        found = {name: i for i, name in enumerate(self.layout.names) if name}
        needed = list(found.values()) if drop_missing is True else []
        if isinstance(drop_missing, list):
            lookup = Table({name: [i] for name, i in found.items()})
            needed = [int(lookup[name][0]) for name in drop_missing]
        whole = [self._taken(i) for i in found.values()]
        dropped = self._incomplete_rows(needed)
        if total_row is None:
            last = self._rows - 1
            total_row = last > 1 and last not in dropped and ends_in_a_total(whole, self._file)
        if total_row:
            dropped.add(self._rows - 1)
        columns, flaws = {}, {}
        for (name, i), column in zip(found.items(), whole, strict=True):
            bad = {row: self._bad[i][row] for row in sorted(self._bad[i].keys() - dropped)}
            if bad:
                flaws[name] = self._flaw(name, bad)
                column = _as_labels(column, bad)
            columns[name] = np.delete(column, sorted(dropped)) if dropped else column
        return Table(columns, flaws)

    def _taken(self, i: int) -> Array:
        """A column in one piece. Its blocks are let go at once, to save memory."""
        column, self._blocks[i] = np.concatenate(self._blocks[i]), []
        return column

    def _incomplete_rows(self, needed: list[int]) -> set[int]:
        lines = {row: line for i in needed for row, (line, _) in self._bad[i].items()}
        if lines:
            listed = ", ".join(map(str, sorted(lines.values())[:40]))
            warnings.warn(
                f"dropped {len(lines)} of {self._rows} rows of {self._file} for missing "
                f"values, at line{'s' * (len(lines) > 1)} {shorten(listed)}.",
                stacklevel=1,
            )
        return set(lines)

    def _flaw(self, name: str, bad: dict[int, tuple[int, str]]) -> str:
        row, (line, cell) = next(iter(bad.items()))
        more = f" (and {len(bad) - 1} more)" * (len(bad) > 1)
        what = f"{shorten(cell, 30)!r} is not a number" if cell else "the value is missing"
        if isinstance(cell, Unknown):
            what = f"the value is missing: {cell}"
        return (
            f"{self._file}:{line}: in row {row + 1} of the column {name!r}, {what}{more}. "
            f"Correct it, or give read_table the option drop_missing: [{name}]."
        )

    def _looks_like_a_note(self, cells: list[str], *, apart: bool) -> bool:
        numeric = self.layout.numeric
        own = [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted and cell]
        if not any(numeric) or (own and all(map(is_missing, own))):
            return False
        if len(cells) < len(numeric) and len(cells) <= 2 and not any(map(is_number, cells)):
            return True
        if any(map(is_number, own)):
            return (
                apart and len(cells) < len(numeric) and not is_number(cells[0]) and " " in cells[0]
            )
        filled = [cell for cell in cells if cell]
        return apart or (len(filled) == 1 and (len(filled[0].split()) > 2 or ":" in filled[0]))

    def _add_cells(self, rows: list[Row]) -> None:
        if not rows:
            return
        names, numeric = self.layout[:2]
        for line, cells in rows:
            if any(cells[len(names) :]):
                raise ModelError(
                    f"{self._file}:{line}: {len(cells)} cells under {len(names)} headings. "
                    "Quote any cell that holds the delimiter, or give the option `delimiter`."
                )
            if len(cells) < len(names) and any(names[len(cells) :]) and self._delimiter is None:
                raise ModelError(
                    f"{self._file}:{line}: {len(cells)} cells under {len(names)} headings. "
                    "Write NA for a missing value."
                )
            cells += [""] * (len(names) - len(cells))
        values = (
            (line, cell)
            for line, cells in rows
            for cell, wanted in zip(cells, numeric, strict=False)
            if wanted
        )
        self.decimal = self.decimal or decimal_mark(values, self._delimiter, self._file)
        arrays = []
        for i, wanted in enumerate(numeric):
            texts = [cells[i] for _, cells in rows]
            arrays.append(self._numbers(i, texts, rows) if wanted else _as_text(texts))
        self._append(arrays)

    def _numbers(self, column: int, texts: list[str], rows: list[Row]) -> Array:
        values = np.array([number(text, self.decimal or ".") for text in texts], float)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            self._bad[column][self._rows + row] = rows[row][0], texts[row]
        brackets = (row for row, text in enumerate(texts) if is_bracketed(text) and values[row] < 0)
        if (first := next(brackets, None)) is not None:
            self._bracketed = self._bracketed or (rows[first][0], texts[first])
        return values

    def _append(self, arrays: list[Array]) -> None:
        for blocks, array in zip(self._blocks, arrays, strict=True):
            blocks.append(array)
        self._rows += len(arrays[0])


def _as_text(cells: list[str]) -> Array:
    return np.array(["" if isinstance(cell, Unknown) else str(cell) for cell in cells])


def _as_labels(column: Array, bad: dict[int, tuple[int, str]]) -> Array:
    """With text among its numbers, a column may be one of labels."""
    if column.size > _MOST_KEPT_AS_TEXT or all(is_missing(cell) for _, cell in bad.values()):
        return column
    cells = enumerate(column.tolist())
    return np.array([bad[row][1] if row in bad else f"{value:.15g}" for row, value in cells])
