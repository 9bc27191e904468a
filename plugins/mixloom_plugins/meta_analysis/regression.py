"""Meta-regression: y_i ~ N(theta_i, se_i**2), with theta_i ~ N(x_i @ beta, tau**2).

Given tau, beta is normal, by weighted least squares in which a prior adds a row for each
coefficient. The posteriors are normal mixtures over tau: see `posteriors`. With a delta, the grid
bounds the divergence of the whole vector beta, and of each study's own effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
    blocks,
    look_up,
    suggest,
)
from mixloom_plugins.meta_analysis.design import design_columns, labels_of, new_design
from mixloom_plugins.meta_analysis.display import SUMMARY_CAPTION, Summarised
from mixloom_plugins.meta_analysis.exact import ExactPosteriors, Fitted
from mixloom_plugins.meta_analysis.inputs import (
    normal_prior,
    require,
    study_data,
    study_labels,
)
from mixloom_plugins.meta_analysis.later import later
from mixloom_plugins.meta_analysis.model import BLOCK_CELLS, Studies
from mixloom_plugins.meta_analysis.moments import OverTau
from mixloom_plugins.meta_analysis.posteriors import Effect, IntervalKind, Posteriors
from mixloom_plugins.meta_analysis.priors import ReferencePrior


@storable("meta_regression_studies")
@dataclass(frozen=True, eq=False)
class Regression(Studies):
    """The prior has one mean and sd for all the coefficients, or one for each."""

    prior_mean: Any
    prior_sd: Any
    design: Array

    @cached_property
    def prior_sds(self) -> Array:
        return np.broadcast_to(self.prior_sd, self.design.shape[1])

    @cached_property
    def _priors(self) -> tuple[Array, Array]:
        """Each coefficient's prior weight and mean, in units."""
        means = np.broadcast_to(self.prior_mean, self.prior_sds.shape)
        return (self.unit / self.prior_sds) ** 2, means / self.unit

    @property
    def has_flat_prior(self) -> bool:
        return bool(np.isinf(self.prior_sds).any())

    @property
    def log_constant(self) -> float:
        for_each_study = np.log(self.unit * np.sqrt(2 * np.pi))
        return float(np.log(self.unit / self.prior_sds).sum() - self.y.size * for_each_study)

    @cached_property
    def origin(self) -> float:
        return 0.0

    @property
    def tail_power(self) -> int:
        return self.y.size - int(np.isinf(self.prior_sds).sum())

    @property
    def spreading(self) -> list[bool]:
        return [sd == np.inf for sd in self.prior_sds.tolist()]

    def coefficients(self, tau: Array) -> tuple[Array, Array]:
        """The mean of beta, and a square root R of its precision, in units of `unit`."""
        count = self.design.shape[1]
        root_weights = (self._variances + (tau[:, None] / self.unit) ** 2) ** -0.5
        rows = root_weights[..., None] * np.column_stack([self.design, self._scaled_y])
        prior_weights, prior_means = self._priors
        prior = np.sqrt(prior_weights)[:, None] * np.column_stack([np.eye(count), prior_means])
        priors = np.broadcast_to(prior, (tau.size, *prior.shape))
        # By QR, since the normal equations would square the design's condition number.
        triangle: Any = np.linalg.qr(np.concatenate([rows, priors], axis=1), mode="r")
        root, rotated_y = triangle[:, :count, :count], triangle[:, :count, count:]
        return np.linalg.solve(root, rotated_y)[..., 0], root

    def _log_fit(self, tau: Array) -> Array:
        mean, root = self.coefficients(tau)
        variances = self._variances + (tau[:, None] / self.unit) ** 2
        residuals = self._scaled_y - mean @ self.design.T
        misfit = (residuals**2 / variances + np.log(variances)).sum(axis=1)
        prior_weights, prior_means = self._priors
        misfit += (mean - prior_means) ** 2 @ prior_weights
        log_determinant = np.log(np.abs(np.diagonal(root, axis1=1, axis2=2))).sum(axis=1)
        return np.asarray(-misfit / 2 - log_determinant)

    def conditionals(self, tau: Array) -> tuple[Array, Array]:
        """The columns are each coefficient, and each study's own effect."""
        mean, root = self.coefficients(tau)
        inverse = np.linalg.inv(root)
        fitted_variances = ((self.design @ inverse) ** 2).sum(axis=2)
        means, variances = self._shrunk(tau, mean @ self.design.T, fitted_variances)
        variances = np.hstack([(inverse**2).sum(axis=2), variances])
        return self.unit * np.hstack([mean, means]), self.unit * np.sqrt(variances)

    def loadings(self, tau: Array) -> Array:
        inverse = np.linalg.inv(self.coefficients(tau)[1])
        shrinkage = self._variances / (self._variances + (tau[:, None] / self.unit) ** 2)
        of_studies = shrinkage[..., None] * (self.design @ inverse)
        return self.unit * np.concatenate([inverse, of_studies], axis=1)

    def largest_divergence(self, first: Array, second: Array) -> Array:
        """Of the whole vector beta too, which bounds that of any prediction x @ beta."""
        result = super().largest_divergence(first, second)
        for block in blocks(first.size, BLOCK_CELLS // self.y.size):
            mean, root = self.coefficients(first[block])
            other_mean, other_root = self.coefficients(second[block])
            shift = (mean - other_mean)[..., None]
            from_means = ((root @ shift) ** 2 + (other_root @ shift) ** 2).sum(axis=(1, 2))
            ratios = np.linalg.svd(root @ np.linalg.inv(other_root), compute_uv=False)
            from_covariances = ((ratios - 1 / ratios) ** 2).sum(axis=1)
            result[block] = np.maximum(result[block], (from_means + from_covariances) / 2)
        return result


@storable("meta_regression")
@dataclass(frozen=True, eq=False, repr=False)
class MetaRegression(Summarised):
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


@storable("meta_predicting_studies")
@dataclass(frozen=True, eq=False)
class _Predicting(Regression):
    """Its first conditionals are the mean at each new row, and then a new study's effect there."""

    new_design: Array

    @property
    def spreading(self) -> list[bool]:
        is_open = (bool(row.any()) for row in self.new_design[:, np.isinf(self.prior_sds)])
        return [*is_open, *[True] * len(self.new_design)]

    def conditionals(self, tau: Array) -> tuple[Array, Array]:
        mean, root = self.coefficients(tau)
        means = self.unit * mean @ self.new_design.T
        sds = self.unit * np.linalg.norm(self.new_design @ np.linalg.inv(root), axis=2)
        own_means, own_sds = (each[:, mean.shape[1] :] for each in super().conditionals(tau))
        predictive = np.hypot(sds, tau[:, None])
        return np.hstack([means, means, own_means]), np.hstack([sds, predictive, own_sds])


@storable("meta_prediction")
@dataclass(frozen=True, eq=False)
class Prediction:
    table: Table
    """The covariates, with the median and 95% interval of the mean effect and of a new study's."""
    mean: list[Effect]
    predictive: list[Effect]


def predict_effects(of: MetaRegression, covariates: Table | ArrayLike) -> Prediction:
    """What a meta-regression says about studies with new covariates.

    For each row of them, the result has the law of the `mean` effect and the `predictive` law of a
    new study's true effect. Its `table` gives their medians and 95% intervals.

    Args:
        covariates: In the form that the fit was given them.
    """
    model, labels = of._model, of._labels  # noqa: SLF001 (kept out of the fields that users see)
    if model is None or labels is None:
        raise ModelError("this fit was stored without its covariates. Run meta_regression again.")
    given, rows = new_design(covariates, list(of.coefficients), labels)
    require(
        np.count_nonzero(rows, axis=1) > 0,
        "without an intercept, some covariate must differ from 0",
    )
    studies = _Predicting(model.y, model.se, model.prior_mean, model.prior_sd, model.design, rows)
    with np.errstate(all="ignore"):
        over_tau = OverTau(of.tau, studies)
        fitted = Fitted(studies, of.tau, over_tau.rule, np.array(over_tau.moments(studies)))
    mean, new = (ExactPosteriors(fitted, range(k, k + len(rows))) for k in (0, len(rows)))
    levels = np.array([[law.ppf([0.5, 0.025, 0.975]) for law in laws] for laws in (mean, new)])
    names = [f"{kind}{end}" for kind in ("", "predictive_") for end in ("median", "lower", "upper")]
    columns = dict(zip(names, levels.transpose(0, 2, 1).reshape(len(names), -1), strict=True))
    return Prediction(Table({**given, **columns}), mean, new)


def fitted_effects(fit: MetaRegression) -> Array:
    """What each study's covariates predict, by the coefficients' medians."""
    if (model := fit._model) is None:  # noqa: SLF001 (kept out of the fields that users see)
        raise ModelError("this fit was stored without its covariates. Run meta_regression again.")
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
    a `summary` table, and the marginal likelihood. The other arguments are as for `meta_analysis`.

    Args:
        covariates: A mapping from names to columns; or one column; or a row for each study.
            A column of text gives one coefficient for each label after the first in the alphabet.
        intercept: Whether to add a constant column.
        beta_prior: One normal prior for every coefficient, independently; or a list with one for
            each; or a mapping from some of their names. Any other is flat.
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
    require(
        np.count_nonzero(design, axis=1) > 0,
        "without an intercept, some covariate must differ from 0",
    )
    names = study_labels(labels, y.size)
    found = Posteriors(model, [*columns, *names], tau_prior, delta, epsilon, interval)
    coefficients = found.laws(range(len(columns)))
    evidence = np.nan if model.has_flat_prior else found.log_evidence + model.log_constant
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
        log_marginal_likelihood=None if np.isnan(evidence) else float(evidence),
    )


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
    guarantee = found.guarantee
    if guarantee.metric == "relative_error":  # far in its tails, a finite mixture has none
        guarantee = replace(guarantee, metric="kolmogorov")
    return VectorApproximation(laws, found.bins.weight, nodes, guarantee)
