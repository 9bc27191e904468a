"""The `read_table` step, which hands each format to its reader."""

from pathlib import Path
from typing import Any, Literal

from mixloom import Table
from mixloom.kit import Count, ModelError, declares_fields
from mixloom_plugins.tables.columns import Columns
from mixloom_plugins.tables.records import json_columns, named_columns, npy_columns
from mixloom_plugins.tables.text import read_text
from mixloom_plugins.tables.workbooks import read_workbook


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
            return read_workbook(path, sheet, header, decimal)
        if start == b"\x93NUMPY":
            return named_columns(npy_columns(path), path.name, decimal)
        if path.suffix.lower() == ".json":
            return named_columns(json_columns(path), path.name, decimal)
        return read_text(path, encoding, delimiter, decimal, header, head_only=head_only)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}.") from error
