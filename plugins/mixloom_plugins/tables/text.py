"""Delimited text: its dialect, and its rows in blocks. One parser reads the whole file."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mixloom.kit import ModelError, encoding_of
from mixloom_plugins.tables.cells import is_missing, is_number, stands_for_a_value
from mixloom_plugins.tables.columns import Columns, Options
from mixloom_plugins.tables.layout import Row, find_layout, usual_width
from mixloom_plugins.tables.notes import is_surely_data

if TYPE_CHECKING:
    import _csv

_HEAD = 500
_BLOCK = 600  # rows; many more lists at once would keep waking the garbage collector
_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any run of white space
_NAMED = {"tab": "\t", "\\t": "\t", "space": None, " ": None}
_END = "\ue000"  # a line past the last, which a quote that is never closed swallows
_HAS_SPACE = re.compile(r"\s")


def read_text(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    options: Options,
    *,
    head_only: bool,
) -> Columns:
    encoding, name = encoding or encoding_of(path), path.name
    try:
        with path.open(encoding=encoding) as file:
            head, delimiter = _with_dialect(list(itertools.islice(file, _HEAD)), delimiter, name)
            blocks = _blocks(itertools.chain(head, file), delimiter)
            lines, _ = next(blocks, ([], None))
            rows = _rows(lines, 0, delimiter, name)
            columns = Columns(find_layout(rows, name, header), name, options, delimiter)
            columns.add_rows([row for row in rows if row[0] > columns.layout.last_header_line])
            done = len(lines)
            for lines, records in () if head_only else blocks:
                if plain := _as_columns(records, len(lines), columns.layout.numeric):
                    columns.add_columns(np.arange(done, done + len(lines)) + 1, plain)
                else:
                    columns.add_rows(_rows(lines, done, delimiter, name))
                done += len(lines)
    except (UnicodeError, LookupError) as error:
        raise ModelError(
            f"{name} is not {encoding} text ({error}). Give the option `encoding`."
        ) from None
    return columns


def _with_dialect(head: list[str], given: str | None, file: str) -> tuple[list[str], str | None]:
    """The first lines without any mark or line that declares the dialect; and the delimiter."""
    head[:1] = [line.lstrip("\ufeff") for line in head[:1]]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        given, head[0] = given or declared[1], "\n"
    delimiter = _NAMED.get(given, given) if given else _best_delimiter(head, file)
    if delimiter and len(delimiter) > 1:
        raise ModelError(f"the delimiter must be one character, tab or space, not {delimiter!r}.")
    return head, delimiter


def _reader(lines: Iterable[str], delimiter: str | None) -> "_csv.Reader":
    if delimiter is None:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True)


def _blocks(
    lines: Iterable[str], delimiter: str | None
) -> Iterator[tuple[list[str], list[list[str]]]]:
    """Whole records, with the lines that they came from."""
    parsed, kept = itertools.tee(lines)
    reader, done = _reader(parsed, delimiter), 0
    for size in itertools.chain([_HEAD], itertools.repeat(_BLOCK)):
        try:
            records = list(itertools.islice(reader, size))
        except csv.Error:  # `_rows` meets it again, and says where
            records = []
        if reader.line_num == done:
            return
        yield list(itertools.islice(kept, reader.line_num - done)), records
        done = reader.line_num


def _as_columns(records: list[list[str]], lines: int, numeric: list[bool]) -> list[Sequence[str]]:
    """What `_rows` would give, by columns, if it has no record to skip or to doubt."""
    if len(records) != lines or set(map(len, records)) != {len(numeric)}:
        return []
    columns: list[Sequence[str]] = list(zip(*records, strict=True))
    for i, cells in enumerate(columns):
        if "\n" in (text := "".join(cells)) or (not i and "#" in text) or "\x1a" in text:
            return []
        columns[i] = list(map(_cleaned, cells)) if _HAS_SPACE.search(text) else cells
    if all("" in cells for cells in columns) and not all(map(any, zip(*columns, strict=True))):
        return []
    if is_surely_data([cells[-1] for cells in columns], numeric):
        return columns
    return []


def _cleaned(cell: str) -> str:
    return cell.replace("\xa0", " ").strip()


def _rows(
    lines: list[str], before: int, delimiter: str | None, file: str, *, checked: bool = True
) -> list[Row]:
    reader, rows, start = _reader([*lines, _END], delimiter), [], 0
    try:
        for record in reader:
            if reader.line_num > start + 1 and checked:
                _check_quote(
                    lines,
                    start,
                    reader.line_num,
                    len(record),
                    delimiter,
                    f"{file}:{before + start + 1}",
                )
            # In a single column, pandas writes "" to tell a missing value from an empty line.
            cells = (
                ["NA"] if record == [""] and '"' in lines[start] else list(map(_cleaned, record))
            )
            if any(cells) and record != [_END] and not _is_comment(cells):
                rows.append((before + reader.line_num, cells))
            start = reader.line_num
    except csv.Error as error:
        cause = "a quote opens here and is never closed" if reader.line_num > start + 1 else error
        raise ModelError(f"{file}:{before + start + 1}: {cause}.") from None
    return rows


def _check_quote(
    lines: list[str], start: int, stop: int, width: int, delimiter: str | None, place: str
) -> None:
    """A cell may run over several lines, unless more than one of them is like a row."""

    def is_like_a_row(line: str) -> bool:
        cells = line.replace('"', "").split(delimiter)
        return len(cells) >= width and any(is_number(cell.strip()) for cell in cells)

    if stop > len(lines):
        cause = "a quote opens here and is never closed"
    elif sum(map(is_like_a_row, lines[start:stop])) > 1:
        cause = f"a quote opens here and swallows the next {stop - start - 1} of the rows"
    else:
        return
    raise ModelError(f"{place}: {cause}. Remove it, or write out what a ditto mark stands for.")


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
            rows = _rows(
                [x for x in lines[:100] if not x.count('"') % 2], 0, delimiter, file, checked=False
            )
        except ModelError:
            rows = []
        if not rows:
            return (-1.0,) * 7
        width = usual_width(rows)
        body = [cells for _, cells in rows if len(cells) == width]
        values = [cell for cells in body for cell in cells if is_number(cell) or is_missing(cell)]
        # A decimal comma splits the values but not their heading.
        headed = any(
            len(cells) >= max(width - 1, min(width, 2)) and not any(map(is_number, cells))
            for _, cells in rows
        )
        parsed = sum(any(stands_for_a_value(x) and not is_missing(x) for x in own) for own in body)
        parsed -= delimiter is None  # at its spaces, a title such as "Table 3" looks like a row
        is_delimited = width > 1 and delimiter is not None
        return bool(values), parsed, headed, is_delimited, len(body), width > 1, bool(delimiter)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    tie = merits[best][:3] == merits["|"][:3] and merits[best][0] > 0 and merits[best][3]
    # `y,se` is two names, but `weight, kg` may be one.
    if best == "," and tie and not re.search(r'\w"?,"?[^\W\d]', "\n".join(lines[:100])):
        raise ModelError(
            f"{file}: its commas could separate columns or be decimal marks. "
            "Give the option `delimiter`: a comma for columns, or a semicolon for decimals."
        )
    return best
