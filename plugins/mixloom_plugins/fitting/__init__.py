"""Finite mixtures of any family, fitted to data by maximum likelihood."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.fitting.strategy import fit_mixture

__all__ = ["fit_mixture"]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"fit_mixture": fit_mixture}
