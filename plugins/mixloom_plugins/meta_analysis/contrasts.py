"""Linear forms of a fit's effects. Given tau they are jointly normal, so such a form is normal."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import TINY, Approximation, ModelError, as_numbers, look_up, suggest
from mixloom_plugins.meta_analysis.fields import labels_in
from mixloom_plugins.meta_analysis.normal.posteriors import for_finite_mixture
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.regression import MetaRegression
from mixloom_plugins.meta_analysis.result import MetaAnalysis


def contrast(fit: Any, names: list[str], weights: ArrayLike = (1, -1)) -> Distribution:
    """The posterior of a weighted sum of a fit's effects; by default, of the difference of two.

    Args:
        fit: A result of `meta_analysis` or `meta_regression`.
        names: As in the fit's summary: mu, predictive, a coefficient or a study's label.
        weights: One for each name.

    Example:
        >>> fit = ml.meta_analysis([0, 1], se=1, tau_prior="point(1)", labels=["a", "b"])
        >>> print(f'{ml.contrast(fit, ["b", "a"]).mean():.3f}')
        0.500
    """
    if not isinstance(fit, MetaAnalysis | MetaRegression):
        raise ModelError("contrast needs a result of meta_analysis or meta_regression.")
    if not isinstance(model := fit._model, Studies):  # noqa: SLF001 (hidden from users' fields)
        raise ModelError("contrast needs a fit of estimates, under a flat or normal prior on mu.")
    first = list(fit.coefficients) if isinstance(fit, MetaRegression) else ["mu", "predictive"]
    known, weights = [*first, *labels_in(fit)], np.ravel(as_numbers(weights, "weights"))
    if isinstance(names, str) or len(names) != weights.size:
        raise ModelError("contrast needs a list of names, and one weight for each.")
    form = np.zeros(len(known))
    for name, weight in zip(names, weights, strict=True):
        if known.count(name) != 1:
            raise ModelError(f"contrast: {name!r} is not one effect.{suggest(str(name), known)}")
        form[known.index(name)] += weight
    tau = fit.bins.node
    (means, sds), loadings = model.conditionals(tau), model.loadings(tau)
    # An effect is its loadings on the scores that all share, plus an independent part of its own.
    own_variances = np.maximum(sds**2 - (loadings**2).sum(axis=2), 0.0)
    variance = ((form @ loadings) ** 2).sum(axis=1) + own_variances @ form**2
    laws = look_up("norm")((means + model.origin) @ form, np.sqrt(np.maximum(variance, TINY)))
    return Approximation(laws, fit.bins.weight, tau, for_finite_mixture(fit.guarantee))
