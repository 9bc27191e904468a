"""Plots. Each is a step that gives a figure, or draws onto a matplotlib Axes from Python."""

from typing import Any

from mixloom import hookimpl
from mixloom.kit import canvas
from mixloom_plugins.plots.approximations import (
    plot_approximation,
    plot_grid,
    plot_mixing,
)
from mixloom_plugins.plots.contributions import plot_contributions
from mixloom_plugins.plots.laws import plot_contours, plot_distribution, plot_qq
from mixloom_plugins.plots.sweeps import plot_sweep

panels = canvas.panels

__all__ = [
    "panels",
    "plot_approximation",
    "plot_contours",
    "plot_contributions",
    "plot_distribution",
    "plot_grid",
    "plot_mixing",
    "plot_qq",
    "plot_sweep",
]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {name: globals()[name] for name in __all__}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["poisson_sum"]
