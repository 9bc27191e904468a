"""Numbers whose spelling says that they may be something else: labels, or slips of the mark."""

import re
from collections.abc import Sequence

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.tables.cells import Typed, warn_at

_LEADING_ZERO, _VERY_LONG = re.compile(r"\n(0\d+)(?=\n)"), re.compile(r"\n(\d{16,})(?=\n)")
_TRAILING_ZERO = re.compile(r"\n[1-9]\d*[.,]\d*[1-9]0+(?=\n)")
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
        text, group = "\n" + "\n".join(cells) + "\n", "," if decimal == "." else "."
        lengths = np.fromiter(map(len, cells), np.int32, len(cells))
        self._lengths.append(lengths.astype(np.uint8))
        if self._lost is None:
            long = _VERY_LONG.findall(text) if lengths.max() > 15 else []
            lost = [*_LEADING_ZERO.findall(text)[:1], *(x for x in long if int(x[:99]) != float(x))]
            self._lost = (self._rows + cells.index(lost[0]), lost[0]) if lost else None
        if not self._has_trailing_zero and "0\n" in text:
            self._has_trailing_zero = bool(_TRAILING_ZERO.search(text))
        if group in text and not self._surely_groups:
            self._surely_groups = bool(re.search(rf"\d[{group}]\d{{3}}[.,]\d", text))
            fits_both = re.compile(rf"[+-]?[1-9]\d{{0,2}}[{group}]\d{{3}}").fullmatch
            rows = enumerate(cells, start=self._rows)
            self._grouped |= {k: x for k, x in rows if fits_both(x) and not isinstance(x, Typed)}
        self._rows += len(cells)

    def warn_of_labels(self, values: Array, lines: Array) -> None:
        advice = f"If these are labels, give the option `text: [{self._name}]`."
        if self._lost is not None:
            row, cell = self._lost
            warn_at(self._file, lines[row], f"{cell} was read as {values[row]:.17g}. {advice}")
        elif self._has_trailing_zero:
            order = np.argsort(values, kind="stable")
            ranked, lengths = values[order], np.concatenate(self._lengths)[order]
            is_merged = (np.diff(ranked) == 0) & (np.diff(lengths) != 0)
            is_merged &= (ranked[1:] > 1) & (ranked[1:] % 1 != 0)
            if is_merged.any():
                first, second = order[(k := int(is_merged.argmax())) : k + 2]
                same = f"this and line {lines[first]} spell {values[first]:g} in two ways"
                warn_at(self._file, lines[second], f"{same}, and became one number. {advice}")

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
