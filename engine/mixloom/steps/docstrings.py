"""A docstring in three parts: a description, then `Args:`, then `Example:`."""

import inspect
import re
from dataclasses import dataclass
from typing import Any

_ARGUMENTS = re.compile(r"(?:\A|\n\n)Args:\n")
_EXAMPLE = re.compile(r"(?:\A|\n+)Examples?:\n")
_MEANING = re.compile(r"^    \**(\w+): (.*(?:\n        .*)*)", re.MULTILINE)


@dataclass(frozen=True)
class Docstring:
    description: str
    meanings: dict[str, str]
    """Of the arguments, by name."""
    example: str = ""
    """A Python session, indented as it stands under its heading."""

    @classmethod
    def of(cls, function: Any) -> "Docstring":
        text, example = _split(inspect.getdoc(function) or "", _EXAMPLE)
        description, listed = _split(text, _ARGUMENTS)
        meanings = {name: " ".join(words.split()) for name, words in _MEANING.findall(listed)}
        return cls(description, meanings, example)

    def __str__(self) -> str:
        parts = [self.description]
        if self.meanings:
            rows = [f"    {name}: {meaning}" for name, meaning in self.meanings.items()]
            parts.append("\n".join(["Args:", *rows]))
        if self.example:
            parts.append(f"Example:\n{self.example}")
        return "\n\n".join(parts)


def _split(text: str, heading: re.Pattern[str]) -> tuple[str, str]:
    """What comes before the heading, and what comes under it."""
    before, *under = heading.split(text, maxsplit=1)
    return before, "".join(under)
