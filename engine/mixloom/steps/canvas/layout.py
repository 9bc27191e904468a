"""Fitting what was drawn into the size that was asked for, and saying so if it does not fit."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mixloom.datatypes.figure import USUAL_DPI, Figure, Recipe, ignoring_failed_layout, rendered
from mixloom.datatypes.fonts import with_fallback_fonts
from mixloom.errors import warn_accuracy
from mixloom.steps.canvas.labels import text_width, wrapped
from mixloom.steps.canvas.sheet import Sheet, is_own
from mixloom.steps.canvas.style import POINTS_PER_INCH, Style, in_mm

# In sizes of the text.
_LEAST_SIDE = 2.5  # of axes: any shorter has no room for two ticks
_LABEL_OVERHANG = 1.0  # of a label, past each end of its axis
_AXIS_LABELS = 5.0  # what the vertical axis takes of a figure's width
_LEAST_HEIGHT_LEFT = 7.0  # of axes, after their legend has been moved beneath them
_KEY_WIDTH = 3.8  # beside each label of a legend
_TIGHT_LEGEND: dict[str, Any] = {"loc": "upper center", "columnspacing": 1.0, "borderaxespad": 0.2}
_SLACK = 1.0  # points of a text's box that may be cut off, since they hold no ink


def keep_ticks_apart(axis: Any) -> None:
    """Leave out the labels of numbers that would collide, at whatever size the axis is drawn."""
    from mixloom.steps.canvas.artists import SpacedLabels  # slow to import

    if not isinstance(axis.get_major_formatter(), SpacedLabels):
        axis.set_major_formatter(major := SpacedLabels(axis.get_major_formatter()))
        axis.set_minor_formatter(SpacedLabels(axis.get_minor_formatter(), major))


def legend_beneath(ax: Any, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Centred on a figure of ours, or on a user's axes."""
    _put_beneath(ax, ax.figure if is_own(ax) else ax, handles, labels, **options)


def _put_beneath(ax: Any, centred_on: Any, handles: Any, labels: list[str], **options: Any) -> None:
    from mixloom.steps.canvas.artists import LegendBeneath  # slow to import

    ax.legend_ = LegendBeneath(ax, handles, labels, **_TIGHT_LEGEND, **options)
    ax.legend_.centred_on = centred_on


def with_inner_axes(axes: list[Any]) -> Iterator[Any]:
    for ax in axes:
        yield ax
        yield from with_inner_axes(ax.child_axes)


def space_numbers(axes: list[Any], *, linear_too: bool) -> None:
    """Ticks that a plot has placed itself may be names, none of which can be left out."""
    for ax in with_inner_axes(axes):
        for axis in (ax.xaxis, ax.yaxis) if ax.name == "rectilinear" else ():
            if not _has_names(axis) and (linear_too or axis.get_scale() != "linear"):
                keep_ticks_apart(axis)


def _has_names(axis: Any) -> bool:
    from matplotlib.category import StrCategoryLocator  # slow to import
    from matplotlib.ticker import FixedLocator

    return isinstance(axis.get_major_locator(), FixedLocator | StrCategoryLocator)


def finished(
    figure: Any, sheets: list[Sheet], style: Style, format: str, recipe: Recipe | None
) -> Figure:
    """The files of a figure that has its size, and on whose sheets everything is drawn."""
    if style != Style():
        style.check_pixels(*figure.get_size_inches())
    with_fallback_fonts(figure)
    space_numbers(figure.axes, linear_too=True)
    for ax in with_inner_axes(figure.axes):
        _scale_lines(ax, style.scale)
    if is_fitted := style.is_asked_for:
        for sheet in sheets:
            _wrap_legends(sheet)
        _lay_out(figure, sheets)
        for ax in with_inner_axes(figure.axes):
            _wrap_labels(ax)
        for sheet in sheets:
            _uncover_data(sheet)
    if is_fitted or any(sheet.grids for sheet in sheets):
        _lay_out(figure, sheets)
    if is_fitted:
        _warn_if_too_small(figure, sheets)
    files = rendered(figure, format, style.dpi or USUAL_DPI, is_checked=is_fitted)
    return replace(files, recipe=recipe)


def _warn_if_too_small(figure: Any, sheets: list[Sheet]) -> None:
    for position, sheet in enumerate(sheets, 1):
        if fault := _fault_of(sheet):
            place = f" in panel {position}" * (len(sheets) > 1)
            warn_accuracy(
                f"a figure of {in_mm(*figure.get_size_inches())} is too small for its content: "
                f"{fault}{place}. Give it more width or height, or a smaller size of text."
            )
            return


def _scale_lines(ax: Any, scale: float) -> None:
    """So that no plot need think of it, a plugin's included."""
    from matplotlib.lines import Line2D  # slow to import

    in_legend = ax.get_legend().findobj(Line2D) if ax.get_legend() else []
    for line in [*ax.lines, *in_legend]:
        line.set_linewidth(scale * line.get_linewidth())
        line.set_markersize(scale * line.get_markersize())
        line.set_markeredgewidth(scale * line.get_markeredgewidth())
    for shapes in [*ax.collections, *ax.patches]:
        shapes.set_linewidth(scale * np.asarray(shapes.get_linewidth())[()])


def _lay_out(figure: Any, sheets: list[Sheet]) -> None:
    """Inner axes get their room from the labels, which in turn depend on the room."""
    with ignoring_failed_layout():
        figure.draw_without_rendering()
        if grids := [grid for sheet in sheets for grid in sheet.grids]:
            for grid in grids:
                grid.make_room()
            figure.draw_without_rendering()


def _wrap(text: Any, room: float) -> None:
    text.set_text(wrapped(text.get_text(), room, text.get_fontproperties()))


def _wrap_legends(sheet: Sheet) -> None:
    """A legend that is wider than its axes would squeeze them."""
    for ax in with_inner_axes(sheet.ax.figure.axes):
        if legend := ax.get_legend():
            size = legend.prop.get_size_in_points()
            share = next((1 / grid.columns for grid in sheet.grids if ax in grid.axes), 1.0)
            room = share * sheet.size[0] * POINTS_PER_INCH - _AXIS_LABELS * size
            _wrap(legend.get_title(), room + (_AXIS_LABELS - 2) * size)
            for text in legend.get_texts():
                _wrap(text, room - _KEY_WIDTH * size)


def _uncover_data(sheet: Sheet) -> None:
    """A legend that covers the data or outgrows its axes goes beneath them, if there is room."""
    from matplotlib.legend import Legend  # slow to import

    ax, lowest = sheet.ax, sheet.lowest or sheet.ax
    if type(legend := ax.get_legend()) is not Legend or sheet.grids:
        return
    box, size = legend.get_window_extent(), legend.prop.get_size_in_points()
    paths = [x.get_transform().transform_path(x.get_path()) for x in [*ax.lines, *ax.patches]]
    is_inside = ax.bbox.contains(*box.get_points().mean(axis=0))
    covers = is_inside and any(path.intersects_bbox(box, filled=False) for path in paths)
    outgrows = box.width > ax.bbox.width and box.y1 > ax.bbox.y0  # and is not beneath already
    if not (covers or outgrows):
        return
    labels = [text.get_text() for text in legend.get_texts()]
    widths = [text_width(each, legend.prop) + _KEY_WIDTH * size for each in labels]
    point = ax.figure.dpi / POINTS_PER_INCH
    room = ax.figure.bbox.width / point
    columns = len(labels) if sum(widths) < room else max(int(room / max(widths)), 1)
    height = box.height * -(-len(labels) // columns) / len(labels)
    if ax.bbox.height - height >= _LEAST_HEIGHT_LEFT * size * point:
        ax.legend_, title = None, legend.get_title().get_text()
        _put_beneath(lowest, ax.figure, legend.legend_handles, labels, title=title, ncols=columns)


def _wrap_labels(ax: Any) -> None:
    """Each is centred on the axes, and may reach as far on both sides as on the nearer."""
    point, box, around = ax.figure.dpi / POINTS_PER_INCH, ax.bbox, ax.figure.bbox
    spare = np.minimum(box.p0 - around.p0, around.p1 - box.p1) / point - _SLACK
    if ax not in ax.figure.axes or len(ax.figure.axes) > 1:  # it has neighbours
        spare = np.minimum(spare, _LABEL_OVERHANG * ax.title.get_fontsize())
    across, down = box.size / point + 2 * spare
    for text, room in ((ax.title, across), (ax.xaxis.label, across), (ax.yaxis.label, down)):
        _wrap(text, room)


def _fault_of(sheet: Sheet) -> str | None:
    part = sheet.ax.figure
    point = part.dpi / POINTS_PER_INCH
    least = _LEAST_SIDE * sheet.ax.xaxis.label.get_fontsize() * point
    # A colour bar is thin by design, and a secondary axis has no area to plot in.
    areas = (
        x
        for x in with_inner_axes(part.axes)
        if hasattr(x, "plot") and x.get_label() != "<colorbar>"
    )
    if any(ax.bbox.size.min() < least for ax in areas):
        return "the labels leave no room for the axes"
    around = part.bbox.padded(_SLACK * point)
    for ax in with_inner_axes(part.axes):
        # Axes leave the length of their labels out of their own box.
        labels = [x for x in (ax.title, ax.xaxis.label, ax.yaxis.label) if x.get_text()]
        boxes = [ax.get_tightbbox(), *(x.get_window_extent() for x in labels if ax.axison)]
        if not all(around.contains(*box.p0) and around.contains(*box.p1) for box in boxes):
            return "some text is cut off"
        if _names_collide(ax.xaxis) or _names_collide(ax.yaxis):
            return "the names along an axis overlap"
    return None


def _names_collide(axis: Any) -> bool:
    names = [x for x in axis.get_ticklabels() if x.get_text()] if _has_names(axis) else []
    for first, second in pairwise(names):
        one, other = first.get_window_extent(), second.get_window_extent()
        if slope := np.sin(np.radians(first.get_rotation())) * (axis.axis_name == "x"):
            height = first.get_fontsize() * axis.figure.dpi / POINTS_PER_INCH
            if abs((other.x1 - one.x1) * slope) < height:
                return True
        elif one.overlaps(other):
            return True
    return False
