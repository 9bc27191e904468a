"""Headers that a text file marks as such: by quotes, as R does, or by a #, as numpy does."""

import re

from mixloom_plugins.tables.cells import (
    are_truths,
    has_digits,
    is_missing,
    is_number,
    stands_for_a_value,
)
from mixloom_plugins.tables.layout import LONGEST_NAME, Row, is_numeric, usual_width

COMMENT = re.compile(r"#(\s|#|$)")
"""The start of a line that is a comment. `#12` and `#ff0000` are labels."""
_QUOTED = r'"(?:[^"]|"")*"'
_BARE_VALUE = r"[-+]?(?:\d[-+\d.:eE]*|Inf)|NA|NaN|TRUE|FALSE"
_OTHER_SEPARATORS = (",", ";", r"\t|\s{2,}", r"\s+")
_A_COUNT = re.compile(r"# ?of ", re.I)
_NO_NAME = re.compile(r".*(=|: |:$).*|.* .*\.")  # a setting, or a sentence
_A_SYMBOL = re.compile(r"[b-z]|.*[_\d].*", re.I)  # a name that is no word of a sentence


def quoted_names(lines: list[str], delimiter: str | None) -> int:
    """How many names the first line has, if it quotes them all and the next has a bare value.

    Such a file quotes its text, so these are names even if they look like numbers.
    """
    if len(lines) < 2:
        return 0
    first, second = (line.rstrip("\n") for line in lines[:2])
    between, cell = re.escape(delimiter or " "), f"(?:{_QUOTED}|{_BARE_VALUE})"
    names = [name[1:-1] for name in re.findall(_QUOTED, first)]
    fits = (
        re.fullmatch(f"{_QUOTED}(?:{between}{_QUOTED})*", first)
        and re.fullmatch(f"{cell}(?:{between}{cell}){{{len(names) - 1}}}", second)
        and len(re.findall(_QUOTED, second)) < len(names)
        and all(names[1:] or names)
        and not any("," in name and is_number(name) for name in names)  # quoted for its comma
    )
    return len(names) if fits else 0


def commented_header(
    lines: list[str], rows: list[Row], delimiter: str | None, header: int | None
) -> Row | None:
    """The last comment above the data, if it has a name for each column and no other line has.

    `header` is the line that the user has named, if any.
    """
    rows = [x for x in rows if not lines[x[0] - 1].startswith("#") or is_missing(x[1][0])] or rows
    if not rows or header == 0:
        return None
    width = usual_width(rows)
    if header is not None:
        is_comment = header <= len(lines) and lines[header - 1].startswith("#")
        names = _names_in(lines[header - 1], delimiter, width) if is_comment else []
        return (header, names) if names else None
    body = [row for row in rows if len(row[1]) == width]
    numeric = [is_numeric([cells[i] for _, cells in body]) for i in range(width)]
    first = next((row for row in body if _is_data(row[1], numeric)), body[0])
    worded = [k for k, text in enumerate(lines[: first[0] - 1], 1) if re.search(r"\w", text)]
    if not worded or not (text := lines[(line := worded[-1]) - 1]).startswith("#"):
        return None
    names = _names_in(text, delimiter, width)
    if not names and delimiter is None and len(text.split()) == width and first[1][0].isdigit():
        names = text.split()  # the mark heads the numbers of the rows
    if not names or any(has_digits(x) or _NO_NAME.fullmatch(x) for x in names):
        return None
    if _A_COUNT.match(text) and names[0].startswith("#"):
        return line, names
    if any(all(cells[1:]) for number, cells in body if number < line):
        return None  # a comment below the header
    is_above_data = _is_data(first[1], numeric) or are_truths(first[1])
    if delimiter and delimiter in text and f"{delimiter} " not in text:  # unlike a sentence
        return (line, names) if is_above_data or not any(numeric) else None
    return (line, names) if is_above_data and _are_no_prose(names, text, delimiter) else None


def uncommented(line: str) -> str:
    """Without its mark, if it is a comment that looks like names between delimiters."""
    is_like_names = _A_COUNT.match(line) or re.search(r"\w[,;|\t][^\W\d]", line)
    return line.lstrip("# ") if COMMENT.match(line) and is_like_names else line


def _is_data(cells: list[str], numeric: list[bool]) -> bool:
    own = [cell for cell, wanted in zip(cells, numeric, strict=True) if wanted]
    filled = list(filter(None, own))
    return 2 * sum(map(stands_for_a_value, filled)) >= len(filled) > 0


def _are_no_prose(names: list[str], text: str, delimiter: str | None) -> bool:
    """A remark may have as many words or commas as the table has columns."""
    longest = LONGEST_NAME if len(names) > 1 else 1
    is_split_alike = len(names) == 1 or delimiter is None or delimiter in text
    has_a_symbol = any(map(_A_SYMBOL.fullmatch, names))
    return all(len(name.split()) <= longest for name in names) and (is_split_alike or has_a_symbol)


def _names_in(comment: str, delimiter: str | None, width: int) -> list[str]:
    """One for each column, or none. numpy writes a header as given, whatever the delimiter."""
    text = comment.strip(" \n")
    # In `# of claims`, `# men,# women` and `#,name`, the mark is a part of the name.
    is_a_name = _A_COUNT.match(text) or "#" in text.lstrip("#") or text[1:2] == delimiter
    is_attached = text[1:2].isalpha()  # as in #chrom, which is found with or without its mark
    text = text if is_attached or (is_a_name and delimiter) else text.lstrip("#").strip(" ")
    is_delimited = delimiter is not None and (is_a_name or delimiter in text)
    for between in [re.escape(delimiter or ","), *([] if is_delimited else _OTHER_SEPARATORS)]:
        cells = re.findall(f"(?:^|{between})((?:{_QUOTED}|(?!{between}).)*)", text)
        names = [cell.strip().strip('"') for cell in cells]
        if len(set(names)) == len(names) == width and all(names[:-1] or names):
            return names
    return []
