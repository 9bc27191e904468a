"""What an author may ask of any figure: its size, its font and its resolution."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from mixloom.datatypes.figure import USUAL_DPI
from mixloom.datatypes.fonts import font_settings
from mixloom.errors import LimitError, ModelError, shorten

POINTS_PER_INCH, MM_PER_INCH = 72, 25.4
USUAL_TEXT = 10.0  # points

_PER_INCH = {"mm": MM_PER_INCH, "cm": MM_PER_INCH / 10, "in": 1.0, "pt": POINTS_PER_INCH}
_LENGTH = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(mm|cm|in|pt)\s*", re.IGNORECASE)
_NEEDS_A_UNIT = "must be a length with its unit, such as 85mm, 8.5cm, 3.3in or 240pt"
_SIDES = 5, 3000  # mm: from a stamp to a poster
_TEXT_SIZES = 3, 100  # points
_RESOLUTIONS = 50, 2400  # dots per inch. At fewer, the smallest letters are under a pixel
_MOST_PIXELS = 10**8  # every stored figure has a PNG, and one this large takes 400 MB to draw
_LONGEST_SIDE = 2**16 - 1  # pixels: many programs read no more

_SETTINGS = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
# These are in points, so they follow the size of the text.
_IN_POINTS = (
    "axes.linewidth",
    "axes.labelpad",
    "axes.titlepad",
    *(
        f"{axis}tick.{kind}.{measure}"
        for axis in "xy"
        for kind in ("major", "minor")
        for measure in ("size", "width", "pad")
    ),
)


class _WithUnit:
    """Makes pydantic say what a length is, where it would only ask for text."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import PydanticCustomError, core_schema  # slow to import

        def checked(value: Any) -> Any:
            if not (isinstance(value, str) and _LENGTH.fullmatch(value)):
                raise PydanticCustomError("length", _NEEDS_A_UNIT)
            return value

        return core_schema.no_info_before_validator_function(checked, handler(source))


Length = Annotated[str, _WithUnit()]
Format = Literal["svg", "png", "pdf"]
FIGURE_OPTIONS = ("width", "height", "size", "font", "math", "dpi", "format")
"""The arguments that a workflow file may give for all its figures."""


@dataclass(frozen=True)
class Style:
    """None leaves the choice to the plot."""

    width: float | None = None
    """In inches, as is the height."""
    height: float | None = None
    size: float | None = None
    font: str | None = None
    dpi: float | None = None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Style":
        return cls(
            _inches("width", options.get("width")),
            _inches("height", options.get("height")),
            _within("size", options.get("size"), _TEXT_SIZES, "points"),
            options.get("font"),
            _within("dpi", options.get("dpi"), _RESOLUTIONS, "dots per inch"),
        )

    @property
    def scale(self) -> float:
        """Of all that follows the size of the text."""
        return (self.size or USUAL_TEXT) / USUAL_TEXT

    @property
    def is_asked_for(self) -> bool:
        """If not, the figure is as the plot likes it, and its content is taken to fit."""
        return any((self.width, self.height, self.size, self.font))

    def text_settings(self) -> dict[Any, Any]:
        settings = {} if self.font is None else font_settings(self.font)
        sized = {"font.size": self.size, "axes.titlesize": "medium"}
        return settings if self.size is None else settings | sized

    def applied(self) -> AbstractContextManager[None]:
        """For a figure of our own, which owes nothing to the user's settings of matplotlib."""
        import matplotlib.style  # slow to import

        usual: Any = matplotlib.rcParamsDefault
        scaled = {name: usual[name] * self.scale for name in _IN_POINTS}
        # Hinting fits letters to pixels, so that a text's width would depend on the format.
        exact = {"text.hinting": "no_hinting"} if self.is_asked_for else {}
        settings: Any = _SETTINGS | scaled | exact | self.text_settings()
        return matplotlib.style.context(["default", settings])

    def check_pixels(self, width: float, height: float) -> None:
        dpi = self.dpi or USUAL_DPI
        if width * height * dpi**2 > _MOST_PIXELS or max(width, height) * dpi > _LONGEST_SIDE:
            raise LimitError(
                f"a figure of {in_mm(width, height)} at {dpi:g} dpi has too many pixels. "
                "Give a smaller width, height or dpi."
            )


def in_mm(width: float, height: float) -> str:
    return f"{width * MM_PER_INCH:.0f} by {height * MM_PER_INCH:.0f} mm"


def _inches(name: str, length: Any) -> float | None:
    if length is None:
        return None
    shown = shorten(repr(length), 40)
    if not (isinstance(length, str) and (parts := _LENGTH.fullmatch(length))):
        raise ModelError(f"{name} {_NEEDS_A_UNIT}, not {shown}.")
    inches = float(parts[1]) / _PER_INCH[parts[2].lower()]
    if not _SIDES[0] <= inches * MM_PER_INCH <= _SIDES[1]:
        raise LimitError(f"{name} must be from {_SIDES[0]}mm to {_SIDES[1]}mm, not {shown}.")
    return inches


def _within(name: str, value: Any, limits: tuple[int, int], unit: str) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, int | float) and limits[0] <= value <= limits[1]):
        shown = shorten(repr(value), 40)
        raise LimitError(f"{name} must be from {limits[0]} to {limits[1]} {unit}, not {shown}.")
    return float(value)
