"""Drawing the rows of a forest plot, with columns of text on either side of the axes."""

from typing import Any

import numpy as np

from mixloom.kit import Array, canvas, column_text
from mixloom_plugins.meta_analysis.forest.rows import Row
from mixloom_plugins.meta_analysis.forest.scales import Scale

_POINTS_PER_INCH = 72

# In inches, for text of the usual size.
_PLOT_WIDTH = 3.3
_FRAME_HEIGHT = 1.9  # of the heading, the axis and the legend
_ROW_HEIGHT = 0.3

# In rows, counted downwards.
_HEADER_ROW = -1.1
_GAP_BEFORE = 0.4  # a subgroup, or the overall effect
_REPORTED_RISE, _SHRUNK_DROP = 0.14, 0.26  # part a study's two intervals
_DIAMOND = np.array([0, -0.3, 0, 0.3])
_LARGEST_SQUARE = 0.5

# In points, for text of the usual size.
_COLUMN_GAP = 11
_FONT, _LEAST_FONT = 9.0, 4.0

_LINE = 1.5  # in fonts: the height of a line of text
_TEXT_SHARE = 0.68  # of the width. Beyond it the columns are stacked, or a user's font shrinks
_NAME_SHARE = 0.45  # of the width, for a stacked name; a longer one takes more lines
_LEGEND_WIDTH = 26  # in fonts, with both entries on one line
_STACKED_LINE, _STACKED_GAP = 1.25, 0.6  # in fonts: each line of a row, and the space after it

Column = list[str]
"""A heading, and a text for each row."""


def draw(
    ax: Any, rows: list[Row], scale: Scale, headings: list[str], favours: list[str], note: str
) -> None:
    """Draw the plot. `headings` top the left columns, and any `favours` name the two sides."""
    after_a_block = [False] + [
        row.kind == "heading" or (row.label == "Overall" and row.kind == "pooled")
        for row in rows[1:]
    ]
    places = np.arange(len(rows)) + _GAP_BEFORE * np.cumsum(after_a_block)
    # 1. The text must fit: on a user's axes it shrinks, and on a narrow figure it is stacked.
    left, right = _left_columns(rows, headings), _right_columns(rows, scale)
    font, width = canvas.text_size(_FONT), canvas.width_of(ax)
    row_height = _ROW_HEIGHT * font / _FONT
    is_stacked = False
    if not canvas.is_own(ax):
        font = canvas.text_size(_font_to_fit(ax, _text_width(left + right, font), places[-1]))
        row_height = _ROW_HEIGHT * font / _FONT
    elif width and _text_width(left + right, font) > _TEXT_SHARE * width:
        is_stacked = True
        left, right = _stacked(left, right, _POINTS_PER_INCH * width, font)
        lines = 1 + max(text.count("\n") for column in left + right for text in column)
        row_height = (_STACKED_LINE * lines + _STACKED_GAP) * font / _POINTS_PER_INCH
    room = _POINTS_PER_INCH * width - 2 * font if canvas.is_own(ax) and width else np.inf
    if room < np.inf and canvas.text_width(note, size=font) > room:
        note = canvas.wrapped(note.replace(";  ", ";\n"), room, size=font)
    # 2. The figure asks for the size that this takes.
    frame = (_FRAME_HEIGHT + _ROW_HEIGHT * (bool(favours) + note.count("\n"))) * font / _FONT
    height = frame + row_height * places[-1]
    usual_width = _PLOT_WIDTH * font / _FONT + _text_width(left + right, font)
    if size := canvas.prefer_size(ax, usual_width, height, heights=(height, height)):
        row_height *= min(size[1] / height, 1.0)
    # 3. Everything is drawn.
    scale.apply_to(ax)
    ax.set_ylim(places[-1] + 0.7, _HEADER_ROW + 0.45)
    _intervals(
        ax, rows, places, scale, _POINTS_PER_INCH * min(row_height, _ROW_HEIGHT * font / _FONT)
    )
    _columns(ax, rows, places, left, right, font)
    _below(ax, scale, favours, note, font, is_narrow=is_stacked)
    if not canvas.is_own(ax) and ax.get_figure(root=True).get_layout_engine() is None:
        _shrink_into_place(ax)


def _font_to_fit(ax: Any, text_width: float, last_place: float) -> float:
    """The size of font at which the text fits a user's axes, which cannot grow."""
    width, height = ax.bbox.size / ax.figure.dpi
    shrink = min(
        _TEXT_SHARE * width / text_width,
        height * _POINTS_PER_INCH / (last_place + 9) / (1.2 * _FONT),
    )
    return float(max(_FONT * min(shrink, 1.0), _LEAST_FONT))


def _stacked(
    left: list[Column], right: list[Column], width: float, font: float
) -> tuple[list[Column], list[Column]]:
    """For a narrow figure: each interval under its name, and the other columns in one."""

    def joined(columns: list[Column]) -> list[Column]:
        rows = zip(*columns, strict=True)
        return [["\n".join(filter(None, cells)) for cells in rows]] if columns else []

    names = [canvas.wrapped(name, _NAME_SHARE * width, size=font) for name in left[0]]
    return joined([names, right[0]]), joined([*left[1:], *right[1:]])


def _columns(
    ax: Any, rows: list[Row], places: Array, left: list[Column], right: list[Column], font: float
) -> None:
    ax.set_yticks(places, left[0][1:], ha="left", fontsize=font)
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        is_bold = row.kind == "heading" or row.label == "Overall"
        label.set(fontweight="bold" if is_bold else "normal")
        if "\n" in label.get_text():
            label.set(va="center")
    gap = _COLUMN_GAP * font / _FONT
    ends = [np.cumsum([_width(column) * font + gap for column in side]) for side in (left, right)]
    ax.tick_params(axis="y", length=0, pad=ends[0][-1])
    ax.tick_params(axis="x", which="both", labelsize=font)
    ax.spines[["left", "right", "top"]].set_visible(False)
    _write(ax, left[0][:1], places, 0, -ends[0][-1], font, "left")
    for column, end in zip(left[1:], ends[0][1:], strict=True):
        _write(ax, column, places, 0, end - ends[0][-1] - gap, font, "right")
    for column, end in zip(right, ends[1], strict=True):
        _write(ax, column, places, 1, end, font, "right")


def _left_columns(rows: list[Row], headings: list[str]) -> list[Column]:
    columns = [[headings[0], *(canvas.literal(row.label) for row in rows)]]
    for k, heading in enumerate(headings[1:]):
        columns.append(
            [heading, *(canvas.literal(row.data[k]) if row.data else "" for row in rows)]
        )
    return columns


def _right_columns(rows: list[Row], scale: Scale) -> list[Column]:
    listed = np.array([scale.shown(row.interval) for row in rows if row.interval is not None])
    widths = listed[:, 2] - listed[:, 1]
    cells = iter(
        column_text(
            listed.ravel(), widths=np.minimum(widths, 9.0) if scale.is_logarithmic else widths
        )
    )
    intervals = [
        "" if row.interval is None else "{} [{}, {}]".format(*(next(cells) for _ in range(3)))
        for row in rows
    ]
    weights = ["" if row.weight is None else f"{row.weight:.1%}" for row in rows]
    columns = [[f"{scale.name.capitalize()} [95%]", *intervals], ["Weight", *weights]]
    return columns if any(weights) else columns[:1]


def _text_width(columns: list[Column], font: float) -> float:
    """The width of these columns in inches, with their gaps."""
    return sum(_width(column) + _COLUMN_GAP / _FONT for column in columns) * font / _POINTS_PER_INCH


def _width(column: Column) -> float:
    """The width of a column, in units of the font's size."""
    # Measuring is slow, and the widest line is among those with the most characters.
    longest = sorted("\n".join(column[1:]).split("\n"), key=len)[-8:]
    heading = canvas.text_width(column[0], size=10, weight="bold")
    return max(heading, *(1.04 * canvas.text_width(text, size=10) for text in longest)) / 10


def _write(
    ax: Any, column: Column, places: Array, edge: int, offset: float, font: float, side: str
) -> None:
    """Write a column `offset` points from the left (0) or right (1) `edge`, aligned to `side`."""
    where = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
    for place, text in zip([_HEADER_ROW, *places], column, strict=False):
        style = {"fontsize": font, "fontweight": "bold" if place == _HEADER_ROW else "normal"}
        ax.annotate(
            text, (edge, place), (offset, 0), ha=side, annotation_clip=False, **style, **where
        )


def _intervals(ax: Any, rows: list[Row], places: Array, scale: Scale, row_height: float) -> None:
    """Draw the intervals. The view holds all but the prior; one that leaves it ends in an arrow."""
    seen = [each for row in rows if row.kind != "prior" for each in (row.interval, row.shrunk)]
    x = scale.shown(np.array([each for each in seen if each is not None])).ravel()
    x = np.append(x, [scale.no_effect] if scale.is_logarithmic else [])
    x = x[np.isfinite(x) & ((x > 0) | (not scale.is_logarithmic))]
    ax.update_datalim([[x.min(), 0], [x.max(), 0]])
    ax.autoscale_view(scaley=False)
    view = ax.set_xlim(ax.get_xlim())
    if view[0] < scale.no_effect < view[1]:
        ax.axvline(scale.no_effect, color=canvas.INK, linewidth=0.8, zorder=0)

    def line(interval: Array, y: float, colour: str, width: float = 1.1) -> float:
        """Draw an interval, and return the x of its estimate."""
        ends = scale.shown(interval).clip(*view)
        ax.hlines(y, *ends[1:], color=colour, linewidth=width)
        for end, limit, arrow in zip(ends[1:], view, "<>", strict=True):
            if end == limit:
                ax.plot(end, y, arrow, color=colour, markersize=4, clip_on=False)
        return float(ends[0])

    squares, dots, weights = [], [], []
    for row, y in zip(rows, places, strict=True):
        if row.interval is None:
            continue
        if row.kind == "pooled":
            middle, lower, upper = scale.shown(row.interval)
            ax.fill([lower, middle, upper, middle], y + _DIAMOND, color=canvas.ORANGE, linewidth=0)
            if row.label == "Overall":
                ax.axvline(middle, color=canvas.GREY, linewidth=0.8, linestyle=":", zorder=0)
        elif row.kind != "study":
            line(row.interval, y, canvas.ORANGE if row.kind == "prediction" else canvas.GREY, 3)
        else:
            above = y - _REPORTED_RISE * (row.shrunk is not None)
            squares.append((line(row.interval, above, canvas.INK), above))
            weights.append(1.0 if row.weight is None else row.weight)  # a regression has none
        if row.shrunk is not None:
            dots.append((line(row.shrunk, y + _SHRUNK_DROP, canvas.BLUE), y + _SHRUNK_DROP))
    areas = (_LARGEST_SQUARE * row_height) ** 2 * np.array(weights) / max(weights)
    style = {"color": canvas.INK, "marker": "s", "linewidths": 0, "label": "as reported"}
    ax.scatter(*np.transpose(squares), s=areas, **style)
    if dots:
        ax.plot(
            *np.transpose(dots), "o", color=canvas.BLUE, markersize=3.5, label="shrinkage estimate"
        )


def _below(
    ax: Any, scale: Scale, favours: list[str], note: str, font: float, *, is_narrow: bool
) -> None:
    """Write what goes under the axis: which side favours what, its label, and the legend."""
    from matplotlib import transforms  # slow to import

    line, space = _LINE * font, "\n" if is_narrow else " "
    for_favours = (2.0 if is_narrow else 1.2) * bool(favours)  # in lines
    if favours:
        lower, upper = ax.get_xlim()
        middle = (scale.no_effect, 0) if lower < scale.no_effect < upper else None
        left, right = favours
        for text, side, step in (
            (f"\u2190 favours{space}{left}", "right", -4),
            (f"favours \u2192\n{right}" if is_narrow else f"favours {right} \u2192", "left", 4),
        ):
            ax.annotate(
                text,
                middle or (0.5, 0),
                (step, -1.6 * line),
                xycoords=ax.get_xaxis_transform() if middle else ax.transAxes,
                textcoords="offset points",
                ha=side,
                va="top",
                fontsize=font,
            )
    ax.set_xlabel(
        f"{scale.name}, with 95% intervals", fontsize=font, labelpad=4 + for_favours * line
    )
    inches = line * (2.7 + for_favours) / _POINTS_PER_INCH
    drop = transforms.ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    set_width = canvas.is_own(ax) and canvas.width_of(ax)  # the axes may then be far off centre
    across = ax.figure.transSubfigure if set_width else ax.transAxes
    where = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": transforms.blended_transform_factory(across, ax.transAxes + drop),
    }
    legend = ax.legend(
        ncols=1 if set_width and _POINTS_PER_INCH * set_width < _LEGEND_WIDTH * font else 2,
        title=note,
        fontsize=font,
        title_fontsize=font,
        frameon=False,
        **where,
    )
    legend.get_title().set_multialignment("center")


def _shrink_into_place(ax: Any) -> None:
    """With no layout engine to make room, the text must fit where the bare axes stood."""
    canvas.with_fallback_fonts(ax)
    ax.set_axes_locator(inset := _Inset(ax))
    for _ in range(2):  # the second round allows for text that moves with the data
        whole, own = ax.get_tightbbox(), ax.get_window_extent()
        inset.margins = np.array([own.p0 - whole.p0, whole.p1 - own.p1]) / ax.figure.dpi


class _Inset:
    """Places the axes inside their slot, even after `tight_layout` has moved that."""

    def __init__(self, ax: Any) -> None:
        self.get_subplotspec = ax.get_subplotspec
        self.margins: Array = np.zeros((2, 2))  # in inches: left and below, right and above

    def __call__(self, ax: Any, _renderer: Any) -> Any:
        slot = ax.get_position(original=True)
        before, after = self.margins * ax.figure.dpi / ax.figure.bbox.size
        size = np.maximum(slot.size - before - after, slot.size / 10)
        return slot.from_bounds(*(slot.p0 + before), *size)
