"""Plots of a table."""

from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Table
from mixloom.kit import Array, ModelError, as_numbers, canvas
from mixloom_plugins.plots.sweep_layout import UPRIGHT, add_legend, dodged, laid_out

_LONGEST_NAME = 200  # letters
_MOST_MARKED = 30  # points of a line; beyond, markers would hide it
_MOST_OWN_TICKS = 8  # so few values of x get a tick each
# In points, for text of the usual size. Both shrink with the dodge, to leave the next bar in view.
_BAR_WIDTH = 1.5
_BAR_PER_DODGE = 6.0
_MARKER_SIZES = 3.0, 6.0  # the least and the most
_MARKER_PER_DODGE = 12.0


@canvas.plot
def plot_sweep(
    ax: Any,
    of: Table,
    x: str,
    y: str,
    lower: str | None = None,
    upper: str | None = None,
    by: str | None = None,
    *,
    error: str | None = None,
    log: bool | None = None,
    log_x: bool | None = None,
    facet: str | None = None,
    marks: ArrayLike | None = None,
    legend_title: str | None = None,
    facet_title: str | None = None,
) -> None:
    """One column of a table against another, as from `collect`.

    Intervals at one x are moved a little sideways, so that none hides another.

    Args:
        of: The table.
        x: The column along the horizontal axis: numbers or text.
        y: The column along the vertical axis.
        lower: The column of the lower ends of intervals around y.
        upper: That of their upper ends.
        by: A column whose values each get a line of their own.
        error: A column of standard errors. The interval is then y plus or minus 1.96 of them.
        log: Whether the vertical axis is logarithmic. By default, if y spans several decades.
        log_x: The same for the horizontal axis.
        facet: A column whose values each get a panel of their own.
        marks: Heights at which to draw a line, such as a nominal level.
        legend_title: In place of the name of the column `by`.
        facet_title: In place of the name of the column `facet`, before each panel's value.

    Example:
        >>> table = ml.Table({"size": [10, 20, 40], "power": [0.3, 0.5, 0.8]})
        >>> figure = ml.plot_sweep(table, x="size", y="power")
    """
    across, names = _across(of, x, log_x)
    heights = as_numbers(of[y], y)
    ends = _interval(of, heights, lower, upper, error)
    if log is None:  # probabilities that come near 1 are read on a plain scale
        log = not ends and _spans_decades(heights) and not 0.5 < np.nanmax(heights) <= 1
    if log and not (heights[np.isfinite(heights)] > 0).any():
        raise ModelError(f"a logarithmic axis needs positive values, but {y} has none.")
    log_x = not names and (_spans_decades(across) if log_x is None else log_x)
    (labels, series), (titles, facets) = (
        _groups(of, by, across.size),
        _groups(of, facet, across.size),
    )
    legend = [] if by is None else [_worded(by, legend_title, "legend_title"), *labels]
    layout = laid_out(ax, len(titles), legend, names)
    shown, dodges = across, np.full(across.size, np.inf)
    if ends:
        shown, dodges = _dodged(across, series, facets, layout.width, log_x, len(names))
    bar_widths = np.minimum(_BAR_WIDTH, _BAR_PER_DODGE * dodges)
    marker_size = np.clip(_MARKER_PER_DODGE * dodges.min(), *_MARKER_SIZES)
    for position, (panel, title) in enumerate(zip(layout.axes, titles, strict=True)):
        styles = zip(labels, cycle(canvas.COLOURS), cycle("osD^v"))
        for line, (label, colour, marker) in enumerate(styles):
            rows = np.flatnonzero((facets == position) & (series == line))
            rows = rows[np.argsort(across[rows], kind="stable")]
            joined = not names and np.unique(across[rows]).size == rows.size
            _line(
                panel, shown[rows], heights[rows], label, colour, marker, marker_size, joined=joined
            )
            if ends and rows.size:
                bars = (shown[rows], ends[0][rows], ends[1][rows])
                panel.vlines(*bars, color=colour, linewidth=bar_widths[rows])
        for height in np.ravel([] if marks is None else marks):
            panel.axhline(height, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
        if facet is not None:
            name = _worded(facet, facet_title, "facet_title")
            panel.set_title(f"{name} = {title}" if name else title, fontsize="medium")
    for panel in layout.axes:  # only now: they share their scales, and some may be empty
        panel.set_yscale("log" if log else "linear")
        if names:
            side = "center" if layout.slant == UPRIGHT else "right"
            panel.set_xticks(range(len(names)), names, rotation=layout.slant, ha=side)
        else:
            _number_ticks(panel, across, log_x)
    if (shown != across).any():
        _leave_room_for_dodges(layout.axes[0], across, shown, log_x, bool(names))
    ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y))
    if legend:
        add_legend(ax, layout, legend[0])


def _across(table: Table, x: str, log: bool | None) -> tuple[Array, list[str]]:
    """Each row's place along the axis; and if the column is text, the name of each place."""
    if not (cells := np.asarray(table[x])).size:
        raise ModelError("the table has no rows.")
    if cells.dtype.kind not in "iuf":
        names, places = _groups(table, x, cells.size)
        return places, names
    if not np.isfinite(cells).any():
        raise ModelError(f"{x} has no finite values.")
    if log and np.nanmin(cells) <= 0:
        raise ModelError(f"a logarithmic axis needs positive values, but {x} has others.")
    return cells, []


def _interval(
    table: Table, heights: Array, lower: str | None, upper: str | None, error: str | None
) -> list[Array]:
    if (lower is None) != (upper is None):
        raise ModelError("give both lower and upper, or neither.")
    if error is None:
        return [as_numbers(table[name], name) for name in (lower, upper) if name is not None]
    if lower is not None:
        raise ModelError("give either error, or lower and upper.")
    if ((errors := as_numbers(table[error], error)) < 0).any():
        raise ModelError(f"standard errors cannot be negative, but some of {error} are.")
    return [heights - canvas.Z_95 * errors, heights + canvas.Z_95 * errors]


def _groups(table: Table, name: str | None, size: int) -> tuple[list[str], Array]:
    """The column's values as they are shown, in order of appearance, and which each row has."""
    if name is None:
        return [""], np.zeros(size, int)
    column = np.asarray(table[name])
    texts = [f"{cell:.10g}" if column.dtype.kind == "f" else str(cell) for cell in column]
    order = {text: position for position, text in enumerate(dict.fromkeys(texts))}
    shown = [canvas.literal(text or " ") for text in order]
    if len(set(shown)) < len(shown):  # they differ only in what was cut off
        shown = [canvas.literal(text or " ", _LONGEST_NAME) for text in order]
    return shown, np.array([order[text] for text in texts])


def _worded(column: str, wording: str | None, argument: str) -> str:
    return canvas.literal(column) if wording is None else canvas.label(wording, argument)


def _dodged(
    across: Array, series: Array, facets: Array, width: float, log: bool, names: int
) -> tuple[Array, Array]:
    places = np.log(across) if log else across.astype(float)
    known = np.isfinite(places)
    span = names or np.ptp(places[known]) or _span_around(places[known][0])
    dodges = np.full(places.size, np.inf)
    moved, dodges[known] = dodged(places[known], series[known], facets[known], span / width)
    if (moved == places[known]).all():
        return across, dodges
    places[known] = moved
    return np.exp(places) if log else places, dodges


def _span_around(place: float) -> float:
    return abs(place) or 1.0


def _leave_room_for_dodges(ax: Any, across: Array, shown: Array, log: bool, named: bool) -> None:
    """The view would otherwise be filled by the dodges of a single x."""
    distinct = np.unique(across[np.isfinite(across)])
    if named:
        half = max(0.5, np.abs(shown - across).max() * 1.2)
        ax.set_xlim(-half, distinct[-1] + half)
    elif distinct.size == 1:
        centre = np.log(distinct[0]) if log else distinct[0]
        ends = centre + _span_around(centre) * np.array([-0.5, 0.5])
        ends = np.exp(ends) if log else ends
        ax.set_xlim(min(ends[0], ax.get_xlim()[0]), max(ends[1], ax.get_xlim()[1]))


def _line(
    ax: Any, x: Array, y: Array, label: str, colour: str, marker: str, size: float, *, joined: bool
) -> None:
    form = "-" if joined and x.size > _MOST_MARKED else marker + "-" * joined
    ax.plot(x, y, form, color=colour, markersize=size, label=label)


def _number_ticks(ax: Any, across: Array, log: bool) -> None:
    ax.set_xscale("log" if log else "linear")
    if (ticks := np.unique(across[np.isfinite(across)])).size <= _MOST_OWN_TICKS:
        ax.set_xticks(ticks, [f"{tick:.9g}" if tick % 1 == 0 else f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    elif not (log or (ticks % 1).any()):
        canvas.whole_ticks(ax)
    canvas.keep_ticks_apart(ax.xaxis)


def _spans_decades(values: Array) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 < 25 * finite.min() < finite.max())
