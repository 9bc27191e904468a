"""Bayesian random-effects meta-analysis, through DIRECT."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.meta_analysis.effects import (
    fisher_z,
    log_odds_ratio,
    log_risk_ratio,
    mean_difference,
)
from mixloom_plugins.meta_analysis.fit import meta_analysis
from mixloom_plugins.meta_analysis.forest import plot_forest
from mixloom_plugins.meta_analysis.plots import plot_funnel, plot_joint_posterior
from mixloom_plugins.meta_analysis.regression import meta_regression

__all__ = [
    "fisher_z",
    "log_odds_ratio",
    "log_risk_ratio",
    "mean_difference",
    "meta_analysis",
    "meta_regression",
    "plot_forest",
    "plot_funnel",
    "plot_joint_posterior",
]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {name: globals()[name] for name in __all__}
