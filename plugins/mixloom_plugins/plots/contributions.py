"""The plot of an uncertainty budget."""

from typing import Any

import numpy as np

import mixloom
from mixloom.kit import Model, ModelError, canvas

_MOST_INPUTS = 25
# In inches.
_WIDTH = 6.4
_FRAME_HEIGHT = 1.4  # of all but the bars
_ROW_HEIGHT = 0.35


@canvas.plot
def plot_contributions(ax: Any, of: Model) -> None:
    """Each input's share of the variance of a `propagate` model; at most the largest 25.

    An input's total share includes its interactions with the others, so totals can pass 100%.

    Args:
        of: The result of `propagate`.

    Example:
        >>> total = ml.propagate("x + y", x=ml.norm(0, 1), y=ml.norm(0, 2))
        >>> figure = ml.plot_contributions(total)
    """
    table = getattr(mixloom.distribution(of), "contributions", None)
    if table is None:
        raise ModelError("plot_contributions needs the result of propagate(...).")
    if not np.isfinite(table.total).all():
        raise ModelError("this model has no finite variance for its inputs to share.")
    shown = np.argsort(-table.total, kind="stable")[:_MOST_INPUTS]
    rows = np.arange(shown.size)
    totals = ax.barh(rows, 100 * table.total[shown], color=canvas.SKY, label="with interactions")
    ax.barh(rows, 100 * table.first_order[shown], 0.45, color=canvas.BLUE, label="alone")
    ax.bar_label(totals, fmt="%.1f%%", padding=3)
    ax.set_yticks(rows, [canvas.literal(name) for name in table.input[shown]])
    ax.set(xlabel="share of the variance (%)", ylim=(shown.size - 0.4, -0.6))
    ax.set_xlim(0, 115 * table.total.max())
    ax.legend(loc="lower right")
    height = (_FRAME_HEIGHT + _ROW_HEIGHT * shown.size) * canvas.text_scale()
    canvas.prefer_size(ax, _WIDTH, height, heights=(height, height))
