"""The regular stretches of a long text, read without making a Python string of every cell.

Arrays locate the cells, and numpy's parser reads all the plain numbers in one call. Whatever is
irregular raises `IrregularError`, and is left to the reader of single rows, which gives the same
cells for the rest.
"""

import csv
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, ignoring_warnings

BLOCK = 600  # rows; many more lists at once would keep waking the garbage collector
_NEWLINE, _SPACE, _QUOTE, _COMMENT, _ZERO = b'\n "#0'
_LAST_ASCII = 127
_MOST_SPACES = 24  # around a cell; each takes a pass over all cells
_MOST_PADDING = 4  # times the text's size, for a column whose cells are all as wide as its longest
_LONG_ERROR = np.finfo(np.longdouble).eps * (np.finfo(np.longdouble).eps < EPS)  # 0 if no longer


def _spelling(decimal: bytes) -> bytes:
    """A translation that makes the mark a point, and a ? of whatever no plain number has."""
    kept = {code: code for code in b"0123456789+-eE "} | dict.fromkeys(decimal, ord("."))
    return bytes(kept.get(code, ord("?")) for code in range(256))


_SPELLINGS = {".": _spelling(b"."), ",": _spelling(b","), None: _spelling(b"")}


class IrregularError(Exception):
    """These lines need the reader of single rows."""


class Column(NamedTuple):
    """Where its cells lie in a text, without the spaces and quotes around them."""

    text: str
    codes: Array
    """A byte for each character of the text; that of ? for any which is not ASCII."""
    starts: Array
    ends: Array

    @property
    def lengths(self) -> Array:
        return self.ends - self.starts

    def cells(self, rows: Array | slice = slice(None)) -> list[str]:
        spans = zip(self.starts[rows].tolist(), self.ends[rows].tolist(), strict=True)
        return [self.text[start:end] for start, end in spans]

    def compact(self) -> "Column":
        """To be kept: with places of half the size, and none of the other columns'."""
        return self._replace(starts=self.starts.astype(np.uint32), ends=self.ends.astype(np.uint32))

    def filled_cells(self, is_wanted: Array) -> dict[int, str]:
        """By their rows."""
        rows = np.flatnonzero(is_wanted)
        rows = rows[self.starts[rows] < self.ends[rows]]
        return dict(zip(rows.tolist(), self.cells(rows), strict=True))

    def as_text(self) -> Array:
        lengths = self.lengths
        width = max(lengths.max(), 1)
        _require(width * lengths.size <= _MOST_PADDING * self.codes.size)
        points = self.codes if self.text.isascii() else _code_points(self.text)
        padded = np.concatenate([points, np.zeros(width, points.dtype)])
        letters = np.lib.stride_tricks.sliding_window_view(padded, width)[self.starts]
        letters *= np.arange(width) < lengths[:, None]
        return letters.astype(np.uint32).view(f"U{width}").ravel()


class PlainRows:
    """The whole blocks at the start of a text, if each line is a row of `width` cells."""

    def __init__(self, text: str, delimiter: str | None, width: int) -> None:
        if delimiter is None:
            text = text.replace("\t", " ")
        codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
        newlines = np.flatnonzero(codes == _NEWLINE)
        self.count = newlines.size - newlines.size % BLOCK
        _require(self.count > 0)
        self.length = int(newlines[self.count - 1]) + 1
        """In characters."""
        self._text, self._codes = text, codes[: self.length]
        self._check_characters(delimiter)
        self._quotes = np.flatnonzero(self._codes == _QUOTE) if '"' in text else np.empty(0, int)
        starts, ends = self._split(delimiter, self.count * width)
        _require(starts.size == self.count * width)
        _require(np.all(ends[width - 1 :: width] <= newlines[: self.count]))
        _require(np.all(starts[width::width] > newlines[: self.count - 1]))
        _require(np.diff(newlines[: self.count], prepend=-1).max() < csv.field_size_limit())
        self._starts, self._ends = (each.reshape(-1, width) for each in self._bare(starts, ends))
        _require("#" not in text or _COMMENT not in self._codes[self._starts[:, 0]])
        if np.any(is_empty := self._starts[:, 0] == self._ends[:, 0]):
            _require(np.all(np.any(self._starts[is_empty] < self._ends[is_empty], axis=1)))

    def column(self, i: int) -> Column:
        return Column(self._text, self._codes, self._starts[:, i], self._ends[:, i])

    def row(self, k: int) -> list[str]:
        return Column(self._text, self._codes, self._starts[k], self._ends[k]).cells()

    def numbers(self, numeric: list[bool], decimal: str | None) -> Array:
        """Of every cell; NaN in a column of text, and for a cell that is not plainly a number.

        Without `decimal`, no number may have a mark.
        """
        starts, ends = self._starts, self._ends
        first, last = self._codes.take(starts), self._codes.take(ends - 1)
        is_plain = (first >= ord("+")) & (first <= ord("9")) & is_digit(last) & (starts < ends)
        is_plain[:, np.logical_not(numeric)] = False
        # With all else blanked out, the plain cells are the words of one long line.
        line = self._codes.copy()
        line[self._breaks] = line[self._quotes] = _SPACE
        if not (all_are_plain := is_plain.all()):
            others = np.flatnonzero(~is_plain)
            line[_positions(starts.take(others), ends.take(others))] = _SPACE
        found = _parsed(line.tobytes().translate(_SPELLINGS[decimal]))
        _require(found.size == np.count_nonzero(is_plain))  # or else a cell had a space in it
        if all_are_plain:
            return found.reshape(starts.shape)
        values = np.full(starts.shape, np.nan)
        values[is_plain] = found
        return values

    def _check_characters(self, delimiter: str | None) -> None:
        """No controls, and no white space but the usual."""
        _require(delimiter is None or delimiter in "\t;,|")
        tabs = np.count_nonzero(self._codes == ord("\t")) if delimiter == "\t" else 0
        _require(np.count_nonzero(self._codes < _SPACE) == self.count + tabs)
        if not self._text.isascii():
            points = _code_points(self._text)
            _require(not any(chr(x).isspace() for x in np.unique(points[points > _LAST_ASCII])))

    def _split(self, delimiter: str | None, cells: int) -> tuple[Array, Array]:
        """The start and the end of each cell."""
        is_break = (self._codes == ord(delimiter or " ")) | (self._codes == _NEWLINE)
        if self._quotes.size and np.count_nonzero(is_break) > cells:  # some may be in quotes
            _require(self._quotes.size % 2 == 0)
            is_break[_positions(self._quotes[::2], self._quotes[1::2])] = False
        self._breaks = ends = np.flatnonzero(is_break)
        starts = np.zeros_like(ends)
        np.add(ends[:-1], 1, out=starts[1:])
        if delimiter is None:  # a run of spaces is one delimiter
            filled = np.flatnonzero(starts < ends)
            return starts[filled], ends[filled]
        return starts, ends

    def _bare(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Without spaces and quotes. A quote anywhere but around a cell is irregular."""
        starts, ends = self._trimmed(starts, ends)
        if not self._quotes.size:
            return starts, ends
        is_quoted = (self._codes.take(starts) == _QUOTE) & (self._codes.take(ends - 1) == _QUOTE)
        is_quoted &= ends - starts > 1
        _require(2 * np.count_nonzero(is_quoted) == self._quotes.size)
        return self._trimmed(starts + is_quoted, ends - is_quoted)

    def _trimmed(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        if " " not in self._text:
            return starts, ends
        for _ in range(_MOST_SPACES):
            leads = (self._codes.take(starts) == _SPACE) & (starts < ends)
            starts = starts + leads
            trails = (self._codes.take(ends - 1) == _SPACE) & (starts < ends)
            ends = ends - trails
            if not (leads.any() or trails.any()):
                return starts, ends
        raise IrregularError


def is_digit(codes: Array) -> Array:
    return (codes >= _ZERO) & (codes <= ord("9"))


def _parsed(words: bytes) -> Array:
    """Each word as `float` would read it; or NaN, for one in thousands.

    numpy hands long doubles to the C library, whose parser is over twice as fast as Python's.
    The nearest float is sure if both ends of a long double's rounding error round to it.
    """
    with ignoring_warnings(), np.errstate(all="ignore"):
        try:
            long = np.fromstring(words + b" nan", np.longdouble, sep=" ")
        except ValueError:
            raise IrregularError from None
        _require(long.size > 0 and np.isnan(long[-1]))  # before 2.3, numpy stops at a bad word
        values, above = ((long[:-1] * (1 + side * _LONG_ERROR)).astype(float) for side in (-1, 1))
    values[values != above] = np.nan
    return values


def _code_points(text: str) -> Array:
    return np.array([text]).view(np.uint32)


def _positions(starts: Array, ends: Array) -> Array:
    """All those from each start up to its end."""
    lengths = ends - starts
    positions: Array = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    return positions


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise IrregularError
