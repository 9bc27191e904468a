"""The steps `meta_analysis` and `meta_counts`. The true effects are theta_i ~ N(mu, tau**2).

With estimates, and a flat or normal prior on mu, all but tau has a closed form: see `normal`.
Counts, and other priors on mu, need an integral over mu as well: see `numerical`.
"""

from dataclasses import fields
from typing import Annotated, Any

from annotated_types import Interval
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import Array, Model, ModelError, Positive, Share
from mixloom_plugins.meta_analysis.fields import later
from mixloom_plugins.meta_analysis.inputs import (
    count_data,
    is_normal,
    normal_prior,
    study_data,
    study_labels,
)
from mixloom_plugins.meta_analysis.normal import posteriors as normal
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.numerical import posteriors as numerical
from mixloom_plugins.meta_analysis.numerical.joint import Joint
from mixloom_plugins.meta_analysis.numerical.likelihoods import Counts, Estimates
from mixloom_plugins.meta_analysis.priors import ReferencePrior, read_tau_prior
from mixloom_plugins.meta_analysis.result import MetaAnalysis
from mixloom_plugins.meta_analysis.summary import IntervalKind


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
        variance: The squares of the standard errors.
        lower: The lower end of each study's confidence interval.
        upper: Its upper end.
        level: That of the studies' confidence intervals.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.

    Example:
        >>> fit = ml.meta_analysis([0.1, 0.3, 0.5], se=0.2, tau_prior="halfnorm(scale=0.5)")
        >>> print(f"{fit.mu.median():.3f}")
        0.300
    """
    data = study_data(y, se, variance, lower, upper, level)
    names, of_tau = study_labels(labels, data[0].size), read_tau_prior(tau_prior)
    if mu_prior is not None and not is_normal(law := mixloom.distribution(mu_prior)):
        if delta is not None or epsilon is not None:
            raise ModelError("DIRECT's grid needs a normal mu_prior. Leave out delta and epsilon.")
        return _numerically(Joint(Estimates(*data), law, of_tau), {"label": names}, interval)
    model = Studies(*data, *normal_prior(mu_prior, "mu_prior"))
    found = normal.Posteriors(model, ["mu", "predictive", *names], of_tau, delta, epsilon, interval)
    mu, predictive = found.laws(range(2))
    return MetaAnalysis(
        summary=later(found, "summary"),
        mu=mu,
        tau=found.tau,
        predictive=predictive,
        shrinkage=found.laws(range(2, 2 + len(names))),
        studies=Table({"label": names, "y": model.y, "se": model.se, "weight": found.shares()}),
        i2=later(found, "i2"),
        log_marginal_likelihood=found.log_marginal_likelihood(),
        bayes_factor_tau_zero=found.bayes_factor_tau_zero(),
        bayes_factor_mu_zero=found.bayes_factor_mu_zero(),
        bins=later(found, "bins"),
        guarantee=found.guarantee,
        _model=model,
        _tau_prior=of_tau,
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

    Example:
        >>> fit = ml.meta_counts([5, 15], 20, mu_prior="norm(0, 2)", tau_prior="halfnorm()")
        >>> print(f"{fit.predictive.cdf(0):.3f}")
        0.500
    """
    if (trials is None) == (exposure is None):
        raise ModelError("give exactly one of trials, for proportions, and exposure, for rates.")
    name, given = ("trials", trials) if exposure is None else ("exposure", exposure)
    assert given is not None
    counts, sizes = count_data(events, given, name)
    prior = None if mu_prior is None else mixloom.distribution(mu_prior)
    joint = Joint(Counts(counts, sizes, name == "trials"), prior, read_tau_prior(tau_prior))
    columns = {"label": study_labels(labels, counts.size), "events": counts, name: sizes}
    return _numerically(joint, columns, interval)


def _numerically(joint: Joint, columns: dict[str, Any], interval: IntervalKind) -> MetaAnalysis:
    found = numerical.Posteriors(joint, Table(columns), interval)
    shown = [each.name for each in fields(MetaAnalysis) if not each.name.startswith("_")]
    values = {name: later(found, name) for name in shown}
    return MetaAnalysis(**values, _model=joint, _tau_prior=joint.tau_prior)


def priors_of(fit: MetaAnalysis) -> tuple[Distribution | None, Distribution | str]:
    """Those of mu, which may be flat, and of tau."""
    model, tau_prior = fit._model, fit._tau_prior  # noqa: SLF001 (hidden from users' fields)
    if tau_prior is None:
        raise ModelError("this fit was stored without its priors. Run meta_analysis again.")
    return model.mu_prior, tau_prior


def of_subgroup(fit: MetaAnalysis, rows: Array) -> MetaAnalysis:
    """The same analysis of some of its studies."""
    (mu_prior, tau_prior), studies = priors_of(fit), fit.studies
    if "events" not in studies:
        return meta_analysis(studies.y[rows], studies.se[rows], tau_prior, mu_prior)
    trials, exposure = (studies[k][rows] if k in studies else None for k in ("trials", "exposure"))
    priors: dict[str, Any] = {"mu_prior": mu_prior, "tau_prior": tau_prior}
    return meta_counts(studies.events[rows], trials, exposure=exposure, **priors)
