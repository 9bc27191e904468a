"""Plots of a table."""

from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Table
from mixloom.kit import Array, ModelError, as_numbers, canvas

_MOST_MARKED = 30  # points of a line; beyond, markers would hide it
_MOST_FACETS, _FACETS_IN_A_ROW = 24, 3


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
    log: bool | None = None,
    log_x: bool | None = None,
    facet: str | None = None,
    marks: ArrayLike | None = None,
) -> None:
    """One column of a table against another, as from `collect`.

    Args:
        x: The column along the horizontal axis: numbers or text.
        y: The column along the vertical axis.
        lower: With `upper`, the columns of an interval around y.
        by: A column whose values each get a line of their own.
        log: Whether the vertical axis is logarithmic. By default, if y spans several decades.
        log_x: The same for the horizontal axis.
        facet: A column whose values each get a panel of their own.
        marks: Heights at which to draw a line, such as a nominal level.
    """
    if (lower is None) != (upper is None):
        raise ModelError("give both lower and upper, or neither.")
    across, heights = np.asarray(of[x]), as_numbers(of[y], y)
    labels = list(dict.fromkeys(across.tolist())) if across.dtype.kind == "U" else []
    if labels:
        across = np.array([labels.index(each) for each in across.tolist()])
    elif log_x and np.nanmin(across) <= 0:
        raise ModelError(f"a logarithmic axis needs positive values, but {x} has others.")
    ends = [as_numbers(of[name], name) for name in (lower, upper) if name is not None]
    if log is None:  # probabilities that come near 1 are read on a plain scale
        log = not ends and _spans_decades(heights) and not 0.5 < np.nanmax(heights) <= 1
    lines, panels = _rows_by(of, by), _rows_by(of, facet)
    axes = _panels(ax, len(panels), has_legend=by is not None)
    for panel, (title, in_panel) in zip(axes, panels.items(), strict=True):
        for (label, in_line), *style in zip(lines.items(), cycle(canvas.COLOURS), cycle("osD^v")):
            rows = np.flatnonzero(in_panel & in_line)
            rows = rows[np.argsort(across[rows], kind="stable")]
            _line(panel, across[rows], heights[rows], label, *style, joined=not labels)
            if ends:
                panel.vlines(across[rows], *(end[rows] for end in ends), color=style[0])
        for height in np.ravel([] if marks is None else marks):
            panel.axhline(height, color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
        panel.set_yscale("log" if log else "linear")
        _horizontal_axis(panel, across, labels, log_x)
        if facet is not None:
            panel.set_title(canvas.literal(f"{facet} = {title}"), fontsize="medium")
    _name_axes(ax, canvas.literal(x), canvas.literal(y))
    if by is not None:
        beside = axes[min(len(axes), _columns_for(len(axes))) - 1]
        beside.legend(title=canvas.literal(by), loc="upper left", bbox_to_anchor=(1, 1))


def _rows_by(table: Table, name: str | None) -> dict[str, Array]:
    if name is None:
        return {"": np.ones(len(next(iter(table.values()))), bool)}
    cells = np.asarray(table[name]).tolist()
    texts = np.array([f"{each:.10g}" if isinstance(each, float) else str(each) for each in cells])
    return {text: texts == text for text in dict.fromkeys(texts.tolist())}


def _columns_for(count: int) -> int:
    return 2 if count == 4 else min(count, _FACETS_IN_A_ROW)


def _panels(ax: Any, count: int, *, has_legend: bool) -> list[Any]:
    """They share their scales. `ax` stays around them, unseen, to hold the common labels."""
    if count > _MOST_FACETS:
        raise ModelError(f"facet would make {count:,} panels, and the most is {_MOST_FACETS}.")
    if count == 1:
        return [ax]
    columns = _columns_for(count)
    rows = -(-count // columns)
    if ax.figure.get_label() == canvas.OWN_FIGURE:
        ax.figure.set_size_inches(0.8 + 1.6 * has_legend + 2.6 * columns, 0.9 + 2.4 * rows)
    ax.set(frame_on=False, xticks=[], yticks=[])
    gap, panels = 0.04, list[Any]()
    width, height = (1 - gap * (columns - 1)) / columns, 1 / rows
    for position in range(count):
        row, column = divmod(position, columns)
        box = [column * (width + gap), 1 - (row + 1) * height, width, height - 0.14 / rows]
        first = panels[0] if panels else None
        panels.append(panel := ax.inset_axes(box, sharex=first, sharey=first))
        panel.tick_params(labelleft=not column, labelbottom=position + columns >= count)
    return panels


def _name_axes(ax: Any, x: str, y: str) -> None:
    room = (26, 44) if ax.child_axes else (None, None)  # in points, for the panels' own ticks
    ax.set_xlabel(x, labelpad=room[0])
    ax.set_ylabel(y, labelpad=room[1])


def _line(
    ax: Any, x: Array, y: Array, label: str, colour: str, marker: str, *, joined: bool
) -> None:
    joined = joined and np.unique(x).size == x.size
    form = "-" if joined and x.size > _MOST_MARKED else marker + "-" * joined
    ax.plot(x, y, form, color=colour, label=canvas.literal(label))


def _horizontal_axis(ax: Any, across: Array, labels: list[str], log: bool | None) -> None:
    if labels:
        ax.set_xticks(range(len(labels)), [*map(canvas.literal, labels)], rotation=25, ha="right")
        return
    ax.set_xscale("log" if (_spans_decades(across) if log is None else log) else "linear")
    if (ticks := np.unique(across)).size <= 8:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    elif ax.get_xscale() == "linear" and not (ticks % 1).any():
        canvas.whole_ticks(ax)


def _spans_decades(values: Array) -> bool:
    return bool(0 < 25 * np.nanmin(values) < np.nanmax(values))
