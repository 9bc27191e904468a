"""The way from a function that draws on an Axes to a step."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, get_type_hints

import numpy as np

from mixloom.datatypes.figure import Figure, Recipe
from mixloom.datatypes.fonts import with_fallback_fonts
from mixloom.errors import ModelError
from mixloom.registry import active_registry
from mixloom.steps.canvas.labels import label, reading_math
from mixloom.steps.canvas.layout import finished, space_numbers
from mixloom.steps.canvas.sheet import (
    OWN_FIGURE,
    USUAL_SIZE,
    Sheet,
    drawing_on,
    prefer_size,
    sheet_of,
    text_scale,
    text_size,
)
from mixloom.steps.canvas.style import FIGURE_OPTIONS, Format, Length, Style
from mixloom.steps.docstrings import Docstring

_TITLE_PAD = 18  # points at the usual size of text: room for the labels of marks and columns
_LONGEST_LABEL = 120  # letters
_COMMON: dict[str, tuple[Any, Any, str]] = {  # annotation, default and help
    "title": (str | None, None, "Above the plot."),
    "xlabel": (str | None, None, "Under the horizontal axis."),
    "ylabel": (str | None, None, "Beside the vertical axis."),
    "width": (Length | None, None, "Of the figure, such as 85mm, 8.5cm, 3.3in or 240pt."),
    "height": (Length | None, None, "By default it follows the width."),
    "size": (float | None, None, "Of the text, in points."),
    "font": (str | None, None, "serif, sans-serif, monospace, or an installed family."),
    "math": (bool, False, "Whether `$...$` in the labels that you give is mathematics."),
    "dpi": (float | None, None, "Of a PNG. By default 200."),
    "format": (Format, "svg", "Of the figure."),
    "ax": (Any, None, "From Python, an Axes to draw onto. It is returned in place of a figure."),
}


@dataclass(frozen=True)
class Plot:
    draw: Callable[..., None]
    common: tuple[str, ...]
    """The arguments that we add: those that `draw` does not have itself."""

    def options_in(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {name: arguments[name] for name in self.common if name in arguments}

    def draw_on(self, sheet: Sheet, positional: list[Any], arguments: dict[str, Any]) -> None:
        ax, options = sheet.ax, self.options_in(arguments)
        own = {name: value for name, value in arguments.items() if name not in options}
        with drawing_on(sheet), reading_math(bool(options.get("math"))):
            labels = {
                name: label(options[name], name, _LONGEST_LABEL)
                for name in ("title", "xlabel", "ylabel")
                if options.get(name) is not None
            }
            prefer_size(ax, *USUAL_SIZE)
            figure = ax.figure
            with np.errstate(all="ignore"):
                self.draw(ax, *positional, **own)
            if ax.figure is None and figure.axes:  # the plot has put other axes in its place
                ax = sheet.ax = figure.axes[0]
            if "title" in labels:
                ax.set_title(labels["title"], pad=_TITLE_PAD * text_scale())
        if "xlabel" in labels:
            (sheet.lowest or ax).set_xlabel(labels["xlabel"])
        if "ylabel" in labels:
            ax.set_ylabel(labels["ylabel"])


def plot(draw: Callable[..., None]) -> Callable[..., Any]:
    """Make a step of `draw(ax, ...)`, with the arguments that all plots have."""
    own = list(inspect.signature(draw).parameters.values())[1:]
    taken = {each.name for each in own}
    this = Plot(draw, tuple(name for name in _COMMON if name not in taken))

    @functools.wraps(draw)
    def step(*positional: Any, **named: Any) -> Any:
        style = Style.from_options(options := this.options_in(named))
        if (ax := options.get("ax")) is not None:
            return _onto(ax, this, style, list(positional), named)
        recipe = Recipe(_registered_name(this), named, list(positional), this).with_copies()
        with style.applied():
            sheet = Sheet((figure := new_figure()).add_subplot(), style, is_own=True)
            this.draw_on(sheet, list(positional), named)
            width, height = figure.get_size_inches()  # which a plugin may have set directly
            figure.set_size_inches(style.width or width, style.height or height)
            return finished(figure, [sheet], style, options.get("format", "svg"), recipe)

    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_COMMON[name][1])
        for name in this.common
    ]
    annotations = {name: _COMMON[name][0] for name in this.common} | {"return": Figure}
    written = Docstring.of(draw)
    meanings = written.meanings | {name: _COMMON[name][2] for name in this.common}
    step.__annotations__ = get_type_hints(draw, include_extras=True) | annotations
    step.__doc__ = str(replace(written, meanings=meanings))
    vars(step).update(
        __signature__=inspect.Signature([*own, *added]),
        _plot=this,
        _figure_options=tuple(name for name in FIGURE_OPTIONS if name in this.common),
    )
    return step


def plot_behind(step: Any) -> Plot | None:
    found = getattr(step, "_plot", None)
    return found if isinstance(found, Plot) else None


def _registered_name(this: Plot) -> str | None:
    registry = active_registry()
    steps = (each for each in registry.steps.values() if registry.plugins[each.plugin].is_imported)
    return next((each.name for each in steps if plot_behind(each.thing) is this), None)


def new_figure() -> Any:
    import matplotlib.figure  # slow to import

    return matplotlib.figure.Figure(USUAL_SIZE, layout="constrained", label=OWN_FIGURE)


def _onto(ax: Any, this: Plot, style: Style, positional: list[Any], named: dict[str, Any]) -> Any:
    import matplotlib.axes  # slow to import

    if not isinstance(ax, matplotlib.axes.Axes):
        hint = " Pass one of them, such as axes[0]." * isinstance(ax, np.ndarray | list | tuple)
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.{hint}")
    if ax.figure is None:
        raise ModelError("ax has been removed from its figure.")
    if ax.name == "3d" and this.draw.__module__.startswith("mixloom"):
        raise ModelError("ax must be flat axes, not 3d ones.")
    if style.width or style.height or style.dpi:
        raise ModelError("with ax, the figure is yours: set its width, height and dpi there.")
    if sheet := sheet_of(ax):  # one plot hands its axes on to another
        this.draw_on(sheet, positional, named)
        return ax
    sheet = Sheet(ax, replace(style, size=style.size or text_size(None)), is_own=False)
    with matplotlib.rc_context(settings := style.text_settings()):
        if settings:
            _restyle_labels(ax)
        this.draw_on(sheet, positional, named)
        with_fallback_fonts(ax)
        space_numbers([ax], linear_too=False)  # `ticklabel_format` needs the plain formatter
        for grid in sheet.grids:
            grid.make_room()
    return ax


def _restyle_labels(ax: Any) -> None:
    """Those that the axes were made with take the font that is now in force."""
    from matplotlib.font_manager import FontProperties  # slow to import

    font = FontProperties()
    ax.tick_params(which="both", labelsize=font.get_size(), labelfontfamily=font.get_family())
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_fontproperties(font)
