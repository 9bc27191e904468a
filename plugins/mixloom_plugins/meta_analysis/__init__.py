"""Bayesian random-effects meta-analysis, of estimates or of counts."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.meta_analysis.contrasts import contrast
from mixloom_plugins.meta_analysis.effect_sizes import (
    fisher_z,
    log_odds_ratio,
    log_rate,
    log_risk_ratio,
    logit_proportion,
    mean_difference,
    standardised_mean_difference,
)
from mixloom_plugins.meta_analysis.fit import meta_analysis, meta_counts
from mixloom_plugins.meta_analysis.forest import plot_forest
from mixloom_plugins.meta_analysis.plots import plot_funnel, plot_joint_posterior
from mixloom_plugins.meta_analysis.regression import meta_regression, predict_effects

__all__ = [
    "fisher_z",
    "log_odds_ratio",
    "log_rate",
    "log_risk_ratio",
    "logit_proportion",
    "mean_difference",
    "meta_analysis",
    "meta_counts",
    "meta_regression",
    "plot_forest",
    "plot_funnel",
    "plot_joint_posterior",
    "predict_effects",
    "standardised_mean_difference",
]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {name: globals()[name] for name in __all__}


@hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"contrast": contrast}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
