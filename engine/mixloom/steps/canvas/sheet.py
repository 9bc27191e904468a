"""The place in which a plot is being drawn, and what the plot may ask about it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf
from typing import Any, TypeVar

from mixloom.steps.canvas.grid import Grid
from mixloom.steps.canvas.style import USUAL_TEXT, Style

OWN_FIGURE = "mixloom"
"""The label of a figure that is not the user's."""
USUAL_SIZE = 6.4, 4.0  # inches
_LEAST_HEIGHT = 2.3  # inches at the usual size of text: room for a label along the vertical axis
_Size = TypeVar("_Size")


@dataclass
class Sheet:
    ax: Any
    style: Style
    is_own: bool
    """Whether the axes have a figure or a subfigure of ours to themselves."""
    size: tuple[float, float] = USUAL_SIZE
    """In inches: what the author asked for, and for the rest what the plot prefers."""
    grids: list[Grid] = field(default_factory=list)
    lowest: Any = None
    """Other axes beneath, which take the label of x."""


_current = ContextVar[Sheet | None]("sheet", default=None)


@contextmanager
def drawing_on(sheet: Sheet) -> Iterator[None]:
    token = _current.set(sheet)
    try:
        yield
    finally:
        _current.reset(token)


def sheet_of(ax: Any) -> Sheet | None:
    return sheet if (sheet := _current.get()) and sheet.ax is ax else None


def is_own(ax: Any) -> bool:
    """Whether the plot is free to lay out the figure, since it is not the user's."""
    return bool((sheet := sheet_of(ax)) and sheet.is_own)


def text_size(usual: _Size) -> float | _Size:
    """The size in points that the author asked for, or else this one."""
    return usual if (sheet := _current.get()) is None else sheet.style.size or usual


def text_scale() -> float:
    """What to multiply a length by that was chosen for text of 10 points."""
    return text_size(USUAL_TEXT) / USUAL_TEXT


def width_of(ax: Any) -> float | None:
    """The inches that the plot has, or None if it may take what it prefers."""
    if (sheet := sheet_of(ax)) and sheet.is_own:
        return sheet.style.width
    return float(ax.bbox.width / ax.figure.dpi)


def prefer_size(
    ax: Any, width: float, height: float, heights: tuple[float, float] | None = None
) -> tuple[float, float] | None:
    """Size the figure, in inches, as far as its author has not. A user's own figure is left alone.

    At another width it keeps its proportions, but stays between the least and the most `heights`.
    The result is the size that it then has, or None for a user's figure.
    """
    if not ((sheet := sheet_of(ax)) and sheet.is_own):
        return None
    if asked := sheet.style.width:
        least, most = heights or (_LEAST_HEIGHT * text_scale(), inf)
        width, height = asked, min(max(height * asked / width, least), most)
    sheet.size = width, sheet.style.height or height
    if ax.figure is ax.get_figure(root=True):  # a panel's size is settled with its neighbours'
        ax.figure.set_size_inches(sheet.size)
    return sheet.size


def inner_axes(
    ax: Any, count: int, columns: int, gaps: tuple[float, float], *, shared: bool = False
) -> list[Any]:
    """Axes that fill the place of `ax`, row by row. The least `gaps` are shares of its sides."""
    grid = Grid(ax, count, columns, gaps, shared=shared)
    if sheet := sheet_of(ax):
        sheet.grids.append(grid)
    return grid.axes


def axes_beneath(ax: Any) -> Any:
    """Axes with the same x, which take the lowest third of the place of `ax`."""
    if (slot := ax.get_subplotspec()) is None:  # placed by hand
        left, bottom, width, height = ax.get_position().bounds
        ax.set_axes_locator(None)  # an inset would return to its whole place
        ax.set_position([left, bottom + 0.4 * height, width, 0.6 * height])
        below = ax.figure.add_axes([left, bottom, width, 0.3 * height], sharex=ax)
    else:
        parts = slot.subgridspec(2, 1, height_ratios=[2, 1])
        ax.set_subplotspec(parts[0])
        below = ax.figure.add_subplot(parts[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    if sheet := sheet_of(ax):
        sheet.lowest = below
    return below
