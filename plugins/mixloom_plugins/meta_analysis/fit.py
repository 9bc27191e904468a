"""The `meta_analysis` step."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Approximation, Array, Model, Positive, Share, expect
from mixloom_plugins.meta_analysis.inputs import (
    normal_prior,
    study_data,
    study_labels,
)
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.posteriors import IntervalKind, Posteriors, posteriors
from mixloom_plugins.meta_analysis.priors import ReferencePrior, typical_error


@storable("meta_analysis")
@dataclass(frozen=True, eq=False)
class MetaAnalysis:
    summary: Table
    """Mode, median, mean, sd and 95% interval (lower, upper) of each posterior."""
    mu: Approximation
    """The overall effect."""
    tau: Distribution
    """The standard deviation of the true effects between studies."""
    predictive: Approximation
    """The true effect of a new study."""
    shrinkage: list[Approximation]
    """Each study's own true effect."""
    studies: Table
    """label, y, se, and weight: the study's share in the posterior mean of mu."""
    i2: float
    """The posterior median of the share of the variance that lies between studies."""
    log_marginal_likelihood: float | None
    """None unless both priors are proper."""
    bayes_factor_tau_zero: float | None
    """In favour of tau = 0. None unless its prior is proper."""
    bayes_factor_mu_zero: float | None
    """In favour of mu = 0. None unless its prior is proper."""
    bins: Table
    guarantee: Guarantee
    _model: Studies

    def joint_pdf(self, mu: ArrayLike, tau: ArrayLike) -> Array:
        """The joint posterior density, with a row for each tau and a column for each mu."""
        tau = np.atleast_1d(np.asarray(tau, float))
        mean, sd = (each[:, :1] for each in self._model.conditionals(tau))
        z = (np.asarray(mu) - self._model.origin - mean) / sd
        given_tau = np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))
        return np.asarray(self.tau.pdf(tau)[:, None] * given_tau)


def meta_analysis(
    y: ArrayLike | None = None,
    se: ArrayLike | None = None,
    tau_prior: Model | ReferencePrior | None = None,
    mu_prior: Model | None = None,
    delta: Positive = 0.01,
    epsilon: Share = 1e-4,
    *,
    variance: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    level: Annotated[float, Interval(gt=0, lt=1)] = 0.95,
    labels: Any = None,
    interval: IntervalKind = "central",
) -> MetaAnalysis:
    """A Bayesian random-effects meta-analysis in the normal-normal model.

    The result has the posteriors `mu`, `tau`, `predictive` and `shrinkage` (one for each study),
    the tables `summary` and `studies`, `i2`, and the marginal likelihood and Bayes factors.

    Args:
        y: Each study's estimate. With intervals, their middles by default.
        se: Each study's standard error. Or give `variance`, or `lower` and `upper`.
        tau_prior: A proper prior on tau, such as `halfnorm(scale=0.5)`, or a reference prior's
            name. Flat by default.
        mu_prior: A normal prior on mu, such as `norm(0, 4)`. Flat by default.
        delta: The largest symmetric KL divergence of any posterior from the exact one.
        epsilon: The posterior mass of tau that the grid may leave out.
        level: That of the studies' confidence intervals.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.
    """
    data = study_data(y, se, variance, lower, upper, level)
    model = Studies(*data, *normal_prior(mu_prior, "mu_prior"))
    names = study_labels(labels, model.y.size)
    found = posteriors(model, ["mu", "predictive", *names], tau_prior, delta, epsilon, interval)
    mu, predictive, *shrinkage = found.laws
    with np.errstate(all="ignore"):
        likelihood, tau_zero, mu_zero = _evidence(model, found)
        shares = found.over_tau.shares(model)
        i2 = float(1 / (1 + (typical_error(model.se) / found.summary["median"][0]) ** 2))
    return MetaAnalysis(
        summary=found.summary,
        mu=mu,
        tau=found.tau,
        predictive=predictive,
        shrinkage=shrinkage,
        studies=Table({"label": names, "y": model.y, "se": model.se, "weight": shares}),
        i2=i2,
        log_marginal_likelihood=likelihood,
        bayes_factor_tau_zero=tau_zero,
        bayes_factor_mu_zero=mu_zero,
        bins=found.grid.table(),
        guarantee=found.guarantee,
        _model=model,
    )


def _evidence(model: Studies, found: Posteriors) -> list[float | None]:
    """The marginal likelihood, and the two Bayes factors by the Savage-Dickey ratio."""
    tau_zero = np.exp(model.log_likelihood(np.zeros(1))[0] - found.log_evidence)
    values = [np.nan, tau_zero, np.nan]
    if model.prior_sd < np.inf:

        def log_ratio(_: Array, tau: Array) -> Array:
            mean, sd = (each[:, 0].reshape(tau.shape) for each in model.conditionals(tau.ravel()))
            squares = (model.prior_mean / model.prior_sd) ** 2 - ((mean + model.origin) / sd) ** 2
            return np.asarray(squares / 2 + np.log(model.prior_sd / sd))

        values[0] = found.log_evidence + model.log_constant
        values[2] = np.exp(expect(found.tau, log_ratio, 1).checked("A Bayes factor")[0])
    return [None if np.isnan(value) else float(value) for value in values]
