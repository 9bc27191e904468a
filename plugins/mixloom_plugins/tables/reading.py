"""The `read_table` step, and the formats other than delimited text."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np

import mixloom
from mixloom import Table
from mixloom.kit import Count, ModelError, declares_fields, decode, suggest
from mixloom_plugins.tables.columns import Columns
from mixloom_plugins.tables.layout import Layout, find_layout, is_numeric
from mixloom_plugins.tables.text import read_text


def _column_names(
    path: Path, drop_missing: Any = False, total_row: Any = None, **options: Any
) -> list[str]:
    return [name for name in _read(path, head_only=True, **options).layout.names if name]


@declares_fields(_column_names)
def read_table(
    path: Path | str,
    *,
    drop_missing: list[str] | str | bool = False,
    header: Count | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    total_row: bool | None = None,
) -> Table:
    """Read a table from CSV, TSV, plain columns, a workbook, JSON or .npy.

    Titles above the table and notes below it are skipped. The options are needed only where the
    file is ambiguous, and then an error says which to give.

    Args:
        path: The file; in a workflow, relative to the workflow file.
        drop_missing: Columns in which a missing or non-numeric value drops its row; true for all.
        header: The line of the column names, counted from 1; or 0 if there are none.
        delimiter: One character, `tab` or `space`.
        decimal: The decimal mark.
        encoding: Such as cp1250, for text that is not Unicode.
        sheet: The name of a workbook's sheet.
        total_row: Whether the last row is a total, to leave out. By default judged, with a warning.
    """
    columns = _read(
        Path(path),
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    needed = [drop_missing] if isinstance(drop_missing, str) else drop_missing
    return columns.table(needed, total_row)


def _read(
    path: Path,
    *,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    head_only: bool = False,
) -> Columns:
    try:
        with path.open("rb") as file:
            start = file.read(6)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or path.suffix.lower() == ".xlsx":
            return _workbook(path, sheet, header, decimal)
        if start == b"\x93NUMPY":
            return _named(_npy(path), path.name)
        if path.suffix.lower() == ".json":
            return _named(_json(path), path.name)
        return read_text(path, encoding, delimiter, decimal, header, head_only=head_only)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}.") from error


def _workbook(path: Path, sheet: str | None, header: int | None, decimal: str | None) -> Columns:
    import python_calamine as calamine

    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        filled = [name for name in book.sheet_names if sheet or book.get_sheet_by_name(name).height]
        if sheet is None and len(filled) > 1:
            raise ModelError(
                f"{path.name} has the sheets {', '.join(filled)}. Give the option `sheet`."
            )
        if sheet is not None and sheet not in filled:
            raise ModelError(f"{path.name} has no sheet {sheet!r}.{suggest(sheet, filled)}")
        grid = []
        if filled:
            grid = book.get_sheet_by_name(sheet or filled[0]).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise ModelError(f"{path.name} is not a workbook that can be read: {error}.") from None
    rows = [
        (line, [_cell(value, decimal) for value in row]) for line, row in enumerate(grid, start=1)
    ]
    rows = [row for row in rows if any(row[1])]
    columns = Columns(find_layout(rows[:500], path.name, header), path.name, decimal, "\t")
    columns.add_rows([row for row in rows if row[0] > columns.layout.last_header_line])
    return columns


def _cell(value: Any, decimal: str | None = None) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    return "" if value is None else str(value).strip()


def _npy(path: Path) -> dict[str, Any]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ModelError(f"{path.name} cannot be read: {error}") from None
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim not in (1, 2):
        raise ModelError(f"{path.name} has {array.ndim} dimensions, and a table has 1 or 2.")
    return _numbered(array.reshape(len(array), -1).T)


def _json(path: Path) -> dict[str, Any]:
    """An object of columns, a list of records, a list of rows or values, or a saved table."""
    try:
        data = json.loads(decode(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path.name}:{getattr(error, 'lineno', 1)}: not valid JSON: "
            f"{getattr(error, 'msg', error)}."
        ) from None
    ours = isinstance(data, dict) and data.get("format") == "mixloom"
    if ours and isinstance(saved := mixloom.load(path), Table):
        return dict(saved)
    if isinstance(data, dict) and all(isinstance(each, list | dict) for each in data.values()):
        # pandas writes each column as an object, keyed by row.
        return {
            name: list(each.values()) if isinstance(each, dict) else each
            for name, each in data.items()
        }
    if not isinstance(data, list):
        raise ModelError(f"{path.name} must hold an object of columns, or a list of rows.")
    if all(isinstance(row, dict) for row in data):
        return {
            name: [row.get(name) for row in data]
            for name in dict.fromkeys(k for row in data for k in row)
        }
    if all(isinstance(row, list) and len(row) == len(data[0]) for row in data):
        return _numbered(map(list, zip(*data, strict=True)))
    return _numbered([data])


def _numbered(columns: Iterable[Any]) -> dict[str, Any]:
    return {f"column{i}": column for i, column in enumerate(columns, start=1)}


def _named(data: dict[str, Any], file: str) -> Columns:
    """Columns that need no layout. Any that is not plainly numbers goes the way of text."""
    if len({len(column) for column in data.values()}) != 1:
        raise ModelError(f"{file} must have columns, all of one length.")
    names = [name.strip() for name in data]
    arrays = [each for each in data.values() if isinstance(each, np.ndarray) and each.ndim == 1]
    plain = [each.dtype.kind in "biuf" and not np.isnan(each).any() for each in arrays]
    if sum(plain) == len(data):
        columns = Columns(Layout(names, [True] * len(names), 0), file, ".", "\t")
        columns.add_arrays([array.astype(float) for array in arrays], 0)
        return columns
    values = zip(
        *(each.tolist() if isinstance(each, np.ndarray) else each for each in data.values()),
        strict=True,
    )
    rows = [(line, [_cell(value) for value in row]) for line, row in enumerate(values, start=1)]
    numeric = [is_numeric([cells[i] for _, cells in rows[:500]]) for i in range(len(names))]
    columns = Columns(Layout(names, numeric, 0), file, ".", "\t")
    columns.add_rows(rows, with_notes=False)
    return columns
