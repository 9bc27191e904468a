"""Strategies by name: one of them on a model, or all of them side by side."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.compare.comparison import Comparison, approximate, compare
from mixloom_plugins.compare.plots import plot_comparison

__all__ = ["Comparison", "approximate", "compare", "plot_comparison"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"approximate": approximate, "compare": compare, "plot_comparison": plot_comparison}
