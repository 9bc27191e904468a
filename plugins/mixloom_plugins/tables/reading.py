"""The step `read_table`, which hands each format to its reader; and the step `load`."""

import re
from pathlib import Path
from typing import Any, Literal

import mixloom
from mixloom import Table
from mixloom.kit import Count, ModelError, declares_fields
from mixloom_plugins.tables import formats
from mixloom_plugins.tables.columns import Columns, Options
from mixloom_plugins.tables.compression import inner_suffix, unpacked
from mixloom_plugins.tables.parquet import read_parquet
from mixloom_plugins.tables.records import json_columns, named_columns, npy_columns
from mixloom_plugins.tables.text import read_text
from mixloom_plugins.tables.workbooks import read_workbook

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"[^"]*"\s*:|\[[^\]\n]*,[^\]\n]*\]\s*(,\s*)?\[)'
)


def _column_names(
    path: Path | str, drop_missing: Any = False, total_row: Any = None, **options: Any
) -> list[str]:
    columns = _read(Path(path), Options(**options), head_only=True)
    return [name for name in columns.layout.names if name]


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
    text: list[str] | str | None = None,
) -> Table:
    r"""Read a table from CSV, TSV, plain columns, a workbook, JSON, JSON Lines, Parquet or .npy.

    The file may be compressed by gzip, bzip2 or xz. Titles above the table and notes below it are
    skipped. The options are needed only where the file is ambiguous, and then an error says which
    to give.

    Args:
        path: The file; in a workflow, relative to the workflow file.
        drop_missing: Columns in which a missing or non-numeric value drops its row; true for all.
        header: The line of the column names, counted from 1; or 0 if there are none.
        delimiter: One character, `tab` or `space`.
        decimal: The decimal mark.
        encoding: Such as cp1250, for text that is not Unicode.
        sheet: The name of a workbook's sheet.
        total_row: True leaves out the last row, and false keeps every row. By default totals are
            found, and left out with a warning.
        text: Columns that stay text, such as postcodes or labels like 2.10.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("effects.csv").write_text("Study;Effect\nA;0,5\nB;-0,25\n")
        >>> ml.read_table("effects.csv").effect.tolist()
        [0.5, -0.25]
    """
    columns = _read(Path(path), Options(header, delimiter, decimal, encoding, sheet, text))
    needed = [drop_missing] if isinstance(drop_missing, str) else drop_missing
    return columns.table(needed, total_row)


def _read(path: Path, options: Options, *, head_only: bool = False) -> Columns:
    try:
        with unpacked(path) as plain:
            with plain.open("rb") as file:
                start = file.read(formats.START)
            formats.refuse_other_formats(plain, start)
            if formats.is_workbook(plain, start) or inner_suffix(path) == ".xlsx":
                return read_workbook(plain, options)
            if formats.is_parquet(start):
                return read_parquet(plain, options)
            if start.startswith(b"\x93NUMPY"):
                return named_columns(npy_columns(plain), path.name, options)
            if options.encoding is None and (options.delimiter or "").isprintable():
                formats.refuse_binary_data(plain, start)
            if inner_suffix(path) in _JSON_SUFFIXES or _JSON_START.match(start[:200]):
                return named_columns(json_columns(plain), path.name, options)
            return read_text(plain, options, head_only=head_only)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}.") from error


def load(path: Path) -> Any:
    """A result that another workflow wrote, or a value saved by `mixloom.save`.

    Args:
        path: Its .json or .npy file.

    Example:
        >>> ml.save([1, 2], "pair.json")
        >>> ml.load("pair.json")
        [1, 2]
    """
    return mixloom.load(path)
