"""Plots of a table."""

from itertools import cycle
from typing import Any

import numpy as np

from mixloom import Table
from mixloom.kit import Array, ModelError, as_numbers, canvas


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
) -> None:
    """One column of a table against another, as from `collect`.

    Args:
        x: The column along the horizontal axis: numbers or text.
        y: The column along the vertical axis.
        lower: With `upper`, the columns of an interval around y.
        by: A column whose values each get a line of their own.
        log: Whether the vertical axis is logarithmic. By default, if y spans several decades.
    """
    if (lower is None) != (upper is None):
        raise ModelError("give both lower and upper, or neither.")
    across, heights = np.asarray(of[x]), as_numbers(of[y], y)
    if named := across.dtype.kind == "U":
        labels = list(dict.fromkeys(across.tolist()))
        ax.set_xticks(range(len(labels)), [*map(canvas.literal, labels)], rotation=25, ha="right")
        across = np.array([labels.index(each) for each in across.tolist()])
    groups = np.zeros(heights.size) if by is None else np.asarray(of[by])
    for group, colour, marker in zip(
        dict.fromkeys(groups.tolist()), cycle(canvas.COLOURS), cycle("osD^v")
    ):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(across[rows], kind="stable")]
        ax.plot(
            across[rows],
            heights[rows],
            marker + "-" * (not named and np.unique(across[rows]).size == rows.size),
            color=colour,
            label=canvas.literal(group),
        )
        if lower is not None and upper is not None:
            ax.vlines(
                across[rows],
                *(as_numbers(of[name], name)[rows] for name in (lower, upper)),
                color=colour,
            )
    if log is None:  # probabilities that come near 1 are read on a plain scale
        log = lower is None and _scale(heights) == "log" and not 0.5 < np.nanmax(heights) <= 1
    ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y), yscale="log" if log else "linear")
    if not named:
        ax.set_xscale(_scale(across))
        if (ticks := np.unique(across)).size <= 8:
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.set_xticks([], minor=True)
        elif ax.get_xscale() == "linear" and not (ticks % 1).any():
            canvas.whole_ticks(ax)
    if by is not None:
        ax.legend(title=canvas.literal(by), loc="upper left", bbox_to_anchor=(1, 1))


def _scale(values: Array) -> str:
    return "log" if 0 < 25 * np.nanmin(values) < np.nanmax(values) else "linear"
