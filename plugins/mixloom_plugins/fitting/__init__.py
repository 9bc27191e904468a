"""Laws fitted to data by maximum likelihood, or matched to a few known figures."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.fitting.checks.comparison import compare_fits
from mixloom_plugins.fitting.checks.plots import plot_fit
from mixloom_plugins.fitting.checks.predictions import predict_rows
from mixloom_plugins.fitting.checks.ratio import likelihood_ratio
from mixloom_plugins.fitting.matching import matching, pert, tweedie
from mixloom_plugins.fitting.mixtures.strategy import fit_mixture
from mixloom_plugins.fitting.models.strategy import fit_model

__all__ = [
    "compare_fits",
    "fit_mixture",
    "fit_model",
    "likelihood_ratio",
    "plot_fit",
    "predict_rows",
]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"fit_mixture": fit_mixture, "fit_model": fit_model}


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {
        "compare_fits": compare_fits,
        "likelihood_ratio": likelihood_ratio,
        "plot_fit": plot_fit,
        "predict_rows": predict_rows,
    }


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"matching": matching, "pert": pert, "tweedie": tweedie}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families", "plots", "poisson_sum"]
