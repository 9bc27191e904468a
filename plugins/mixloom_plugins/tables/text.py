"""Delimited text: its dialect, and its rows in blocks.

`_rows` says what a text means, a row at a time. Two quicker readers give the same cells where they
can be sure of them: `PlainRows` for a regular stretch, and else `_as_columns` for a block.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np

from mixloom.kit import ModelError, encoding_of
from mixloom_plugins.tables.cells import has_digits, is_missing, is_number, stands_for_a_value
from mixloom_plugins.tables.columns import Columns, Options
from mixloom_plugins.tables.layout import HEAD, Row, find_layout, usual_width
from mixloom_plugins.tables.marked_headers import (
    COMMENT,
    commented_header,
    quoted_names,
    uncommented,
)
from mixloom_plugins.tables.notes import is_surely_data
from mixloom_plugins.tables.plain_rows import BLOCK, IrregularError, PlainRows

if TYPE_CHECKING:
    import _csv

_SAMPLE = 100  # lines from which the delimiter is judged
_PIECE = 2**18  # characters at a time, so that the arrays which locate cells stay in the cache
_FEWEST_BLOCKS = 4  # in a piece, however long the lines are
_DELIMITERS = ("\t", ";", ",", "|", None)  # None is any run of white space
_NAMED = {"tab": "\t", "\\t": "\t", "space": None, " ": None}
_END = "\ue000"  # a line past the last, which a quote that is never closed swallows
_HAS_SPACE = re.compile(r"\s")
_TWO_NAMES = re.compile(r'\w"?,"?(#|[^\W\d])|[^\W\d] ,|","')  # `y,se`; `weight, kg` may be one
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')


def read_text(path: Path, options: Options, *, head_only: bool) -> Columns:
    encoding, name = options.encoding or encoding_of(path), path.name
    try:
        with path.open(encoding=encoding) as file:
            head = list(itertools.islice(file, HEAD))
            head, delimiter = _with_dialect(head, options.delimiter, name)
            top = itertools.chain(_without_preamble(head, delimiter), file)
            lines, _ = next(_blocks(top, delimiter, HEAD), ([], None))
            rows, header = _rows(lines, 0, delimiter, name), options.header
            if names := commented_header([*head, *lines[len(head) :]], rows, delimiter, header):
                header, rows = names[0], [names, *(row for row in rows if row[0] > names[0])]
            elif header is None and quoted_names(head, delimiter):
                header = 1
            columns = Columns(find_layout(rows, name, header), name, options, delimiter)
            columns.add_rows([row for row in rows if row[0] > columns.layout.last_header_line])
            if not head_only:
                _add_body(file, lines, columns, delimiter, name)
    except (UnicodeError, LookupError) as error:
        raise ModelError(
            f"{name} is not {encoding} text ({error}). Give the option `encoding`."
        ) from None
    return columns


def _add_body(
    file: TextIO, head: list[str], columns: Columns, delimiter: str | None, name: str
) -> None:
    """All that follows the `head`: a piece at once where it is regular, and else block by block."""
    numeric, done, rest = columns.layout.numeric, len(head), ""
    size = max(_PIECE, _FEWEST_BLOCKS * BLOCK * sum(map(len, head)) // len(head))
    while text := "".join([rest, file.read(size), file.readline()]):
        with suppress(IrregularError):
            rows = PlainRows(text, delimiter, len(numeric))
            columns.add_plain(np.arange(done, done + rows.count) + 1, rows)
            done, rest = done + rows.count, text[rows.length :]
            continue
        piece, rest = io.StringIO(text), ""
        for lines, records in _blocks(itertools.chain(piece, file), delimiter, BLOCK):
            if plain := _as_columns(records, len(lines), numeric):
                columns.add_columns(np.arange(done, done + len(lines)) + 1, plain)
            else:
                columns.add_rows(_rows(lines, done, delimiter, name))
            done += len(lines)
            if piece.tell() == len(text):
                break


def _with_dialect(head: list[str], given: str | None, file: str) -> tuple[list[str], str | None]:
    """The first lines without any mark or line that declares the dialect; and the delimiter."""
    head[:1] = [line.lstrip("\ufeff") for line in head[:1]]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        given, head[0] = given or declared[1], "\n"
    delimiter = _NAMED.get(given, given) if given else _best_delimiter(head, file)
    if delimiter and len(delimiter) > 1:
        raise ModelError(f"the delimiter must be one character, tab or space, not {delimiter!r}.")
    return head, delimiter


def _without_preamble(lines: list[str], delimiter: str | None) -> list[str]:
    """The comments at the top become empty lines, unless they are rows with a # in their label."""
    count = _preamble_length(lines)
    if count and delimiter:
        last, following = (lines[k].split(delimiter) for k in (count - 1, count))
        has_numbers = all(any(is_number(x.strip()) for x in row[1:]) for row in (last, following))
        if has_numbers and len(last) == len(following):
            return lines
    return ["\n"] * count + lines[count:]


def _preamble_length(lines: list[str]) -> int:
    return next((k for k, x in enumerate(lines) if x.strip() and not COMMENT.match(x)), 0)


def _reader(lines: Iterable[str], delimiter: str | None) -> "_csv.Reader":
    if delimiter is None:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True)


def _blocks(
    lines: Iterable[str], delimiter: str | None, size: int
) -> Iterator[tuple[list[str], list[list[str]]]]:
    """Whole records, `size` at a time, with the lines that they came from."""
    parsed, kept = itertools.tee(lines)
    reader, done = _reader(parsed, delimiter), 0
    while True:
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
                place = f"{file}:{before + start + 1}"
                _check_quote(lines, start, reader.line_num, record, delimiter, place)
            # In a single column, pandas writes "" to tell a missing value from an empty line.
            cells = (
                ["NA"] if record == [""] and '"' in lines[start] else list(map(_cleaned, record))
            )
            if any(cells) and record != [_END] and not _is_comment(lines[start], cells):
                rows.append((before + reader.line_num, cells))
            start = reader.line_num
    except csv.Error as error:
        cause = "a quote opens here and is never closed" if reader.line_num > start + 1 else error
        raise ModelError(f"{file}:{before + start + 1}: {cause}.") from None
    return rows


def _check_quote(
    lines: list[str], start: int, stop: int, record: list[str], delimiter: str | None, place: str
) -> None:
    if stop > len(lines):
        cause = "a quote opens here and is never closed"
    elif _swallows_rows(lines[start:stop], record, delimiter):
        cause = f"a quote opens here and swallows the next {stop - start - 1} of the rows"
    else:
        return
    raise ModelError(f"{place}: {cause}. Remove it, or write out what a ditto mark stands for.")


def _swallows_rows(lines: list[str], record: list[str], delimiter: str | None) -> bool:
    """A cell may run over several lines, unless they would be rows without the quotes."""
    split = ([cell.strip() for cell in line.replace('"', "").split(delimiter)] for line in lines)
    like_rows = [row for row in split if len(row) >= len(record) and any(map(is_number, row))]
    if len(like_rows) < 2:
        return False
    text, between = "".join(lines), delimiter or " "
    outside = _QUOTED_CELL.sub("", text)
    inside = [cell for cell in record if "\n" in cell]
    is_ditto = any(cell.lstrip(" ").startswith((between, "\n")) for cell in inside)
    closes_inside_a_cell = outside.count("\n") > text.endswith("\n")
    if is_ditto or closes_inside_a_cell:
        return True
    # Prose has a space after each comma, and most files have none between their cells.
    is_prose = all(x.count(between) == x.count(f"{between} ") > 0 for x in inside)
    if is_prose and f"{between} " not in outside:
        return False
    kinds = Counter(tuple(map(stands_for_a_value, row)) for row in like_rows)
    return max(kinds.values()) > 1 or max(Counter(map(len, like_rows)).values()) > 2


def _is_comment(line: str, cells: list[str]) -> bool:
    if cells == ["\x1a"]:
        return True
    if line.lstrip().startswith('"') or any(map(is_number, cells[1:] if "#" in line else ())):
        return False
    is_split_at_spaces = cells[0] == "#" and (len(cells) == 1 or line.lstrip().startswith("# "))
    return is_split_at_spaces or (cells[0].startswith("# ") and len(cells) < 3)


def _best_delimiter(lines: list[str], file: str) -> str | None:
    """The one under which most rows agree in width with a header, and most of the text is numbers.

    csv.Sniffer is no help here: titles, notes and decimal commas all mislead it.
    """
    for delimiter in _DELIMITERS:
        if quoted_names(lines, delimiter) > 1:
            return delimiter
    count = _preamble_length(lines)
    last_comment = [uncommented(x) for x in lines[:count][-1:] if uncommented(x) != x]
    text = "".join([*last_comment, *map(uncommented, lines[count : count + _SAMPLE])])
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    sample = [line + "\n" for line in text.split("\n") if not line.count('"') % 2]

    merits = {delimiter: _merit_of(delimiter, sample) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    # A bar splits nothing in such a file, so its merit is that of reading each line as one number.
    split, whole = merits[best], merits["|"]
    is_tie = split.has_values and split.is_delimited and split.reading == whole.reading
    if best == "," and is_tie and not _TWO_NAMES.search("".join(lines[: count + _SAMPLE])):
        raise ModelError(
            f"{file}: its commas could separate columns or be decimal marks. "
            "Give the option `delimiter`: a comma for columns, or a semicolon for decimals."
        )
    return best


class _Merit(NamedTuple):
    """Of a delimiter. The earlier fields count first."""

    has_rows: bool = False
    has_values: bool = False
    rows_with_values: int = 0
    has_a_header: bool = False
    is_delimited: bool = False
    """Into several columns, and not by white space."""
    rows_of_usual_width: int = 0
    has_columns: bool = False
    is_one_character: bool = False

    @property
    def reading(self) -> tuple[bool, int, bool]:
        return self.has_values, self.rows_with_values, self.has_a_header


def _merit_of(delimiter: str | None, sample: list[str]) -> _Merit:
    try:
        rows = _rows(sample, 0, delimiter, "", checked=False)
    except ModelError:
        rows = []
    if not rows:
        return _Merit()
    width = usual_width(rows)
    body = [cells for _, cells in rows if len(cells) == width]
    with_values = sum(any(stands_for_a_value(x) and not is_missing(x) for x in own) for own in body)
    # A decimal comma splits the values but not their heading.
    least_width = max(width - 1, min(width, 2))
    return _Merit(
        has_rows=True,
        has_values=any(is_number(cell) or is_missing(cell) for cells in body for cell in cells),
        # Split at its spaces, a title such as "Table 3" looks like a row.
        rows_with_values=with_values - (delimiter is None),
        has_a_header=any(len(x) >= least_width and not any(map(has_digits, x)) for _, x in rows),
        is_delimited=width > 1 and delimiter is not None,
        rows_of_usual_width=len(body),
        has_columns=width > 1,
        is_one_character=delimiter is not None,
    )
