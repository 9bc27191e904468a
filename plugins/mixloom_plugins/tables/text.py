"""Delimited text: its dialect, and its rows in blocks."""

import csv
import itertools
import re
import warnings
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from mixloom.kit import Array, ModelError, encoding_of
from mixloom_plugins.tables.cells import is_missing, is_number
from mixloom_plugins.tables.columns import Columns
from mixloom_plugins.tables.layout import Row, find_layout, usual_width

_HEAD, _BLOCK = 500, 20_000
_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any run of white space


def read_text(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: int | None,
    *,
    head_only: bool,
) -> Columns:
    encoding = encoding or encoding_of(path)
    try:
        with path.open(encoding=encoding) as file:
            head = _whole_records(file, _HEAD)
            if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0].lstrip("\ufeff"))):
                delimiter, head[0] = delimiter or declared[1], "\n"
            head[:1] = [line.lstrip("\ufeff") for line in head[:1]]
            named = {"tab": "\t", "\\t": "\t", "space": None, " ": None}
            delimiter = (
                named.get(delimiter, delimiter) if delimiter else _best_delimiter(head, path.name)
            )
            if delimiter and len(delimiter) > 1:
                raise ModelError(
                    f"the delimiter must be one character, tab or space, not {delimiter!r}."
                )
            rows = _rows(head, 0, delimiter, path.name)
            columns = Columns(find_layout(rows, path.name, header), path.name, decimal, delimiter)
            columns.add_rows([row for row in rows if row[0] > columns.layout.last_header_line])
            done = len(head)
            while not head_only and (lines := _whole_records(file, _BLOCK)):
                _add_block(columns, lines, done, delimiter, path.name)
                done += len(lines)
    except (UnicodeError, LookupError) as error:
        raise ModelError(
            f"{path.name} is not {encoding} text ({error}). Give the option `encoding`."
        ) from None
    return columns


def _whole_records(file: TextIO, count: int) -> list[str]:
    """So many lines, and any more that a quoted cell runs on to."""
    lines = list(itertools.islice(file, count))
    quotes = "".join(lines).count('"')
    while quotes % 2 and len(lines) < 2 * count and (line := file.readline()):
        lines.append(line)
        quotes += line.count('"')
    return lines


def _rows(lines: list[str], before: int, delimiter: str | None, file: str) -> list[Row]:
    if delimiter is None:
        lines = [re.sub(r"[ \t]+", " ", line).strip(" \n") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True)
    try:
        rows = [
            (before + reader.line_num, [cell.replace("\xa0", " ").strip() for cell in cells])
            for cells in reader
        ]
    except csv.Error as error:
        raise ModelError(f"{file}:{before + reader.line_num}: {error}.") from None
    return [(line, cells) for line, cells in rows if any(cells) and not _is_comment(cells)]


def _is_comment(cells: list[str]) -> bool:
    return (
        (cells[0].startswith("# ") and not any(map(is_number, cells[1:])) and len(cells) < 3)
        or (cells[0] == "#" and len(cells) == 1)
        or cells == ["\x1a"]
    )


def _best_delimiter(lines: list[str], file: str) -> str | None:
    """The one under which most rows agree in width with a header, and most of the text is numbers.

    csv.Sniffer is no help here: titles, notes and decimal commas all mislead it.
    """

    def merit(delimiter: str | None) -> tuple[float, ...]:
        try:
            rows = _rows(lines[:100], 0, delimiter, file)
        except ModelError:
            rows = []
        if not rows:
            return (-1.0,) * 6
        width = usual_width(rows)
        body = [cells for _, cells in rows if len(cells) == width]
        values = [cell for cells in body for cell in cells if is_number(cell) or is_missing(cell)]
        # A decimal comma splits the values but not their heading.
        headed = any(
            len(cells) >= max(width - 1, min(width, 2)) and not any(map(is_number, cells))
            for _, cells in rows
        )
        parsed = sum(any(map(is_number, cells)) for cells in body)
        return bool(values), parsed, headed, len(body), width > 1, delimiter is not None

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    tie = merits[best][:3] == merits["|"][:3] and merits[best][0] > 0 and merits[best][4]
    # `y,se` is two names, but `weight, kg` may be one.
    if best == "," and tie and not re.search(r'\w"?,"?[^\W\d]', "\n".join(lines[:100])):
        raise ModelError(
            f"{file}: its commas could separate columns or be decimal marks. "
            "Give the option `delimiter`: a comma for columns, or a semicolon for decimals."
        )
    return best


def _add_block(
    columns: Columns, lines: list[str], before: int, delimiter: str | None, file: str
) -> None:
    """numpy's parser for all that is plain; the rest is halved until the odd rows stand alone."""
    if (arrays := _plain(columns, lines, delimiter)) is not None:
        columns.add_arrays(arrays, before + len(lines))
        return
    half = len(lines) // 2
    if half < 100 or "".join(lines[:half]).count('"') % 2:
        columns.add_rows(_rows(lines, before, delimiter, file))
    else:
        _add_block(columns, lines[:half], before, delimiter, file)
        _add_block(columns, lines[half:], before + half, delimiter, file)


def _plain(columns: Columns, lines: list[str], delimiter: str | None) -> list[Array] | None:
    numeric, numbers = columns.layout.numeric, lines
    if columns.decimal != ".":
        text = "".join(lines)
        if columns.decimal == "," and delimiter != ",":  # so that a grouping point fails to parse
            numbers = text.translate(str.maketrans(",.", ".x")).split("\n")
        elif "." in text:
            return None
    kinds = np.dtype([(str(i), float if wanted else object) for i, wanted in enumerate(numeric)])
    options: dict[str, Any] = {
        "delimiter": delimiter,
        "quotechar": '"',
        "comments": None,
        "ndmin": 1,
    }
    try:
        with warnings.catch_warnings(action="error"):
            table = labels = np.loadtxt(numbers, kinds, **options)
            if numbers is not lines and not all(numeric):
                labels = np.loadtxt(
                    lines, [(str(i), object) for i in range(len(numeric))], **options
                )
    except (ValueError, UserWarning):
        return None
    arrays = [
        table[str(i)].copy() if wanted else np.strings.strip(labels[str(i)].astype(str))
        for i, wanted in enumerate(numeric)
    ]
    has_gap = any(np.isnan(array).any() for array in itertools.compress(arrays, numeric))
    return arrays if any(numeric) and not has_gap else None
