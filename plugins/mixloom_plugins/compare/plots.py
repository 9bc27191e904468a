"""The figure of a comparison."""

from typing import Any

import numpy as np

from mixloom import Table
from mixloom.kit import ModelError, canvas

_LEAST_ERROR = 1e-10  # laws are computed no more closely, so a smaller error is drawn here
_MARKERS = "osD^v"  # one fewer than the colours, so that 30 strategies all differ
_COMMON_ERRORS = {
    "total_variation": "measured total variation",
    "kolmogorov": "measured error of the cdf",
}
_NEEDED = ("strategy", "components", "metric", "bound", "measured")


@canvas.plot
def plot_comparison(ax: Any, of: Table) -> None:
    """Components and work against the measured error; or, with no tolerances, each promise.

    Args:
        of: The `table` of a result of `compare`.

    Example:
        >>> figure = ml.plot_comparison(ml.compare("t(5)", strategies=["direct"]).table)
    """
    is_a_trade = "tolerance" in of and "work" in of
    if missing := [name for name in (*_NEEDED, *["kolmogorov"] * is_a_trade) if name not in of]:
        raise ModelError(f"this is no table of `compare`: it has no column {missing[0]!r}.")
    if is_a_trade:
        _draw_trade(ax, of)
    else:
        _draw_promises(ax, of)


def _draw_trade(ax: Any, table: Table) -> None:
    """Tolerances in different metrics cannot be compared, so all are judged by one error."""
    common = next(name for name in _COMMON_ERRORS if name in table)
    errors = np.maximum(table[common], _LEAST_ERROR)
    canvas.prefer_size(ax, 6.4, 5.6)
    below = canvas.axes_beneath(ax)
    names = dict.fromkeys(table.strategy[np.isfinite(errors)])
    for number, name in enumerate(names):
        rows = np.flatnonzero((table.strategy == name) & np.isfinite(errors))
        rows = rows[np.argsort(table.tolerance[rows], kind="stable")]
        style = {
            "color": canvas.COLOURS[number % len(canvas.COLOURS)],
            "marker": _MARKERS[number % len(_MARKERS)],
            "markersize": 5,
        }
        for panel, costs in ((ax, table.components), (below, table.work)):
            shown = rows[costs[rows] > 0]
            panel.plot(errors[shown], costs[shown], **style)
    ax.set(ylabel="components")
    below.set(xlabel=_COMMON_ERRORS[common], ylabel="work")
    for panel in (ax, below):
        if any(len(line.get_xdata()) for line in panel.lines):
            panel.set(xscale="log", yscale="log")
        else:
            nothing = "no finite mixture" if names else "no strategy applies"
            panel.text(0.5, 0.5, nothing, ha="center", color=canvas.GREY, transform=panel.transAxes)
            panel.set(yticks=[])
    if names:
        labels = [canvas.literal(name) for name in names]
        ax.legend(ax.lines, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def _draw_promises(ax: Any, of: Table) -> None:
    rows = np.flatnonzero(of.metric != "")
    bounds, measured = (np.clip(of[name][rows], 1e-17, 1e3) for name in ("bound", "measured"))
    places = np.arange(rows.size)
    ax.hlines(places, measured, bounds, color=canvas.GREY)
    ax.plot(
        bounds, places, "|", color=canvas.ORANGE, markersize=16, markeredgewidth=2, label="promised"
    )
    ax.plot(measured, places, "o", color=canvas.BLUE, label="measured")
    sizes = [f", {count} components" if count else "" for count in of.components[rows]]
    labels = [
        f"{canvas.literal(of.strategy[row])}{size}\n{canvas.literal(of.metric[row])}"
        for row, size in zip(rows, sizes, strict=True)
    ]
    ax.set_yticks(places, labels)
    ax.set(
        xscale="log" if rows.size else "linear",
        xlabel="error, in each strategy's own metric",
        ylim=(rows.size - 0.4, -0.6),
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
