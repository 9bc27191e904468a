"""Drawing the rows of a forest plot, with columns of text on either side of the axes."""

from typing import Any

import numpy as np

from mixloom.kit import Array, canvas, column_text
from mixloom_plugins.meta_analysis.forest.rows import Row
from mixloom_plugins.meta_analysis.forest.scales import Scale

# In inches.
_PLOT_WIDTH, _FRAME_HEIGHT, _ROW_HEIGHT = 3.3, 1.9, 0.3
# In rows, counted downwards.
_HEADER_ROW, _GAP_BEFORE = -1.1, 0.4
_REPORTED_RISE, _SHRUNK_DROP = 0.14, 0.26  # part a study's two intervals
_DIAMOND = np.array([0, -0.3, 0, 0.3])
# In points.
_COLUMN_GAP, _FONT, _LEAST_FONT = 11, 9.0, 4.0
_LARGEST_SQUARE, _LINE = 0.5, 1.5  # in rows; and the height of a line of text, in fonts
_TEXT_SHARE = 0.68  # of a user's axes; beyond it, the font shrinks

Column = list[str]
"""A heading, and a text for each row."""


def draw(
    ax: Any,
    rows: list[Row],
    scale: Scale,
    headings: list[str],
    favours: list[str] | None,
    note: str,
) -> None:
    after_a_block = [False] + [
        row.kind == "heading" or (row.label == "Overall" and row.kind == "pooled")
        for row in rows[1:]
    ]
    places = np.arange(len(rows)) + _GAP_BEFORE * np.cumsum(after_a_block)
    left, right = _left_columns(rows, headings), _right_columns(rows, scale)
    is_own, font = ax.figure.get_label() == canvas.OWN_FIGURE, _FONT
    widths = [np.array([_width(column) for column in side]) for side in (left, right)]
    text_width = (sum(map(np.sum, widths)) * font + _COLUMN_GAP * len(left + right)) / 72
    if is_own:
        height = _FRAME_HEIGHT + _ROW_HEIGHT * (places[-1] + bool(favours) + note.count("\n"))
        ax.figure.set_size_inches(_PLOT_WIDTH + text_width, height)
    else:
        room = ax.get_position().size * ax.figure.get_size_inches()
        shrink = min(
            _TEXT_SHARE * room[0] / text_width, room[1] * 72 / (places[-1] + 9) / (1.2 * font)
        )
        font = max(font * min(shrink, 1.0), _LEAST_FONT)
    scale.apply_to(ax)
    ax.set_ylim(places[-1] + 0.7, _HEADER_ROW + 0.45)
    _intervals(ax, rows, places, scale, 72 * _ROW_HEIGHT * font / _FONT)
    ax.set_yticks(places, left[0][1:], ha="left", fontsize=font)
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set(
            fontweight="bold" if row.kind == "heading" or row.label == "Overall" else "normal"
        )
    ends = [np.cumsum(side * font + _COLUMN_GAP * font / _FONT) for side in widths]
    ax.tick_params(axis="y", length=0, pad=ends[0][-1])
    ax.tick_params(axis="x", which="both", labelsize=font)
    ax.spines[["left", "right", "top"]].set_visible(False)
    _write(ax, left[0][:1], places, 0, -ends[0][-1], font, "left")
    for column, end in zip(left[1:], ends[0][1:], strict=True):
        _write(ax, column, places, 0, end - ends[0][-1] - _COLUMN_GAP * font / _FONT, font, "right")
    for column, end in zip(right, ends[1], strict=True):
        _write(ax, column, places, 1, end, font, "right")
    _below(ax, scale, favours, note, font)
    if not is_own and ax.figure.get_layout_engine() is None:
        _shrink_into_place(ax)


def _left_columns(rows: list[Row], headings: list[str]) -> list[Column]:
    columns = [[headings[0], *(row.label for row in rows)]]
    for k, heading in enumerate(headings[1:]):
        columns.append([heading, *(row.data[k] if row.data else "" for row in rows)])
    return [[canvas.literal(text) for text in column] for column in columns]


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


def _width(column: Column) -> float:
    """In units of the font's size. Letters of East Asian scripts are a full unit wide."""
    from matplotlib.font_manager import FontProperties  # slow to import
    from matplotlib.textpath import text_to_path

    def of(text: str, weight: str) -> float:
        plain = "".join(each if each < "\u0500" else "W" for each in text)
        font = FontProperties(size=10, weight=weight)
        return float(text_to_path.get_text_width_height_descent(plain, font, False)[0] / 10)

    longest = sorted(column[1:], key=len)[-8:]
    return max(of(column[0], "bold"), *(1.04 * of(text, "normal") for text in longest))


def _write(
    ax: Any, column: Column, places: Array, edge: int, offset: float, font: float, side: str
) -> None:
    where = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
    for place, text in zip([_HEADER_ROW, *places], column, strict=False):
        style = {"fontsize": font, "fontweight": "bold" if place == _HEADER_ROW else "normal"}
        ax.annotate(
            text, (edge, place), (offset, 0), ha=side, annotation_clip=False, **style, **where
        )


def _intervals(ax: Any, rows: list[Row], places: Array, scale: Scale, row_height: float) -> None:
    """The view holds all but the prior. An interval that runs out of it ends in an arrow."""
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


def _below(ax: Any, scale: Scale, favours: list[str] | None, note: str, font: float) -> None:
    from matplotlib.transforms import ScaledTranslation  # slow to import

    line = _LINE * font
    if favours:
        lower, upper = ax.get_xlim()
        middle = (scale.no_effect, 0) if lower < scale.no_effect < upper else None
        left, right = map(canvas.literal, favours)
        for text, side, step in (
            (f"\u2190 favours {left}", "right", -4),
            (f"favours {right} \u2192", "left", 4),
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
        f"{scale.name}, with 95% intervals", fontsize=font, labelpad=4 + 1.2 * line * bool(favours)
    )
    drop = ScaledTranslation(0, -line * (2.7 + 1.2 * bool(favours)) / 72, ax.figure.dpi_scale_trans)
    where = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + drop,
    }
    legend = ax.legend(
        ncols=2, title=note, fontsize=font, title_fontsize=font, frameon=False, **where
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
