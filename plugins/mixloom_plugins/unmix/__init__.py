"""Fitting a mixing law of any shape, and asking whether data are a scale mixture of normals.

Each step has a folder: `likelihood` for `npmle`, `squares` for `unmix`, and `checking`. They share
`kernels` and the modules beside it.
"""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.unmix.checking.step import check_scale_mixture, plot_log_square
from mixloom_plugins.unmix.likelihood.step import npmle
from mixloom_plugins.unmix.normal_pareto import NormalPareto
from mixloom_plugins.unmix.squares.step import unmix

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
