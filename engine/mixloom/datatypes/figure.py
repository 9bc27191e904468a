"""A finished picture, as a step returns it."""

import io
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.datatypes.fonts import with_fallback_fonts
from mixloom.datatypes.storage import can_be_stored, save_bytes, stands_in, storable
from mixloom.datatypes.table import Table
from mixloom.errors import StorageError, ignoring_warnings
from mixloom.numerics.arrays import CategoricalColumn, FlawedColumn

USUAL_DPI = 200
_METADATA = {"svg": {"Date": None, "Creator": None}, "png": {}, "pdf": {"CreationDate": None}}
# The settings of matplotlib that it reads on saving.
_LATE_SETTINGS = ("font.", "mathtext.", "text.hinting", "xtick.", "ytick.", "pdf.", "savefig.")


@storable("figure_recipe")
@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """Which plot made a figure, and of what, so that `panels` can draw it again."""

    step: str | None
    """The plot's registered name, if it has one."""
    arguments: dict[str, Any]
    positional: list[Any] = field(default_factory=list)
    plot: Any = None
    """The plot itself, until the recipe is stored."""

    def with_copies(self) -> "Recipe":
        """The caller may go on to change its arrays."""
        return replace(self, arguments=_copied(self.arguments), positional=_copied(self.positional))

    def _state(self) -> dict[str, Any]:
        return {"step": self.step, "arguments": self.arguments, "positional": self.positional}


def _copied(value: Any) -> Any:
    if isinstance(value, Table):
        return Table(_copied(dict(value)))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) is list:
        return [_copied(item) for item in value]
    if not isinstance(value, np.ndarray):
        return value
    array = value.copy()
    if isinstance(value, FlawedColumn | CategoricalColumn):
        vars(array).update(vars(value))
    return array


@storable("figure")
@dataclass(frozen=True, repr=False)
class Figure:
    """A finished picture, as every plot returns it. A notebook shows it.

    Args:
        format: That of `data`: svg, png or pdf.
        data: The content of its file.
        svg: The same picture, for reports and notebooks, whatever the format.
        others: The other formats, or a function that draws them when they are first needed.
        recipe: How to draw it again. It is stored only if its plot is a step, of storable values.

    Example:
        >>> ml.plot_distribution(ml.gamma(2)).save("gamma.svg")
    """

    format: str
    data: bytes
    svg: str
    others: dict[str, bytes] | Callable[[], dict[str, bytes]] = field(default=dict, compare=False)
    recipe: Recipe | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.format not in ("svg", "png", "pdf"):
            raise StorageError(f"a figure is svg, png or pdf, not {self.format!r}.")

    def save(self, path: str | Path) -> None:
        """Write it to `path` as svg, png or pdf, whichever the name ends in."""
        if (wanted := Path(path).suffix.lower()[1:]) not in _METADATA:
            raise StorageError(f"{path}: a figure is saved as .svg, .png or .pdf.")
        if (data := self.in_format(wanted)) is None:
            raise StorageError(
                f"this figure is {self.format}; to save it as {path}, give the plot that format."
            )
        save_bytes(data, path)

    def in_format(self, format: str) -> bytes | None:
        """The file's content. A figure that an early release stored has only some formats."""
        files = {"svg": self.svg.encode(), self.format: self.data}
        return files.get(format) or self._other_formats().get(format)

    def without_recipe(self) -> "Figure":
        """The picture alone, which needs no plugin to be read back."""
        return replace(self, others=self._other_formats(), recipe=None)

    def _stored_recipe(self) -> Recipe | None:
        recipe = self.recipe
        return (
            replace(recipe, plot=None) if recipe and recipe.step and can_be_stored(recipe) else None
        )

    def _other_formats(self) -> dict[str, bytes]:
        if callable(others := self.others):
            object.__setattr__(self, "others", others := others())
        return others

    def _state(self) -> dict[str, Any]:
        own = {"format": self.format, "data": self.data, "svg": self.svg}
        further = {"others": self._other_formats(), "recipe": self._stored_recipe()}
        return own | {name: value for name, value in further.items() if value}

    def __reduce__(self) -> tuple[Any, ...]:
        return Figure, (
            self.format,
            self.data,
            self.svg,
            self._other_formats(),
            self._stored_recipe(),
        )

    def __repr__(self) -> str:
        return f"<{self.format} figure>"

    def _repr_svg_(self) -> str:
        return self.svg


def ignoring_failed_layout() -> ignoring_warnings:
    """matplotlib warns at every drawing if the labels leave no room."""
    return ignoring_warnings(UserWarning, starting="constrained_layout not applied")


def rendered(
    drawing: Any, format: str = "svg", dpi: float = USUAL_DPI, *, is_checked: bool = False
) -> Figure:
    """From a matplotlib figure. Equal drawings give equal files.

    If it `is_checked`, the caller has seen whether its content fits, and says so if not.
    """
    import matplotlib  # slow to import

    now = matplotlib.rcParams
    settings: Any = {name: now[name] for name in now if name.startswith(_LATE_SETTINGS)}
    with_fallback_fonts(drawing)

    def drawn(kinds: list[str]) -> dict[str, bytes]:
        files = {kind: io.BytesIO() for kind in kinds}
        quietly = ignoring_failed_layout() if is_checked else nullcontext()
        with matplotlib.rc_context(settings | {"svg.hashsalt": "mixloom"}), quietly:
            for kind, file in files.items():
                drawing.savefig(file, format=kind, dpi=dpi, metadata=_METADATA[kind])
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
