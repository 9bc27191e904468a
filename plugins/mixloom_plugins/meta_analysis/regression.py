"""The steps `meta_regression` and `predict_effects`, and their results.

The true effects are theta_i ~ N(x_i @ beta, tau**2). Given tau, everything is normal, so the
posteriors are normal mixtures over tau: see `normal`. With a delta, the grid bounds the divergence
of the whole vector beta, and of each study's own effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    Array,
    Batch,
    Model,
    ModelError,
    Positive,
    Share,
    VectorApproximation,
    look_up,
    suggest,
)
from mixloom_plugins.meta_analysis.design import design_columns, labels_of, new_design
from mixloom_plugins.meta_analysis.fields import SUMMARY_CAPTION, Summarised, later
from mixloom_plugins.meta_analysis.inputs import normal_prior, require, study_data, study_labels
from mixloom_plugins.meta_analysis.normal.covariates import Predicting, Regression
from mixloom_plugins.meta_analysis.normal.exact import ExactPosteriors, Fitted
from mixloom_plugins.meta_analysis.normal.posteriors import Effect, Posteriors, for_finite_mixture
from mixloom_plugins.meta_analysis.normal.rule import OverTau
from mixloom_plugins.meta_analysis.priors import ReferencePrior, read_tau_prior
from mixloom_plugins.meta_analysis.summary import MEDIAN_AND_ENDS, IntervalKind

_WITHOUT_COVARIATES = "this fit was stored without its covariates. Run meta_regression again."


@storable("meta_regression")
@dataclass(frozen=True, eq=False, repr=False)
class MetaRegression(Summarised):
    """The posteriors of a meta-regression. The fields that `MetaAnalysis` has mean the same."""

    summary: Table
    coefficients: dict[str, Effect]
    beta: Distribution
    """The joint posterior of the coefficients."""
    tau: Distribution
    shrinkage: list[Effect]
    studies: Table
    bins: Table
    guarantee: Guarantee
    _model: Regression | None = None
    """These two are missing from a fit that version 0.2 stored."""
    _labels: dict[str, list[str]] | None = None
    log_marginal_likelihood: float | None = None
    """None unless every prior is proper."""

    captions: ClassVar = {
        "summary": SUMMARY_CAPTION.format(
            "tau is the standard deviation between studies that the covariates leave unexplained, "
            "and their coefficients follow it."
        ),
        "tau": "tau, the standard deviation between studies",
        "beta": "the coefficients, jointly",
        "log_marginal_likelihood": "log marginal likelihood",
    }

    def predict(self, covariates: Table | ArrayLike) -> "Prediction":
        """The effects at new covariates: see `predict_effects`."""
        return predict_effects(self, covariates)


@storable("meta_prediction")
@dataclass(frozen=True, eq=False)
class Prediction:
    """What `predict_effects` returns. Each list has a law for each row of the covariates."""

    table: Table
    """The covariates, with the median and 95% interval of the mean effect and of a new study's."""
    mean: list[Effect]
    predictive: list[Effect]


def predict_effects(of: MetaRegression, covariates: Table | ArrayLike) -> Prediction:
    """What a meta-regression says about studies with new covariates.

    For each row of them, the result has the law of the `mean` effect and the `predictive` law of a
    new study's true effect. Its `table` gives their medians and 95% intervals.

    Args:
        of: A result of `meta_regression`.
        covariates: In the form that the fit was given them.

    Example:
        >>> fit = ml.meta_regression([1, 2, 3, 4], {"dose": [0, 1, 2, 3]}, 1, tau_prior="expon()")
        >>> print(f'{ml.predict_effects(fit, {"dose": [5]}).mean[0].median():.3f}')
        6.000
    """
    model, labels = of._model, of._labels  # noqa: SLF001 (kept out of the fields that users see)
    if model is None or labels is None:
        raise ModelError(_WITHOUT_COVARIATES)
    columns, rows = new_design(covariates, list(of.coefficients), labels)
    _check_rows(rows)
    studies = Predicting(model.y, model.se, model.prior_mean, model.prior_sd, model.design, rows)
    with np.errstate(all="ignore"):
        over_tau = OverTau(of.tau, studies)
        fitted = Fitted(studies, of.tau, over_tau.rule, over_tau.moments())
    mean, new = (ExactPosteriors(fitted, range(k, k + len(rows))) for k in (0, len(rows)))
    for prefix, laws in ("", mean), ("predictive_", new):
        median, lower, upper = np.transpose([law.ppf(MEDIAN_AND_ENDS) for law in laws])
        columns |= {f"{prefix}median": median, f"{prefix}lower": lower, f"{prefix}upper": upper}
    return Prediction(Table(columns), mean, new)


def fitted_effects(fit: MetaRegression) -> Array:
    """What each study's covariates predict, by the coefficients' medians."""
    if (model := fit._model) is None:  # noqa: SLF001 (kept out of the fields that users see)
        raise ModelError(_WITHOUT_COVARIATES)
    return np.asarray(model.design @ fit.summary["median"][1 : 1 + len(fit.coefficients)])


def meta_regression(
    y: ArrayLike,
    covariates: Table | ArrayLike,
    se: ArrayLike | None = None,
    *,
    variance: ArrayLike | None = None,
    intercept: bool = True,
    tau_prior: Model | ReferencePrior | None = None,
    beta_prior: Any = None,
    delta: Positive | None = None,
    epsilon: Share | None = None,
    labels: Any = None,
    interval: IntervalKind = "central",
) -> MetaRegression:
    """A Bayesian meta-analysis in which the true effects depend linearly on covariates.

    The result has the posteriors `coefficients` (by name), `beta` (jointly), `tau` and `shrinkage`,
    a `summary` table, and the marginal likelihood.

    Args:
        y: Each study's estimate.
        covariates: A mapping from names to columns; or one column; or a row for each study.
            A column of text gives one coefficient for each label after the first in the alphabet.
        se: Each study's standard error.
        variance: Its square, in place of `se`.
        intercept: Whether to add a constant column.
        tau_prior: As for `meta_analysis`.
        beta_prior: One normal prior for every coefficient, independently; or a list with one for
            each; or a mapping from some of their names. Any other is flat.
        delta: As for `meta_analysis`.
        epsilon: As for `meta_analysis`.
        labels: The studies' names.
        interval: The kind of 95% interval in the summary.

    Example:
        >>> fit = ml.meta_regression([1, 2, 3, 4], {"dose": [0, 1, 2, 3]}, 1, tau_prior="expon()")
        >>> print(f'{fit.coefficients["dose"].median():.3f}')
        1.000
    """
    y, se = study_data(y, se, variance)
    columns = design_columns(covariates, y, intercept)
    design = np.array(list(columns.values())).reshape(-1, y.size).T
    model = Regression(y, se, *_priors_for(list(columns), beta_prior), design)
    if empty := [name for name, column in columns.items() if not column.any()]:
        raise ModelError(f"the covariate {empty[0]} is 0 for every study. Drop it.")
    if not _is_identified(design, np.isinf(model.prior_sds)):
        raise ModelError(
            f"the columns {', '.join(columns)} are collinear. Drop one, or give beta_prior."
        )
    _check_rows(design)
    names, of_tau = study_labels(labels, y.size), read_tau_prior(tau_prior)
    found = Posteriors(model, [*columns, *names], of_tau, delta, epsilon, interval)
    coefficients = found.laws(range(len(columns)))
    return MetaRegression(
        summary=later(found, "summary"),
        coefficients=dict(zip(columns, coefficients, strict=True)),
        beta=_joint_posterior(model, found) if len(columns) > 1 else coefficients[0],
        tau=found.tau,
        shrinkage=found.laws(range(len(columns), len(columns) + y.size)),
        studies=Table({"label": names, "y": y, "se": se}),
        bins=later(found, "bins"),
        guarantee=found.guarantee,
        _model=model,
        _labels=labels_of(covariates),
        log_marginal_likelihood=found.log_marginal_likelihood(),
    )


def _check_rows(design: Array) -> None:
    is_used = np.count_nonzero(design, axis=1) > 0
    require(is_used, "without an intercept, some covariate must differ from 0")


def _priors_for(names: list[str], given: Any) -> tuple[Any, Any]:
    """The means and the standard deviations."""
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            hint = suggest(unknown[0], names)
            raise ModelError(f"beta_prior: no coefficient {unknown[0]!r}.{hint}")
        given = [given.get(name) for name in names]
    elif isinstance(given, Batch):
        given = given.members()
    elif not isinstance(given, list | tuple):
        return normal_prior(given, "beta_prior")
    if len(given) != len(names):
        raise ModelError(f"beta_prior needs one law for each of {', '.join(names)}.")
    means, sds = np.transpose([normal_prior(each, "beta_prior") for each in given])
    return means, sds


def _is_identified(design: Array, is_flat: Array) -> bool:
    """A proper prior copes with collinear columns, but there must be some."""
    norms = np.linalg.norm(design, axis=0)
    if not norms.size:
        return False
    free = (design / norms)[:, is_flat]
    return not is_flat.any() or bool(np.linalg.matrix_rank(free) == is_flat.sum())


def _joint_posterior(model: Regression, found: Posteriors) -> Distribution:
    nodes = found.bins.node
    means, roots = model.coefficients(nodes)
    factors = model.unit * np.linalg.inv(roots)
    normal = look_up("multivariate_normal")
    laws = [
        normal(model.unit * mean, factor @ factor.T)
        for mean, factor in zip(means, factors, strict=True)
    ]
    return VectorApproximation(laws, found.bins.weight, nodes, for_finite_mixture(found.guarantee))
