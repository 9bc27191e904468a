"""A finished picture, as a step returns it."""

import io
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mixloom.errors import StorageError
from mixloom.files import write_atomically
from mixloom.storage import stands_in, storable

_METADATA = {"svg": {"Date": None, "Creator": None}, "png": {}, "pdf": {"CreationDate": None}}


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


def rendered(drawing: Any, format: str = "svg") -> Figure:
    """From a matplotlib figure. Equal drawings give equal files."""
    import matplotlib  # slow to import

    files = {kind: io.BytesIO() for kind in ("svg", format)}
    with matplotlib.rc_context({"svg.hashsalt": "mixloom"}):
        for kind, file in files.items():
            drawing.savefig(file, format=kind, dpi=200, metadata=_METADATA[kind])
    return Figure(format, files[format].getvalue(), files["svg"].getvalue().decode())


@stands_in("matplotlib", "Figure")
@stands_in("matplotlib", "Axes")
def _finished(drawing: Any) -> Figure:
    whole = drawing.figure
    if pyplot := sys.modules.get("matplotlib.pyplot"):  # or the next step would draw over it
        pyplot.close(whole)
    return rendered(whole)
