"""Cells, gathered into typed columns a block at a time.

No row or cell is dropped or retyped without a word: whatever is not plainly data, a title or a note
gets a warning that names its line.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mixloom import Table
from mixloom.kit import Array, ModelError, shorten
from mixloom_plugins.tables import notes
from mixloom_plugins.tables.cells import (
    TRUTHS,
    Unknown,
    decimal_mark,
    is_bracketed,
    is_missing,
    is_number,
    number,
    numbers,
    warn_at,
)
from mixloom_plugins.tables.layout import Layout, Row
from mixloom_plugins.tables.plain_rows import Column, IrregularError, PlainRows
from mixloom_plugins.tables.spellings import Spellings
from mixloom_plugins.tables.totals import total_rows

_MOST_KEPT_AS_TEXT = 100_000
_NO_NUMBER = ("NA", "NaN", "nan")  # as programs write it
_ENOUGH_TO_RULE_OUT = 20  # cells, which spare a long column of labels from being sorted


class Options(NamedTuple):
    """Those of `read_table` that say how the file is read."""

    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    text: list[str] | str | None = None

    @property
    def text_columns(self) -> list[str]:
        return [self.text] if isinstance(self.text, str) else self.text or []


class _Numbers:
    """A column of numbers. A short one keeps its text, in case it holds labels after all."""

    def __init__(self, file: str, name: str) -> None:
        self.spellings = Spellings(file, name)
        self.blocks_of_text: list[Callable[[], list[str]]] = []
        self.unread: dict[int, str] = {}
        """By their rows, the cells that are no number and not empty."""

    def read(self, cells: Sequence[str], decimal: str, first_row: int) -> Array:
        values = numbers(cells, decimal)
        rows = np.flatnonzero(np.isnan(values)).tolist()
        self.unread |= {first_row + row: cells[row] for row in rows if cells[row]}
        self._keep(partial("\0".join(cells).split, "\0"), first_row + len(cells))
        self.spellings.add(cells, decimal)
        return values

    def read_plain(
        self, column: Column, values: Array, odd: dict[int, str], decimal: str, first_row: int
    ) -> None:
        """Complete the `values` with the `odd` cells, which are given by their rows."""
        read = {cell: number(cell, decimal) for cell in set(odd.values())}
        values[list(odd)] = np.array([read[cell] for cell in odd.values()], float)
        self.unread |= {first_row + row: cell for row, cell in odd.items() if read[cell] is None}
        self._keep(column.compact().cells, first_row + values.size)
        self.spellings.add_plain(column, values, odd, decimal)

    def _keep(self, cells: Callable[[], list[str]], rows_so_far: int) -> None:
        is_short = rows_so_far <= _MOST_KEPT_AS_TEXT
        self.blocks_of_text = [*self.blocks_of_text, cells] if is_short else []


class Columns:
    def __init__(
        self, layout: Layout, file: str, options: Options, delimiter: str | None = "\t"
    ) -> None:
        """A file whose cells need no splitting counts as one with tabs."""
        self.layout, self._options = layout.with_text(options.text_columns), options
        self._file, self._delimiter, self._decimal = file, delimiter, options.decimal
        self._blocks: list[list[Array]] = [[] for _ in layout.names]
        self._numbers = {
            i: _Numbers(file, name) for i, name in enumerate(layout.names) if self.layout.numeric[i]
        }
        self._lines: list[Array] = []
        self._maybe_notes: list[Row] = []
        self._bracketed: tuple[int, str] | None = None
        self._rows, self._last_line = 0, layout.last_header_line

    def add_rows(self, rows: list[Row]) -> None:
        """Rows like notes are held back: if no data follow, that is what they are."""
        numeric, sure = self.layout.numeric, len(rows)
        while sure and not notes.is_surely_data(rows[sure - 1][1], numeric):
            sure -= 1
        data = self._released() + rows[:sure] if sure else []
        last = rows[sure - 1][0] if sure else self._last_line
        for line, cells in rows[sure:]:
            apart = line > last + 1 or bool(self._maybe_notes)
            self._maybe_notes.append((line, cells))
            if not notes.looks_like_a_note(cells, numeric, apart=apart):
                data, last = data + self._released(), line
        self._add_data(data)

    def add_columns(self, lines: Array, columns: Sequence[Sequence[str] | Array]) -> None:
        """Rows that are surely data, with a cell for each heading. An array holds numbers."""
        self._add_data(self._released())
        self._decimal = self._decimal or self._mark_in(lines, columns)
        arrays = []
        for i, cells in enumerate(columns):
            if isinstance(cells, np.ndarray):
                arrays.append(cells)
                continue
            if i not in self._numbers:
                arrays.append(_as_text(cells))
                continue
            arrays.append(values := self._numbers[i].read(cells, self._decimal or ".", self._rows))
            if self._bracketed is None and any(map("".join(cells).__contains__, "(\uff08")):
                rows = (k for k in np.flatnonzero(values < 0).tolist() if is_bracketed(cells[k]))
                self._bracketed = next(((lines[k], cells[k]) for k in rows), None)
        self._append(arrays, lines)

    def add_plain(self, lines: Array, rows: PlainRows) -> None:
        """As `add_columns`, unless the rows call for a judgement: then nothing is added."""
        if self._maybe_notes or not notes.is_surely_data(rows.row(-1), self.layout.numeric):
            raise IrregularError
        values = rows.numbers(self.layout.numeric, self._decimal)
        columns = [rows.column(i) for i in range(len(self.layout.names))]
        arrays = [
            values[:, i].copy() if i in self._numbers else column.as_text()
            for i, column in enumerate(columns)
        ]
        odd = {i: columns[i].filled_cells(np.isnan(arrays[i])) for i in self._numbers}
        for cell in filter(is_number, {x for cells in odd.values() for x in cells.values()}):
            may_settle_the_mark = self._decimal is None and not _has_no_mark(cell)
            if may_settle_the_mark or (self._bracketed is None and is_bracketed(cell)):
                raise IrregularError
        for i, own in self._numbers.items():
            own.read_plain(columns[i], arrays[i], odd[i], self._decimal or ".", self._rows)
        self._append(arrays, lines)

    def table(self, drop_missing: list[str] | bool, total_row: bool | None) -> Table:
        if not self._rows:
            raise ModelError(f"{self._file} has a header but no rows.")
        lines = np.concatenate(self._lines)
        self._warn_of_readings()
        whole = {i: self._taken(i) for i, name in enumerate(self.layout.names) if name}
        as_text = self.layout.positions_of(self._options.text_columns)
        words = {i: _as_truths(whole[i]) for i in whole if i not in (*self._numbers, *as_text)}
        truths = {i: column for i, column in words.items() if column is not None}
        numeric = {i: whole[i] for i in whole if i in self._numbers} | truths
        if drop_missing is True:  # a column without any value would leave no row
            needed = [i for i in numeric if i not in truths or not np.isnan(truths[i]).all()]
        else:
            needed = self.layout.positions_of(drop_missing or [])
        is_kept = self._complete_rows([numeric[i] for i in needed if i in numeric], lines)
        if total_row is None:
            kept = [column if is_kept.all() else column[is_kept] for column in whole.values()]
            is_kept[np.flatnonzero(is_kept)[total_rows(kept, lines[is_kept], self._file)]] = False
        is_kept[-1] &= not total_row
        columns, flaws = {}, {}
        for i, column in whole.items():
            name = self.layout.names[i]
            if i in numeric and (bad := np.flatnonzero(np.isnan(numeric[i]) & is_kept)).size:
                flaws[name] = self._flaw(i, bad, lines)
            if i in truths:
                column = truths[i] if bad.size else truths[i] == 1
            elif i in numeric:
                column = self._as_numbers_or_labels(self._numbers[i], column, bad, lines)
            columns[name] = column if is_kept.all() else column[is_kept]
        return Table(columns, flaws)

    def _released(self) -> list[Row]:
        held, self._maybe_notes = self._maybe_notes, []
        return held

    def _add_data(self, rows: list[Row]) -> None:
        if not rows:
            return
        names = self.layout.names
        for line, cells in rows:
            if len(cells) == len(names):
                continue
            counted = f"{self._file}:{line}: {len(cells)} cells under {len(names)} headings."
            if any(cells[len(names) :]):
                advice = "Quote any cell that holds the delimiter, or give the option `delimiter`."
                raise ModelError(f"{counted} {advice}")
            if any(names[len(cells) :]) and self._delimiter is None:
                raise ModelError(f"{counted} Write NA for a missing value.")
            cells[:] = cells[: len(names)] + [""] * (len(names) - len(cells))
        lines, cells_by_row = zip(*rows, strict=True)
        held = self._released()
        self.add_columns(np.array(lines), list(zip(*cells_by_row, strict=True)))
        self._maybe_notes = held

    def _mark_in(self, lines: Array, columns: Sequence[Sequence[str] | Array]) -> str | None:
        texts = (columns[i] for i in self._numbers if not isinstance(columns[i], np.ndarray))
        marked = (cells for cells in texts if not _has_no_mark("".join(cells)))
        cells = (pair for column in marked for pair in zip(lines.tolist(), column, strict=True))
        return decimal_mark(cells, self._delimiter, self._file)

    def _append(self, arrays: list[Array], lines: Array) -> None:
        for blocks, array in zip(self._blocks, arrays, strict=True):
            blocks.append(array)
        self._lines.append(lines.astype(np.int32))
        self._rows, self._last_line = self._rows + lines.size, int(lines[-1]) if lines.size else 0

    def _warn_of_readings(self) -> None:
        if self._bracketed:
            line, cell = self._bracketed
            warn_at(self._file, line, f"numbers in brackets, as {cell}, were read as negative.")
        if row := notes.doubtful(self._maybe_notes, len(self.layout.names), self._last_line):
            advice = "If it is a row, write NA for its values; if not, start it with #."
            warn_at(self._file, row[0], f"this was taken for a note, and left out. {advice}")

    def _taken(self, i: int) -> Array:
        """A column in one piece. Its blocks are let go at once, to save memory."""
        column, self._blocks[i] = np.concatenate(self._blocks[i]), []
        return column

    def _complete_rows(self, needed: list[Array], lines: Array) -> Array:
        is_complete = np.ones(self._rows, bool)
        for column in needed:
            is_complete &= ~np.isnan(column)
        if (dropped := lines[~is_complete]).size:
            listed = ", ".join(map(str, dropped[:40].tolist()))
            warnings.warn(
                f"dropped {dropped.size} of {self._rows} rows of {self._file} for missing "
                f"values, at line{'s' * (dropped.size > 1)} {shorten(listed)}.",
                stacklevel=1,
            )
        return is_complete

    def _flaw(self, i: int, bad: Array, lines: Array) -> str:
        row, name = int(bad[0]), self.layout.names[i]
        cell = self._numbers[i].unread.get(row, "") if i in self._numbers else ""
        more = f" (and {bad.size - 1} more)" * (bad.size > 1)
        what = f"{shorten(cell, 30)!r} is not a number" if cell else "the value is missing"
        if isinstance(cell, Unknown):
            what = f"the value is missing: {cell}"
        return (
            f"{self._file}:{lines[row]}: in row {row + 1} of the column {name!r}, {what}{more}. "
            f"Correct it, or give read_table the option drop_missing: [{name}]."
        )

    def _as_numbers_or_labels(
        self, own: _Numbers, column: Array, bad: Array, lines: Array
    ) -> Array:
        """With text among its numbers, a column may be one of labels."""
        unread = {own.unread.get(row, "") for row in bad.tolist()}
        if own.blocks_of_text and not all(map(is_missing, unread)):
            return np.array([cell for block in own.blocks_of_text for cell in block()])
        own.spellings.warn_of_labels(column, lines)
        if self._options.decimal is None:
            own.spellings.warn_of_a_stray_mark(column, lines)
        return column


def without_layout(
    names: list[str],
    cells: Sequence[Sequence[str] | Array],
    numeric: list[bool],
    file: str,
    options: Options,
) -> Columns:
    """For a format in which every row is data, and the columns have their names."""
    columns = Columns(Layout(names, numeric, 0), file, options)
    if count := len(cells[0]):
        columns.add_columns(np.arange(1, count + 1), cells)
    return columns


def _as_truths(texts: Array) -> Array | None:
    """1, 0 and NaN, if it has nothing but true, false and gaps. As in R, NA alone will do."""
    for cells in (texts[:_ENOUGH_TO_RULE_OUT], texts):
        distinct, places = np.unique(cells, return_inverse=True)
        words = distinct.tolist()
        if not all(word.lower() in TRUTHS or is_missing(word) for word in words):
            return None
    values = np.array([TRUTHS.get(word.lower(), np.nan) for word in words])
    is_all_gaps = any(words) and set(words) <= {"", *_NO_NUMBER}
    return values[places] if is_all_gaps or not np.isnan(values).all() else None


def _has_no_mark(text: str) -> bool:
    return text.isascii() and "." not in text and "," not in text


def _as_text(cells: Sequence[str]) -> Array:
    if set(map(type, cells)) == {str}:
        return np.array(cells)
    return np.array(["" if isinstance(cell, Unknown) else str(cell) for cell in cells])
