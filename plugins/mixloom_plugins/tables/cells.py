"""What a cell holds: a number in one of two conventions, a missing value, or text."""

import math
import re
from collections.abc import Iterable

from mixloom.kit import ModelError

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "#n/a",
    "#na",
    "<na>",
    "null",
    "none",
    "missing",
    ".",
    "-",
    "--",
    "?",
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"),
}
_FULL_WIDTH = 0xFEE0  # from an ASCII sign to its form in East Asian text
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2013\u2012\u2014", "-"),
        **dict.fromkeys("\xa0\u202f\u2009", " "),
        "\u2019": "'",
        **{chr(ord(sign) + _FULL_WIDTH): sign for sign in "0123456789.,+-()eE"},
    }
)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.I | re.A,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Typed(str):
    """A number that its file stores as a number. Its text only serves as a label."""

    value: float


class Unknown(str):
    """A missing value, with text that says why."""


def cell_of(value: object) -> str:
    """From a workbook, JSON or an array."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).replace("\xa0", " ").strip()
    if isinstance(value, float) and math.isnan(value):
        return "nan"
    cell = Typed(repr(value).removesuffix(".0"))
    cell.value = float(cell)
    return cell


def is_missing(cell: str) -> bool:
    return isinstance(cell, Unknown) or cell.translate(_TYPOGRAPHY).lower() in _MISSING


def is_bracketed(cell: str) -> bool:
    """As accountants write a negative number."""
    return cell.startswith(("(", "\uff08")) and cell.endswith((")", "\uff09"))


def number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, Typed):
        return cell.value
    cell = (f"-{cell[1:-1].strip()}" if is_bracketed(cell) else cell).translate(_TYPOGRAPHY)
    return float(cell.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(number(cell, decimal) is not None for decimal in _NUMBER)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str | None, file: str) -> str | None:
    """The mark that the cells, given with their lines, point to; None if none has a mark."""
    votes = {".": 0, ",": 0}
    unclear: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if isinstance(cell, Typed):
            continue
        if "." in (cell := cell.translate(_TYPOGRAPHY)) or "," in cell:
            fits = [decimal for decimal in votes if number(cell, decimal) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits:
                unclear.setdefault("." if "." in cell else ",", (line, cell))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not unclear:
        return None
    # Semicolons are what spreadsheets switch to when the comma is taken as the decimal mark.
    if list(unclear) == [usual := "," if delimiter == ";" else "."]:
        return usual
    line, cell = unclear["." if usual == "," else ","]
    raise ModelError(
        f"{file}:{line}: {cell!r} could be {number(cell, '.'):g} or {number(cell, ','):g}. "
        "Say which mark is the decimal one with the option `decimal`."
    )
