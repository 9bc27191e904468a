"""The `meta_analysis` step: y_i ~ N(theta_i, se_i**2), with true effects theta_i ~ N(mu, tau**2).

The posterior of tau is normalised by quadrature. Given tau, every other posterior is normal, so
each is a normal mixture over tau: see `posteriors`. Means, variances, study weights and Bayes
factors come from quadrature over all of tau, whether the posteriors are exact or on a grid.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import Array, Model, Positive, Share, expect
from mixloom_plugins.meta_analysis.inputs import (
    normal_prior,
    study_data,
    study_labels,
)
from mixloom_plugins.meta_analysis.later import Lazy, later
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.posteriors import Effect, IntervalKind, Posteriors
from mixloom_plugins.meta_analysis.priors import ReferencePrior


@storable("meta_analysis")
@dataclass(frozen=True, eq=False)
class MetaAnalysis(Lazy):
    summary: Table
    """Mode, median, mean, sd and 95% interval (lower, upper) of each posterior."""
    mu: Effect
    """The overall effect."""
    tau: Distribution
    """The standard deviation of the true effects between studies."""
    predictive: Effect
    """The true effect of a new study."""
    shrinkage: list[Effect]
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
        means, sds = self._model.conditionals(tau)
        mean, sd = means[:, :1], sds[:, :1]
        z = (np.asarray(mu) - self._model.origin - mean) / sd
        given_tau = np.exp(-z * z / 2) / (sd * np.sqrt(2 * np.pi))
        return np.asarray(self.tau.pdf(tau)[:, None] * given_tau)


def meta_analysis(
    y: ArrayLike | None = None,
    se: ArrayLike | None = None,
    tau_prior: Model | ReferencePrior | None = None,
    mu_prior: Model | None = None,
    delta: Positive | None = None,
    epsilon: Share | None = None,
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
        delta: Leave it out for posteriors that are right to 1e-9. With it, they are DIRECT's finite
            mixtures, within this symmetric KL divergence of the exact ones.
        epsilon: The posterior mass of tau that DIRECT's grid may leave out. By default 1e-4, or as
            much less as the bound needs. On its own, it asks for that grid with a delta of 0.01.
        level: That of the studies' confidence intervals.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.
    """
    data = study_data(y, se, variance, lower, upper, level)
    model = Studies(*data, *normal_prior(mu_prior, "mu_prior"))
    names = study_labels(labels, model.y.size)
    found = Posteriors(model, ["mu", "predictive", *names], tau_prior, delta, epsilon, interval)
    (mu, predictive), shrinkage = found.laws(range(2)), found.laws(range(2, 2 + len(names)))
    with np.errstate(all="ignore"):
        likelihood, tau_zero, mu_zero = _evidence(model, found)
        shares = found.shares()
    return MetaAnalysis(
        summary=later(found, "summary"),
        mu=mu,
        tau=found.tau,
        predictive=predictive,
        shrinkage=shrinkage,
        studies=Table({"label": names, "y": model.y, "se": model.se, "weight": shares}),
        i2=later(found, "i2"),
        log_marginal_likelihood=likelihood,
        bayes_factor_tau_zero=tau_zero,
        bayes_factor_mu_zero=mu_zero,
        bins=later(found, "bins"),
        guarantee=found.guarantee,
        _model=model,
    )


def _evidence(model: Studies, found: Posteriors) -> list[float | None]:
    """The log marginal likelihood, and the Bayes factors for tau = 0 and for mu = 0.

    Each is None if a prior that it needs is improper.
    """
    tau_zero = np.exp(model.log_likelihood(np.zeros(1))[0] - found.log_evidence)
    log_marginal, mu_zero = np.nan, np.nan
    if not model.has_flat_prior:
        log_marginal = found.log_evidence + model.log_constant
        mu_zero = _savage_dickey(model, found.tau)
    values = (log_marginal, tau_zero, mu_zero)
    return [None if np.isnan(value) else float(value) for value in values]


def _savage_dickey(model: Studies, posterior_of_tau: Distribution) -> float:
    """The posterior density of mu at 0, over its prior density there."""

    def log_ratio(_: Array, tau: Array) -> Array:
        means, sds = model.conditionals(tau.ravel())
        mean, sd = means[:, 0].reshape(tau.shape), sds[:, 0].reshape(tau.shape)
        squares = (model.prior_mean / model.prior_sd) ** 2 - ((mean + model.origin) / sd) ** 2
        return np.asarray(squares / 2 + np.log(model.prior_sd / sd))

    return float(np.exp(expect(posterior_of_tau, log_ratio, 1).checked("A Bayes factor")[0]))
