"""Laws fitted to data by maximum likelihood, or matched to a few known figures."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.fitting.matching import matching, pert, tweedie
from mixloom_plugins.fitting.models.strategy import fit_model
from mixloom_plugins.fitting.strategy import fit_mixture

__all__ = ["fit_mixture", "fit_model"]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"fit_mixture": fit_mixture, "fit_model": fit_model}


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"matching": matching, "pert": pert, "tweedie": tweedie}
