"""A finished picture, as a step returns it."""

from dataclasses import dataclass
from pathlib import Path

from mixloom.errors import StorageError
from mixloom.files import write_atomically
from mixloom.storage import storable


@storable("figure")
@dataclass(frozen=True, repr=False)
class Figure:
    format: str
    data: bytes
    svg: str
    """The same picture, for reports and notebooks, whatever the format."""

    def __post_init__(self) -> None:
        if self.format not in ("svg", "png", "pdf"):
            raise StorageError(f"a figure is svg, png or pdf, not {self.format!r}.")

    def save(self, path: str | Path) -> None:
        if Path(path).suffix.lower() != f".{self.format}":
            raise StorageError(
                f"this figure is {self.format}; to save it as {path}, give the plot that format."
            )
        write_atomically(Path(path), self.data)

    def __repr__(self) -> str:
        return f"<{self.format} figure>"

    def _repr_svg_(self) -> str:
        return self.svg
