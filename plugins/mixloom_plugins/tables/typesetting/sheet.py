"""What both formats are written from."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mixloom.kit import ModelError

_DOLLAR = re.compile(r"(?<!\\)\$")


class Words(NamedTuple):
    text: str
    has_math: bool = False
    """Whether its author asked for $...$ to be mathematics. Then \\$ is a dollar."""

    def written(self, escaped: Callable[[str], str], formula: Callable[[str], str]) -> str:
        if not self.has_math:
            return escaped(self.text)
        parts = _DOLLAR.split(self.text)
        if len(parts) % 2 == 0:
            raise ModelError(f"{self.text!r} has a $ that is not closed. For a dollar, write \\$.")
        return "".join(
            f"${formula(on_one_line(part))}$" if position % 2 else escaped(part.replace("\\$", "$"))
            for position, part in enumerate(parts)
        )


class Column(NamedTuple):
    heading: Words
    cells: list[str]
    is_numeric: bool


def on_one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def lined_up(rows: list[list[str]], columns: list[Column]) -> list[list[str]]:
    """Padded, so that the file itself reads as a table."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    pads = [str.rjust if column.is_numeric else str.ljust for column in columns]
    return [
        [pad(x, width) for x, pad, width in zip(row, pads, widths, strict=True)] for row in rows
    ]
