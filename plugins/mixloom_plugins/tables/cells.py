"""What a cell holds: a number in one of two conventions, a missing value, or text."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mixloom.kit import Array, ModelError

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
TRUTHS = {"true": 1.0, "false": 0.0}  # not T and F, which may be labels, as for a sex
_ENOUGH_VOTES = 2000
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
_MARKS_SWAPPED = str.maketrans(",.", ".,")
_NOT_PLAIN = str.maketrans("", "", "0123456789.+-eE\n")
_ODD_LINE = re.compile(r"^(?![+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$).*$", re.I | re.A | re.M)
_QUALIFIED = re.compile(
    r"(?:[<>\u2264\u2265~\u2248]=?|ca?\.) ?[-+]?[\d.,]+|[-+]?[\d.,]+ ?[*+%\u2020]+"
    r"|n\.? ?d\.?|bdl|<? ?lo[dq]|trace",
    re.I,
)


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


def numbers(cells: Sequence[str], decimal: str) -> Array:
    """`number` of each cell, or NaN. Those that are plainly written go straight to `float`."""
    joined = "\n".join(cells)
    if set(map(type, cells)) != {str} or joined.count("\n") >= len(cells):
        return np.array([number(cell, decimal) for cell in cells], float)
    spelt = joined if decimal == "." else joined.translate(_MARKS_SWAPPED)
    plain: Sequence[Any] = cells if decimal == "." else spelt.split("\n")
    if not spelt.translate(_NOT_PLAIN):
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in plain] if "" in plain else plain, float)
    odd = {
        each: number(each if decimal == "." else each.translate(_MARKS_SWAPPED), decimal)
        for each in set(_ODD_LINE.findall(spelt))
    }
    return np.array(list(map(odd.get, plain, plain)), float)


def is_number(cell: str) -> bool:
    return any(number(cell, decimal) is not None for decimal in _NUMBER)


def has_digits(cell: str) -> bool:
    """Whether it is a number that could not be a name, as `inf` could."""
    return is_number(cell) and any(map(str.isdigit, cell))


def is_word_for_a_value(cell: str) -> bool:
    """Such as NA, null or inf. Each may also name a column."""
    return bool(cell) and (is_missing(cell) or (is_number(cell) and not has_digits(cell)))


def are_truths(cells: Sequence[str]) -> bool:
    """True and false, with or without gaps."""
    present = [cell.lower() for cell in cells if not is_missing(cell)]
    return bool(present) and all(cell in TRUTHS for cell in present)


def stands_for_a_value(cell: str) -> bool:
    """A number, a missing value, or what a laboratory writes in its place: <0.5, 2.1*, n.d."""
    return is_number(cell) or is_missing(cell) or bool(_QUALIFIED.fullmatch(cell))


def warn_at(file: str, line: int, message: str) -> None:
    warnings.warn(f"{file}:{line}: {message}", stacklevel=1)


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
                if votes[fits[0]] > _ENOUGH_VOTES:
                    break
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
