"""Linear forms of a fit's effects. Given tau they are jointly normal, so such a form is normal."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import TINY, Approximation, ModelError, as_numbers, look_up, suggest
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.regression import MetaRegression
from mixloom_plugins.meta_analysis.result import MetaAnalysis


def contrast(fit: Any, names: list[str], weights: ArrayLike = (1, -1)) -> Distribution:
    """The posterior of a weighted sum of a fit's effects; by default, of the difference of two.

    Args:
        fit: A result of `meta_analysis` or `meta_regression`.
        names: As in the fit's summary: mu, predictive, a coefficient or a study's label.
        weights: One for each name.
    """
    if not isinstance(fit, MetaAnalysis | MetaRegression):
        raise ModelError("contrast needs a result of meta_analysis or meta_regression.")
    if not isinstance(model := fit._model, Studies):  # noqa: SLF001 (hidden from users' fields)
        raise ModelError("contrast needs a fit of estimates, under a flat or normal prior on mu.")
    first = list(fit.coefficients) if isinstance(fit, MetaRegression) else ["mu", "predictive"]
    known, weights = (
        [*first, *map(str, fit.studies.label)],
        np.ravel(as_numbers(weights, "weights")),
    )
    if isinstance(names, str) or len(names) != weights.size:
        raise ModelError("contrast needs a list of names, and one weight for each.")
    form = np.zeros(len(known))
    for name, weight in zip(names, weights, strict=True):
        if known.count(name) != 1:
            raise ModelError(f"contrast: {name!r} is not one effect.{suggest(str(name), known)}")
        form[known.index(name)] += weight
    tau = fit.bins.node
    (means, sds), loadings = model.conditionals(tau), model.loadings(tau)
    own_variances = np.maximum(sds**2 - (loadings**2).sum(axis=2), 0.0)
    variance = ((form @ loadings) ** 2).sum(axis=1) + own_variances @ form**2
    laws = look_up("norm")((means + model.origin) @ form, np.sqrt(np.maximum(variance, TINY)))
    guarantee = fit.guarantee
    if guarantee.metric == "relative_error":  # far in its tails, a finite mixture has none
        guarantee = replace(guarantee, metric="kolmogorov")
    return Approximation(laws, fit.bins.weight, tau, guarantee)
