"""Numbers whose spelling says that they may be something else: labels, or slips of the mark."""

import re
from collections.abc import Sequence

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.tables.cells import Typed, warn_at
from mixloom_plugins.tables.plain_rows import BLOCK, Column, is_digit

_LEADING_ZERO, _VERY_LONG = re.compile(r"\n(0\d+)(?=\n)"), re.compile(r"\n(\d{16,})(?=\n)")
_TRAILING_ZERO = re.compile(r"\n[1-9]\d*[.,]\d*[1-9]0+(?=\n)")
_SURE_DIGITS = 15  # a float holds so many
_UNLIKE_THOUSANDS = 100  # among numbers below this, one of over 1,000 is more likely a slip


class Spellings:
    """Of one column of numbers, which it is shown a block at a time."""

    def __init__(self, file: str, name: str) -> None:
        self._file, self._name = file, name
        self._lengths: list[Array] = []
        self._lost: tuple[int, str] | None = None
        self._grouped: dict[int, str] = {}
        self._has_trailing_zero = self._surely_groups = False
        self._rows = 0

    def add(self, cells: Sequence[str], decimal: str) -> None:
        self._inspect(cells, range(self._rows, self._rows + len(cells)), decimal)
        self._add_lengths(np.fromiter(map(len, cells), np.int32, len(cells)))

    def add_plain(self, column: Column, values: Array, odd: dict[int, str], decimal: str) -> None:
        """As `add`. Most cells are ruled out by their values and a few of their characters."""
        group = _group_mark(decimal)
        codes, starts, ends, lengths = column.codes, column.starts, column.ends, column.lengths
        first, is_long = codes.take(starts), lengths > _SURE_DIGITS
        is_suspect = np.zeros(values.size, bool)
        is_suspect[[row for row, cell in odd.items() if group in cell]] = True
        if self._lost is None:
            is_suspect |= (first == ord("0")) & is_digit(codes.take(starts + 1, mode="clip"))
            is_suspect |= is_long & (values >= 10**_SURE_DIGITS)
        if not self._has_trailing_zero:
            ends_in_zero = (codes.take(ends - 1) == ord("0")) & (first > ord("0"))
            before = codes.take(ends - 3, mode="clip")
            has_exponent = (before == ord("+")) | (before == ord("-"))  # as in 1.5e+00
            is_suspect |= ends_in_zero & ~has_exponent & (is_long | (values != np.floor(values)))
        rows = np.flatnonzero(is_suspect)
        for own in np.split(rows, np.flatnonzero(np.diff(rows // BLOCK)) + 1) if rows.size else ():
            self._inspect(column.cells(own), (self._rows + own).tolist(), decimal)
        self._add_lengths(lengths)

    def _add_lengths(self, lengths: Array) -> None:
        self._lengths.append(lengths.astype(np.uint8))
        self._rows += lengths.size

    def _inspect(self, cells: Sequence[str], rows: Sequence[int], decimal: str) -> None:
        text, group = "\n" + "\n".join(cells) + "\n", _group_mark(decimal)
        if self._lost is None:
            long = _VERY_LONG.findall(text) if max(map(len, cells)) > _SURE_DIGITS else []
            lost = [*_LEADING_ZERO.findall(text)[:1], *(x for x in long if int(x[:99]) != float(x))]
            self._lost = (rows[cells.index(lost[0])], lost[0]) if lost else None
        if not self._has_trailing_zero and "0\n" in text:
            self._has_trailing_zero = bool(_TRAILING_ZERO.search(text))
        if group in text and not self._surely_groups:
            self._surely_groups = bool(re.search(rf"\d[{group}]\d{{3}}[.,]\d", text))
            fits_both = re.compile(rf"[+-]?[1-9]\d{{0,2}}[{group}]\d{{3}}").fullmatch
            pairs = zip(rows, cells, strict=True)
            self._grouped |= {k: x for k, x in pairs if fits_both(x) and not isinstance(x, Typed)}

    def warn_of_labels(self, values: Array, lines: Array) -> None:
        advice = f"If these are labels, give the option `text: [{self._name}]`."
        if self._lost is not None:
            row, cell = self._lost
            warn_at(self._file, lines[row], f"{cell} was read as {values[row]:.17g}. {advice}")
        elif self._has_trailing_zero and (merged := self._first_merged(values)):
            first, second = merged
            same = f"this and line {lines[first]} spell {values[first]:g} in two ways"
            warn_at(self._file, lines[second], f"{same}, and became one number. {advice}")

    def _first_merged(self, values: Array) -> list[int]:
        """Two rows that spell one fraction above 1 with unlike lengths, if there are any."""
        rows = np.flatnonzero((values > 1) & (values != np.floor(values)))
        values, lengths = values[rows], np.concatenate(self._lengths)[rows]
        decimals = lengths - np.floor(np.log10(values))  # but for a constant
        if np.all(decimals == decimals[:1]):  # as a program writes them, which spares the sort
            return []
        order = np.argsort(values, kind="stable")
        merged = np.flatnonzero((np.diff(values[order]) == 0) & (np.diff(lengths[order]) != 0))
        return list(rows[order[merged[0] : merged[0] + 2]]) if merged.size else []

    def warn_of_a_stray_mark(self, values: Array, lines: Array) -> None:
        """One like 1.250 holds thousands only if the rest of its column is in keeping."""
        if self._surely_groups or not self._grouped:
            return
        others = np.abs(np.delete(values, list(self._grouped)))
        others = others[np.isfinite(others)]
        if others.size and ((others % 1).any() or not _UNLIKE_THOUSANDS <= others.max() < 1000):
            row, cell = next(iter(self._grouped.items()))
            meant = f"If it means {values[row] / 1000:g}, correct it. If not, give `decimal`."
            warn_at(self._file, lines[row], f"{cell} was read as {values[row]:g}. {meant}")


def _group_mark(decimal: str) -> str:
    return "," if decimal == "." else "."
