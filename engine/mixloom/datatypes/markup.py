"""A piece of a paper, as a step returns it."""

from dataclasses import dataclass
from pathlib import Path

from mixloom.datatypes.storage import save_bytes, storable
from mixloom.errors import StorageError

_EXTENSIONS = {"latex": ".tex", "markdown": ".md"}


@storable("markup")
@dataclass(frozen=True, repr=False)
class Markup:
    """LaTeX or Markdown from `typeset`. It prints as its `text`."""

    format: str
    text: str

    def __post_init__(self) -> None:
        if self.format not in _EXTENSIONS:
            raise StorageError(f"markup is latex or markdown, not {self.format!r}.")

    @property
    def extension(self) -> str:
        return _EXTENSIONS[self.format]

    @property
    def data(self) -> bytes:
        return self.text.encode(errors="replace")

    def save(self, path: str | Path) -> None:
        """Write the text to `path`."""
        save_bytes(self.data, path)

    def __repr__(self) -> str:
        return self.text
