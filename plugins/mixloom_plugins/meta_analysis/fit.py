"""The steps `meta_analysis` and `meta_counts`. The true effects are theta_i ~ N(mu, tau**2).

Counts, and priors on mu that are not normal, go to `numerical`. In the normal model, the
posterior of tau is normalised by quadrature. Given tau, every other posterior is normal, so
each is a normal mixture over tau: see `posteriors`. Means, variances, study weights and Bayes
factors come from quadrature over all of tau, whether the posteriors are exact or on a grid.
"""

from typing import Annotated, Any

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import Array, Model, ModelError, Positive, Share, expect, look_up
from mixloom_plugins.meta_analysis.inputs import (
    count_data,
    is_normal,
    normal_prior,
    study_data,
    study_labels,
)
from mixloom_plugins.meta_analysis.later import later
from mixloom_plugins.meta_analysis.model import Studies
from mixloom_plugins.meta_analysis.numerical.joint import Joint
from mixloom_plugins.meta_analysis.numerical.likelihoods import Counts, Estimates
from mixloom_plugins.meta_analysis.numerical.result import numerical_fit
from mixloom_plugins.meta_analysis.posteriors import IntervalKind, Posteriors
from mixloom_plugins.meta_analysis.priors import ReferencePrior, read_tau_prior
from mixloom_plugins.meta_analysis.result import MetaAnalysis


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
        mu_prior: Any proper prior on mu, such as `norm(0, 4)`. Flat by default. Unless it is
            flat or normal, the posteriors are right to 1e-6.
        delta: Leave it out for posteriors that are right to 1e-9. With it, they are DIRECT's finite
            mixtures, within this symmetric KL divergence of the exact ones.
        epsilon: The posterior mass of tau that DIRECT's grid may leave out. By default 1e-4, or as
            much less as the bound needs. On its own, it asks for that grid with a delta of 0.01.
        level: That of the studies' confidence intervals.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.
    """
    data = study_data(y, se, variance, lower, upper, level)
    names = study_labels(labels, data[0].size)
    if mu_prior is not None and not is_normal(law := mixloom.distribution(mu_prior)):
        if delta is not None or epsilon is not None:
            raise ModelError("DIRECT's grid needs a normal mu_prior. Leave out delta and epsilon.")
        joint = Joint(Estimates(*data), law, read_tau_prior(tau_prior))
        return numerical_fit(joint, Table({"label": names}), shortest=interval == "shortest")
    model = Studies(*data, *normal_prior(mu_prior, "mu_prior"))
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
        _tau_prior=read_tau_prior(tau_prior),
    )


def meta_counts(
    events: ArrayLike,
    trials: ArrayLike | None = None,
    *,
    exposure: ArrayLike | None = None,
    mu_prior: Model | None = None,
    tau_prior: Model | ReferencePrior | None = None,
    labels: Any = None,
    interval: IntervalKind = "central",
) -> MetaAnalysis:
    """A meta-analysis of counts by their exact likelihood, on the logit or the log scale.

    The result has the fields of `meta_analysis`, right to 1e-6. Its `predictive` is the
    meta-analytic predictive prior: take `expit` of it for a proportion, or `exp` for a rate.

    Args:
        events: Each study's count. A count of 0 needs no correction.
        trials: Each study's size, for binomial counts.
        exposure: Each study's time at risk, for Poisson counts.
        mu_prior: A prior on the mean logit or log rate, such as `norm(0, 2)`. Flat by default.
        tau_prior: As for `meta_analysis`.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.
    """
    if (trials is None) == (exposure is None):
        raise ModelError("give exactly one of trials, for proportions, and exposure, for rates.")
    name, given = ("trials", trials) if exposure is None else ("exposure", exposure)
    assert given is not None
    counts, sizes = count_data(events, given, name)
    prior = None if mu_prior is None else mixloom.distribution(mu_prior)
    joint = Joint(Counts(counts, sizes, name == "trials"), prior, read_tau_prior(tau_prior))
    columns = Table({"label": study_labels(labels, counts.size), "events": counts, name: sizes})
    return numerical_fit(joint, columns, shortest=interval == "shortest")


def priors_of(fit: MetaAnalysis) -> tuple[Distribution | None, Distribution | str]:
    """Those of mu, which may be flat, and of tau."""
    model, tau_prior = fit._model, fit._tau_prior  # noqa: SLF001 (hidden from users' fields)
    if tau_prior is None:
        raise ModelError("this fit was stored without its priors. Run meta_analysis again.")
    if isinstance(model, Joint):
        return model.mu_prior, tau_prior
    return None if model.has_flat_prior else look_up("norm")(
        model.prior_mean, model.prior_sd
    ), tau_prior


def of_subgroup(fit: MetaAnalysis, rows: Array) -> MetaAnalysis:
    """The same analysis of some of its studies."""
    (mu_prior, tau_prior), studies = priors_of(fit), fit.studies
    if "events" not in studies:
        return meta_analysis(studies.y[rows], studies.se[rows], tau_prior, mu_prior)
    trials, exposure = (studies[k][rows] if k in studies else None for k in ("trials", "exposure"))
    priors: dict[str, Any] = {"mu_prior": mu_prior, "tau_prior": tau_prior}
    return meta_counts(studies.events[rows], trials, exposure=exposure, **priors)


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
