"""The lines below a table: notes, or rows whose values are missing."""

import itertools
import re

from mixloom_plugins.tables.cells import is_missing, is_number
from mixloom_plugins.tables.layout import Row

_PLAINLY_A_NOTE = re.compile(
    r"[#*\u2020\u00a9(\[].*|.*[:=].*|(notes?|sources?)\b.*|.* .* .*\.", re.I
)


def is_surely_data(cells: list[str], numeric: list[bool]) -> bool:
    own = itertools.compress(cells, numeric)
    return not any(numeric) or (len(cells) >= len(numeric) and any(map(is_number, own)))


def looks_like_a_note(cells: list[str], numeric: list[bool], *, apart: bool) -> bool:
    """`apart` says that an empty line or another note lies between it and the data."""
    own = [cell for cell in itertools.compress(cells, numeric) if cell]
    if not any(numeric) or (own and all(map(is_missing, own))):
        return False
    if len(cells) < len(numeric) and len(cells) <= 2 and not any(map(is_number, cells)):
        return True
    if any(map(is_number, own)):
        return apart and len(cells) < len(numeric) and not is_number(cells[0]) and " " in cells[0]
    filled = [cell for cell in cells if cell]
    return apart or (len(filled) == 1 and (len(filled[0].split()) > 2 or ":" in filled[0]))


def doubtful(notes: list[Row], width: int, last_row: int) -> Row | None:
    """The first that could as well be a row: it has a row's cells, or follows the rows at once."""
    for line, cells in notes:
        filled = [cell for cell in cells if cell]
        if _PLAINLY_A_NOTE.fullmatch(filled[0]):
            continue
        is_sentence = len(cells) < width and len(" ".join(filled).split()) > 2
        if (line == last_row + 1 and not is_sentence) or len(filled) >= max(width, 2):
            return line, cells
    return None
