"""Mixture distributions that say how wrong each answer can be.

Every law, such as `norm` or `mixture`, and every step of a workflow, such as `fit_mixture`, is a
function of this module. `mixloom.kit` has what plugins build with.

Example:
    >>> law = ml.mixture([ml.norm(0, 1), ml.norm(4, 2)], weights=[3, 1])
    >>> law.mean()
    1.0
"""

import sys as _sys
from importlib import import_module as _import
from typing import TYPE_CHECKING, Any

from mixloom.startup import collector_paused as _collector_paused

with _collector_paused():
    from mixloom.datatypes.figure import Figure
    from mixloom.datatypes.loading import load
    from mixloom.datatypes.storage import save, storable
    from mixloom.datatypes.table import Table
    from mixloom.distributions.core.base import Distribution
    from mixloom.distributions.mixtures.approximation import Guarantee
    from mixloom.distributions.parametric.family import Family
    from mixloom.errors import AccuracyWarning, MixloomError
    from mixloom.former_modules import FormerModules as _FormerModules
    from mixloom.hooks import hookimpl
    from mixloom.models import (
        affine,
        clip,
        compound,
        distribution,
        divergence,
        iid_sum,
        mixture,
        order_statistic,
        propagate,
        truncate,
    )
    from mixloom.steps.attributes import function_named as _function_named
    from mixloom.steps.attributes import names as _names
    from mixloom.steps.step import pickled

__version__ = "0.5.0"  # pyproject.toml reads it from here

# At run time, steps and laws come from the registry. These imports are for type checkers.
if TYPE_CHECKING:
    from mixloom import kit as kit
    from mixloom import testing as testing
    from mixloom.running.run import run
    from mixloom_plugins import laws as _laws
    from mixloom_plugins.bayes import effective_sample_size, joint_posterior, plot_joint
    from mixloom_plugins.collect import collect as collect
    from mixloom_plugins.collect import command, replicate, summarise
    from mixloom_plugins.compare import approximate, compare, plot_comparison
    from mixloom_plugins.compress import compress
    from mixloom_plugins.direct import direct
    from mixloom_plugins.fitting import (
        compare_fits,
        fit_mixture,
        fit_model,
        likelihood_ratio,
        plot_fit,
        predict_rows,
    )
    from mixloom_plugins.laws import *  # noqa: F403
    from mixloom_plugins.meta_analysis import (
        fisher_z,
        log_odds_ratio,
        log_rate,
        log_risk_ratio,
        logit_proportion,
        mean_difference,
        meta_analysis,
        meta_counts,
        meta_regression,
        plot_forest,
        plot_funnel,
        plot_joint_posterior,
        predict_effects,
        standardised_mean_difference,
    )
    from mixloom_plugins.plots import (
        panels,
        plot_approximation,
        plot_contours,
        plot_contributions,
        plot_distribution,
        plot_grid,
        plot_mixing,
        plot_qq,
        plot_sweep,
    )
    from mixloom_plugins.poisson_sum import density_grid, poisson_sum
    from mixloom_plugins.queries import evaluate, sample
    from mixloom_plugins.supnorm import supnorm
    from mixloom_plugins.tables import read_table, typeset
    from mixloom_plugins.unmix import check_scale_mixture, npmle, plot_log_square, unmix
else:

    def __getattr__(name: str) -> Any:
        if name == "run":
            from mixloom.running.run import run

            return run
        if name in ("kit", "testing"):
            return _import(f"mixloom.{name}")
        if name.startswith("_") or (function := _function_named(name)) is None:
            raise AttributeError(f"module 'mixloom' has no attribute {name!r}")
        return function

    def __dir__() -> list[str]:
        return sorted({*__all__, *_names(), "__version__", "kit", "testing"})


# The families are left out, so that `import *` does not bring in names like `t` and `f`.
__all__ = [
    "AccuracyWarning",
    "Distribution",
    "Family",
    "Figure",
    "Guarantee",
    "MixloomError",
    "Table",
    "affine",
    "approximate",
    "check_scale_mixture",
    "clip",
    "command",
    "compare",
    "compare_fits",
    "compound",
    "compress",
    "density_grid",
    "direct",
    "distribution",
    "divergence",
    "effective_sample_size",
    "evaluate",
    "fisher_z",
    "fit_mixture",
    "fit_model",
    "hookimpl",
    "iid_sum",
    "joint_posterior",
    "likelihood_ratio",
    "load",
    "log_odds_ratio",
    "log_rate",
    "log_risk_ratio",
    "logit_proportion",
    "mean_difference",
    "meta_analysis",
    "meta_counts",
    "meta_regression",
    "mixture",
    "npmle",
    "order_statistic",
    "panels",
    "pickled",
    "plot_approximation",
    "plot_comparison",
    "plot_contours",
    "plot_contributions",
    "plot_distribution",
    "plot_fit",
    "plot_forest",
    "plot_funnel",
    "plot_grid",
    "plot_joint",
    "plot_joint_posterior",
    "plot_log_square",
    "plot_mixing",
    "plot_qq",
    "plot_sweep",
    "poisson_sum",
    "predict_effects",
    "predict_rows",
    "propagate",
    "read_table",
    "replicate",
    "run",
    "sample",
    "save",
    "standardised_mean_difference",
    "storable",
    "summarise",
    "supnorm",
    "truncate",
    "typeset",
    "unmix",
]
if TYPE_CHECKING:
    __all__ += _laws.__all__  # Pyright takes any other name from a star import for private

_sys.meta_path.append(_FormerModules())
# These have storable types, which must be known before any plugin is imported.
for _name in ("datatypes.answers", "datatypes.markup", "distributions.functions.monotone"):
    _import(f"mixloom.{_name}")
