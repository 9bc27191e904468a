"""A finished picture, as a step returns it."""

import io
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mixloom.datatypes.fonts import with_fallback_fonts
from mixloom.datatypes.storage import stands_in, storable
from mixloom.errors import StorageError
from mixloom.files.access import write_atomically

_METADATA = {"svg": {"Date": None, "Creator": None}, "png": {}, "pdf": {"CreationDate": None}}
_LATE_SETTINGS: tuple[Any, ...] = (
    "font.family",
    "font.sans-serif",
    "pdf.fonttype",
    "savefig.bbox",
)  # read on saving


@storable("figure")
@dataclass(frozen=True, repr=False)
class Figure:
    format: str
    data: bytes
    svg: str
    """The same picture, for reports and notebooks, whatever the format."""
    others: dict[str, bytes] | Callable[[], dict[str, bytes]] = field(default=dict, compare=False)
    """The other formats, or a function that draws them when they are first needed."""

    def __post_init__(self) -> None:
        if self.format not in ("svg", "png", "pdf"):
            raise StorageError(f"a figure is svg, png or pdf, not {self.format!r}.")

    def save(self, path: str | Path) -> None:
        """As svg, png or pdf, whichever the name ends in."""
        if (wanted := Path(path).suffix.lower()[1:]) not in _METADATA:
            raise StorageError(f"{path}: a figure is saved as .svg, .png or .pdf.")
        files = {"svg": self.svg.encode(), self.format: self.data}
        if (data := files.get(wanted) or self._other_formats().get(wanted)) is None:
            raise StorageError(
                f"this figure is {self.format}; to save it as {path}, give the plot that format."
            )
        try:
            write_atomically(Path(path), data)
        except OSError as error:
            raise StorageError(f"{path}: cannot be written: {error.strerror}.") from error

    def _other_formats(self) -> dict[str, bytes]:
        if callable(others := self.others):
            object.__setattr__(self, "others", others := others())
        return others

    def _state(self) -> dict[str, Any]:
        own = {"format": self.format, "data": self.data, "svg": self.svg}
        return own | ({"others": others} if (others := self._other_formats()) else {})

    def __reduce__(self) -> tuple[Any, ...]:
        return Figure, (self.format, self.data, self.svg, self._other_formats())

    def __repr__(self) -> str:
        return f"<{self.format} figure>"

    def _repr_svg_(self) -> str:
        return self.svg


def rendered(drawing: Any, format: str = "svg") -> Figure:
    """From a matplotlib figure. Equal drawings give equal files."""
    import matplotlib  # slow to import

    settings: Any = {name: matplotlib.rcParams[name] for name in _LATE_SETTINGS}
    with_fallback_fonts(drawing)

    def drawn(kinds: list[str]) -> dict[str, bytes]:
        files = {kind: io.BytesIO() for kind in kinds}
        with matplotlib.rc_context(settings | {"svg.hashsalt": "mixloom"}):
            for kind, file in files.items():
                drawing.savefig(file, format=kind, dpi=200, metadata=_METADATA[kind])
        return {kind: file.getvalue() for kind, file in files.items()}

    files = drawn(["svg", format])
    later = partial(drawn, [kind for kind in _METADATA if kind not in files])
    return Figure(format, files[format], files["svg"].decode(), later)


@stands_in("matplotlib", "Figure")
@stands_in("matplotlib", "Axes")
def _finished(drawing: Any) -> Figure:
    whole = drawing.figure
    if pyplot := sys.modules.get("matplotlib.pyplot"):  # or the next step would draw over it
        pyplot.close(whole)
    return rendered(whole)
