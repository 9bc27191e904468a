"""Text that remembers where it came from."""

from pathlib import Path
from typing import Any


class SourcedText(str):
    """It is the same text in every other respect, and is stored as plain text."""

    folder: Path | None
    """That of the file in which it was written. If it is used as a path, it starts there."""
    flaw: str | None
    """For a cell from a column of numbers with a word among them: where that word is.

    Such a cell is a label wherever text is expected, and a number wherever a number is.
    """

    def __new__(
        cls, text: str, folder: Path | None = None, flaw: str | None = None
    ) -> "SourcedText":
        sourced = super().__new__(cls, text)
        sourced.folder, sourced.flaw = folder, flaw
        return sourced


def folder_of(value: Any) -> Path | None:
    return value.folder if isinstance(value, SourcedText) else None


def flaw_of(value: Any) -> str | None:
    return value.flaw if isinstance(value, SourcedText) else None
