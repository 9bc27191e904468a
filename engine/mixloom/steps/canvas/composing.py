"""The `panels` step, which draws several figures again as one."""

import inspect
import io
import re
import string
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixloom.datatypes.figure import USUAL_DPI, Figure, Recipe
from mixloom.datatypes.storage import stand_in_for
from mixloom.errors import LimitError, ModelError, shorten, warn_accuracy
from mixloom.registry import active_registry
from mixloom.steps.canvas.grid import columns_for
from mixloom.steps.canvas.labels import label, reading_math
from mixloom.steps.canvas.layout import finished
from mixloom.steps.canvas.plotting import Plot, new_figure, plot_behind
from mixloom.steps.canvas.sheet import USUAL_SIZE, Sheet, prefer_size
from mixloom.steps.canvas.style import FIGURE_OPTIONS, Format, Length, Style

_MOST_PANELS = len(string.ascii_lowercase)
_LETTER_HEIGHT = 0.2  # inches at the usual size of text
_FIRST_LETTER = re.compile(r"([^\w\s]?)([a-zA-Z])([^\w\s]?)")
_OF_PANELS = Recipe("panels", {})  # only to know them by


class _Part(NamedTuple):
    plot: Plot
    positional: list[Any]
    arguments: dict[str, Any]

    @property
    def style(self) -> Style:
        return Style.from_options(self.plot.options_in(self.arguments))


def panels(
    of: list[Any],
    columns: int | None = None,
    letters: str | list[str] | bool = "(a)",
    *,
    width: Length | None = None,
    height: Length | None = None,
    size: float | None = None,
    font: str | None = None,
    math: bool = False,
    dpi: float | None = None,
    format: Format = "svg",
) -> Figure:
    """Figures side by side, with letters. Each is drawn again, so that its text has the true size.

    Args:
        of: The figures, row by row. Each keeps its own labels.
        columns: How many stand in a row. By default up to three.
        letters: The first, such as `(a)` or `A`; a label for each figure; or false.
        width: Of the whole, such as 170mm. By default each figure keeps its own.
        height: Of the whole. By default, what the figures need.
        size: Of all text, in points. By default the first that a figure has.
        font: As for any plot. The default is as for size.
        math: Whether `$...$` in `letters` is mathematics.
        dpi: Of a PNG. The default is as for size.
        format: Of the figure.

    Example:
        >>> both = [ml.plot_distribution(ml.t(3), kind) for kind in ("density", "cdf")]
        >>> figure = ml.panels(both, width="170mm")
    """
    if not 1 <= len(of) <= _MOST_PANELS:
        raise LimitError(f"panels takes from 1 to {_MOST_PANELS} figures, not {len(of)}.")
    if columns is not None and columns < 1:
        raise ModelError(f"columns must be at least 1, not {columns}.")
    columns = min(columns or columns_for(len(of)), len(of))
    rows = -(-len(of) // columns)
    asked = {"width": width, "height": height, "size": size, "font": font, "dpi": dpi}
    style = Style.from_options(asked)
    parts = [_part(figure, position) for position, figure in enumerate(of, 1)]
    for name in ("size", "font", "dpi"):
        given = (getattr(each, name) for each in [style, *(part.style for part in parts)])
        style = replace(style, **{name: next(filter(None, given), None)})
    with style.applied():
        with reading_math(math):
            labels = _labels(letters, len(of))
        figure, sheets = new_figure(), []
        cells = figure.add_gridspec(rows, columns, wspace=0, hspace=0)
        for position, (part, text) in enumerate(zip(parts, labels, strict=True)):
            subfigure = figure.add_subfigure(cells[divmod(position, columns)])
            if text:
                subfigure.suptitle(text, x=0.01, ha="left", size="medium", weight="bold")
            own = replace(
                style,
                width=style.width / columns if style.width else part.style.width,
                height=style.height if style.height and rows == 1 else part.style.height,
            )
            sheets.append(Sheet(subfigure.add_subplot(), own, is_own=True))
            try:
                part.plot.draw_on(sheets[-1], part.positional, part.arguments)
            except AttributeError as error:
                if error.obj is not subfigure:
                    raise
                raise ModelError(
                    f"of: the plot of figure {position + 1} calls {error.name} on its whole "
                    "figure, so it cannot be a panel."
                ) from None
        sizes = np.zeros((rows * columns, 2))
        sizes[: len(sheets)] = [sheet.size for sheet in sheets]
        widths = sizes[:, 0].reshape(rows, columns).max(axis=0)
        heights = sizes[:, 1].reshape(rows, columns).max(axis=1)
        heights += _LETTER_HEIGHT * style.scale * any(labels)
        cells.set_width_ratios(widths)
        cells.set_height_ratios(heights)
        style = replace(
            style, width=style.width or widths.sum(), height=style.height or heights.sum()
        )
        figure.set_size_inches(style.width, style.height)
        return finished(figure, sheets, style, format, _OF_PANELS)


vars(panels)["_figure_options"] = FIGURE_OPTIONS


def _labels(letters: str | list[str] | bool, count: int) -> list[str]:
    if isinstance(letters, bool):
        return _labels("(a)", count) if letters else [""] * count
    if not isinstance(letters, str):
        if len(letters) != count:
            raise ModelError(f"letters needs one for each of the {count} figures.")
        return [label(each, "letters") for each in letters]
    if not (first := _FIRST_LETTER.fullmatch(letters)):
        raise ModelError(
            "letters must be the first letter, such as (a) or A, or a list, or false; "
            f"not {shorten(letters, 30)!r}."
        )
    before, letter, after = first.groups()
    alphabet = string.ascii_lowercase if letter.islower() else string.ascii_uppercase
    if len(following := alphabet[alphabet.index(letter) :]) < count:
        raise ModelError(f"letters: the alphabet has too few from {letter} on.")
    return [label(before + each + after, "letters") for each in following[:count]]


def _part(figure: Any, position: int) -> _Part:
    if convert := stand_in_for(type(figure)):  # one of matplotlib's
        figure = convert(figure)
    if not isinstance(figure, Figure):
        raise ModelError(f"of: item {position} is a {type(figure).__name__}, not a figure.")
    recipe = figure.recipe
    if recipe and recipe.step == _OF_PANELS.step and not (recipe.plot or recipe.arguments):
        raise ModelError(f"of: figure {position} is itself made of panels. List its figures.")
    if recipe and (plot := _plot_of(recipe)):
        return _Part(plot, recipe.positional, recipe.arguments)
    if (picture := figure.in_format("png")) is None:
        raise ModelError(f"of: figure {position} cannot be drawn again, and has no PNG. Remake it.")
    warn_accuracy(
        f"figure {position} cannot be drawn again, so its panel is a scaled picture, whose text "
        "does not have the true size. Make it anew with a registered plot, from storable values."
    )
    return _Part(Plot(_show_picture, ()), [picture], {})


def _plot_of(recipe: Recipe) -> Plot | None:
    """A stored recipe may name a step that is gone, or that now takes other arguments."""
    registry = active_registry()
    if recipe.plot is not None or recipe.step not in registry.steps:
        return recipe.plot if isinstance(recipe.plot, Plot) else None
    try:
        inspect.signature(step := registry.step(recipe.step)).bind(
            *recipe.positional, **recipe.arguments
        )
    except TypeError:
        return None
    return plot_behind(step)


def _show_picture(ax: Any, png: bytes) -> None:
    from matplotlib.image import imread  # slow to import

    pixels = imread(io.BytesIO(png), "png")
    height, width = np.array(pixels.shape[:2]) / USUAL_DPI
    shrunk = min(USUAL_SIZE[0] / width, 1.0)
    prefer_size(ax, width * shrunk, height * shrunk)
    ax.imshow(pixels, interpolation="none")
    ax.set_axis_off()
