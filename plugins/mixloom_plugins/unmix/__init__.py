"""Fitting a mixing law of any shape, and asking whether data are a scale mixture of normals."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.unmix.diagnostics import check_scale_mixture
from mixloom_plugins.unmix.least_squares import unmix
from mixloom_plugins.unmix.likelihood import npmle
from mixloom_plugins.unmix.normal_pareto import NormalPareto
from mixloom_plugins.unmix.plots import plot_log_square

__all__ = ["check_scale_mixture", "npmle", "plot_log_square", "unmix"]


@hookimpl
def mixloom_families() -> dict[str, Any]:
    return {"normal_pareto": NormalPareto}


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"npmle": npmle, "unmix": unmix}


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"check_scale_mixture": check_scale_mixture, "plot_log_square": plot_log_square}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
