"""Where the table lies among titles and notes, judged from its first rows."""

import itertools
from collections import Counter
from typing import NamedTuple

from mixloom import Table
from mixloom.kit import ModelError
from mixloom_plugins.tables.cells import (
    Unknown,
    are_truths,
    has_digits,
    is_bracketed,
    is_missing,
    is_number,
    is_word_for_a_value,
    stands_for_a_value,
    warn_at,
)

Row = tuple[int, list[str]]
"""A line's number, and its cells without the spaces around them."""
HEAD = 500  # rows from which the layout is judged
LONGEST_NAME = 3  # words; a cell with more is part of a title
_MOST_TITLES = 8  # cells of text above a column of only a few numbers
_NEVER_WRITTEN_FOR_A_GAP = ("Na", "Nan")  # sodium, and a name; programs write NA, NaN or nan
_ORDINARY_WORDS = ("null", "none", "missing")


class Layout(NamedTuple):
    names: list[str]
    numeric: list[bool]
    last_header_line: int

    def with_text(self, names: list[str]) -> "Layout":
        """These columns stay text, whatever they hold."""
        chosen = self.positions_of(names)
        return self._replace(
            numeric=[own and i not in chosen for i, own in enumerate(self.numeric)]
        )

    def positions_of(self, names: list[str]) -> list[int]:
        lookup = Table({name: [i] for i, name in enumerate(self.names) if name})
        return [int(lookup[name][0]) for name in names]


def usual_width(rows: list[Row]) -> int:
    with_numbers = [cells for _, cells in rows if any(map(has_digits, cells))]
    return Counter(map(len, with_numbers or [cells for _, cells in rows])).most_common(1)[0][0]


def find_layout(rows: list[Row], file: str, header: int | None) -> Layout:
    """`rows` has no empty ones. `header` is the line of the column names, or 0 for none."""
    if not rows:
        raise ModelError(f"{file} is empty.")
    after = [row for row in rows if row[0] > (header or 0)] or rows
    width = usual_width(after)
    body = [cells for _, cells in after if len(cells) == width]
    numeric = [is_numeric([cells[i] for cells in body]) for i in range(width)]
    if header is None:
        header = _header_line(rows, numeric, file)
        if header and any(map(is_number, dict(rows)[header])):  # a name is no sign of numbers
            return find_layout(rows, file, header)
    names = dict(rows).get(header, [])
    if header and not names:
        raise ModelError(f"{file}:{header}: this line is empty, so it cannot be the header.")
    if len(names) == width - 1 and header:
        # R writes no heading over its row names; other programs end each row with a delimiter.
        names = ["", *names] if any(cells[-1] for cells in body) else [*names, ""]
    names = [" ".join(name.split()) for name in names] + [""] * (width - len(names))
    numeric += [False] * (len(names) - width)
    for i, name in enumerate(names):
        if not name and any(cells[i] for cells in body if i < width):
            names[i] = "row_name" if header and not any(names[:i]) else f"column{i + 1}"
        elif name and name in names[:i]:
            raise ModelError(f"{file}:{header}: two columns are named {name!r}. Rename one.")
    return Layout(names, numeric, header)


def is_numeric(cells: list[str]) -> bool:
    """Whether a column is one of numbers. Titles and the header may stand above those."""
    present = [cell for cell in cells if not is_missing(cell)]
    kinds = list(map(is_number, present))
    # Brackets alone may hold footnote marks or standard errors.
    if all(map(is_bracketed, itertools.compress(present, kinds))):
        return len(present) <= 1 and any(isinstance(cell, Unknown) for cell in cells)
    titles, count = kinds.index(True), sum(kinds)
    is_mostly_numbers = 2 * count >= len(kinds) - titles
    return is_mostly_numbers and (4 * count >= len(kinds) or (titles <= _MOST_TITLES and count > 1))


def _header_line(rows: list[Row], numeric: list[bool], file: str) -> int:
    """0 if there is none. It is judged by the cells in the columns of numbers.

    1. Find the first row of data. A table without one has no numbers, and is judged by its text.
    2. The candidates are the rows above that which could be names.
    3. A row of names that look like values, such as `Ca,Mg,Na`, is weighed against those.
    4. Else the likeliest candidate wins. Without any, the header can only be made of numbers.
    """

    def values(cells: list[str]) -> list[str]:
        return [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted]

    def is_data(cells: list[str]) -> bool:
        own = values(cells)
        has_numbers = any(map(has_digits, own)) and 2 * sum(map(is_number, own)) >= len(own)
        has_words = any(own) and all(map(is_word_for_a_value, filter(None, own)))
        return len(cells) >= len(numeric) and (has_numbers or has_words)

    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        return _header_among_text(rows, file)

    def could_be_names(cells: list[str]) -> bool:
        named = values(cells) if len(cells) >= len(numeric) else values(["?name", *cells])
        has_names = not any(map(is_missing, named[1:] or named))
        return len(cells) >= len(numeric) - 1 and has_names and not any(map(is_number, named[:1]))

    # A first row of data may have no number in it, so there may be several candidates.
    candidates = [row for row in rows[:first] if could_be_names(row[1])]
    mixed = [row for row in rows[: first + 1] if _has_names_like_values(row[1], numeric)]
    if mixed:
        plain = [row for row in candidates if row not in mixed]
        if (found := _header_like_values(mixed[0], plain, rows, numeric, file)) is not None:
            return found
    if candidates:
        return _likeliest_header(candidates, numeric, file)
    return _header_among_numbers(rows[first:], file)


def _header_among_text(rows: list[Row], file: str) -> int:
    """The widest row is the first of the table. It is the header, unless it holds truths."""
    if all(are_truths(cells) for _, cells in rows[:2]):
        return 0
    line, widest = max(rows, key=lambda row: sum(map(bool, row[1])))
    below = [cells for number, cells in rows if number > line and len(cells) == len(widest)]
    columns = zip(widest, *below, strict=True)
    if below and any(are_truths(cells[:1]) and are_truths(cells) for cells in columns):
        warn_at(file, line, f"this was read as data. If it is the header, give `header: {line}`.")
        return 0
    return line


def _has_names_like_values(cells: list[str], numeric: list[bool]) -> bool:
    """As in `Ca,Mg,Na`, `sup,inf` or `,site`: all differ, and some could be cells of numbers."""
    if len(cells) == len(numeric) - 1 > 1:
        cells = ["", *cells]  # R writes no heading over its row names
    own, filled = list(itertools.compress(cells, numeric)), list(filter(None, cells))
    is_full = len(cells) >= len(numeric) and 2 * len(filled) > len(numeric) - (not cells[0])
    like_values = [cell for cell in own if stands_for_a_value(cell)]
    return (
        is_full
        and len(set(filled)) == len(filled)
        and bool(like_values)
        and all(map(is_word_for_a_value, filter(None, like_values)))
    )


def _header_like_values(
    row: Row, plain: list[Row], rows: list[Row], numeric: list[bool], file: str
) -> int | None:
    """Weigh such a row against the `plain` candidates. None leaves the choice among those."""
    line, cells = row
    own = list(filter(None, itertools.compress(cells, numeric)))
    is_unlike_a_gap = any(x in _NEVER_WRITTEN_FOR_A_GAP or not is_word_for_a_value(x) for x in own)
    has_a_plain_name = is_unlike_a_gap or len(cells) < len(numeric)
    # A single cell over two columns is a title, unless R wrote it over its row names.
    rivals = [x for x in plain if len(x[1]) >= min(len(numeric), 2) or set(own) == {"NA"}]
    if has_a_plain_name:
        rivals = [x for x in rivals if x[0] >= line - 1 and _are_short(x[1])]
        if rivals and rivals[-1][0] < line and all(cells):
            choice = f"If it is the header, give `header: {line}`."
            warn_at(file, line, f"this was read as data, below the header. {choice}")
    if rivals:
        return None
    if has_a_plain_name or (not own and not cells[0]):
        return line
    if not own:
        return None
    below = [cell for x in rows if x[0] > line for cell in itertools.compress(x[1], numeric)]
    if not any(map(is_number, below)):
        return line
    has_labels = len(own) < sum(map(bool, cells))
    if has_labels or all(cell.lower() in _ORDINARY_WORDS and cell not in below for cell in own):
        warn_at(file, line, "this was taken for the header. If it is data, give `header: 0`.")
        return line
    warn_at(file, line, f"this was read as data. Give `header: 0` if so, or {line} for a header.")
    return 0


def _are_short(names: list[str]) -> bool:
    return all(len(name.split()) <= LONGEST_NAME for name in names)


def _likeliest_header(candidates: list[Row], numeric: list[bool], file: str) -> int:
    """The last that holds no values. It is in doubt if the line above it could be one too."""

    def holds_values(cells: list[str]) -> bool:
        own = itertools.compress(cells, numeric)
        others = (cell for cell, wanted in zip(cells, numeric, strict=False) if not wanted)
        has_truths = any(are_truths([cell]) for cell in others)
        return has_truths or any(cell and stands_for_a_value(cell) for cell in own)

    named = [row for row in candidates if not holds_values(row[1])]
    line, cells = (named or candidates)[-1]
    above = dict(named).get(line - 1, [])
    longest = LONGEST_NAME if len(numeric) > 1 else 1
    if not named and all(map(stands_for_a_value, itertools.compress(cells, numeric))):
        warn_at(file, line, "this was taken for the header. If it is data, give `header: 0`.")
    elif len(above) >= len(cells) and all(len(cell.split()) <= longest for cell in above):
        choice = f"Give the option `header`: {line - 1} or {line}."
        warn_at(
            file, line, f"this was taken for the header, and line {line - 1} for a title. {choice}"
        )
    return line


def _header_among_numbers(rows: list[Row], file: str) -> int:
    """pandas names its columns 0, 1, 2 by default, and puts no name over its index."""
    (line, cells), *rest = rows
    counting = [str(k) for k in range(len(cells))]
    is_over_an_index = not cells[0] and bool(rest) and all(own[0] for _, own in rest)
    if is_over_an_index and cells[1:] == counting[:-1]:
        return line
    has_values = all(stands_for_a_value(cell) or are_truths([cell]) for cell in cells)
    if not has_values or (is_over_an_index and all(cell.isdigit() for cell in cells[1:])):
        raise ModelError(
            f"{file}:{line}: this could be the header or the first row of data. "
            f"Give the option `header`: {line} if it is the header, or 0 if there is none."
        )
    stands_out = len(cells) > 2 or not any(cell.isdigit() for _, own in rest for cell in own)
    if cells == counting and rest and stands_out:
        choice = f"Give the option `header`: {line} if so, or 0 if not."
        warn_at(file, line, f"this was read as data, but may be pandas' default header. {choice}")
    return 0
